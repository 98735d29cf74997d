"""The standard form as flat arrays, the table of functions, values and derivatives."""
