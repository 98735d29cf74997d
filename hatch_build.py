"""Compile the kernels into the wheel, so that the first solve need not wait for them."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":  # a checkout compiles at its first solve, and again after edits
            return
        command = [sys.executable, Path(self.root, "pyomo_sbb", "jit", "farm.py"), self._scratch.name]
        if subprocess.run(command, check=False).returncode:
            self.app.display_warning("The kernels were not compiled; the first solve will do that.")
        else:
            build_data["force_include"][self._scratch.name] = "pyomo_sbb/jit/compiled"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
