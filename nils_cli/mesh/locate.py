"""Finds the cell that holds a point."""

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.compiled import kernel
from nils_cli.mesh.simplex import Mesh


def locate(mesh: Mesh, points: Floats, tolerance: float = 1e-9) -> tuple[Ints, Floats]:
    """For each point, the cell that it is deepest in (or -1), and its barycentric coordinates.

    A point counts as inside where no coordinate is below -`tolerance`.
    """
    dimension = mesh.dimension
    points = np.array(points, dtype=float).reshape(-1, dimension)
    found = np.full(len(points), -1, dtype=np.int32)
    barycentric = np.full((len(points), dimension + 1), -tolerance)
    if len(points) == 0:
        return found, barycentric

    # Strips of equally many points along x, each sorted along y, suit clustered points too.
    by_x = np.argsort(points[:, 0], kind="stable")
    width = int(np.sqrt(len(points))) + 1
    order = by_x[np.lexsort((points[by_x, 1], np.arange(len(points)) // width))]
    strip_starts = points[by_x[::width], 0]
    _search(
        mesh.points, mesh.cells, points[order], order, strip_starts, width, tolerance,
        found, barycentric, np.zeros((6, 3)),
    )  # fmt: skip
    return found, barycentric


@kernel
def _search(
    vertices: Floats,
    cells: Ints,
    points: Floats,
    order: Ints,
    strip_starts: Floats,
    width: int,
    tolerance: float,
    found: Ints,
    barycentric: Floats,
    work: Floats,
) -> None:
    dimension = vertices.shape[1]
    low, high, offset = 3, 4, 5  # rows of `work`; the first three hold the cell's edges
    work[2, 2] = 1.0
    for cell in range(cells.shape[0]):
        for i in range(dimension):
            base = vertices[cells[cell, 0], i]
            least = most = 0.0
            for edge in range(dimension):
                work[edge, i] = vertices[cells[cell, edge + 1], i] - base
                least = work[edge, i] if work[edge, i] < least else least
                most = work[edge, i] if work[edge, i] > most else most
            margin = (dimension + 1) * tolerance * (most - least)
            work[low, i], work[high, i] = base + least - margin, base + most + margin

        strip, beyond = 0, strip_starts.shape[0]
        while beyond - strip > 1:
            middle = (strip + beyond) // 2
            if strip_starts[middle] < work[low, 0]:
                strip = middle
            else:
                beyond = middle
        while strip < strip_starts.shape[0] and strip_starts[strip] <= work[high, 0]:
            point = strip * width
            end = beyond = point + width if point + width < points.shape[0] else points.shape[0]
            strip += 1
            while point < beyond:
                middle = (point + beyond) // 2
                if points[middle, 1] < work[low, 1]:
                    point = middle + 1
                else:
                    beyond = middle
            for candidate in range(point, end):
                if points[candidate, 1] > work[high, 1]:
                    break
                inside = True
                for i in range(dimension):
                    inside &= work[low, i] <= points[candidate, i] <= work[high, i]
                    work[offset, i] = points[candidate, i] - vertices[cells[cell, 0], i]
                if not inside:
                    continue
                whole = one = two = three = 0.0  # Cramer's rule
                for i in range(3):
                    j, k = (i + 1) % 3, (i + 2) % 3
                    normal = work[1, j] * work[2, k] - work[1, k] * work[2, j]
                    whole += work[0, i] * normal
                    one += work[offset, i] * normal
                    two += work[offset, i] * (work[2, j] * work[0, k] - work[2, k] * work[0, j])
                    three += work[offset, i] * (work[0, j] * work[1, k] - work[0, k] * work[1, j])
                shares = (1 - (one + two + three) / whole, one / whole, two / whole, three / whole)
                target = order[candidate]
                depth = best = 1.0
                for i in range(dimension + 1):
                    depth = shares[i] if shares[i] < depth else depth
                    best = barycentric[target, i] if barycentric[target, i] < best else best
                if depth > best or (depth == best and found[target] < 0):
                    found[target] = cell
                    for i in range(dimension + 1):
                        barycentric[target, i] = shares[i]
