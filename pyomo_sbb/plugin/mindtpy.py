"""Put sbb on MindtPy's lists of subsolvers, which have no public way in."""

import contextlib

from pyomo.opt import SolverFactory

_ALGORITHMS = ("mindtpy", "mindtpy.oa", "mindtpy.ecp", "mindtpy.goa", "mindtpy.fp")
_ROLES = ("nlp_solver", "mip_solver", "mip_regularization_solver")


def enlist(name: str) -> None:
    for algorithm in _ALGORITHMS:
        for role in _ROLES:
            # If a release of Pyomo keeps its lists elsewhere, MindtPy goes on refusing the name.
            with contextlib.suppress(AttributeError, KeyError):
                allowed = SolverFactory.get_class(algorithm).CONFIG.get(role)._domain._domain
                if name not in allowed:
                    allowed.append(name)
