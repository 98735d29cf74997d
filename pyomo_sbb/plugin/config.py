"""The options as the `ConfigDict` that `pyomo.contrib.solver` expects of a solver."""

import functools
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from pyomo_sbb.options import DECLARED, parse_options


def _checked(name: str, value: Any) -> Any:
    return getattr(parse_options({name: value}), name)


def _config() -> Any:
    config = BranchAndBoundConfig()
    for name, option in DECLARED.items():
        if name in config:
            del config[name]
        domain = functools.partial(_checked, name)
        config.declare(name, ConfigValue(option.default, domain, option.metadata["help"]))
    config.declare("logfile", ConfigValue(None, description="A file that gets what `tee` shows."))
    # IDAES sets these on whichever solver it is given.
    config.declare("writer_config", ConfigDict(implicit=True, description="No effect: sbb writes no file."))
    return config


CONFIG = _config()
