"""When to use interval Newton: on the blocks of states that have no bounds in the model."""

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.equations import Block, find_structure
from pyomo_sbb.jit import Ints
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.newton import LARGEST_BLOCK, Newton, newton_step

_NONE = np.zeros(0, np.int64)
_MOST_CAUSES, _MOST_STATES = 8, 20_000
# Blocks that have never been narrowed get this many tries in all.
_PATIENCE = 400
_SHRUNK = 0.9


class States:
    def __init__(self, propagator: Propagator, operands: Ints, wanted: bool) -> None:
        self._propagator, self._operands, self._wanted = propagator, operands, wanted
        self._blocks: list[Block] = []
        self._parameters = self._states = _NONE
        self._failures, self._has_worked = 0, False

    def _find_blocks(self, box: Box) -> None:
        form, self._wanted = self._propagator.form, False
        is_open = np.zeros(form.size, np.bool_)
        is_open[self._operands] = np.isinf(box.widths[self._operands])
        has_equations = (form.rows.lower == form.rows.upper).any()
        if not (has_equations and is_open.any() and form.size <= _MOST_STATES):
            return
        blocks, parameters = find_structure(form, box)
        self._blocks = [
            b for b in blocks if 1 < len(b.variables) <= LARGEST_BLOCK and is_open[b.variables].any()
        ]
        if self._blocks:
            self._newton = Newton.of(form, box, max(len(block.variables) for block in self._blocks))
            self._states = np.concatenate([block.variables for block in self._blocks])
            if len(parameters) <= _MOST_CAUSES and np.isfinite(box.widths[parameters]).all():
                self._parameters = np.array(parameters, np.int64)

    def tighten(self, box: Box) -> bool:
        """False if the box is empty. The first box must be the root's."""
        if self._wanted:
            self._find_blocks(box)
        for block in self._blocks:
            before = box.upper[block.variables] - box.lower[block.variables]
            if not newton_step(self._newton, *block, box):
                return False
            after = box.upper[block.variables] - box.lower[block.variables]
            if len(moved := block.variables[after < _SHRUNK * before]):
                self._has_worked = True
                if not self._propagator.tighten(box, moved):
                    return False
            elif np.isinf(after).any():  # later blocks are likely to depend on it
                self._failures += 1
                break
        if self._failures > _PATIENCE and not self._has_worked:
            self._blocks, self._parameters = [], _NONE
        return True

    def causes(self, box: Box) -> Ints:
        """The variables to split while a state has no bounds, since their widths make Newton's steps fail."""
        is_open = len(self._parameters) and np.isinf(box.widths[self._states]).any()
        return self._parameters if is_open else _NONE
