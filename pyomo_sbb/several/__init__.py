"""Several solutions: the k best, and all roots of a system."""
