"""The formats that meshio reads correctly, kept from printing, exiting or hanging."""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import meshio
import numpy as np

from nils_cli.errors import InputError
from nils_cli.formats import cell_shapes as shapes
from nils_cli.formats.raw import RawGroup, RawMesh
from nils_cli.formats.readers.labels import label_array_name

_SHAPES = {"vertex": shapes.VERTEX, "line": shapes.LINE, "triangle": shapes.TRIANGLE}
_SHAPES |= {"quad": shapes.QUAD, "tetra": shapes.TETRA, "hexahedron": shapes.HEXAHEDRON}
_SHAPES |= {"wedge": shapes.PRISM, "pyramid": shapes.PYRAMID}
_MOST_READS_AT_END = 100


class _EndingFile(io.FileIO):
    """Several of meshio's readers ask for more for ever when a file is cut short."""

    _reads_at_end = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._reads_at_end = 0 if count else self._reads_at_end + 1
        if self._reads_at_end > _MOST_READS_AT_END:
            raise InputError("it is cut short. Export it again.")
        return count


def _binary(reader: Callable) -> Callable[[Path], meshio.Mesh]:
    def read_file(path: Path) -> meshio.Mesh:
        with io.BufferedReader(_EndingFile(path)) as stream:
            return reader(stream)

    return read_file


def _text(reader: Callable) -> Callable[[Path], meshio.Mesh]:
    return _binary(lambda stream: reader(io.TextIOWrapper(stream, "utf-8", errors="replace")))


def _nastran(stream: io.TextIOWrapper) -> meshio.Mesh:
    """Gmsh, and any file meant for INCLUDE, leaves out the line that meshio looks for."""
    heading = [] if "BEGIN BULK" in stream.read() else ["BEGIN BULK\n"]
    stream.seek(0)
    lines = SimpleNamespace(readline=lambda: heading.pop() if heading else stream.readline())
    return meshio.nastran._nastran.read_buffer(lines)


def _med(path: Path) -> meshio.Mesh:
    """meshio fails on group names beyond ASCII, whose bytes it takes as negative."""
    import h5py

    copy, names = io.BytesIO(path.read_bytes()), []
    with h5py.File(copy, "r+") as file:
        file.visit(lambda name: names.append(name) if name.endswith("/GRO/NOM") else None)
        for name in names:
            letters = file[name][()].astype(np.uint8)
            del file[name]
            file[name] = letters
    mesh = meshio.med.read(copy)
    for groups in getattr(mesh, "cell_tags", {}).values():
        groups[:] = [group.encode("latin-1").decode(errors="replace") for group in groups]
    return mesh


_READERS = {
    ".bdf": _text(_nastran),
    ".nas": _text(_nastran),
    ".med": _med,
    ".meshb": _binary(meshio.medit._medit.read_binary_buffer),
    ".obj": _text(meshio.obj.read),
    ".off": _text(meshio.off.read),
    ".su2": _text(meshio.su2.read),
}


def read(path: Path) -> RawMesh:
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mesh = _READERS[path.suffix.lower()](path)
    raw = RawMesh(np.asarray(mesh.points, np.float64))
    if remarks := " ".join(printed.getvalue().split()):
        raw.notices.append(f"meshio remarks: {remarks[:300]}")
    for block in mesh.cells:
        shape = _SHAPES.get(block.type.rstrip("0123456789"))
        if shape is None:
            raise InputError(f"it has cells of the type {block.type}. Export simplices.")
        raw.add_cells(shape, np.asarray(block.data, np.int64))
    cell_data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    if name := label_array_name(cell_data):
        raw.add_cell_labels(cell_data[name])
    if families := getattr(mesh, "cell_tags", None):  # MED labels each combination of groups.
        raw.groups = [
            RawGroup(group_name, None, family.dimension, family.members)
            for family in raw.groups
            for group_name in families.get(family.number, [])
        ]
    return raw
