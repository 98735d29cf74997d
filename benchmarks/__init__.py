"""Benchmark problems and the commands that run them."""
