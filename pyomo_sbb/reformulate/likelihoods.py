"""Show that a power outgrows a logarithm, as in a likelihood `n * log(s) + misfit / s**2`.

With t = s**-2 that is `misfit * t - n / 2 * log(t)`, which linear estimators bound however large t may be.
"""

from collections import defaultdict

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import SUM
from pyomo_sbb.form.radius import over, times
from pyomo_sbb.reformulate.affine import Affine, single
from pyomo_sbb.reformulate.algebra import Algebra
from pyomo_sbb.reformulate.monomials import Monomial, as_monomial, written

_LOG = Curve("log")
_MOST_STEPS = 20


def collect_scales(algebra: Algebra, a: Affine, wanted: float) -> Affine:
    """`wanted` is 1 if the sum is pushed down, and -1 if up."""
    draft = algebra.draft
    logs = {draft.left[j]: j for j in a[0] if algebra.curve_of(j) == _LOG}
    if not logs:
        return a
    # By scale and exponent, the terms that hold the scale back from where its logarithm pulls it.
    opposed: dict[int, dict[float, dict[int, Monomial]]] = defaultdict(lambda: defaultdict(dict))
    for j, v in a[0].items():
        monomial = as_monomial(algebra, (j, 1.0), most=_MOST_STEPS) if draft.op[j] > SUM else None
        for s in logs.keys() & monomial.exponents.keys() if monomial else ():
            assert monomial
            p, rest = monomial.exponents[s], {k: q for k, q in monomial.exponents.items() if k != s}
            if p * a[0][logs[s]] * wanted < 0 and v * monomial.scale * wanted > 0:
                opposed[s][p][j] = Monomial(times(times(v, wanted), monomial.scale), rest)
    for s, by_exponent in opposed.items():
        p = max(by_exponent, key=abs)
        if _is_open_ended(algebra, s, p) or len(by_exponent[p]) > 1:
            a = _collected(algebra, a, logs[s], p, by_exponent[p], wanted)
    return a


def _is_open_ended(algebra: Algebra, s: int, p: float) -> bool:
    """Whether s**p has no upper bound by the declared ones. For p = 1 nothing is to be gained."""
    return algebra.draft.lower[s] <= 0 if p < 0 else p != 1 and algebra.draft.upper[s] == float("inf")


def _collected(
    algebra: Algebra, a: Affine, log: int, p: float, terms: dict[int, Monomial], wanted: float
) -> Affine:
    if not a[0].keys() >= {log, *terms}:  # another scale has taken one
        return a
    t = algebra.variable(algebra.raise_to(algebra.draft.left[log], p))
    misfit: Affine = {}, 0.0
    for rest in terms.values():
        misfit = algebra.residues.added(misfit, written(algebra, rest))
    result: Affine = {j: v for j, v in a[0].items() if j != log and j not in terms}, a[1]
    result = algebra.residues.added(result, single(algebra.curve(_LOG, t)), over(a[0][log], p))
    if not misfit[0]:
        return algebra.residues.added(result, single(t), times(misfit[1], wanted))
    return algebra.residues.added(result, Algebra.multiply(algebra, algebra.variable(misfit), t), wanted)
