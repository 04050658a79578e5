"""Eliminates each cell's flux, leaving a positive definite system for the facet multipliers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nils_cli.arrays import Floats, Ints, Mask
from nils_cli.compiled import kernel
from nils_cli.fem.assembly import Unknowns
from nils_cli.fem.blocks import Block, Quadrature, spans
from nils_cli.fem.hybrid import FluxTerms, local_flux_system
from nils_cli.fem.reference import FluxElement
from nils_cli.linalg.sparse import SparseMatrix
from nils_cli.threads import in_parallel


@dataclass(eq=False)
class BrokenFlux:
    """Each cell's own minimiser, given the multipliers so far."""

    element: FluxElement
    unknowns: Unknowns
    coefficients: Floats
    """(functions, cells)"""
    response: Floats
    """(multipliers, functions, cells): what a unit multiplier takes from the coefficients."""
    conductance: Floats
    """(cells,): about how much facet flux a unit multiplier drives."""
    prescribed: tuple[Ints, Floats]
    balanced: Mask | None
    jumps: Floats = field(init=False)
    """By multiplier: how far the normal flux is from continuous, or from its prescribed value."""

    def respond_to(self, multiplier: Floats | None) -> None:
        of_cells = self.unknowns.of_cells
        moments = np.empty(of_cells.shape)

        def update(cells: slice) -> None:
            if multiplier is not None:
                _subtract_response(
                    cells.start, cells.stop, self.coefficients, self.response, of_cells, multiplier
                )
            np.matmul(self.coefficients[:, cells].T, self.element.moments.T, out=moments[cells])

        in_parallel(update, spans(len(of_cells), self.element.size))
        places, values = self.prescribed
        moments.reshape(-1)[places] -= values
        self.jumps = self.unknowns.vector(moments)


def condense(
    element: FluxElement,
    unknowns: Unknowns,
    quadrature: Quadrature,
    terms_on: Callable[[Block], FluxTerms],
    prescribed: tuple[Ints, Floats],
    balanced: Mask | None,
) -> tuple[BrokenFlux, SparseMatrix]:
    """With K a cell's matrix and B its facet moments, the system is the sum of B K^-1 B^T."""
    B, count = element.moments, quadrature.mesh.cell_count
    coefficients = np.empty((element.size, count))
    response = np.empty((len(B), element.size, count))
    schur = np.empty((count, len(B), len(B)))

    def eliminate(block: Block) -> None:
        terms = terms_on(block)
        inverse, load = local_flux_system(block, element, terms)
        own = np.einsum("ijc,jc->ic", inverse, load)
        local = (B @ inverse.reshape(element.size, -1)).reshape(len(B), element.size, -1)
        schur[block.cells] = (B @ local).transpose(2, 0, 1)
        if balanced is not None:
            here = balanced[block.cells]
            own[element.free_count, here] = -block.integral(terms.source)[here]
            local[:, element.free_count, here] = 0.0
        coefficients[:, block.cells], response[:, :, block.cells] = own, local

    quadrature.for_each(eliminate, element.size**2)
    conductance, S = schur[:, -1, -1].copy(), unknowns.matrix(schur)
    schur = conductance  # frees the largest array before more are made
    broken = BrokenFlux(
        element, unknowns, coefficients, response, conductance, prescribed, balanced
    )
    broken.respond_to(None)
    return broken, S


@kernel
def _subtract_response(
    start: int,
    stop: int,
    coefficients: Floats,
    response: Floats,
    of_cells: Ints,
    multiplier: Floats,
) -> None:
    for j in range(response.shape[0]):
        for i in range(response.shape[1]):
            for cell in range(np.uint32(start), np.uint32(stop)):
                if of_cells[cell, j] >= 0:
                    value = multiplier[np.uint32(of_cells[cell, j])]
                    coefficients[i, cell] -= response[j, i, cell] * value
