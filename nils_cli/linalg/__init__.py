"""Sparse matrices, Krylov methods and multigrid."""
