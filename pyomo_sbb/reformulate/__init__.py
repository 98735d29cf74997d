"""Exact rewrites of a form."""
