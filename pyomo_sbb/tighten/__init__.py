"""Bounds tightening."""
