"""Makes a nearly continuous flux exactly so, without changing any cell's divergence.

Averaging across the facets alone would add jump / h to the divergence, and ruin eta. So each cell
passes what averaging has added to its outflow along a spanning tree, to the Dirichlet boundary.
"""

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.compiled import kernel
from nils_cli.estimate.condensation import BrokenFlux
from nils_cli.fem.reference import mass_matrix
from nils_cli.mesh.forest import Forest
from nils_cli.mesh.simplex import Mesh


def glue(mesh: Mesh, broken: BrokenFlux, forest: Forest) -> tuple[Floats, float]:
    """The conforming coefficients, and about how much that adds to the functional."""
    element, unknowns = broken.element, broken.unknowns
    changes = unknowns.local(broken.jumps * -0.5)
    changes.reshape(-1)[broken.prescribed[0]] *= 2
    coefficients = np.empty_like(broken.coefficients)
    free = element.free_count
    coefficients[free:] = broken.coefficients[free:]

    cells, pieces = forest.closed_pieces()
    if len(cells):
        # With no outlet, the net change has to stay: spread it where it does least harm.
        room = mesh.measures()[cells]
        if broken.balanced is not None:
            all_balanced = np.bincount(pieces, ~broken.balanced[cells])[pieces] == 0
            room *= ~broken.balanced[cells] | all_balanced
        net = np.bincount(pieces, changes[cells].sum(axis=1)) / np.bincount(pieces, room)
        coefficients[free, cells] += (spread := net[pieces] * room)
        changes[cells] -= np.outer(spread, element.moments[:, free])

    shares = mass_matrix(mesh.dimension - 1, element.degree).sum(axis=0)
    cost = _drain(forest.order, forest.exits, mesh.neighbours, shares, broken.conductance, changes)
    np.matmul(element.extension, changes.T, out=coefficients[:free])
    coefficients[:free] += broken.coefficients[:free]
    return coefficients, cost


@kernel
def _drain(
    order: Ints, exits: Ints, neighbours: Ints, shares: Floats, conductance: Floats, changes: Floats
) -> float:
    size = shares.shape[0]
    for position in range(order.shape[0] - 1, -1, -1):
        cell = np.uint32(order[position])
        side = exits[cell]
        if side < 0:
            continue
        excess = 0.0
        for i in range(changes.shape[1]):
            excess += changes[cell, i]
        for i in range(size):
            changes[cell, side * size + i] -= excess * shares[i]
        other = neighbours[cell, side]
        if other >= 0:
            back = 0
            for i in range(neighbours.shape[1]):
                back += i * (neighbours[other, i] == cell)
            for i in range(size):
                changes[other, back * size + i] += excess * shares[i]
    cost = 0.0
    for cell in range(changes.shape[0]):
        square = 0.0
        for i in range(changes.shape[1]):
            square += changes[cell, i] * changes[cell, i]
        cost += square / conductance[cell]
    return cost
