"""Cut quadrilaterals, hexahedra, prisms and pyramids into simplices that fit together."""

from dataclasses import dataclass

import numpy as np

from nils_cli.arrays import Floats, Ints, Mask
from nils_cli.formats.cell_shapes import QUAD, Shape
from nils_cli.formats.proximity import OBLIQUE
from nils_cli.formats.simplex_geometry import determinants, dot

_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
"""A quadrilateral's two triangles, for each diagonal."""


@dataclass(frozen=True, eq=False)
class Split:
    simplices: Ints
    parents: Ints
    """The row of the cell that each simplex was cut from."""
    centred: Ints
    """The rows of the cells that needed a new point at the mean of their corners."""


def split_cells(shape: Shape, corners: Ints, points: Floats, first_new_point: int) -> Split:
    nothing = np.empty(0, np.int64)
    rows = np.arange(len(corners))
    if shape.is_simplex:
        return Split(corners, rows, nothing)
    if shape is QUAD:
        triangles = _halved_along_better_diagonal(corners, points).reshape(-1, 3)
        proper = _distinct(triangles)
        return Split(triangles[proper], np.repeat(rows, 2)[proper], nothing)

    # Every face is cut through its lowest corner, so neighbours agree, and the cones from the
    # cell's lowest corner to the far faces have exactly those cuts on their sides. Ranking by
    # position, not by number, gives a renumbered copy of the mesh the same tetrahedra.
    ranks = np.argsort(np.argsort(points @ OBLIQUE))[corners]
    faces, far = _face_triangles(shape, corners, ranks)
    apexes = corners[rows, ranks.argmin(axis=1)]
    parents = np.nonzero(far)[0]
    tetrahedra = np.column_stack([faces[far], apexes[parents]])
    volumes = determinants(points[tetrahedra])
    totals = np.bincount(parents, volumes, len(corners))[parents]
    centred = np.unique(parents[volumes * np.sign(totals) <= 1e-3 * np.abs(totals)])

    # A warped cell may not see all its faces from a corner, but does from its centre.
    kept = ~np.isin(parents, centred)
    proper = _distinct(faces[centred])
    fan_of = np.nonzero(proper)[0]
    fans = np.column_stack([faces[centred][proper], first_new_point + fan_of])
    return Split(
        np.concatenate([tetrahedra[kept], fans]),
        np.concatenate([parents[kept], centred[fan_of]]),
        centred,
    )


def possible_facets(shape: Shape, corners: Ints) -> Ints:
    """(cells, k, d): the simplices that a facet may have become, whichever way it was cut."""
    return corners[:, _HALVES.reshape(4, 3)] if shape is QUAD else corners[:, None]


def _halved_along_better_diagonal(quads: Ints, points: Floats) -> Ints:
    """The shorter diagonal, unless it runs outside the cell or along a straight angle."""
    x = points[quads]
    areas = np.array([[determinants(x[:, half]) for half in halves] for halves in _HALVES])
    whole = areas[0].sum(axis=0)
    smaller_half = (areas * np.sign(whole)).min(axis=1)
    first, second = x[:, 2] - x[:, 0], x[:, 3] - x[:, 1]
    shorter = dot(second, second) < (1 - 1e-4) * dot(first, first)
    both_serve = smaller_half.min(axis=0) > 0.1 * np.abs(whole)
    diagonal = np.where(both_serve, shorter, smaller_half[1] > smaller_half[0])
    return quads[np.arange(len(quads))[:, None, None], _HALVES[diagonal.astype(np.intp)]]


def _face_triangles(shape: Shape, corners: Ints, ranks: Ints) -> tuple[Ints, Mask]:
    """(cells, k, 3) triangles that cover each cell, and which lie away from its lowest corner."""
    rows = np.arange(len(corners))[:, None, None]
    lowest = ranks.min(axis=1)
    by_face, far = [], []
    for face in shape.faces:
        nodes, face_ranks = corners[:, face], ranks[:, face]
        diagonals = face_ranks.argmin(axis=1) % 2
        halves = nodes[rows, _HALVES[diagonals]] if len(face) == 4 else nodes[:, None]
        by_face.append(halves)
        far.append(_distinct(halves) & (face_ranks.min(axis=1) > lowest)[:, None])
    return np.concatenate(by_face, axis=1), np.concatenate(far, axis=1)


def _distinct(triangles: Ints) -> Mask:
    """False for the triangles that vanish where a cell repeats a corner to mimic a simpler one."""
    a, b, c = np.moveaxis(triangles, -1, 0)
    return (a != b) & (b != c) & (c != a)
