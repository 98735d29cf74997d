"""Write a tape by ordinary arithmetic, and differentiate the functions that it applies."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.functions import NAMES
from pyomo_sbb.form.tape import APPLY, COMBINE, DIVIDE, MULTIPLY, Step

_HIGHEST_PRODUCT = 16  # a whole power up to this is multiplied out, since its base may be zero


class Formula:
    """Equal steps share a register."""

    def __init__(self, steps: tuple[Step, ...] = ()) -> None:
        self.steps, self.variable = list(steps), Register(self, 0)
        self._registers = {step: i + 1 for i, step in enumerate(steps)}

    def add(self, step: Step) -> "Register":
        if step not in self._registers:
            self.steps.append(step)
            self._registers[step] = len(self.steps)
        return Register(self, self._registers[step])

    def with_slopes(self) -> list[Step]:
        """The steps and more, with `right` of each that applies a function naming that function's slope."""
        slopes = {}
        for i, step in enumerate(self.steps):  # which grow meanwhile
            if step.kind == APPLY:
                operand, value = Register(self, step.left), Register(self, i + 1)
                slopes[i] = _SLOPES[NAMES[int(step.b)]](operand, value, step.a).number
        return [step._replace(right=slopes.get(i, step.right)) for i, step in enumerate(self.steps)]


class Register(NamedTuple):
    formula: Formula
    number: int

    def scaled(self, scale: float, constant: float = 0.0) -> "Register":
        if scale == 1 and not constant:
            return self
        return self.formula.add(Step(COMBINE, self.number, self.number, scale, 0.0, constant))

    def negated(self) -> "Register":
        """Twice gives this register again, or the slopes of slopes would never end."""
        step = self.formula.steps[self.number - 1] if self.number else None
        if step and step == Step(COMBINE, step.left, step.left, -1.0):
            return Register(self.formula, step.left)
        return self.scaled(-1.0)

    def combined(self, scale: float, other: "Register", other_scale: float, constant: float) -> "Register":
        return self.formula.add(Step(COMBINE, self.number, other.number, scale, other_scale, constant))

    def times(self, other: "Register") -> "Register":
        return self.formula.add(Step(MULTIPLY, self.number, other.number))

    def over(self, other: "Register") -> "Register":
        return self.formula.add(Step(DIVIDE, self.number, other.number))

    def under(self, name: str, parameter: float = 0.0) -> "Register":
        """The function of the table at this value."""
        return self.formula.add(Step(APPLY, self.number, self.number, parameter, NAMES.index(name)))

    def power(self, p: float) -> "Register":
        if p % 1 or not 1 <= p <= _HIGHEST_PRODUCT:
            return self.under("power", p)
        if p == 1:
            return self
        half = self.power(p // 2)
        return half.times(half).times(self) if p % 2 else half.times(half)

    def through(self, curve: Curve) -> "Register":
        if curve.name == "power":
            return self.power(curve.parameters[0])
        if curve.name != "polynomial":
            return self.under(curve.name)
        *lower, next_highest, highest = curve.parameters
        value = self.scaled(highest, next_highest)
        for coefficient in reversed(lower):
            value = value.times(self).scaled(1.0, coefficient)
        return value


def can_compose(curve: Curve) -> bool:
    return curve.name in _SLOPES or curve.name == "polynomial"


def _bell(x: Register) -> Register:
    """The logistic function's slope, written so that nothing cancels in its tails."""
    return x.under("logistic").times(x.negated().under("logistic"))


# The slope of y = f(x), given the parameter p.
_SLOPES: dict[str, Callable[[Register, Register, float], Register]] = {
    "power": lambda x, y, p: y.over(x).scaled(p),
    "exp": lambda x, y, p: y,
    "log": lambda x, y, p: x.power(-1),
    "log10": lambda x, y, p: x.power(-1).scaled(1 / math.log(10)),
    "xlogx": lambda x, y, p: x.under("log").scaled(1.0, 1.0),
    "abs": lambda x, y, p: y.over(x),
    "xabsx": lambda x, y, p: x.under("abs").scaled(2.0),
    "sin": lambda x, y, p: x.under("cos"),
    "cos": lambda x, y, p: x.under("sin").scaled(-1.0),
    "tan": lambda x, y, p: y.power(2).scaled(1.0, 1.0),
    "asin": lambda x, y, p: x.power(2).scaled(-1.0, 1.0).power(-0.5),
    "acos": lambda x, y, p: x.power(2).scaled(-1.0, 1.0).power(-0.5).scaled(-1.0),
    "atan": lambda x, y, p: x.power(2).scaled(1.0, 1.0).power(-1),
    "sinh": lambda x, y, p: x.under("cosh"),
    "cosh": lambda x, y, p: x.under("sinh"),
    "tanh": lambda x, y, p: _bell(x.scaled(2.0)).scaled(4.0),
    "asinh": lambda x, y, p: x.power(2).scaled(1.0, 1.0).power(-0.5),
    "acosh": lambda x, y, p: x.power(2).scaled(1.0, -1.0).power(-0.5),
    "atanh": lambda x, y, p: x.power(2).scaled(-1.0, 1.0).power(-1),
    "logistic": lambda x, y, p: _bell(x),
    "hypot": lambda x, y, p: x.over(y),
    "softplus": lambda x, y, p: x.under("logistic"),
    "saturation": lambda x, y, p: x.scaled(1.0, 1.0).power(-2),
}
