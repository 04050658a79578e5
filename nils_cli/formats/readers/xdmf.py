"""XDMF: meshes, mesh tags and time series, as DOLFINx, DOLFIN, meshio and ParaView write them."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.errors import InputError
from nils_cli.formats import cell_shapes as shapes
from nils_cli.formats.raw import (
    CellBlock,
    RawMesh,
    check_node_numbers,
    joined,
    joined_indices,
    rows_by_label,
)
from nils_cli.formats.readers.labels import LABEL_NAMES, is_whole
from nils_cli.formats.readers.numbers import rows_at, table, whole
from nils_cli.formats.readers.records import record_starts
from nils_cli.formats.readers.xdmf_items import XdmfDocument
from nils_cli.formats.selection import Selection, is_bookkeeping, step_of
from nils_cli.mesh.topology import set_ids

_SHAPES = {"polyv": shapes.VERTEX, "polyl": shapes.LINE, "edg": shapes.LINE}
_SHAPES |= {"tri": shapes.TRIANGLE, "quad": shapes.QUAD, "tet": shapes.TETRA}
_SHAPES |= {"pyr": shapes.PYRAMID, "wed": shapes.PRISM, "hex": shapes.HEXAHEDRON}
# In a mixed topology, by type number. Types 1 to 3 give their own number of nodes.
_MIXED = {4: "tri3", 5: "quad4", 6: "tet4", 7: "pyr5", 8: "wed6", 9: "hex8", 34: "edg3"}
_MIXED |= {35: "quad9", 36: "tri6", 37: "quad8", 38: "tet10", 39: "pyr13", 40: "wed15"}
_MIXED |= {41: "wed18", 48: "hex20", 50: "hex27"}


@dataclass(frozen=True, eq=False)
class _Grid:
    time: float
    topology: Element
    geometry: Element
    at_points: dict[str, Element]
    on_cells: dict[str, Element]
    collection: Element | None
    """The spatial collection that it is a piece of."""


def read(path: Path, selection: Selection | None) -> RawMesh:
    document = XdmfDocument(path)
    grids: list[_Grid] = []
    for domain in document.root.findall("Domain"):
        _collect(document, domain, 0.0, None, grids, set())
    if not grids:
        raise InputError("it has no <Grid> with a topology and a geometry. Export the mesh too.")
    if selection is None:
        first, *others = grids
        chosen = [
            first,
            *(g for g in others if g.collection is not None and g.collection is first.collection),
        ]
    else:
        at_points = dict.fromkeys(name for grid in grids for name in grid.at_points)
        on_cells = dict.fromkeys(name for grid in grids for name in grid.on_cells)
        name = selection.choose_field(at_points, on_cells)
        chosen = [grid for grid in grids if name in grid.at_points]
    at_time = defaultdict(list)
    for grid in chosen:
        at_time[grid.time].append(grid)
    times = sorted(at_time)
    *earlier, last = at_time[times[step_of(times, selection)]]
    pieces = [
        grid
        for grid in earlier
        if grid.collection is not None and grid.collection is last.collection
    ]
    if selection is not None and len(pieces) < len(earlier):
        selection.notices.append(f"'{name}' is saved more than once at this time; read the last.")
    raw = joined([_piece(document, grid, grids, selection) for grid in (*pieces, last)])
    raw.sources = document.sources
    return raw


def _collect(
    document: XdmfDocument,
    parent: Element,
    time: float,
    collection: Element | None,
    grids: list[_Grid],
    seen: set[Element],
) -> None:
    temporal = parent.get("CollectionType") == "Temporal"
    listed = [t for t in document.children(parent, "Time") if t.get("TimeType") == "List"]
    times = document.arrays(listed[0])[0].ravel() if listed else None
    for index, grid in enumerate(document.children(parent, "Grid")):
        if grid in seen:
            continue
        seen.add(grid)
        own_time = time if not temporal else float(index if times is None else times[index])
        for stamp in document.children(grid, "Time"):
            own_time = float(stamp.get("Value", own_time))
        topologies, geometries = (document.children(grid, tag) for tag in ("Topology", "Geometry"))
        if topologies and geometries:
            attributes: dict[str, dict[str, Element]] = defaultdict(dict)
            for attribute in document.children(grid, "Attribute"):
                attributes[_centre(attribute)][attribute.get("Name", "")] = attribute
            at_points, on_cells = attributes["Node"], attributes["Cell"]
            grids.append(
                _Grid(own_time, topologies[0], geometries[0], at_points, on_cells, collection)
            )
        else:
            spatial = grid.get("CollectionType") != "Temporal"
            inner = collection if collection is not None or not spatial else grid
            _collect(document, grid, own_time, inner, grids, seen)


def _centre(attribute: Element) -> str:
    if _is_checkpoint(attribute):
        return "Cell" if attribute.get("ElementDegree") == "0" else "Node"
    return attribute.get("Center", "Node")


def _is_checkpoint(attribute: Element) -> bool:
    return attribute.get("ItemType") == "FiniteElementFunction"


def _piece(
    document: XdmfDocument, grid: _Grid, grids: list[_Grid], selection: Selection | None
) -> RawMesh:
    raw = RawMesh(_points(document, grid.geometry))
    _add_cells(document, grid.topology, raw)
    if selection is not None:
        attribute = grid.at_points[selection.choose_field(grid.at_points)]
        if _is_checkpoint(attribute):
            return _checkpoint(document, attribute, raw, selection)
        values = document.arrays(attribute)[0]
        if values.ndim == 1 and values.size in np.array([2, 3, 6, 9]) * len(raw.points):
            values = values.reshape(len(raw.points), -1)
        raw.values = selection.scalar(values, len(raw.points))
    if (labels := _labels(document, grid, any_name=selection is None)) is not None:
        raw.add_cell_labels(table(labels, raw.cell_count, "the cell tags", 1).ravel())
    _add_mesh_tags(document, grid, grids, raw)
    return raw


def _add_mesh_tags(document: XdmfDocument, mesh: _Grid, grids: list[_Grid], raw: RawMesh) -> None:
    """DOLFINx saves tags as more grids on the same points. Each dimension's first one counts."""
    dimension = raw.dimension
    for grid in grids:
        tagged = {group.dimension for group in raw.groups}
        if grid.geometry is not mesh.geometry or grid.topology is mesh.topology:
            continue
        if (labels := _labels(document, grid, any_name=True)) is None:
            continue
        tags = RawMesh(raw.points)
        _add_cells(document, grid.topology, tags)
        if tags.dimension in {dimension, dimension - 1} - tagged:
            for block in tags.blocks_of(tags.dimension):
                raw.add_labels(tags.dimension, _positions_in(raw, block), labels[block.positions])


def _positions_in(raw: RawMesh, tagged: CellBlock) -> Ints:
    """Facets join the mesh's cells; cells of full dimension are looked up among them."""
    if tagged.shape.dimension < raw.dimension:
        return raw.add_cells(tagged.shape, tagged.nodes)
    blocks = [block for block in raw.blocks if block.shape is tagged.shape]
    ids, first_of = set_ids(np.concatenate([block.corners for block in (*blocks, tagged)]))
    rows = first_of[ids[-len(tagged.nodes) :]]
    return joined_indices([block.positions for block in blocks])[rows]


def _labels(document: XdmfDocument, grid: _Grid, any_name: bool) -> Ints | None:
    names = [name for name in grid.on_cells if not is_bookkeeping(name)]
    known = [name for name in names if name.lower() in LABEL_NAMES]
    for name in known or (names if any_name and len(names) == 1 else []):
        if not _is_checkpoint(grid.on_cells[name]):
            labels = document.arrays(grid.on_cells[name])[0]
            if labels.size == len(labels) and is_whole(labels):
                return labels.ravel().astype(np.int64)
    return None


def _points(document: XdmfDocument, geometry: Element) -> Floats:
    kind = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    if kind in ("XY", "XYZ"):
        return document.arrays(geometry)[0].reshape(-1, len(kind))
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([axis.ravel() for axis in document.arrays(geometry)])
    raise InputError(f"its geometry has the type {kind}. Export an unstructured grid.")


def _shape(kind: str) -> tuple[shapes.Shape, int]:
    """The shape that a topology's name stands for, and its usual number of nodes."""
    for start, shape in _SHAPES.items():
        if kind.lower().startswith(start):
            count = re.search(r"\d+$", kind)
            return shape, int(count[0]) if count else shape.corner_count
    raise InputError(f"its topology has the type {kind}. Export an unstructured grid of simplices.")


def _add_cells(document: XdmfDocument, topology: Element, raw: RawMesh) -> None:
    kind = topology.get("TopologyType") or topology.get("Type", "")
    shape, width = (None, 0) if kind.lower() == "mixed" else _shape(kind)
    numbers, base = (
        whole(document.arrays(topology)[0], "<Topology>"),
        int(topology.get("BaseOffset", 0)),
    )
    if shape is not None:
        if numbers.ndim == 2 and numbers.shape[1] >= width:
            width = numbers.shape[1]
        raw.add_cells(shape, numbers.reshape(-1, width) - base)
        return
    numbers = numbers.ravel()
    lengths = np.zeros(max(_MIXED) + 2, np.int64)
    lengths[list(_MIXED)] = [1 + _shape(name)[1] for name in _MIXED.values()]
    sized = (numbers >= 1) & (numbers <= 3)
    lengths = np.where(sized, 2 + np.roll(numbers, -1), lengths.take(numbers, mode="clip"))
    starts = record_starts(lengths, None, "<Topology>")
    for key, rows in rows_by_label(lengths[starts] * 256 + numbers[starts]):
        length, code = divmod(key, 256)
        skipped = 1 if code in _MIXED else 2
        shape = _shape(_MIXED[code])[0] if code in _MIXED else shapes.FACET_SHAPES.get(length - 2)
        if shape is None or (code < 3 and shape.dimension >= code):
            raise InputError("it has polygons or polylines. Export triangles or quadrilaterals.")
        raw.add_cells(
            shape, rows_at(numbers, starts[rows] + skipped, length - skipped) - base, rows
        )


def _checkpoint(
    document: XdmfDocument, attribute: Element, raw: RawMesh, selection: Selection
) -> RawMesh:
    """DOLFIN's write_checkpoint: each cell's dofs, and the vector that they index."""
    family, degree = attribute.get("ElementFamily"), int(attribute.get("ElementDegree", ""))
    (block,) = raw.blocks
    if family not in ("CG", "P", "Lagrange") or degree > 3 or not block.shape.is_simplex:
        raise InputError(
            f"'{selection.name}' is a {family} function of degree {degree}. Project it onto a "
            "continuous Lagrange space of degree 3 or less, on simplices, before saving."
        )
    check_node_numbers(raw)
    dofs, vector = document.arrays(attribute)[:2]
    dofs = whole(dofs, "the dofs").reshape(len(block.nodes), -1)
    shares = _dolfin_nodes(raw.dimension, degree)
    selection.scalar(np.empty((1, dofs.shape[1] // len(shares))), 1)
    places = shares @ raw.points[block.corners]
    function = RawMesh(
        np.zeros((vector.size, places.shape[2])), values=vector.ravel().astype(float)
    )
    function.points[dofs] = places
    if np.abs(function.points[dofs] - places).max() > 1e-9 * np.abs(places).max():
        raise InputError(f"the dofs of '{selection.name}' do not fit its mesh. Save it as .pvd.")
    function.add_cells(block.shape, dofs)
    return function


def _dolfin_nodes(dimension: int, degree: int) -> Floats:
    """Barycentric: the vertices, then edges and faces in falling order of their vertices."""
    unit = np.eye(dimension + 1)
    rows = list(unit)
    for a, b in reversed(list(combinations(unit, 2))):
        rows += [((degree - k) * a + k * b) / degree for k in range(1, degree)]
    if degree == 3:
        rows += [np.mean(face, axis=0) for face in reversed(list(combinations(unit, 3)))]
    return np.array(rows)
