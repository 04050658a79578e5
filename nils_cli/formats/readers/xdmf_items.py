"""The links within an XDMF document, and the arrays that its <DataItem>s point to."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from nils_cli.errors import InputError
from nils_cli.formats.messages import blaming
from nils_cli.formats.readers.limits import check_file, check_size
from nils_cli.formats.readers.numbers import file_bytes, parse_numbers
from nils_cli.formats.readers.xml_tree import parse_xml

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
_MOST_HOPS = 8


class XdmfDocument:
    def __init__(self, path: Path) -> None:
        self.folder = path.parent
        self.root = parse_xml(file_bytes(path))
        self.sources: list[Path] = []
        self._top = Element("document")
        self._top.append(self.root)
        self._found: dict[str, list[Element]] = {}

    def children(self, parent: Element, tag: str) -> list[Element]:
        """With <xi:include> and Reference followed."""
        found = []
        for element in parent:
            if element.tag.endswith("}include"):
                if element.get("href"):
                    raise InputError(
                        f"it includes '{element.get('href')}'. Name that file instead."
                    )
                found += self._find(element.get("xpointer", ""))
            else:
                found.append(element)
        return [self._followed(element) for element in found if element.tag == tag]

    def _followed(self, element: Element) -> Element:
        for _ in range(_MOST_HOPS):
            reference = element.get("Reference")
            if reference is None:
                return element
            element = self._find((element.text or "") if reference == "XML" else reference)[0]
        raise InputError("its references go round in a circle. Export it again.")

    def _find(self, pointer: str) -> list[Element]:
        if pointer not in self._found:
            path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
            tags = re.findall(r"self::(\w+)", path)
            path = re.sub(r"\[self::[^]]*\]", "", path)
            # ElementTree counts a position among all siblings, not those that passed a test.
            found = [self._top]
            for step, position in re.findall(r"(.+?)(?:\[(\d+)\]|$)", path):
                matches = [parent.findall("." + step) for parent in found]
                window = slice(int(position) - 1, int(position)) if position else slice(None)
                found = [element for some in matches for element in some[window]]
            self._found[pointer] = [element for element in found if not tags or element.tag in tags]
        if not self._found[pointer]:
            raise InputError(f"its link {pointer.strip()[:200]} leads nowhere. Export it again.")
        return self._found[pointer]

    def arrays(self, parent: Element) -> list[NDArray]:
        items = self.children(parent, "DataItem")
        if not items:
            raise InputError(f"its <{parent.tag}> has no <DataItem>. Export it again.")
        return [self._array(item) for item in items]

    def _array(self, item: Element) -> NDArray:
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        kind, storage = item.get("ItemType", "Uniform"), item.get("Format", "XML")
        text = (item.text or "").strip()
        if kind == "HyperSlab":
            window, source = self.arrays(item)
            starts, strides, counts = window.astype(np.int64).reshape(3, -1)
            ranges = zip(starts, starts + strides * counts, strides, strict=True)
            numbers = source[tuple(slice(*bounds) for bounds in ranges)]
        elif kind != "Uniform":
            raise InputError(f"it has a <DataItem> of the type {kind}. Export plain arrays.")
        elif storage == "XML":
            numbers = parse_numbers(text, "a <DataItem>")
        elif storage == "Binary":
            number_type = item.get("NumberType") or item.get("DataType", "Float")
            width = "1" if "Char" in number_type else item.get("Precision", "4")
            dtype = (">" if item.get("Endian") == "Big" else "<") + _KINDS[number_type] + width
            file, count = self._heavy_file(text), int(np.prod(shape))
            check_size(8 * abs(count))
            numbers = np.fromfile(file, dtype, count, offset=int(item.get("Seek", 0)))
        else:
            numbers = self._from_hdf5(text)
        if -1 not in shape and numbers.size != np.prod(shape, dtype=float):
            raise InputError(
                f"a <DataItem> announces the shape {shape}, but has {numbers.size:,} numbers. "
                "The file and its data do not belong together: export them again."
            )
        return numbers if shape == [-1] else numbers.reshape(shape)

    def _heavy_file(self, name: str) -> Path:
        file = self.folder / name.replace("\\", "/")
        if not file.exists() and (self.folder / file.name).exists():  # Both files were moved.
            file = self.folder / file.name
        with blaming(f"its data file {file}"):
            check_file(file)
        self.sources.append(file)
        return file

    def _from_hdf5(self, address: str) -> NDArray:
        import h5py

        name, _, inner = address.rpartition(":/" if ":/" in address else ":")
        with h5py.File(self._heavy_file(name), "r", locking=False) as file:
            if inner not in file:
                raise InputError(f"{name} has no array /{inner}. Export both files again.")
            check_size(8 * file[inner].size)
            return np.asarray(file[inner])
