"""Imported by the `pyomo` command alone, through an entry point; that registers the solver."""

from pyomo_sbb.plugin.legacy import LegacySbb

# `pyomo solve` reports what `model.solutions` holds, not the variables' values.
LegacySbb.records_solution = True
