"""Bounds of second order for a model with few inputs, and a subdivision of those inputs alone."""
