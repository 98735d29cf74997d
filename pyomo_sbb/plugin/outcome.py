"""The end of a solve, in the model's own terms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo_sbb.plugin.progress import Progress

if TYPE_CHECKING:  # these load HiGHS and Ipopt, which registering the solver must not
    from pyomo_sbb.plugin.explain import Diagnosis
    from pyomo_sbb.plugin.multipliers import Multipliers
    from pyomo_sbb.plugin.translate import Translation
    from pyomo_sbb.tree.result import Status


@dataclass
class Outcome:
    """Objective values are in the model's own sense."""

    status: "Status"
    message: str
    maximize: bool
    incumbent: float | None
    bound: float
    nodes: int
    seconds: float
    values: Any  # a ComponentMap from variables to values; None without a solution
    translation: "Translation | None"
    history: list[Progress]
    unbounded_variables: list[str]
    phases: dict[str, float] = field(default_factory=dict)
    diagnosis: "Diagnosis" = field(default_factory=dict)
    certificate: dict[str, Any] | None = None  # what it proves, if one was asked for
    # Computed at the first call, unless the solve has done so for the model's suffixes.
    multipliers: Callable[[], "Multipliers | None"] = lambda: None
    suffixes: list[Any] = field(default_factory=list)  # the model's import suffixes, outermost first
    log: str = ""
    # With `solutions` above 1: whether the list is proven complete, and this outcome at each further one.
    is_complete: bool | None = None
    others: list["Outcome"] = field(default_factory=list)

    @property
    def solutions(self) -> list["Outcome"]:
        return [] if self.values is None else [self, *self.others]

    def __getstate__(self) -> dict[str, Any]:
        """A function cannot be pickled, so its value is."""
        return vars(self) | {"multipliers": self.multipliers()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, multipliers=lambda: state["multipliers"])
