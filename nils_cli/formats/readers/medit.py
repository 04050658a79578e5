"""Medit's text .mesh format, as written by Mmg, FreeFEM, Gmsh and TetGen."""

import re
from pathlib import Path

import numpy as np

from nils_cli.errors import InputError
from nils_cli.formats import cell_shapes as shapes
from nils_cli.formats.raw import RawMesh
from nils_cli.formats.readers.numbers import (
    Numbering,
    file_bytes,
    parse_numbers,
    table,
    whole,
    without_comments,
)

_KEYWORD = re.compile(rb"\s(?!nan|inf)([A-Za-z]\w+)")
_CELLS = {
    "Edges": (shapes.LINE, 2),
    "EdgesP2": (shapes.LINE, 3),
    "Triangles": (shapes.TRIANGLE, 3),
    "TrianglesP2": (shapes.TRIANGLE, 6),
    "Quadrilaterals": (shapes.QUAD, 4),
    "QuadrilateralsQ2": (shapes.QUAD, 9),
    "Tetrahedra": (shapes.TETRA, 4),
    "TetrahedraP2": (shapes.TETRA, 10),
    "Pyramids": (shapes.PYRAMID, 5),
    "Prisms": (shapes.PRISM, 6),
    "Pentahedra": (shapes.PRISM, 6),
    "Hexahedra": (shapes.HEXAHEDRON, 8),
    "Hexaedra": (shapes.HEXAHEDRON, 8),
    "HexahedraQ2": (shapes.HEXAHEDRON, 27),
}


def read(path: Path) -> RawMesh:
    content = file_bytes(path)
    if content.startswith(b"MFEM"):
        raise InputError("it is in MFEM's own format. Save it with Mesh::PrintVTU or PrintVTK.")
    _, *pieces = _KEYWORD.split(b" " + re.sub(rb'"[^"\n]*"', b"", without_comments(content)))
    sections = list(zip((word.decode() for word in pieces[::2]), pieces[1::2], strict=True))
    vertices = [_rows(keyword, body) for keyword, body in sections if keyword == "Vertices"]
    if len(vertices) != 1:
        raise InputError("it needs one 'Vertices' section. It is cut short, or not a Medit mesh.")
    raw = RawMesh(vertices[0][:, :-1])
    nodes = Numbering(np.arange(1, len(raw.points) + 1), "vertex")
    for keyword, body in sections:
        if keyword in _CELLS:
            shape, width = _CELLS[keyword]
            rows = whole(_rows(keyword, body, width + 1), f"'{keyword}'")
            positions = raw.add_cells(shape, nodes.rows(rows[:, :-1], f"a {shape.name}"))
            raw.add_labels(shape.dimension, positions, rows[:, -1])
        elif keyword.startswith((*_CELLS, "Polygons", "Polyhedra")) and "On" not in keyword:
            raise InputError(f"it has '{keyword}', which nils cannot use. Export linear cells.")
    return raw


def _rows(keyword: str, body: bytes, width: int | None = None) -> np.ndarray:
    numbers = parse_numbers(body, f"'{keyword}'")
    return table(numbers[1:], int(numbers[0]), f"'{keyword}'", width)
