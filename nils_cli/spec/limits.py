"""How large a problem file may be. Past a limit it is refused before the work is done."""

FILE_BYTES = 4_000_000
NESTING = 20
VALUES = 500_000
"""Keys and values in the file, counting an alias as all that it stands for."""
FORMULA_CHARACTERS = 10_000
FORMULA_NESTING = 100
OPERATIONS = 20_000
"""Distinct operations in all formulas together."""
TOTAL_FORMULA_CHARACTERS = 200_000
REFINE = 12
FIRST_MESH_CELLS = 20_000_000
"""For a mesh that `grid` or `refine` makes."""
