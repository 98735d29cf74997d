"""A region's lower bound."""
