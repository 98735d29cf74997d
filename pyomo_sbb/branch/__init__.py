"""Where to split a region."""
