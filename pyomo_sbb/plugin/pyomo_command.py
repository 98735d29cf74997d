"""Imported by the `pyomo` command, through an entry point. Importing the package registers the solver."""
