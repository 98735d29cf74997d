"""Solve models with a known answer, rewritten as people write them, and compare.

    python -m benchmarks.fuzz_disguised --count 20000 --seed 0 --jobs 2

Model k of a run is the one model of `--seed S+k --count 1`, which prints it as a Pyomo script.
"""

import argparse
import copy
import functools
import random
import sys
import textwrap
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from benchmarks import fuzz_certificates
from benchmarks.disguise_algebra import Model, names
from benchmarks.disguise_judge import REL_GAP, judge_solver, judge_transformations, objective_size
from benchmarks.disguise_models import FAMILIES
from benchmarks.disguise_points import move_to_known, objective_noise, refusal
from benchmarks.disguise_rewrites import DISGUISES
from benchmarks.fuzz import NODE_LIMIT, options_for

KINDS = ("right", "open", "wrong", "crashed")
# Rounding at the optimum may take up this share of the gap. Beyond it, floats cannot state the answer.
_MOST_NOISE = 0.5
_ATTEMPTS = 4
_CHUNK = 20


def is_fair(model):
    """Whether the solver's own rules accept the known point in floats, at its value."""
    if not names(model.objective) or not all(names(row.left - row.right) for row in model.rows):
        return False
    if model.status == "infeasible":
        return True
    built = model.build()
    move_to_known(model, built)
    if refusal(built):
        return False
    return objective_noise(model, built) <= _MOST_NOISE * REL_GAP * objective_size(model)


def tidy(seed):
    pick, family = random.Random(f"tidy {seed}"), FAMILIES[seed % len(FAMILIES)]
    while True:
        model = Model(family.__name__)
        family(pick, model)
        if is_fair(model):
            return model


def generate(seed):
    """The tidy model under some disguises. One that stays unfair when drawn again is left out."""
    pick, model = random.Random(f"disguises {seed}"), tidy(seed)
    for disguise in [d for d, chance in DISGUISES.items() if pick.random() < chance]:
        for _ in range(_ATTEMPTS):
            trial = Model(**{name: copy.copy(value) for name, value in vars(model).items()})
            disguise(pick, trial)
            if trial != model and is_fair(trial):
                trial.disguises += (disguise.__name__,)
                model = trial
                break
    return model


def script(model, options):
    """A program that builds the model and solves it."""
    known = ", ".join(f"{name} = {float(v.known)!r}" for name, v in model.variables.items())
    lines = [f"# {model.family}, disguised by: {', '.join(model.disguises) or 'nothing'}"]
    if model.status == "optimal":
        lines += [f"# The optimum is {float(model.optimum)!r}, at {known}"]
    else:
        lines += [f"# The model is {model.status}."]
    lines += ["from pyomo.environ import *", "import pyomo_sbb", model.source()]
    return "\n".join([*lines, f"print(SolverFactory('sbb').solve(m, options={options}))"])


def check(seed, transformations=False, node_limit=NODE_LIMIT, switches=False):
    """The model of a seed, the options that it is solved with, and the verdict."""
    model, options = generate(seed), {"node_limit": node_limit} | (options_for(seed) if switches else {})
    return model, options, judge_transformations(model) if transformations else judge_solver(model, **options)


def _check_and_certify(args, seed):
    model, options, verdict = check(seed, args.transformations, args.node_limit, args.switches)
    wanted = verdict.kind == "right" and not (args.transformations or args.no_certificates)
    return model, options, verdict, wanted and fuzz_certificates.judge_certificate(model.build(), **options)


def _checked(args):
    task = functools.partial(_check_and_certify, args)
    seeds = range(args.seed, args.seed + args.count)
    if args.jobs == 1:
        yield from map(task, seeds)
    else:
        with ProcessPoolExecutor(args.jobs) as pool:
            yield from pool.map(task, seeds, chunksize=_CHUNK)


def _print_table(title, tallies):
    print(f"\n{title:24}" + "".join(f"{kind:>9}" for kind in KINDS))
    for name, tally in sorted(tallies.items()):
        print(f"{name:24}" + "".join(f"{tally[kind]:9}" for kind in KINDS))


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--node-limit", type=int, default=NODE_LIMIT)
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--transformations", action="store_true", help="judge these instead of the solver")
    parser.add_argument("--switches", action="store_true", help="solve some models without some techniques")
    parser.add_argument("--show-open", action="store_true", help="list the models that stay open too")
    parser.add_argument("--no-certificates", action="store_true", help="skip those of the closed models")
    args = parser.parse_args(arguments)
    tally, by_family, by_disguise = Counter(), defaultdict(Counter), defaultdict(Counter)
    for seed, (model, options, verdict, certificate) in enumerate(_checked(args), args.seed):
        if certificate:
            fuzz_certificates.count(tally, seed, certificate)
        for counter in (tally, by_family[model.family], *(by_disguise[name] for name in model.disguises)):
            counter[verdict.kind] += 1
        if args.count == 1:  # all but the script is a comment, so that the output runs
            print(script(model, options), textwrap.indent(": ".join(verdict), "# "), sep="\n")
        elif verdict.kind in ("wrong", "crashed") or (verdict.kind == "open" and args.show_open):
            about = f"seed {seed}, {model.family} [{', '.join(model.disguises)}]"
            print(f"{about}: {verdict.kind}: {verdict.detail}", flush=True)
    if args.count > 1:
        _print_table("family", by_family)
        _print_table("disguise", by_disguise)
        print("\n" + ", ".join(f"{kind} {tally[kind]}" for kind in KINDS))
    return int(tally["wrong"] + tally["crashed"] + fuzz_certificates.summarize(tally) > 0)


if __name__ == "__main__":
    sys.exit(main())
