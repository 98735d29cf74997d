"""Seeded random small models, written as text so that Pyomo and NumPy can each evaluate them."""

import math
import random
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo

INF = math.inf
FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "abs", "floor", "ceil", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_NUMPY = {
    name: getattr(np, "arc" + name[1:] if name[0] == "a" and name != "abs" else name) for name in FUNCTIONS
}
_PYOMO = {name: abs if name == "abs" else getattr(pyo, name) for name in FUNCTIONS}
_EXPONENTS = (2, 2, 2, 3, 3, 4, 5, 7, -1, -2, -3, 0.5, 1.5, 0.3, 2.5, -0.5, -1.7, 0, 1)
# Beyond this, sums absorb their small terms and floating point no longer stands for the real numbers.
LARGEST_PART = 1e13


class _Checked:
    """An array that turns NaN wherever any step on the way to it was undefined or vast."""

    def __init__(self, values):
        self.values = np.where(np.abs(values) < LARGEST_PART, values, np.nan)

    def __neg__(self):
        return _Checked(-self.values)


def _checked(function, reflected=False):
    def apply(*operands):
        arrays = [np.asarray(getattr(a, "values", a), float) for a in operands[:: -1 if reflected else 1]]
        return _Checked(function(*arrays) + 0 * sum(arrays))  # NaN ** 0 is 1

    return apply


for _name, _function in zip(
    ("add", "sub", "mul", "truediv", "pow"),
    (np.add, np.subtract, np.multiply, np.divide, np.power),
    strict=True,
):
    setattr(_Checked, f"__{_name}__", _checked(_function))
    setattr(_Checked, f"__r{_name}__", _checked(_function, reflected=True))
_CHECKED = {name: _checked(function) for name, function in _NUMPY.items()}


def weighted(pick, terms, low, high, digits=0):
    """A sum of the terms with random weights."""
    return " + ".join(f"({round(pick.uniform(low, high), digits) or 1})*{term}" for term in terms)


def evaluate(expression, points):
    """The expression at each column of `points`; NaN where it is undefined."""
    with np.errstate(all="ignore"):
        result = eval(expression, _CHECKED | {"x": [_Checked(row) for row in np.asarray(points, float)]})
    return getattr(result, "values", result) + np.zeros(np.shape(points)[1:])


@dataclass
class Case:
    """A model over x[0], x[1], ...; `known` is a point in the box, and feasible in most cases."""

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    known: list[float] = field(default_factory=list)
    fixed: list[int] = field(default_factory=list)
    rows: list[tuple[float, str, float]] = field(default_factory=list)
    sets: list[tuple[int, list[int]]] = field(default_factory=list)  # SOS level and members
    objective: str = "0"
    maximize: bool = False

    def source(self):
        """Python that builds the model as `m`, given the names of `pyomo.environ`."""
        lines = ["m = ConcreteModel()", f"x = m.x = Var(range({len(self.known)}))", "m.c = ConstraintList()"]
        for j, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            lines += [f"x[{j}].bounds = {_limit(low)}, {_limit(high)}"]
            lines += [f"x[{j}].domain = Integers"] * self.integer[j]
            lines += [f"x[{j}].fix({self.known[j]})"] * (j in self.fixed)
        lines += [f"m.c.add(({_limit(low)}, {body}, {_limit(high)}))" for low, body, high in self.rows]
        for k, (level, members) in enumerate(self.sets):
            lines += [f"m.s{k} = SOSConstraint(var=x, index={members}, sos={level})"]
        sense = "maximize" if self.maximize else "minimize"
        return "\n".join([*lines, f"m.objective = Objective(expr={self.objective}, sense={sense})"])

    def variable(self, low, high, integer=False):
        """Add one, and return its text."""
        self.lower.append(low)
        self.upper.append(high)
        self.integer.append(integer)
        self.known.append(0.0)
        return f"x[{len(self.known) - 1}]"

    def build(self):
        names = vars(pyo) | _PYOMO
        exec(self.source(), names)
        return names["m"]


def _limit(value):
    return value if math.isfinite(value) else None


def generate(seed):
    return _Generator(seed).case


class _Generator:
    def __init__(self, seed):
        self.random, self.case = random.Random(seed), Case()
        pick, case = self.random, self.case
        self.awkward = pick.random() < 0.4  # infinite, degenerate and badly scaled boxes
        self.shared = []
        family = pick.choice([self.tree] * 4 + [self.identity, self.convex, self.bilinear, self.polynomial])
        for _ in range(pick.randint(2, 5) if family == self.bilinear else pick.randint(1, 4)):
            self.add_variable(positive=family == self.convex and pick.random() < 0.7)
        if len(case.known) > 2 and pick.random() < 0.12:
            self.add_set()
        feasible = pick.random() < 0.85
        for _ in range(pick.randint(0, 3)):
            self.add_row(self.defined(pick.choice([family, family, self.linear])), feasible)
        if family == self.bilinear or pick.random() < 0.1:
            self.add_row(self.linear(), feasible, equality=True)
        case.objective, case.maximize = self.defined(family), pick.random() < 0.35
        for _ in range(10 * (pick.random() < 0.9)):  # an objective without a bound tests little
            if self.is_tame(case.objective):
                break
            case.objective = self.defined(family)
        if pick.random() < 0.5:
            longer = f"{case.objective} + {self.defined(pick.choice([family, self.linear]))}"
            case.objective = longer if self.is_tame(longer) else case.objective
        if pick.random() < 0.2:
            self.add_epigraph()
        case.fixed = [j for j in range(len(case.known)) if pick.random() < 0.03]

    def add_variable(self, positive):
        pick, case = self.random, self.case
        integer = pick.random() < 0.25
        scale = 10.0 ** pick.randint(0 if integer else -4, 5) if self.awkward and pick.random() < 0.3 else 1.0
        digits = 0 if integer else pick.choice([0, 1, 1, 3])
        low = pick.choice([0.0, round(pick.uniform(0 if positive else -5, 3), digits)])
        high = round(low + max(round(pick.uniform(0, 7), digits), 10.0**-digits), digits)
        if integer and pick.random() < 0.4:
            low, high = 0.0, 1.0
        known = pick.choice([low, high, *[round(pick.uniform(low, high), 0 if integer else 3)] * 5])
        low, high, known = low * scale, high * scale, known * scale
        if self.awkward and pick.random() < 0.6:
            far = pick.choice([INF, INF, INF, 1e6, 1e10, 1e20])
            tight = known + (0 if integer else pick.choice([0, 1e-12, 1e-8]))
            low, high = pick.choice([(-far, high), (low, far), (low, far), (-far, far), (known, tight)])
        for values, value in zip(
            (case.lower, case.upper, case.integer, case.known), (low, high, integer, known), strict=True
        ):
            values.append(value)

    def add_set(self):
        pick, case = self.random, self.case
        level, members = pick.randint(1, 2), list(range(len(case.known)))
        first = pick.randint(0, len(members) - level)
        for j in members[:first] + members[first + level :]:
            case.lower[j], case.upper[j], case.known[j] = (
                min(case.lower[j], 0.0),
                max(case.upper[j], 0.0),
                0.0,
            )
        case.sets.append((level, members))

    def add_row(self, body, feasible, equality=False):
        """A row that the known point satisfies, or else one that it may well break."""
        pick, value = self.random, float(evaluate(body, self.case.known))
        size = max(1.0, abs(value))
        if not feasible:
            value = round(value + size * pick.uniform(-3, 3), 2)
        low, high = (value + sign * size * pick.choice([0, 0.01, 0.3, 1]) for sign in (-1, 1))
        limits = [(value, value)] + [(low, INF), (-INF, high), (-INF, high), (low, high)] * (not equality)
        low, high = pick.choice(limits)
        self.case.rows.append((low, body, high))

    def add_epigraph(self):
        """Move the objective into a row, for presolve to move it back."""
        pick, case = self.random, self.case
        value, t = float(evaluate(case.objective, case.known)), f"x[{len(case.known)}]"
        case.lower.append(pick.choice([-INF, -INF, math.floor(value) - 2.0]))
        case.upper.append(pick.choice([INF, INF, math.ceil(value) + 2.0]))
        case.integer.append(False)
        case.known.append(value)
        low, high = pick.choice([(0.0, 0.0), (0.0, INF) if case.maximize else (-INF, 0.0)])
        case.rows.append((low, f"{case.objective} - {t}", high))
        case.objective = t

    def defined(self, make):
        """An expression that has a moderate value at the known point."""
        for _ in range(50):
            expression = make()
            if abs(evaluate(expression, self.case.known)) < 1e9:
                return expression
        return self.variable()

    def is_tame(self, objective):
        """Whether sampling the box suggests that the objective improves only so far, or the rows stop it."""
        case, generator = self.case, np.random.default_rng(0)
        lower, upper = np.array([case.lower, case.upper]).clip(-1e4, 1e4)[:, :, None]
        points = lower + (upper - lower) * generator.uniform(-0.02, 1.02, (len(lower), 1000)).clip(
            1e-9, 1 - 1e-9
        )
        points[case.integer] = points[case.integer].round()
        for low, body, high in case.rows:
            values = evaluate(body, points)
            points = points if low == high else points[:, (low <= values) & (values <= high)]
        known = evaluate(objective, case.known)
        gains = (evaluate(objective, points) - known) * (1 if case.maximize else -1)
        return not (
            gains > (1e4 if np.isfinite(case.lower + case.upper).all() else 100) * (1 + abs(known))
        ).any()

    def variable(self):
        return f"x[{self.random.randrange(len(self.case.known))}]"

    def number(self, positive=False):
        pick = self.random
        size = pick.choice([1, 1, 2, 3, 0.5, 0.1, round(pick.uniform(0.1, 5), 2)])
        if self.awkward and pick.random() < 0.1:
            size *= 10.0 ** pick.randint(-6, 6)
        return str(size) if positive or pick.random() < 0.6 else f"(-{size})"

    def sum_of(self, make, least=1, most=3, positive=False):
        count = self.random.randint(least, most)
        return "(" + " + ".join(f"{self.number(positive)}*{make()}" for _ in range(count)) + ")"

    def linear(self):
        return self.sum_of(self.variable, 1, 4)

    def affine(self):
        if self.random.random() < 0.5:
            return self.variable()
        return f"({self.sum_of(self.variable, 1, 2)} + {self.number()})"

    def tree(self, depth=None):
        pick = self.random
        depth = pick.randint(1, 3) if depth is None else depth
        if self.shared and pick.random() < 0.1:
            return pick.choice(self.shared)
        if not depth:
            return self.affine()
        a, b = self.tree(depth - 1), self.tree(pick.randrange(depth))
        call, power = f"{pick.choice(FUNCTIONS)}({a})", f"({a}**{pick.choice(_EXPONENTS)})"
        binary = [f"({a}*{b})", f"({a} + {self.number()}*{b})"] * 2 + [f"({a}/{b})"]
        rare = pick.choice([f"({a}**{b})", f"({self.number(True)}**{a})", f"({self.number()}/{a})"])
        self.shared.append(pick.choice([*[call] * 6, power, power, *binary, rare]))
        return self.shared[-1]

    def identity(self):
        """Shapes that the simplifier rewrites."""
        pick, number = self.random, self.number
        a, b, x = self.affine(), self.affine(), self.variable()
        p, q = pick.choice(_EXPONENTS), pick.choice(_EXPONENTS)
        shapes = [
            *(f"{a}**{p}*{a}**{q}", f"({a}**{p})**{q}", f"{a}**{p}/{a}**{q}", f"{a}*{b}*{a}**{p}"),
            *(f"{a}*log({a})", f"{a}*abs({a})", f"exp({a})*exp({b})", f"({a}/{b})*{b}", f"sqrt({a}**2)"),
            *(f"({number()}*{x} + {number()})*({x} + {number()})", f"({x} + {number()})/({x} + {number()})"),
            *(f"{x}*({x}**2 + {number()}*{x} + {number()})", f"{a}*(log({a}) + {b})", f"{a}*{b}*{x}"),
        ]
        shape = f"({pick.choice(shapes)})"
        return pick.choice([shape, shape, f"{shape}**{p}", f"({shape} + {self.linear()})"])

    def convex(self):
        """Shapes that convexity detection looks for, and near misses."""
        pick, x, y, z = self.random, self.variable(), self.variable(), self.variable()
        squares = self.sum_of(lambda: f"{self.affine()}**2", 2, 3, pick.random() < 0.9)
        p, q, r = (pick.choice([-2, -1, -0.5, 0.2, 0.3, 0.5, 0.7, 1, 2, 3]) for _ in range(3))
        inner = pick.choice(
            [f"({x}/{y})**2", f"exp({x}/{y})", f"log(1 + {x}/{y})", f"(({x}/{y})**2 - 1)**{p}"]
        )
        shapes = [
            *(squares, f"sqrt({squares})", f"sqrt({squares} + {self.number()})", f"{squares}/{y}"),
            f"log({self.sum_of(lambda: f'exp({self.affine()})', 2, 3, True)})",
            *(f"{x}**{p}*{y}**{q}", f"{x}**{p}*{y}**{q}*{z}**{r}", f"({x}*{y})**{p}", f"{x}**2/{y}"),
            *(f"{x}*log({x}/{y})", f"{x}*log({y}/{x})", f"{y}*({inner} + {self.number()}*({z}/{y}))"),
            f"({x}**2 + {pick.choice([-2, -1, 1, 2, 2.01])}*{x}*{y} + {y}**2)",
        ]
        return f"({self.number(pick.random() < 0.6)}*{pick.choice(shapes)} + {self.linear()})"

    def bilinear(self):
        """Products with a common factor, from which reduction constraints and RLT cuts arise."""
        factor = self.variable()
        return self.sum_of(lambda: f"{self.random.choice([factor, self.variable()])}*{self.variable()}", 2, 5)

    def polynomial(self):
        x = self.affine()
        powers = self.sum_of(lambda: f"{x}**{self.random.randint(1, 9)}", 2, 5)
        return self.random.choice([powers, f"({powers} + {self.variable()}*{self.variable()})"])
