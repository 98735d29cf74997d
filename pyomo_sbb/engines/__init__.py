"""Adapters for HiGHS and Ipopt."""
