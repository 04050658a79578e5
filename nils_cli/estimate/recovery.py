"""The Raviart-Thomas flux that minimises the functional for a given field, by hybridisation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from nils_cli.arrays import Floats, Ints, Mask
from nils_cli.estimate.condensation import condense
from nils_cli.estimate.flux import Flux
from nils_cli.estimate.gluing import glue
from nils_cli.fem.assembly import nodal_hierarchy
from nils_cli.fem.blocks import Block, Quadrature
from nils_cli.fem.hybrid import FluxTerms, multiplier_nodes, multiplier_unknowns
from nils_cli.fem.lagrange import Field
from nils_cli.fem.reference import FluxElement, flux_element
from nils_cli.linalg.krylov import dot
from nils_cli.linalg.solver import Kind, LinearSolver
from nils_cli.mesh.forest import Forest, spanning_forest
from nils_cli.problem import Problem
from nils_cli.sampling.boundary import dirichlet_origins, dirichlet_vertices, prescribed_moments
from nils_cli.sampling.coefficients import State
from nils_cli.sampling.rules import flux_degree_for, functional_quadrature
from nils_cli.sampling.scales import functional_terms

_SMALL_SYSTEM = 10_000
_MOST_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Setting:
    """A field to be judged, and the spaces and rules to judge it with."""

    problem: Problem
    field: Field
    final: bool
    """This level is the result, and deserves tight solves and generous quadrature."""

    @cached_property
    def element(self) -> FluxElement:
        space = self.field.space
        return flux_element(space.mesh.dimension, flux_degree_for(self.problem, space))

    @cached_property
    def quadrature(self) -> Quadrature:
        return functional_quadrature(
            self.problem, self.field.space, self.element.degree, self.final
        )

    @cached_property
    def forest(self) -> Forest:
        return spanning_forest(self.field.space.mesh, dirichlet_origins(self.problem))

    def state(self, block: Block) -> State:
        return State(self.problem.equation, block, self.field)


def recover_flux(setting: Setting) -> Flux:
    def terms(block: Block) -> FluxTerms:
        return functional_terms(setting.problem, setting.state(block))

    prescribed = prescribed_moments(setting.problem, setting.field, setting.element.degree)
    return minimise(setting, terms, prescribed)


def minimise(
    setting: Setting,
    terms: Callable[[Block], FluxTerms],
    prescribed: tuple[Ints, Floats],
    balanced: Mask | None = None,
) -> Flux:
    """The conforming flux that minimises these terms, with `prescribed` boundary moments.

    On `balanced` cells the mean of div tau + source is made to vanish exactly.
    """
    problem, element, mesh = setting.problem, setting.element, setting.field.space.mesh
    outlets = dirichlet_origins(problem)
    unknowns = multiplier_unknowns(mesh, element.degree, outlets)
    broken, S = condense(element, unknowns, setting.quadrature, terms, prescribed, balanced)
    nodes = multiplier_nodes(mesh.dimension, element.degree)
    hierarchy = nodal_hierarchy(mesh, dirichlet_vertices(problem, mesh), unknowns, nodes)
    singular = balanced is not None and balanced.all() and not outlets.any()
    kind = Kind.SEMIDEFINITE if singular else Kind.DEFINITE
    solver = LinearSolver.with_multigrid(S, kind, hierarchy)

    # The flux is conforming at any tolerance; a loose one only makes eta a little too large.
    tolerance = 1e-8 if unknowns.count <= _SMALL_SYSTEM else 1e-4 if setting.final else 3e-3
    gain = 0.0
    for _ in range(_MOST_ROUNDS):
        multiplier = solver.solve(broken.jumps, tolerance)
        gain += dot(multiplier, broken.jumps)
        broken.respond_to(multiplier)
        coefficients, cost = glue(mesh, broken, setting.forest)
        if cost <= max(tolerance, 1e-6) * gain:
            break
    return Flux(mesh, element, coefficients, solver.iterations)
