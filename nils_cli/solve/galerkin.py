"""The Galerkin solution."""

from dataclasses import replace
from math import sqrt

import numpy as np

from nils_cli.arrays import Floats
from nils_cli.fem.lagrange import Field, LagrangeSpace
from nils_cli.linalg.direct import SingularSystem
from nils_cli.linalg.krylov import dot
from nils_cli.linalg.solver import Kind, LinearSolver
from nils_cli.problem import Equation, Problem
from nils_cli.sampling.anchoring import floats_freely
from nils_cli.solve.floating import solve_floating
from nils_cli.solve.galerkin_system import GalerkinSystem
from nils_cli.solve.newton import solve_by_newton
from nils_cli.solve.result import Solved, solver_tolerance

_SINGULAR_AMPLIFICATION = 1e11


def solve_galerkin(
    problem: Problem, space: LagrangeSpace, guess: Floats | None, final: bool
) -> Solved:
    system = GalerkinSystem(problem, space, final)
    tolerance = solver_tolerance(problem, space, guess is not None, final)
    if floats_freely(problem):
        return solve_floating(system, guess, tolerance)
    if problem.equation.nonlinear is not None:
        return solve_by_newton(system, guess, tolerance)

    u = system.first_iterate(0.0 if guess is None else guess)
    linearisation = system.linearise(u)
    solver = system.solver(linearisation)
    step = solver.solve(linearisation.residual, tolerance)
    if solver.kind is Kind.DEFINITE:
        step += _energy_correction(solver, linearisation.residual, step, u[system.free_dofs] + step)
    field = Field(space, system.stepped(u, step))
    solved = Solved(field, solver.iterations, vertex_cycle=system.diffusion_cycle(solver))
    if linearisation.indefinite:
        return replace(solved, amplification=amplification(system, solver, solved.field.values))
    return solved


def amplification(system: GalerkinSystem, solver: LinearSolver, u: Floats) -> float:
    """Two steps of inverse iteration against the diffusion matrix. Large near a resonance."""
    problem = system.problem
    conditions = tuple(replace(condition, alpha=None) for condition in problem.conditions)
    diffusion = replace(problem, equation=Equation(problem.equation.A), conditions=conditions)
    K = GalerkinSystem(diffusion, system.space, final=False).linearise(u).jacobian
    v = u[system.free_dofs]
    if not dot(v, K @ v) > 0:
        v = np.random.default_rng(0).random(len(v))
    growth = 0.0
    for _ in range(2 if len(v) else 0):
        load = K @ v
        before, v = dot(v, load), solver.solve(load, 1e-3)
        growth = sqrt(max(dot(v, K @ v), 0.0) / before) if before > 0 else growth
        if growth > _SINGULAR_AMPLIFICATION:
            raise SingularSystem
    return growth


def _energy_correction(
    solver: LinearSolver, first_residual: Floats, step: Floats, u: Floats
) -> Floats:
    """The multiple of u that makes the algebraic error orthogonal to u.

    That error then enters the energy norm squared, so sqrt(E - energy_norm^2) is the true error on
    loosely solved levels too.
    """
    image = solver.A @ u
    energy = dot(u, image)
    return u * ((dot(first_residual, u) - dot(step, image)) / energy if energy > 0 else 0.0)
