"""The operator numbers of the `.nl` format (D. M. Gay, "Writing .nl Files") and their operand counts."""

MIN, MAX, SUM, COUNT, PIECEWISE, ALL, ANY = 11, 12, 54, 59, 64, 70, 71

# These give their operand count in the record that follows.
COUNTED = frozenset({MIN, MAX, SUM, COUNT, PIECEWISE, ALL, ANY})

OPERANDS = {
    **dict.fromkeys([13, 14, 15, 16, 34, *range(37, 48), *range(49, 54), 77, 79], 1),
    **dict.fromkeys([*range(7), *range(20, 25), 28, 29, 30, 48, 55, 57, 58, 73, 76, 78, 80], 2),
    **dict.fromkeys([35, 72], 3),
}

UNSUPPORTED = {
    56: "precision",
    60: "numberof",
    61: "symbolic numberof",
    62: "atleast",
    63: "atmost",
    65: "symbolic if",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    74: "alldiff",
    75: "not alldiff",
}

# An expression is a list in prefix order of constants (float), variables (int: the columns, then
# the defined variables) and operators (opcode, operand count).
Token = float | int | tuple[int, int]
