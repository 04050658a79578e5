"""A V-cycle with Galerkin coarse matrices and one Gauss-Seidel sweep each way.

Levels come from three sources in turn: the caller's embedding of the P1 space; bisection, undone
by dropping every vertex that has no child, which about doubles h everywhere at once; and
Ruge-Stueben coarsening, where a large first mesh has no history left to undo.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.linalg.direct import factorise
from nils_cli.linalg.smoothing import GaussSeidel
from nils_cli.linalg.sparse import SparseMatrix, galerkin_product

NO_PARENT, FIXED_PARENT = -1, -2

DENSE_SIZE = 100
DIRECT_SIZE = 3000
_SLOW_COARSENING = 0.7


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """How a system's unknowns relate to the mesh's vertices and their history."""

    embedding: SparseMatrix | None
    """From the free vertices to the unknowns; None if these are the same."""
    parents: Ints
    """(free vertices, 2): free vertices, NO_PARENT or FIXED_PARENT."""
    dimension: int


class _Level:
    def __init__(self, A: SparseMatrix, P: SparseMatrix) -> None:
        self.A, self.P, self.R = A, P, P.transposed()
        self.smoother = GaussSeidel(A)
        self.residual = np.empty(A.row_count)
        self.coarse_b, self.coarse_x = np.zeros(P.column_count), np.empty(P.column_count)


class Multigrid:
    """With `definite` false, coarsening stops early, while a level still resolves the physics."""

    def __init__(self, A: SparseMatrix, hierarchy: Hierarchy, definite: bool = True) -> None:
        self._levels: list[_Level] = []
        smallest = DENSE_SIZE if definite else DIRECT_SIZE
        if hierarchy.embedding is not None and A.row_count > smallest:
            A = self._descend(A, hierarchy.embedding)
        parents = hierarchy.parents
        while A.row_count > smallest:
            P, parents = _undo_bisection(parents)
            if P.column_count > _SLOW_COARSENING * A.row_count:
                break
            A = self._descend(A, P)
        while A.row_count > DIRECT_SIZE:
            P = _ruge_stueben(A)
            if not 0 < P.column_count < 0.9 * A.row_count:
                break
            A = self._descend(A, P)
        self._solve_coarsest = _coarsest_solver(A, definite)

    def _descend(self, A: SparseMatrix, P: SparseMatrix) -> SparseMatrix:
        self._levels.append(level := _Level(A, P))
        return galerkin_product(level.R, A, P)

    def __call__(self, b: Floats, x: Floats, depth: int = 0) -> None:
        """Write an approximation of A^-1 b to x."""
        if depth == len(self._levels):
            x[:] = self._solve_coarsest(b)
            return
        level = self._levels[depth]
        x.fill(0.0)
        level.smoother.forward(x, b)
        if len(level.coarse_b):
            level.A.combine(level.residual, 1.0, b, -1.0, x)
            level.R.combine(level.coarse_b, 0.0, level.coarse_b, 1.0, level.residual)
            self(level.coarse_b, level.coarse_x, depth + 1)
            level.P.combine(x, 1.0, x, 1.0, level.coarse_x)
        level.smoother.backward(x, b)


def _undo_bisection(parents: Ints) -> tuple[SparseMatrix, Ints]:
    """The interpolation from the vertices that stay, and their parents."""
    size = len(parents)
    stays = np.zeros(size + 2, dtype=bool)  # the two markers index the spare places at the end
    stays[parents.ravel()] = True
    kept = np.flatnonzero(stays[:size] | (parents[:, 0] == NO_PARENT))
    numbers = np.empty(size + 2, dtype=np.int32)
    numbers[kept] = np.arange(len(kept), dtype=np.int32)
    numbers[[NO_PARENT, FIXED_PARENT]] = NO_PARENT, FIXED_PARENT

    columns = numbers.take(parents)
    coarse_parents = columns.take(kept, axis=0)
    weights = 0.5 * (columns >= 0)
    for side in range(2):
        columns[:, side][kept] = numbers[kept]
        weights[:, side][kept] = 1.0 - side
    return SparseMatrix.from_table(np.maximum(columns, 0), weights, len(kept)), coarse_parents


def _ruge_stueben(A: SparseMatrix) -> SparseMatrix:
    from pyamg.classical.interpolate import classical_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    matrix = A.to_scipy()
    strong = classical_strength_of_connection(matrix, theta=0.25, norm="min")
    return SparseMatrix.from_scipy(classical_interpolation(matrix, strong, RS(strong)))


def _coarsest_solver(A: SparseMatrix, definite: bool) -> Callable[[Floats], Floats]:
    # The shift keeps a pure Neumann matrix invertible, and is too small to slow anything else.
    shift = 1e-10 if definite else 0.0
    if A.row_count > DENSE_SIZE or not definite:
        return factorise(A, definite, shift)
    dense = A.to_dense()
    diagonal = np.abs(dense.diagonal())
    scale = np.outer(*2 * [np.where(diagonal > 0, diagonal, 1.0) ** -0.5])
    return (scale * np.linalg.inv(scale * dense + shift * np.eye(len(dense)))).dot
