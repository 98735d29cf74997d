"""McCormick's inequalities (5.10)-(5.13)."""

from pyomo_sbb.jit import helper


@helper
def corner(xl: float, xu: float, yl: float, yu: float, sign: float, choice: int) -> tuple[float, float]:
    """The corner (p, q) of the box at which sign * (x - p) * (y - q) >= 0."""
    return (xu, yu if sign > 0.0 else yl) if choice else (xl, yl if sign > 0.0 else yu)
