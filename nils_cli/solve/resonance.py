"""How near an indefinite problem is to a singular one."""

from dataclasses import replace
from math import sqrt

import numpy as np

from nils_cli.arrays import Floats
from nils_cli.linalg.direct import SingularSystem
from nils_cli.linalg.krylov import dot
from nils_cli.linalg.solver import LinearSolver
from nils_cli.problem import Equation
from nils_cli.solve.galerkin_system import GalerkinSystem

_SINGULAR_AMPLIFICATION = 1e11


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
