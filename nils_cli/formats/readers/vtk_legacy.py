"""VTK's legacy .vtk files, versions 1 to 5, as text or binary."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from nils_cli.arrays import Ints
from nils_cli.errors import InputError
from nils_cli.formats.raw import RawMesh
from nils_cli.formats.readers.limits import check_size
from nils_cli.formats.readers.numbers import decoded, file_bytes, parse_numbers, table
from nils_cli.formats.readers.records import record_starts
from nils_cli.formats.readers.vtk_cells import POLYGON, grid_cells, grid_points, vtk_mesh
from nils_cli.formats.selection import Selection

_TYPES = {"float": "f4", "double": "f8", "char": "i1", "signed_char": "i1", "unsigned_char": "u1"}
_TYPES |= {"short": "i2", "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "bit": "u1"}
_TYPES |= {"long": "i8", "unsigned_long": "u8", "vtkidtype": "i4", "vtktypefloat32": "f4"}
_TYPES |= {"vtktypefloat64": "f8"}
_TYPES |= {f"vtktype{k}int{8 * n}": f"{k or 'i'}{n}" for k in ("", "u") for n in (1, 2, 4, 8)}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_HEADER = re.compile(rb"^[ \t]*(ASCII|BINARY)\s+DATASET\s+(\w+)", re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \r]*(\n|\Z)")


class _Cursor:
    def __init__(self, content: bytes, position: int, binary: bool) -> None:
        self.content, self.position, self.binary = content, position, binary
        self._word_ends: Ints | None = None
        if not binary:
            blank = np.frombuffer(content + b" ", np.uint8) <= ord(" ")
            self._word_ends = np.flatnonzero(~blank[:-1] & blank[1:]) + 1

    def words(self) -> list[str]:
        """The next line that is neither blank nor metadata; empty at the end."""
        while (line := _LINE.match(self.content, self.position)) and line[1][:8] == b"METADATA":
            blank = _BLANK_LINE.search(self.content, line.start(1))
            self.position = blank.end() if blank else len(self.content)
        assert line is not None
        self.position = line.end()
        return decoded(line[1][:1000]).split()

    def is_at(self, keyword: bytes) -> bool:
        return self.content[self.position : self.position + 64].lstrip().upper().startswith(keyword)

    def array(self, rows: int, columns: int, type_name: str, where: str) -> NDArray:
        if type_name.lower() not in _TYPES:
            raise InputError(f"{where} has the type '{type_name}'. Save the file without it.")
        dtype, count, start = np.dtype(_TYPES[type_name.lower()]), rows * columns, self.position
        check_size(count * dtype.itemsize)
        if self._word_ends is None:
            present = min(count, (len(self.content) - start) // dtype.itemsize)
            numbers = np.frombuffer(self.content, dtype.newbyteorder(">"), present, start)
            self.position += numbers.nbytes
            return table(numbers.astype(dtype), rows, where, columns)
        ends = self._word_ends[np.searchsorted(self._word_ends, start, side="right") :][:count]
        self.position = int(ends[-1]) if len(ends) else start
        # Text keeps all its digits, whatever precision it declares.
        wide = np.float64 if dtype.kind == "f" else np.int64
        numbers = parse_numbers(self.content[start : self.position], where, wide)
        return table(numbers, rows, where, columns)


def read(path: Path, selection: Selection | None) -> RawMesh:
    content = file_bytes(path)
    header = _HEADER.search(content[:2000])
    if header is None:
        raise InputError(
            "it is not a legacy VTK file: ASCII or BINARY, then DATASET, must follow the title."
        )
    cursor = _Cursor(content, header.end(), header[1].upper() == b"BINARY")
    geometry: dict[str, NDArray] = {}
    data: dict[str, dict[str, NDArray]] = {"POINT_DATA": {}, "CELL_DATA": {}}
    arrays: dict[str, NDArray] = {}
    count = 0
    while words := cursor.words():
        keyword = words[0].upper()
        if keyword in data:
            arrays, count = data[keyword], int(words[1])
        elif not _read_geometry(cursor, keyword, words[1:], geometry):
            _read_attribute(cursor, keyword, words[1:], count, arrays)
    points, cells = _points_and_cells(geometry)
    for name, values in data["CELL_DATA"].items():
        table(values[:, 0], len(cells[2]), f"the cell data '{name}'", 1)
    return vtk_mesh(points, cells, data["POINT_DATA"], data["CELL_DATA"], selection)


def _read_geometry(cursor: _Cursor, keyword: str, words: list[str], found: dict) -> bool:
    if keyword == "POINTS":
        found[keyword] = cursor.array(int(words[0]), 3, words[1], keyword)
    elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
        found[keyword] = cursor.array(int(words[0]), 1, words[1], keyword).ravel()
    elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
        found[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words[:3], float)
    elif keyword == "CELL_TYPES":
        found[keyword] = cursor.array(int(words[0]), 1, "int", keyword).ravel()
    elif keyword in ("CELLS", "VERTICES", "LINES", "POLYGONS"):
        found[keyword] = _read_cells(cursor, int(words[0]), int(words[1]), keyword)
    else:
        return False
    return True


def _read_cells(cursor: _Cursor, count: int, size: int, where: str) -> tuple[Ints, Ints]:
    """The connectivity, and each cell's number of points."""
    if cursor.is_at(b"OFFSETS"):
        offsets = cursor.array(count, 1, cursor.words()[1], where).ravel()
        return cursor.array(size, 1, cursor.words()[1], where).ravel(), np.diff(offsets)
    numbers = cursor.array(size, 1, "int", where).ravel()
    starts = record_starts(numbers + 1, count, where)
    return np.delete(numbers, starts), numbers[starts]


def _read_attribute(
    cursor: _Cursor, keyword: str, words: list[str], count: int, arrays: dict[str, NDArray]
) -> None:
    name = unquote(words[0]) if words else ""
    colour = "unsigned_char" if cursor.binary else "float"
    if keyword == "SCALARS":
        # Some versions of FreeFEM leave out the space in "int 1".
        kind = "int" if words[1] == "int1" else words[1]
        if cursor.is_at(b"LOOKUP_TABLE"):
            cursor.words()
        arrays[name] = cursor.array(count, int(words[2]) if words[2:] else 1, kind, f"'{name}'")
    elif keyword in _COMPONENTS:
        values = cursor.array(count, _COMPONENTS[keyword], words[1], f"'{name}'")
        if not keyword.endswith("_IDS"):
            arrays[name] = values
    elif keyword == "FIELD":
        for _ in range(int(words[1])):
            name, columns, rows, kind = cursor.words()
            arrays[unquote(name)] = cursor.array(int(rows), int(columns), kind, f"'{name}'")
    elif keyword == "LOOKUP_TABLE":
        cursor.array(int(words[1]), 4, colour, keyword)
    elif keyword == "COLOR_SCALARS":
        arrays[name] = cursor.array(count, int(words[1]), colour, keyword)
    elif keyword == "TEXTURE_COORDINATES":
        cursor.array(count, int(words[1]), words[2], keyword)
    else:
        raise InputError(
            f"it has {keyword[:40]!r} where a keyword that nils knows belongs. Check the count "
            "in the section before it, or save the file as .vtu."
        )


def _points_and_cells(found: dict) -> tuple[NDArray, tuple[Ints, Ints, Ints]]:
    if "DIMENSIONS" in found:
        counts = [int(count) for count in found["DIMENSIONS"]]
        cells = grid_cells(counts)
        if "POINTS" in found:
            return found["POINTS"], cells
        if "X_COORDINATES" in found:
            return grid_points([found[f"{axis}_COORDINATES"] for axis in "XYZ"]), cells
        points = grid_points([np.arange(count, dtype=float) for count in counts])
        return found.get("ORIGIN", 0) + points * found.get("SPACING", 1), cells
    lists = [found[key] for key in ("CELLS", "VERTICES", "LINES", "POLYGONS") if key in found]
    if "POINTS" not in found or not lists or ("CELLS" in found and "CELL_TYPES" not in found):
        raise InputError("it lacks POINTS, CELLS or CELL_TYPES. Export the whole mesh again.")
    connectivity, sizes = (np.concatenate(parts) for parts in zip(*lists, strict=True))
    types = found.get("CELL_TYPES")
    if types is None:
        codes = {"VERTICES": 2, "LINES": 4, "POLYGONS": POLYGON}
        types = np.concatenate([np.full(len(found[k][1]), codes[k]) for k in codes if k in found])
    return found["POINTS"], (connectivity, np.cumsum(sizes), types)
