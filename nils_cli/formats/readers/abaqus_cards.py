"""The syntax of an Abaqus input deck: keyword lines, their options and data, and *INCLUDE."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray

from nils_cli.errors import InputError
from nils_cli.formats.messages import blaming
from nils_cli.formats.readers.limits import check_file
from nils_cli.formats.readers.numbers import decoded, file_bytes, numbers_by_line, parse_numbers

_KEYWORD_LINE = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t\r]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
_INCLUDE = re.compile(rb"\n[ \t]*\*include\b([^\n]*)", re.IGNORECASE)
_MOST_INCLUDES = 1000
_DEEPEST_INCLUDE = 10


@dataclass(frozen=True)
class Card:
    keyword: str
    """In upper case, without spaces, like the keys of `options`."""
    options: dict[str, str]
    data: bytes

    @property
    def where(self) -> str:
        return f"*{self.keyword}"

    def numbers(self, dtype: type) -> NDArray:
        return parse_numbers(self.data.replace(b",", b" "), self.where, dtype)

    def rows(self, dtype: type) -> tuple[NDArray, NDArray, NDArray]:
        """As `numbers_by_line`. A field left blank is 0."""
        data = re.sub(rb",[ \t]*(?=,)", b",0", self.data)
        return numbers_by_line(data.replace(b",", b" "), self.where, dtype)

    def words(self) -> list[list[str]]:
        lines = (line.split(",") for line in decoded(self.data).splitlines() if line.strip())
        return [[word.strip().strip('"') for word in line if word.strip()] for line in lines]

    @property
    def is_numeric(self) -> bool:
        return re.search(rb"[^\d\s,]", self.data) is None


def read_cards(path: Path, sources: list[Path]) -> Iterator[Card]:
    """Adds the included files to `sources`."""
    _, *pieces = _KEYWORD_LINE.split(_expanded(path, sources, 0))
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, _, rest = line.partition(b",")
        options = _options(rest)
        keyword = b"".join(keyword.upper().split())
        if "INPUT" in options and keyword in (b"NODE", b"ELEMENT"):
            data = _included(path, options, sources, 0)
        yield Card(decoded(keyword), options, data)


def _options(text: bytes) -> dict[str, str]:
    pairs = (option.partition("=") for option in decoded(text).split(","))
    return {"".join(key.upper().split()): value.strip().strip('"') for key, _, value in pairs}


def _expanded(path: Path, sources: list[Path], depth: int) -> bytes:
    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + file_bytes(path))
    return _INCLUDE.sub(lambda line: _included(path, _options(line[1]), sources, depth), text)


def _included(path: Path, options: dict[str, str], sources: list[Path], depth: int) -> bytes:
    if depth >= _DEEPEST_INCLUDE or len(sources) >= _MOST_INCLUDES:
        raise InputError("its *INCLUDE lines go round in a circle, or are too many.")
    inner = path.parent / options["INPUT"].replace("\\", "/")
    sources.append(inner)
    with blaming(inner.name):
        check_file(inner)
    return _expanded(inner, sources, depth + 1)
