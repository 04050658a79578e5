"""The encodings of a <DataArray> in VTK's XML formats."""

import binascii
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from nils_cli.errors import InputError
from nils_cli.formats.readers import lz4_block
from nils_cli.formats.readers.limits import check_size
from nils_cli.formats.readers.numbers import parse_numbers, table
from nils_cli.formats.readers.xml_tree import parse_xml

_APPENDED = re.compile(rb"<AppendedData[^>]*>\s*_?")
_NUMERIC_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, limit: zlib.decompressobj().decompress(block, limit),
    "vtkLZMADataCompressor": lambda block, limit: lzma.LZMADecompressor().decompress(block, limit),
    "vtkLZ4DataCompressor": lz4_block.unpack,
}


class VtkDocument:
    """The XML tree, and the appended data, which need not be XML."""

    def __init__(self, content: bytes) -> None:
        self._appended = memoryview(b"")
        self._is_raw = False
        if tag := _APPENDED.search(content):
            self._appended, self._is_raw = memoryview(content)[tag.end() :], b"raw" in tag[0]
            content = content[: tag.start()] + b"</VTKFile>"
        self.root = parse_xml(content)
        self._big_endian = self.root.get("byte_order") == "BigEndian"
        self._header = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")
        offsets = {int(tag.get("offset", 0)) for tag in self.root.iter() if "offset" in tag.attrib}
        ordered = sorted(offsets)
        self._end_of = dict(zip(ordered, [*ordered[1:], None], strict=False))

    def array(self, element: Element, rows: int | None = None) -> NDArray:
        """Flat, or with `rows` as (rows, components)."""
        where = f"the array '{element.get('Name', 'Points')}'"
        dtype = self._dtype(element.get("type", ""))
        if element.get("format", "ascii") == "ascii":
            # Text keeps all its digits, whatever precision it declares.
            wide = np.float64 if dtype.kind == "f" else np.int64
            numbers = parse_numbers(_text(element), where, wide)
        else:
            payload = self._payload(self._stored(element), where)
            numbers = np.frombuffer(payload, dtype).astype(dtype.newbyteorder("="))
        if rows is None:
            return numbers
        return table(numbers, rows, where, max(int(element.get("NumberOfComponents") or 1), 1))

    def _dtype(self, name: str) -> np.dtype:
        if not _NUMERIC_TYPE.fullmatch(name):
            raise InputError(f"an array has the type '{name}', where numbers are needed.")
        return np.dtype(name.lower()).newbyteorder(">" if self._big_endian else "<")

    def _stored(self, element: Element) -> memoryview:
        if element.get("format") != "appended":
            return _from_base64(_text(element).encode())
        offset = int(element.get("offset", ""))
        stored = self._appended[offset : self._end_of[offset]]
        return stored if self._is_raw else _from_base64(bytes(stored).partition(b"<")[0])

    def _payload(self, stored: memoryview, where: str) -> memoryview | bytes:
        width = self._header.itemsize
        cut_short = InputError(f"{where} is cut short or damaged. Export the file again.")
        if len(stored) < width:
            raise cut_short
        first = int(np.frombuffer(stored, self._header, 1)[0])
        if not self._compressor:
            if width + first > len(stored):
                raise cut_short
            return stored[width : width + first]
        if self._compressor not in _UNPACKERS:
            raise InputError(f"it is packed by {self._compressor}. Save it with zlib, or unpacked.")
        position = (3 + first) * width
        if position > len(stored):
            raise cut_short
        _, block_size, last_size, *sizes = np.frombuffer(stored, self._header, 3 + first).tolist()
        total = max(first - 1, 0) * block_size + (last_size or block_size) * (first > 0)
        check_size(total)
        blocks = []
        for size in sizes:
            packed = bytes(stored[position : position + size])
            blocks.append(_UNPACKERS[self._compressor](packed, min(block_size, total) + 1))
            position += size
        if sum(map(len, blocks)) != total:
            raise cut_short
        return b"".join(blocks)


class DataArrays(Mapping[str, NDArray]):
    """A <PointData> or <CellData>. Only the arrays that are looked up get decoded."""

    def __init__(self, document: VtkDocument, section: Element | None, rows: int) -> None:
        self._document, self._rows = document, rows
        arrays = [] if section is None else section.findall("DataArray")
        self._elements = {
            array.get("Name", ""): array
            for array in arrays
            if _NUMERIC_TYPE.fullmatch(array.get("type", ""))
        }

    def __getitem__(self, name: str) -> NDArray:
        return self._document.array(self._elements[name], self._rows)

    def __contains__(self, name: object) -> bool:
        return name in self._elements

    def __iter__(self) -> Iterator[str]:
        return iter(self._elements)

    def __len__(self) -> int:
        return len(self._elements)


def _text(element: Element) -> str:
    return "".join([element.text or "", *(inner.tail or "" for inner in element)])


def _from_base64(text: bytes) -> memoryview:
    """Some writers encode the header and the data apart, each with its own padding."""
    runs, start = [], 0
    while (padding := text.find(b"=", start)) >= 0:
        runs.append(text[start:padding] + b"==")
        start = padding + 1
    return memoryview(b"".join(binascii.a2b_base64(run) for run in (*runs, text[start:])))
