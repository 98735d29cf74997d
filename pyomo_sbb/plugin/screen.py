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
    "Suffix": "It declares special ordered sets for AMPL solvers; use SOSConstraint instead.",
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
    if not model.active:
        raise IncompatibleModelError(f"Block '{model.name}' is deactivated. Activate it to solve it.")
    blocks, seen = [model], {id(model)}
    for block in blocks:
        for component in block.component_objects(descend_into=False):
            kind = component.ctype.__name__
            if kind == "Block":
                for child in component.values():
                    if child.active and id(child) not in seen:  # a Reference shows a block twice
                        seen.add(id(child))
                        blocks.append(child)
            elif kind == "Suffix":
                if component.local_name == "sosno" and component.active and len(component):
                    _refuse(component, kind)
            elif kind in ("DerivativeVar", "Integral"):
                _refuse(component, kind)
            elif kind not in _HANDLED and isinstance(component, ActiveComponent) and component.active:
                for part in component.values() if hasattr(component, "values") else [component]:
                    if getattr(part, "active", True):
                        _refuse(part, kind)
    return blocks


def _screen_kernel(model: Any) -> list[Any]:
    if not model.active:
        raise IncompatibleModelError("The block is deactivated. Activate it to solve it.")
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
