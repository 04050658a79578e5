"""Which cell each pixel shows. The cost is a few array operations per cell and per pixel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.formats.ranges import expanded
from nils_cli.mesh.simplex import Mesh

LONG_SIDE = 720
_GREATEST_ASPECT = 8
_CUT_EDGES = np.array(
    [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 3), (1, 2)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ]
)
"""The edges that a plane cuts, in order round the section, with 1, 2 or 3 corners below it."""
_TOWARDS_VIEWER = np.array([0.62, 0.48, 0.62]) / np.linalg.norm([0.62, 0.48, 0.62])


@dataclass(frozen=True, eq=False)
class Canvas:
    """A grid of pixels over a rectangle. Row 0 is the lowest."""

    corner: Floats
    pixel_size: Floats
    width: int
    height: int

    @staticmethod
    def over(lower: Floats, upper: Floats) -> Canvas:
        sides = upper - lower
        counts = np.ceil(LONG_SIDE * np.maximum(sides / sides.max(), 1 / _GREATEST_ASPECT))
        return Canvas(lower, sides / counts, int(counts[0]), int(counts[1]))

    @property
    def stretch(self) -> float:
        return float(self.pixel_size.max() / self.pixel_size.min())

    def coordinate(self, values: Floats, axis: int) -> Floats:
        """In pixels, with whole numbers at the pixels' centres."""
        return (values - self.corner[axis]) / self.pixel_size[axis] - 0.5

    def centres(self, pixels: Ints) -> list[Floats]:
        rows, columns = np.divmod(pixels, self.width)
        return [
            self.corner[i] + (n + 0.5) * self.pixel_size[i] for i, n in enumerate((columns, rows))
        ]

    def cover(self, x: Floats, y: Floats, polygons: Ints) -> tuple[Ints, Ints]:
        """Every pixel whose centre lies in one of the convex polygons, and that polygon."""
        x, y = self.coordinate(x, 0), self.coordinate(y, 1)
        rows_above = np.ceil(y).clip(0, self.height).astype(np.int16)
        corner_rows = [rows_above[corners] for corners in polygons.T]
        polygon, row = _expand(reduce(np.minimum, corner_rows), reduce(np.maximum, corner_rows))

        corners = polygons[polygon].T
        xs = list(x.astype(np.float32)[corners])
        heights = [(y[corner] - row).astype(np.float32) for corner in corners]
        left = np.full(len(row), self.width, np.float32)
        right = np.zeros(len(row), np.float32)
        for i in range(len(corners)):
            (xa, ya), (xb, yb) = (xs[i - 1], heights[i - 1]), (xs[i], heights[i])
            # Symmetric in a and b, so that neighbours agree on their edge and leave no crack.
            with np.errstate(all="ignore"):
                crossing = np.where((ya > 0) != (yb > 0), (xa * yb - xb * ya) / (yb - ya), np.nan)
            left, right = np.fmin(left, crossing), np.fmax(right, crossing)
        first, last = (np.ceil(end).clip(0, self.width).astype(np.int32) for end in (left, right))
        span, column = _expand(first, last)
        return row[span] * self.width + column, polygon[span]


@dataclass(frozen=True, eq=False)
class View:
    canvas: Canvas
    pixels: Ints
    """The pixels that show something, counted along the rows."""
    shown: Ints
    """The cell, or the boundary facet, in each."""


def plan_view(mesh: Mesh) -> View:
    canvas = Canvas.over(*mesh.bounding_box)
    return View(canvas, *canvas.cover(mesh.points[:, 0], mesh.points[:, 1], mesh.cells))


def section_view(mesh: Mesh, axis: int, position: float) -> View:
    """The tetrahedra on the plane where the coordinate `axis` equals `position`."""
    heights = mesh.points[:, axis] - position
    is_below = (heights < 0).astype(np.int8)
    below = sum(is_below[corners] for corners in mesh.cells.T)
    cut = np.flatnonzero(np.logical_and(below > 0, below < 4))
    corners = mesh.cells[cut]
    corners = np.take_along_axis(corners, np.argsort(heights[corners], axis=1), axis=1)
    edges = _CUT_EDGES[np.asarray(below)[cut] - 1]
    low, high = (np.take_along_axis(corners, edges[..., end], axis=1).ravel() for end in (0, 1))
    share = heights[low] / (heights[low] - heights[high])
    plane = [other for other in range(3) if other != axis]
    x, y = (
        mesh.points[low, i] + share * (mesh.points[high, i] - mesh.points[low, i]) for i in plane
    )
    canvas = Canvas.over(*(corner[plane] for corner in mesh.bounding_box))
    pixels, sections = canvas.cover(x, y, np.arange(len(x)).reshape(-1, 4))
    return View(canvas, pixels, cut[sections])


def surface_view(mesh: Mesh) -> tuple[View, Floats]:
    """The boundary facets from where x, y and z are large, y up; and each facet's unit normal."""
    right = np.cross([0.0, 1.0, 0.0], _TOWARDS_VIEWER)
    right /= np.linalg.norm(right)
    rotation = np.array([right, np.cross(_TOWARDS_VIEWER, right), _TOWARDS_VIEWER])
    corners = (mesh.points[mesh.boundary.vertices] - mesh.bounding_box[0]) @ rotation.T
    corners /= np.abs(corners).max()
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals *= np.sign(normals[:, 2:]) / np.where(lengths > 0, lengths, 1)

    flat = corners.reshape(-1, 3)
    canvas = Canvas.over(flat[:, :2].min(axis=0), flat[:, :2].max(axis=0))
    facing = np.flatnonzero(normals[:, 2] > 1e-6)
    pixels, hits = canvas.cover(flat[:, 0], flat[:, 1], 3 * facing[:, None] + np.arange(3))
    facets = facing[hits]
    x, y = canvas.centres(pixels)
    offsets = np.einsum("ij,ij->i", normals, corners[:, 0])
    nearness = (offsets[facets] - normals[facets, 0] * x - normals[facets, 1] * y) / normals[
        facets, 2
    ]
    nearest = np.full(canvas.width * canvas.height, -np.inf)
    np.maximum.at(nearest, pixels, nearness)
    visible = nearness == nearest[pixels]
    return View(canvas, pixels[visible], facets[visible]), normals


def _expand(starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Every whole number in each of the ranges [start, end), and the range that it is from."""
    filled = np.flatnonzero(ends > starts)
    counts = (ends[filled] - starts[filled]).astype(np.int64)
    return np.repeat(filled, counts), expanded(starts[filled], counts)
