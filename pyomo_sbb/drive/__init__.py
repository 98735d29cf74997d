"""One whole solve."""
