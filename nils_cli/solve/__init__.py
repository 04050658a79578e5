"""Galerkin, Newton and least-squares solvers."""
