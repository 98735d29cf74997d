"""Spatial branch-and-bound."""
