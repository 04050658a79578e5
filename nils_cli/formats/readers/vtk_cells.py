"""VTK's cell types and data arrays, which its XML and legacy formats share."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from nils_cli.arrays import Floats, Ints
from nils_cli.errors import InputError
from nils_cli.formats import cell_shapes as shapes
from nils_cli.formats.raw import RawMesh, rows_by_label
from nils_cli.formats.readers.labels import label_array_name
from nils_cli.formats.readers.numbers import rows_at, whole
from nils_cli.formats.selection import Selection

POLYGON, PIXEL, VOXEL = 7, 8, 11
_TYPES_OF_SHAPE = {
    shapes.VERTEX: (1, 2),
    shapes.LINE: (3, 21, 35, 68, 75),
    shapes.TRIANGLE: (5, 22, 34, 69, 76),
    shapes.QUAD: (PIXEL, 9, 23, 28, 30, 70, 77),
    shapes.TETRA: (10, 24, 71, 78),
    shapes.HEXAHEDRON: (VOXEL, 12, 25, 29, 33, 72, 79),
    shapes.PRISM: (13, 26, 31, 32, 73, 80),
    shapes.PYRAMID: (14, 27, 37, 74),
}
_SHAPES = {code: shape for shape, codes in _TYPES_OF_SHAPE.items() for code in codes}
_LINEAR, _BEZIER = range(5, 15), range(76, 82)
_MOST_GRID_POINTS = 10_000_000
_EMPTY, _POLYLINE = 0, 4
_GRID_TO_CYCLE = [0, 1, 3, 2, 4, 5, 7, 6]
_DUPLICATE_OR_HIDDEN = 1 | 32


def vtk_mesh(
    points: Floats,
    cells: tuple[Ints, Ints, Ints],
    point_data: Mapping[str, NDArray],
    cell_data: Mapping[str, NDArray],
    selection: Selection | None,
) -> RawMesh:
    """`cells` is (connectivity, the end of each cell in it, types)."""
    connectivity, ends, types = cells
    sizes = np.diff(ends, prepend=0)
    if len(ends) != len(types) or sizes.min(initial=0) < 0 or sizes.sum() != len(connectivity):
        raise InputError("its cells' offsets, types and connectivity disagree. Export it again.")
    raw = RawMesh(points)
    if len(types) == 0:
        return raw
    if "vtkGhostType" in cell_data:
        ghosts = cell_data["vtkGhostType"].ravel().astype(np.int64) & _DUPLICATE_OR_HIDDEN
        types = np.where(ghosts, _EMPTY, types) if ghosts.any() else types
    if np.ptp(types) == 0 and np.ptp(sizes) == 0:
        _add_cells(raw, int(types[0]), connectivity.reshape(len(types), -1), None, selection)
    else:
        for kind, rows in rows_by_label(sizes.astype(np.int64) * 256 + types):
            size, code = divmod(kind, 256)
            _add_cells(raw, code, rows_at(connectivity, ends[rows] - size, size), rows, selection)
    if name := label_array_name(cell_data):
        raw.add_cell_labels(whole(cell_data[name].ravel(), f"the cell data '{name}'"))
    if selection is not None and raw.blocks:
        raw.values = selection.pick(point_data, cell_data, len(points))
    return raw


def _add_cells(
    raw: RawMesh, code: int, nodes: Ints, rows: Ints | None, selection: Selection | None
) -> None:
    size = nodes.shape[1]
    if code == _EMPTY or (code == _POLYLINE and size != 2):
        return
    shape = shapes.FACET_SHAPES.get(size) if code in (POLYGON, _POLYLINE) else _SHAPES.get(code)
    if shape is None or (code in _LINEAR and size != shape.corner_count):
        raise InputError(
            f"cell {0 if rows is None else rows[0]} has VTK type {code} with {size} points, which "
            "nils cannot use. Convert it to simplices (in ParaView: the Tetrahedralize filter)."
        )
    if code in _BEZIER and size > shape.corner_count and selection is not None:
        raise InputError(
            "it holds Bezier cells, whose point data are not the field's values. "
            "Export Lagrange cells."
        )
    raw.add_cells(shape, nodes[:, _GRID_TO_CYCLE[:size]] if code in (PIXEL, VOXEL) else nodes, rows)


def grid_points(axes: Sequence[Floats]) -> Floats:
    """The points of a box grid, with x running fastest."""
    _check_grid([len(axis) for axis in axes])
    return np.column_stack([x.ravel() for x in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])


def grid_cells(counts: Sequence[int]) -> tuple[Ints, Ints, Ints]:
    """The cells of a structured grid with these numbers of points, as `vtk_mesh` takes them."""
    _check_grid(counts)
    numbers = np.arange(prod(counts)).reshape([count for count in counts[::-1] if count > 1])
    windows = product((slice(None, -1), slice(1, None)), repeat=numbers.ndim)
    nodes = np.column_stack([numbers[window].ravel() for window in windows])
    ends = np.arange(1, len(nodes) + 1) * nodes.shape[1]
    return nodes.ravel(), ends, np.full(len(nodes), (1, 3, PIXEL, VOXEL)[numbers.ndim])


def _check_grid(counts: Sequence[int]) -> None:
    """A few bytes can describe a grid of any size."""
    if prod(counts) > _MOST_GRID_POINTS:
        raise InputError(
            f"its grid has {prod(counts):,} points, and the limit is {_MOST_GRID_POINTS:,}. "
            "Sample it more coarsely."
        )
