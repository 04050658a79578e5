"""Gauss-Seidel on all cores.

Rows that couple only within their own part are relaxed side by side, and the few seam rows after
them. That is Gauss-Seidel in one fixed order, however many threads there are.
"""

import numpy as np

from nils_cli.arrays import Floats, Ints, Mask
from nils_cli.compiled import kernel
from nils_cli.linalg.sparse import SparseMatrix
from nils_cli.threads import over_parts


class GaussSeidel:
    def __init__(self, A: SparseMatrix) -> None:
        self.size = A.row_count
        self.inverse_diagonal = np.empty(self.size)
        seam = np.empty(self.size, dtype=bool)
        self._arrays = A.starts, A.columns, A.values, self.inverse_diagonal, seam
        over_parts(_survey_rows, self.size, *self._arrays)
        self._has_seam = bool(seam.any())

    def forward(self, x: Floats, b: Floats) -> None:
        over_parts(_relax, self.size, *self._arrays, x, b, False, False)
        if self._has_seam:
            _relax(0, self.size, *self._arrays, x, b, True, False)

    def backward(self, x: Floats, b: Floats) -> None:
        if self._has_seam:
            _relax(0, self.size, *self._arrays, x, b, True, True)
        over_parts(_relax, self.size, *self._arrays, x, b, False, True)


@kernel
def _survey_rows(
    start: int,
    stop: int,
    starts: Ints,
    columns: Ints,
    values: Floats,
    inverse_diagonal: Floats,
    seam: Mask,
) -> None:
    for row in range(np.uint32(start), np.uint32(stop)):
        diagonal = 0.0
        crosses = False
        for entry in range(starts[row], starts[row + 1]):
            diagonal += values[entry] if columns[entry] == row else 0.0
            crosses |= (columns[entry] < start) | (columns[entry] >= stop)
        inverse_diagonal[row], seam[row] = 1 / diagonal, crosses


@kernel
def _relax(
    start: int,
    stop: int,
    starts: Ints,
    columns: Ints,
    values: Floats,
    inverse_diagonal: Floats,
    seam: Mask,
    x: Floats,
    b: Floats,
    on_seam: bool,
    backwards: bool,
) -> None:
    for step in range(start, stop):
        row = np.uint32(start + stop - 1 - step if backwards else step)
        if seam[row] == on_seam:
            residual = b[row]
            for entry in range(starts[row], starts[row + 1]):
                residual -= values[entry] * x[columns[entry]]
            x[row] += residual * inverse_diagonal[row]
