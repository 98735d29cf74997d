"""The thesis's reformulations as Pyomo transformations. Each is loaded on first use, as it needs Numba."""

from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue, In, NonNegativeFloat, PositiveInt
from pyomo.core import Transformation, TransformationFactory


def _config(name: str, **options: tuple[Any, Any, str]) -> ConfigDict:
    config = ConfigDict(name)
    for option, (default, domain, text) in options.items():
        config.declare(option, ConfigValue(default, domain, text))
    return config


@TransformationFactory.register("smith_standard_form", doc="Isolate each nonlinear term in an added variable")
class SmithStandardForm(Transformation):
    """Smith's standard form (5.3)-(5.9). `apply_to` returns the added block."""

    CONFIG = _config("smith_standard_form")

    def _apply_to(self, model: Any, **options: Any) -> Any:
        from pyomo_sbb.plugin.transformations.standard_form import write_standard_form

        return write_standard_form(model, **self.CONFIG(options).value())


@TransformationFactory.register("reduction_constraints", doc="Replace products by linear constraints")
class ReductionConstraints(Transformation):
    """The reduction constraints of chapter 3. `apply_to` returns a report."""

    CONFIG = _config(
        "reduction_constraints",
        method=("per_variable", In(["per_variable", "unified"]), "The search of section 3.3, or of 3.6."),
        eliminate=(True, Bool, "Remove the products that become redundant."),
    )

    def _apply_to(self, model: Any, **options: Any) -> Any:
        from pyomo_sbb.plugin.transformations.reduction import add_reduction_constraints

        return add_reduction_constraints(model, **self.CONFIG(options).value())


@TransformationFactory.register("convex_relaxation", doc="Relax each nonlinear term over the current bounds")
class ConvexRelaxation(Transformation):
    """The convexifier of 5.5.2. `apply_to` returns the added block."""

    CONFIG = _config(
        "convex_relaxation",
        odd_power=("envelope", In(["envelope", "bilinear", "alpha"]), "Section 4.5, 4.6.1 or 4.6.2."),
        nonlinear=(False, Bool, "Keep the convex curves in place of their tangents."),
        rlt=(False, Bool, "Add the full first-level RLT of 2.4.1."),
    )

    def _apply_to(self, model: Any, **options: Any) -> Any:
        from pyomo_sbb.plugin.transformations.relaxation import relax

        return relax(model, **self.CONFIG(options).value())


@TransformationFactory.register(
    "bounds_tightening", doc="Give the variables the bounds that the model implies"
)
class BoundsTightening(Transformation):
    """Section 5.2.4. `apply_to` returns the former bounds of the variables that it changed."""

    CONFIG = _config(
        "bounds_tightening",
        method=(
            "feasibility",
            In(["feasibility", "optimization"]),
            "Propagate intervals, or also solve LPs.",
        ),
        rounds=(10, PositiveInt, "The most passes over the variables."),
        time_limit=(None, NonNegativeFloat, "Seconds after which no further LP is solved."),
    )

    def _apply_to(self, model: Any, **options: Any) -> Any:
        from pyomo_sbb.plugin.transformations.tightening import tighten

        return tighten(model, **self.CONFIG(options).value())
