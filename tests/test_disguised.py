"""Models with a known answer keep it when they are rewritten as people write them."""

from dataclasses import replace

import pytest

from benchmarks import fuzz_disguised
from benchmarks.disguise_algebra import exact
from benchmarks.disguise_judge import REL_GAP, judge_solver, objective_size
from benchmarks.disguise_models import FAMILIES
from benchmarks.disguise_points import move_to_known, refusal
from benchmarks.disguise_rewrites import DISGUISES
from benchmarks.fuzz_disguised import check, generate, tidy

ROUNDS = 6  # models of each family
MOST_OPEN = 1  # of those
TRANSFORMED_ROUNDS = 10  # a transformation's faults are rarer
EXACT = 1e-30  # functions are evaluated to 50 digits
each_family = pytest.mark.parametrize("family", range(len(FAMILIES)), ids=[f.__name__ for f in FAMILIES])


def seeds(family, rounds=ROUNDS):
    return range(family, rounds * len(FAMILIES), len(FAMILIES))


def verdicts(family, kinds, rounds=ROUNDS, **arguments):
    found = {seed: check(seed, **arguments)[-1] for seed in seeds(family, rounds)}
    return {seed: verdict for seed, verdict in found.items() if verdict.kind in kinds}


@each_family
def test_the_solver_finds_the_known_answer(family):
    failed = verdicts(family, ("open", "wrong", "crashed"))
    assert all(verdict.kind == "open" for verdict in failed.values()), failed
    assert len(failed) <= MOST_OPEN, failed


@each_family
def test_the_transformations_keep_the_known_point(family):
    assert not verdicts(family, ("wrong", "crashed"), TRANSFORMED_ROUNDS, transformations=True)


@each_family
def test_the_disguises_keep_the_known_point_and_value(family):
    for seed in seeds(family):
        model = generate(seed)
        assert abs(model.optimum / model.unit - tidy(seed).optimum) <= EXACT
        if model.status == "infeasible":
            continue
        for row in model.rows:
            excess = exact(row.left - row.right, model.known)
            assert {"<=": excess, ">=": -excess, "==": abs(excess)}[row.sense] <= EXACT
        for v in model.variables.values():
            assert v.lower is None or exact(v.lower, {}) <= v.known
            assert v.upper is None or exact(v.upper, {}) >= v.known
        built = model.build()
        move_to_known(model, built)
        assert refusal(built) is None
        assert abs(built.objective() - model.optimum) <= REL_GAP * objective_size(model)


def test_the_slice_has_every_disguise():
    used = {name for seed in range(ROUNDS * len(FAMILIES)) for name in generate(seed).disguises}
    assert used == {disguise.__name__ for disguise in DISGUISES}


def test_the_judge_refutes_an_answer_that_a_known_point_beats():
    model = tidy(0)
    assert judge_solver(model).kind == "right"
    better = {name: replace(v, known=2 * v.known) for name, v in model.variables.items()}
    assert judge_solver(replace(model, variables=better)).kind == "wrong"


def test_one_seed_prints_a_script_that_runs(capsys):
    fuzz_disguised.main(["--seed", "3", "--count", "1"])
    exec(capsys.readouterr().out, {})
    assert "Termination condition" in capsys.readouterr().out
