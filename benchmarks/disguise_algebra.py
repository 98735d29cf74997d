"""Models in exact numbers, as their author means them. They meet rounding only when written for Pyomo."""

import decimal
import functools
import math
import operator
from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

import pyomo.environ as pyo

_DIGITS = decimal.Context(prec=50)
_FUNCTIONS = {"exp": _DIGITS.exp, "log": _DIGITS.ln, "sqrt": _DIGITS.sqrt}
_PRECEDENCE = {"+": 0, "*": 1, "/": 1, "**": 2}
_ATOM = 3
_LARGEST_WRITTEN_DENOMINATOR = 100


@dataclass(frozen=True)
class Expr:
    """A "number", a "name", or an operation on `args`.

    The operators fold numbers exactly. An `Expr` made directly is kept, and so computed in floats.
    """

    op: str
    args: tuple

    def __add__(self, other):
        return total([self, other])

    def __radd__(self, other):
        return total([other, self])

    def __neg__(self):
        return -1 * self

    def __sub__(self, other):
        return self + -1 * other

    def __rsub__(self, other):
        return other + -self

    def __mul__(self, other):
        (a, left), (b, right) = split(self), split(wrap(other))
        rest = right if left == ONE else left if right == ONE else Expr("*", (left, right))
        if rest == ONE or a * b == 0:
            return wrap(a * b)
        return rest if a * b == 1 else Expr("*", (wrap(a * b), rest))

    def __rmul__(self, other):
        return wrap(other) * self

    def __truediv__(self, other):
        return _apply("/", self, other)

    def __rtruediv__(self, other):
        return _apply("/", other, self)

    def __pow__(self, other):
        return _apply("**", self, other)

    def __str__(self):
        return _written(self)[0]


def wrap(value):
    if isinstance(value, float):
        raise TypeError(f"{value} is already rounded; give a Fraction")
    return value if isinstance(value, Expr) else Expr("number", (Fraction(value),))


ONE = wrap(1)


def named(name):
    return Expr("name", (name,))


def _apply(op, *args):
    result = Expr(op, tuple(map(wrap, args)))
    return wrap(exact(result, {})) if all(a.op == "number" for a in result.args) else result


exp, log, sqrt = (functools.partial(_apply, name) for name in ("exp", "log", "sqrt"))


def split(expr):
    """The coefficient, and what it multiplies."""
    if expr.op == "number":
        return expr.args[0], ONE
    if expr.op == "*" and expr.args[0].op == "number":
        return expr.args[0].args[0], expr.args[1]
    return Fraction(1), expr


def terms(expr):
    return list(expr.args) if expr.op == "+" else [expr]


def total(parts):
    """A flat sum with one constant at most, so that Python cancels nothing before the solver sees it."""
    flat = [term for part in parts for term in terms(wrap(part))]
    constant = sum(term.args[0] for term in flat if term.op == "number")
    kept = [term for term in flat if term.op != "number"]
    kept += [wrap(constant)] if constant or not kept else []
    return kept[0] if len(kept) == 1 else Expr("+", tuple(kept))


def dot(weights, parts):
    return total(weight * part for weight, part in zip(weights, parts, strict=True))


def nodes(expr):
    yield expr
    if expr.op not in ("number", "name"):
        for arg in expr.args:
            yield from nodes(arg)


def names(expr):
    return sorted({node.args[0] for node in nodes(expr) if node.op == "name"})


def rewritten(expr, rule):
    """The expression with `rule` applied to each node, from the leaves up."""
    if expr.op in ("number", "name"):
        return rule(expr)
    args = [rewritten(arg, rule) for arg in expr.args]
    if expr.op == "+":
        return rule(total(args))
    return rule(args[0] * args[1] if expr.op == "*" else _apply(expr.op, *args))


def exact(expr, point):
    """The value as a Fraction: exact, or to 50 digits where a function takes part."""
    expr = wrap(expr)
    if expr.op == "number":
        return expr.args[0]
    if expr.op == "name":
        return point[expr.args[0]]
    args = [exact(arg, point) for arg in expr.args]
    if expr.op in _FUNCTIONS:
        # A point on the edge of the domain of sqrt may lie just outside it once rounded.
        x = max(args[0], Fraction(0)) if expr.op == "sqrt" else args[0]
        return Fraction(_FUNCTIONS[expr.op](_DIGITS.divide(x.numerator, x.denominator)))
    combine = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "**": operator.pow}[expr.op]
    return functools.reduce(combine, args)


def monomials(expr):
    """The coefficient of each product of factors, where a factor is a name, a function or a quotient."""
    result = defaultdict(Fraction)
    if expr.op == "number":
        result[()] = expr.args[0]
    elif expr.op == "+":
        for term in expr.args:
            for factors, a in monomials(term).items():
                result[factors] += a
    elif expr.op == "*":
        left, right = map(monomials, expr.args)
        for first, a in left.items():
            for second, b in right.items():
                result[tuple(sorted(first + second, key=str))] += a * b
    elif expr.op == "**":
        return monomials(math.prod([expr.args[0]] * int(expr.args[1].args[0])))
    elif expr.op == "/" and expr.args[1].op == "number":
        return monomials(1 / expr.args[1] * expr.args[0])
    else:
        result[(expr,)] = Fraction(1)
    return {factors: a for factors, a in result.items() if a}


def polynomial(coefficients):
    """The inverse of `monomials`."""
    return total(
        a * math.prod(f ** factors.count(f) if factors.count(f) > 1 else f for f in dict.fromkeys(factors))
        for factors, a in coefficients.items()
    )


def multiplied_out(expr):
    return polynomial(monomials(expr))


def _written_number(value):
    """Text that Python reads as the nearest float, with its precedence."""
    text = min(repr(float(value)).removesuffix(".0"), f"{float(value):g}", key=lambda t: _rank(t, value))
    if Fraction(text) != value and value.denominator <= _LARGEST_WRITTEN_DENOMINATOR:
        return str(value), _PRECEDENCE["/"]
    return text, _ATOM if value >= 0 else _PRECEDENCE["*"]


def _rank(text, value):
    return float(text) != float(value), len(text)


def _written(expr):
    if expr.op == "number":
        return _written_number(expr.args[0])
    if expr.op == "name":
        return expr.args[0], _ATOM
    if expr.op in _FUNCTIONS:
        return f"{expr.op}({expr.args[0]})", _ATOM
    if expr.op == "+":
        return " + ".join(map(str, expr.args)).replace("+ -", "- "), _PRECEDENCE["+"]
    needs = {"*": (1, 1), "/": (1, 2), "**": (_ATOM, _ATOM)}[expr.op]
    left, right = (
        text if precedence >= need else f"({text})"
        for (text, precedence), need in zip(map(_written, expr.args), needs, strict=True)
    )
    return "-" + right if (left, expr.op) == ("-1", "*") else left + expr.op + right, _PRECEDENCE[expr.op]


@dataclass(frozen=True)
class Variable:
    known: Fraction
    lower: Expr | None
    upper: Expr | None
    integer: bool = False
    unit: Fraction = Fraction(1)  # what one of the tidy model's units has become
    start: float | None = None


@dataclass(frozen=True)
class Row:
    left: Expr
    sense: str  # "<=", "==" or ">="
    right: Expr
    worth: Fraction = Fraction(0)  # if the row defines the objective, the tidy objective per unit of the row


@dataclass
class Model:
    """The known point is optimal, or feasible in an unbounded model, or just typical in an infeasible one."""

    family: str
    status: str = "optimal"
    variables: dict[str, Variable] = field(default_factory=dict)
    params: dict[str, Fraction] = field(default_factory=dict)
    fixed: dict[str, Fraction] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    objective: Expr = ONE
    maximize: bool = False
    unit: Fraction = Fraction(1)  # the objective over the tidy model's; negative in the other sense
    disguises: tuple[str, ...] = ()

    def variable(self, stem, known, lower=None, upper=None, integer=False):
        name = f"{stem}{len(self.variables)}"
        bounds = (None if bound is None else wrap(bound) for bound in (lower, upper))
        self.variables[name] = Variable(exact(known, self.known), *bounds, integer)
        return named(name)

    def row(self, left, sense, right, worth=0):
        self.rows.append(Row(wrap(left), sense, wrap(right), Fraction(worth)))

    @property
    def known(self):
        return {name: v.known for name, v in self.variables.items()} | self.params | self.fixed

    @property
    def optimum(self):
        return exact(self.objective, self.known)

    def source(self):
        """Python that builds the model as `m`, given the names of `pyomo.environ`."""
        lines = ["m = ConcreteModel()"]
        for name, v in self.variables.items():
            arguments = [f"bounds=({v.lower}, {v.upper})"] * (v.lower is not None or v.upper is not None)
            arguments += ["domain=Integers"] * v.integer + [f"initialize={v.start}"] * (v.start is not None)
            lines += [f"{name} = m.{name} = Var({', '.join(arguments)})"]
        for name, value in self.params.items():
            lines += [f"{name} = m.{name} = Param(initialize={wrap(value)}, mutable=True)"]
        for name, value in self.fixed.items():
            lines += [f"{name} = m.{name} = Var()", f"{name}.fix({wrap(value)})"]
        lines += ["m.c = ConstraintList()"]
        lines += [f"m.c.add({row.left} {row.sense} {row.right})" for row in self.rows]
        sense = "maximize" if self.maximize else "minimize"
        return "\n".join([*lines, f"m.objective = Objective(expr={self.objective}, sense={sense})"])

    def build(self):
        scope = dict(vars(pyo))
        exec(self.source(), scope)
        return scope["m"]
