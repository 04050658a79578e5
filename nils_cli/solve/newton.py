"""Damped Newton for the equation with N(u)."""

from math import inf, sqrt

import numpy as np

from nils_cli.arrays import Floats
from nils_cli.errors import ComputationError
from nils_cli.fem.lagrange import Field
from nils_cli.linalg.krylov import dot
from nils_cli.linalg.smoothing import GaussSeidel
from nils_cli.sampling.coefficients import NotFinite
from nils_cli.solve.galerkin_system import GalerkinSystem
from nils_cli.solve.result import Solved

_MOST_STEPS = 200
_MOST_HALVINGS = 60
_ROUND_OFF = 1e-13


def solve_by_newton(system: GalerkinSystem, guess: Floats | None, tolerance: float) -> Solved:
    if guess is not None:
        return _iterate(system, system.first_iterate(guess), tolerance)
    typical = float(system.boundary_values[system.fixed].mean()) if system.fixed.any() else 0.0
    try:
        return _iterate(system, system.first_iterate(typical), tolerance)
    except ComputationError as failure:
        # At u = 0, log(u) is undefined, and u^3 leaves a Neumann problem singular.
        try:
            return _iterate(system, system.first_iterate(typical + 1), tolerance)
        except ComputationError:
            raise failure from None


def _iterate(system: GalerkinSystem, u: Floats, tolerance: float) -> Solved:
    linearisation = system.linearise(u)
    solver, residual = system.solver(linearisation), linearisation.residual
    # Weighted so that it compares with the energy norm on graded meshes too.
    weights = np.nan_to_num(
        np.abs(GaussSeidel(linearisation.jacobian).inverse_diagonal), posinf=1.0
    )
    size = first = _norm(residual, weights)
    spent = 0

    def finished(steps: int) -> Solved:
        field, cycle = Field(system.space, u), system.diffusion_cycle(solver)
        return Solved(field, spent + solver.iterations, steps, vertex_cycle=cycle)

    for count in range(1, _MOST_STEPS + 1):
        step = solver.solve(residual, max(tolerance / 2, 1e-4))
        length, scale = np.abs(step).max(initial=0.0), np.abs(u).max()
        if length <= _ROUND_OFF * scale:
            return finished(count - 1)
        found = _line_search(system, u, step, size, weights)
        if found is None and length <= 1e-9 * scale:  # the residual is all round-off
            return finished(count - 1)
        if found is None:
            raise _failure(f"no damping of step {count} lowers the residual")
        previous, (u, residual, size) = size, found
        # From a poor start the first residual is no yardstick, so the step must be small too.
        if size <= tolerance * first and length * size / previous <= tolerance * np.abs(u).max():
            return finished(count)
        if size > 0.02 * previous:
            spent += solver.iterations
            solver = system.solver(system.linearise(u))
    raise _failure(f"{_MOST_STEPS} steps cut the residual only to {size / first:.1e} of its start")


def _line_search(
    system: GalerkinSystem, u: Floats, step: Floats, size: float, weights: Floats
) -> tuple[Floats, Floats, float] | None:
    for halvings in range(_MOST_HALVINGS):
        damping = 0.5**halvings
        trial = system.stepped(u, damping * step)
        if np.array_equal(trial, u):
            break
        try:
            residual = system.residual(trial)
        except NotFinite:
            continue
        if (trial_size := _norm(residual, weights)) < (1 - 1e-4 * damping) * size:
            return trial, residual, trial_size
    return None


def _norm(residual: Floats, weights: Floats) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        square = dot(residual, weights * residual)
    return sqrt(square) if square >= 0 else inf


def _failure(cause: str) -> ComputationError:
    return ComputationError(
        f"Newton's method failed: {cause}. The equation may have no solution near this one; "
        "that can happen where `nonlinear` falls as u grows."
    )
