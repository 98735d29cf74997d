"""Linear estimators and cuts for a box."""
