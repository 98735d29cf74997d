"""A second, plainer search that proves a solve's result step by step, for `checker` to follow.

It plans in floats, and has the checker's own rules derive each step before it is written.
"""
