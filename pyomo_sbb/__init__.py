"""A global optimizer for Pyomo. Importing it registers `SolverFactory('sbb')` and the transformations."""

from pyomo.contrib.solver.common.factory import SolverFactory as _SolverFactory

from pyomo_sbb.ampl.reader import NlError, read_nl
from pyomo_sbb.checker.command import verify
from pyomo_sbb.checker.verdict import CertificateError
from pyomo_sbb.options import OptionError
from pyomo_sbb.plugin import transformations as _transformations  # noqa: F401 (registers them)
from pyomo_sbb.plugin.legacy import LegacySbb as _LegacySbb
from pyomo_sbb.plugin.mindtpy import enlist as _enlist_with_mindtpy
from pyomo_sbb.plugin.progress import Progress
from pyomo_sbb.plugin.solver import Sbb as _Sbb
from pyomo_sbb.version import __version__

_SolverFactory.register("sbb", doc="Global optimization by spatial branch-and-bound")(_Sbb, _LegacySbb)
_enlist_with_mindtpy("sbb")

__all__ = ["CertificateError", "NlError", "OptionError", "Progress", "__version__", "read_nl", "verify"]
