"""Regions, the incumbent, and results."""
