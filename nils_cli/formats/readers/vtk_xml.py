"""VTK's XML formats: grids of any version and encoding, their parallel pieces, and time series."""

from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.errors import InputError
from nils_cli.formats.messages import listed
from nils_cli.formats.raw import RawMesh, joined
from nils_cli.formats.readers.any_format import read_raw
from nils_cli.formats.readers.numbers import file_bytes, parse_numbers, whole
from nils_cli.formats.readers.vtk_arrays import DataArrays, VtkDocument
from nils_cli.formats.readers.vtk_cells import grid_cells, grid_points, vtk_mesh
from nils_cli.formats.readers.xml_tree import child
from nils_cli.formats.selection import Selection, step_of
from nils_cli.formats.vtu_writer import SIGNATURE

_GRIDS = ("UnstructuredGrid", "ImageData", "RectilinearGrid", "StructuredGrid")
_MAY_NAME = {".pvd": (".pvtu", ".vtu", ".vtk", ".vti", ".vtr", ".vts"), ".pvtu": (".vtu",)}


def read(path: Path, selection: Selection | None) -> RawMesh:
    content = file_bytes(path)
    document = VtkDocument(content)
    kind = document.root.get("type", "")
    if document.root.tag != "VTKFile" or kind not in (*_GRIDS, "Collection", "PUnstructuredGrid"):
        raise InputError(
            f"it holds {kind or document.root.tag}, not a VTK grid. Save an unstructured grid "
            "(in ParaView: the Merge Blocks filter, then .vtu)."
        )
    body = child(document.root, kind)
    if kind == "Collection":
        return _named_files(path, _files_of_step(body, selection), selection)
    if kind == "PUnstructuredGrid":
        names = [piece.get("Source", "") for piece in body.findall("Piece")]
        return _named_files(path, names, selection)
    raw = joined([_piece(document, body, piece, selection) for piece in body.findall("Piece")])
    raw.written_by_nils = SIGNATURE.encode() in content[:200]
    return raw


def _files_of_step(collection: Element, selection: Selection | None) -> list[str]:
    entries_at = defaultdict(list)
    for entry in collection.iter("DataSet"):
        entries_at[float(entry.get("timestep") or 0)].append(entry)
    times = sorted(entries_at)
    entries = entries_at[times[step_of(times, selection)]]
    names = [entry.get("file", "") for entry in entries]
    if "timestep" not in entries[0].attrib:
        return names
    # A restarted run lists a time again, and its later file is the one that counts.
    parts = [tuple(entry.get(key) for key in ("part", "group", "name")) for entry in entries]
    latest = list(dict(zip(parts, names, strict=True)).values())
    if selection is not None and (ignored := [name for name in names if name not in latest]):
        selection.notices.append(
            f"it lists the same time and part more than once; read the last, not {listed(ignored)}."
        )
    return latest


def _named_files(path: Path, names: list[str], selection: Selection | None) -> RawMesh:
    allowed = _MAY_NAME.get(path.suffix.lower(), ())
    pieces = []
    for name in dict.fromkeys(names):
        if not name.lower().endswith(allowed):  # This also rules out files that name each other.
            raise InputError(f"it names '{name}', which is not a grid file that it may hold.")
        pieces.append(read_raw(path.parent / name.replace("\\", "/"), selection))
    return joined(pieces)


def _piece(
    document: VtkDocument, body: Element, piece: Element, selection: Selection | None
) -> RawMesh:
    if body.tag == "UnstructuredGrid":
        if int(piece.get("NumberOfCells", "")) == 0:
            return RawMesh(np.empty((0, 3)))
        points = _points(document, piece, int(piece.get("NumberOfPoints", "")))
        cells = _cells(document, piece)
    else:
        extent = whole(parse_numbers(piece.get("Extent", ""), "Extent"), "Extent").reshape(3, 2)
        counts = (extent[:, 1] - extent[:, 0] + 1).tolist()
        cells = grid_cells(counts)
        points = _grid_points(document, body, piece, extent)
    point_data = DataArrays(document, piece.find("PointData"), len(points))
    cell_data = DataArrays(document, piece.find("CellData"), len(cells[2]))
    return vtk_mesh(points, cells, point_data, cell_data, selection)


def _points(document: VtkDocument, piece: Element, count: int) -> Floats:
    return document.array(child(child(piece, "Points"), "DataArray"), count)


def _cells(document: VtkDocument, piece: Element) -> tuple[Ints, Ints, Ints]:
    arrays = {array.get("Name"): array for array in child(piece, "Cells")}
    count = int(piece.get("NumberOfCells", ""))
    connectivity, ends, types = (
        numbers if numbers.dtype.kind == "i" else whole(numbers, "<Cells>")
        for numbers in (document.array(arrays[key]) for key in ("connectivity", "offsets", "types"))
    )
    if len(ends) == count + 1 and ends[0] == 0:
        ends = ends[1:]
    if len(types) != count:
        raise InputError(f"it announces {count:,} cells, but has {len(types):,}. Export it again.")
    return connectivity, ends, types


def _grid_points(document: VtkDocument, body: Element, piece: Element, extent: Ints) -> Floats:
    if body.tag == "StructuredGrid":
        return _points(document, piece, int(np.prod(extent[:, 1] - extent[:, 0] + 1)))
    if body.tag == "RectilinearGrid":
        return grid_points([document.array(axis) for axis in child(piece, "Coordinates")])
    defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
    origin, spacing, turn = (parse_numbers(body.get(k, v), k) for k, v in defaults.items())
    steps = grid_points([np.arange(first, last + 1.0) for first, last in extent])
    return origin + (steps * spacing) @ turn.reshape(3, 3).T
