"""Refuse a model that holds an active component which the solver would otherwise ignore."""

from typing import Any

from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock

_HANDLED = {"Block", "Constraint", "Objective", "SOSConstraint", "Suffix", "Piecewise"}
_HANDLED_KERNEL = {
    "IBlock",
    "IConstraint",
    "IObjective",
    "ISOS",
    "ISuffix",
    "IVariable",
    "IParameter",
    "IExpression",
}
_GDP = "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first, or solve with GDPopt."
_DAE = "Discretize the model with TransformationFactory('dae.finite_difference') or 'dae.collocation' first."
_ADVICE = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first.",
    "Complementarity": "Apply TransformationFactory('mpec.simple_nonlinear') first.",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
    "DerivativeVar": _DAE,
    "Integral": _DAE,
}


def screen(model: Any) -> list[Any]:
    """The model's active blocks."""
    if isinstance(model, IBlock):
        return _screen_kernel(model)
    if not isinstance(model, BlockData):
        raise IncompatibleModelError(f"sbb solves a Pyomo model or block, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise IncompatibleModelError(
            f"Model '{model.name}' is abstract. Solve model.create_instance(data) instead."
        )
    blocks = [model]
    for block in blocks:
        for component in block.component_objects(descend_into=False):
            kind = component.ctype.__name__
            if kind == "Block":
                blocks += [child for child in component.values() if child.active]
            elif kind in ("DerivativeVar", "Integral"):
                _refuse(component, kind)
            elif kind not in _HANDLED and isinstance(component, ActiveComponent) and component.active:
                for part in component.values() if hasattr(component, "values") else [component]:
                    if getattr(part, "active", True):
                        _refuse(part, kind)
    return blocks


def _screen_kernel(model: Any) -> list[Any]:
    for ctype in model.collect_ctypes(active=True):
        if ctype.__name__ not in _HANDLED_KERNEL:
            for component in model.components(ctype, active=True):
                _refuse(component, ctype.__name__)
    return [model, *model.components(IBlock, active=True)]


def _refuse(component: Any, kind: str) -> None:
    advice = _ADVICE.get(kind, "Transform it into algebraic constraints or deactivate it.")
    raise IncompatibleModelError(
        f"{kind} '{component.name}' is active, and sbb cannot solve it as it is. {advice}"
    )
