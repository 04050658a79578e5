"""The sections of a Gmsh file, and the numbers in them, whether text or binary."""

import re
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from nils_cli.errors import InputError
from nils_cli.formats.readers.numbers import parse_numbers, table, whole

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")


class GmshFile:
    def __init__(self, content: bytes) -> None:
        self.sections: dict[str, list[bytes]] = defaultdict(list)
        position = 0
        while opening := _OPENING.search(content, position):
            name = opening[1].decode()
            if name in ("NOD", "PostFormat"):
                raise InputError("it has an old Gmsh format. Save it as .msh, version 2.2 or 4.1.")
            end = content.find(b"$End" + opening[1], opening.end())
            if end < 0:
                raise InputError(f"it is cut short: ${name} has no $End{name}. Export it again.")
            self.sections[name].append(content[opening.end() : end])
            position = end + 1
        line, _, marker = self.only("MeshFormat").partition(b"\n")
        version, binary, size = line.split()
        self.version, self.is_binary = float(version), int(binary) == 1
        if not (2 <= self.version < 3 or 4 <= self.version <= 4.1):
            raise InputError(f"it has Gmsh format {self.version:g}. Save it as version 2.2 or 4.1.")
        order = ">" if marker[:4] == b"\0\0\0\1" else "<"
        self.dtypes = {"int": f"{order}i4", "size": f"{order}i{int(size)}", "real": f"{order}f8"}

    def only(self, name: str) -> bytes:
        found = self.sections[name]
        if not found:
            hint = "A view must be saved with its mesh." if self.sections["MeshFormat"] else ""
            raise InputError(f"it has no ${name} section, so it is not a Gmsh mesh. {hint}".strip())
        if any(other != found[0] for other in found[1:]):
            raise InputError(f"it has several ${name} sections. Save one mesh to a file.")
        return found[0]

    def numbers(self, name: str, body: bytes | None = None) -> "Numbers":
        return Numbers(self, f"${name}", self.only(name) if body is None else body)


class Numbers:
    """Hands out a section's numbers in order, as "int", "size" or "real"."""

    def __init__(self, file: GmshFile, where: str, body: bytes) -> None:
        self._dtypes, self._where, self._body, self._position = file.dtypes, where, body, 0
        text_type = np.int64 if where == "$Elements" else np.float64
        self._parsed = None if file.is_binary else parse_numbers(body, where, text_type)

    def take(self, kind: str, count: int) -> NDArray:
        return self.rows(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def rows(self, count: int, *columns: tuple[str, int]) -> list[NDArray]:
        """`count` records, as one (count, width) array for each (kind, width)."""
        count = int(count)
        if self._parsed is None:
            record = np.dtype([("", self._dtypes[kind], (width,)) for kind, width in columns])
            stored = memoryview(self._body)[self._position :][: max(count, 0) * record.itemsize]
            table(np.frombuffer(stored, np.uint8), count, self._where, record.itemsize)
            self._position += len(stored)
            records = np.frombuffer(stored, record)
            parts = [records[name] for name in record.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns])
            numbers = self._parsed[self._position :][: max(count, 0) * int(ends[-1])]
            self._position += len(numbers)
            parts = np.hsplit(table(numbers, count, self._where, int(ends[-1])), ends[:-1])
        return [
            part.astype(np.float64) if kind == "real" else whole(part, self._where)
            for part, (kind, _) in zip(parts, columns, strict=True)
        ]

    def finish(self) -> None:
        text = self._parsed
        if self._body[self._position :].strip() if text is None else len(text) > self._position:
            raise InputError(f"{self._where} holds more than it announces. Export the file again.")
