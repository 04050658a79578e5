"""Sparse LU: for small systems, and where iteration stalls."""

from collections.abc import Callable

import numpy as np

from nils_cli.arrays import Floats
from nils_cli.errors import ComputationError
from nils_cli.linalg.sparse import SparseMatrix

# With this ordering, SuperLU's default relaxed supernodes cost ten times the fill.
_WITHOUT_PIVOTING = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


class SingularSystem(ComputationError):
    def __init__(self) -> None:
        super().__init__(
            "The linear system is singular, so the equation has no unique solution on this mesh. "
            "Is -c an eigenvalue, or does nothing hold u on some part of the domain? "
            "Round-off does the same where coefficients differ by 1e14, or where small or large "
            "units lack estimator.weight: auto."
        )


def fits_direct_solver(size: int, dimension: int) -> bool:
    """Beyond these sizes the factors take many minutes and gigabytes."""
    return size <= (1_500_000 if dimension == 2 else 100_000)


def factorise(A: SparseMatrix, definite: bool, shift: float = 0.0) -> Callable[[Floats], Floats]:
    """A function that solves with A, after `shift` times its diagonal is added."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    if A.row_count == 0:
        return np.copy
    matrix = A.to_scipy()
    # Rows differ by many orders on a graded mesh, which would mislead the pivoting.
    sizes = np.abs(matrix.diagonal())
    scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
    scaled = diags_array(scale) @ matrix @ diags_array(scale)
    if shift:
        scaled = scaled + diags_array(np.full(len(scale), shift))
    try:
        factors = splu(scaled.tocsc(), **(_WITHOUT_PIVOTING if definite else {}))
    except RuntimeError:
        raise SingularSystem from None
    return lambda b: scale * factors.solve(scale * b)
