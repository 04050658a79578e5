"""Abaqus and CalculiX input decks: nodes, elements, sets and surfaces, in parts or flat."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.errors import InputError
from nils_cli.formats import cell_shapes as shapes
from nils_cli.formats.raw import RawGroup, RawMesh, joined, joined_indices, rows_by_label
from nils_cli.formats.readers.abaqus_cards import Card, read_cards
from nils_cli.formats.readers.numbers import Numbering, rows_at, whole

_SOLID = re.compile(r"(?:DC{1,2}|AC|EMC|Q?C|F)3D(\d+)")
_PLANE = re.compile(
    r"(?:CPS|CPEG?|C?G?AX|CGAX|(?:DC{1,2}|AC|EMC)(?:2D|AX)|(?:SF)?M3D|R3D|DS|STRI|S)(\d)"
)
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D)(\d)|B[23](\d)")
_SOLID_SHAPES = {4: shapes.TETRA, 10: shapes.TETRA, 5: shapes.PYRAMID, 6: shapes.PRISM}
_SOLID_SHAPES |= {15: shapes.PRISM} | dict.fromkeys((8, 20, 27), shapes.HEXAHEDRON)
_PLANE_SHAPES = dict.fromkeys((3, 6), shapes.TRIANGLE) | dict.fromkeys((4, 8, 9), shapes.QUAD)
# For S1, S2, ...: the index in `Shape.faces`.
_FACES = {
    shapes.TRIANGLE: (0, 1, 2),
    shapes.QUAD: (0, 1, 2, 3),
    shapes.TETRA: (3, 0, 1, 2),
    shapes.PYRAMID: (4, 0, 1, 2, 3),
    shapes.PRISM: (3, 4, 0, 1, 2),
    shapes.HEXAHEDRON: (4, 5, 0, 1, 2, 3),
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


def read(path: Path) -> RawMesh:
    sources: list[Path] = []
    parts: dict[str, list[Card]] = {}
    instances: dict[str, list[Card]] = {"": []}
    cards = assembly = instances[""]
    for card in read_cards(path, sources):
        if card.keyword == "PART":
            cards = parts[card.options["NAME"].upper()] = []
        elif card.keyword == "INSTANCE":
            part = parts[card.options["PART"].upper()]
            cards = instances[card.options["NAME"].upper()] = [card, *part]
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            cards = assembly
        elif card.keyword in _GENERATORS and card.data.strip():
            raise InputError(f"it makes its mesh with {card.where}. List all nodes and elements.")
        else:
            cards.append(card)
    if len(instances) == 1 and parts:
        instances |= parts
    bodies = {name: _Body(cards) for name, cards in instances.items()}
    for name in reversed(instances):  # The assembly's sets may name those of its instances.
        for card in instances[name]:
            _read_set(card, bodies[name], bodies)
    raw = joined([body.finished() for body in bodies.values()])
    raw.piece_count, raw.sources = 1, sources  # Instances that touch are not thereby joined.
    return raw


class _Body:
    """An instance of a part, or the flat model. Each numbers its nodes and elements afresh."""

    def __init__(self, cards: list[Card]) -> None:
        self.raw = RawMesh(np.empty((0, 3)))
        self.sets: dict[tuple[str, str], list[Ints]] = defaultdict(list)
        """Labels, by ("NSET" or "ELSET", name in upper case)."""
        self.shown: dict[tuple[str, str], str] = {}
        self._element_labels: list[Ints] = []
        labels = [self._add_nodes(card) for card in cards if card.keyword == "NODE"]
        self.nodes = Numbering(joined_indices(labels), "node")
        for card in cards:
            if card.keyword == "ELEMENT":
                self._add_elements(card)
            elif card.keyword == "INSTANCE":
                self.raw.points = _placed(self.raw.points, card.numbers(np.float64))
        self._blocks, self.dimension = list(self.raw.blocks), self.raw.dimension

    @cached_property
    def elements(self) -> Numbering:
        return Numbering(joined_indices(self._element_labels), "element")

    def extend(self, kind: str, card: Card, labels: Ints) -> None:
        if name := card.options.get(kind):
            self.sets[kind, name.upper()].append(labels)
            if "INTERNAL" not in card.options:
                self.shown.setdefault((kind, name.upper()), name)

    def _add_nodes(self, card: Card) -> Ints:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError("it has nodes in polar coordinates. List them as x, y, z.")
        numbers, starts, lengths = card.rows(np.float64)
        points = np.zeros((len(starts), 3))
        for length, rows in rows_by_label(np.minimum(lengths - 1, 3)):
            points[rows, :length] = rows_at(numbers, starts[rows] + 1, length)
        self.raw.points = np.concatenate([self.raw.points, points])
        self.extend("NSET", card, labels := whole(numbers[starts], card.where))
        return labels

    def _add_elements(self, card: Card) -> None:
        kind = card.options.get("TYPE", "").upper()
        shape, width = _element_type(kind)
        numbers = card.numbers(np.int64)
        if len(numbers) % (width + 1):
            raise InputError(f"its {kind} elements do not all have {width} nodes. Mend that list.")
        if "AX" in kind:
            self.raw.notices.append("its axisymmetric elements are read as a plane mesh in x, y.")
        rows = numbers.reshape(-1, width + 1)
        # A quadratic line lists its middle node second.
        listed = rows[:, [1, -1]] if shape is shapes.LINE else rows[:, 1:]
        self.raw.add_cells(shape, self.nodes.rows(listed, "an element"))
        self._element_labels.append(rows[:, 0])
        self.extend("ELSET", card, rows[:, 0])

    def add_faces(self, name: str, labels: Ints, face: str) -> None:
        if not re.fullmatch(r"[SE]\d", face):
            self.raw.notices.append(f"left out the surface '{name}', which names no element face.")
            return
        positions = self.elements.rows(labels, f"the surface '{name}'")
        for block in self._blocks:
            rows = positions[np.isin(positions, block.positions)] - block.positions[0]
            if len(rows) and block.shape in _FACES:
                corners = block.shape.faces[_FACES[block.shape][int(face[1]) - 1]]
                sides = self.raw.add_sides(block, rows, corners)
                self.raw.groups.append(RawGroup(name, None, block.shape.dimension - 1, sides))

    def finished(self) -> RawMesh:
        dimensions = joined_indices(
            [np.full(len(b.nodes), b.shape.dimension) for b in self._blocks]
        )
        for (kind, key), name in self.shown.items():
            # Gmsh lists members that it does not save, such as points.
            rows = (self.nodes if kind == "NSET" else self.elements).find(
                joined_indices(self.sets[kind, key])
            )
            rows = rows[rows >= 0]
            if kind == "NSET":
                self.raw.groups.append(RawGroup(name, None, None, rows))
            else:
                for dimension, at in rows_by_label(dimensions[rows]):
                    self.raw.groups.append(RawGroup(name, None, dimension, rows[at]))
        return self.raw


def _element_type(kind: str) -> tuple[shapes.Shape, int]:
    if (solid := _SOLID.match(kind)) and int(solid[1]) in _SOLID_SHAPES:
        return _SOLID_SHAPES[int(solid[1])], int(solid[1])
    if (plane := _PLANE.match(kind)) and int(plane[1]) in _PLANE_SHAPES:
        return _PLANE_SHAPES[int(plane[1])], int(plane[1])
    if line := _LINE.match(kind):
        return shapes.LINE, int(line[1]) if line[1] else 2 + (line[2] == "2")
    raise InputError(
        f"it has elements of the type '{kind}', which nils cannot use. Export only the continuum."
    )


def _placed(points: Floats, numbers: Floats) -> Floats:
    """An instance's data: a shift, then two points on an axis and an angle about it."""
    if len(numbers):
        points = points + np.append(numbers, [0, 0])[:3]
    if len(numbers) > 3:
        start, end, (degrees,) = np.split(numbers[3:], [3, 6])
        axis, angle = (end - start) / np.linalg.norm(end - start), np.radians(degrees)
        across = np.cross(axis, points - start)
        points = points + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across)
    return points


def _read_set(card: Card, body: _Body, bodies: dict[str, _Body]) -> None:
    if "INSTANCE" in card.options and card.keyword in ("NSET", "ELSET"):
        body = bodies[card.options["INSTANCE"].upper()]
    if card.keyword == "SURFACE":
        _read_surface(card, body, bodies)
    elif card.keyword not in ("NSET", "ELSET"):
        return
    elif card.keyword == "NSET" and "ELSET" in card.options:
        body.raw.notices.append(f"left out '{card.options['NSET']}', a node set made of elements.")
    elif "GENERATE" in card.options:
        known = body.nodes if card.keyword == "NSET" else body.elements
        for line in card.words():
            body.extend(card.keyword, card, known.in_range(*map(int, line)))
    elif card.is_numeric:
        body.extend(card.keyword, card, card.numbers(np.int64))
    else:
        words = [word for line in card.words() for word in line]
        for owner, labels in _resolved(words, card.keyword, body, bodies):
            owner.extend(card.keyword, card, labels)


def _read_surface(card: Card, body: _Body, bodies: dict[str, _Body]) -> None:
    name, kind = card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
    if kind == "NODE":
        as_set = Card("NSET", {"NSET": name}, b"")
        for owner, labels in _resolved([line[0] for line in card.words()], "NSET", body, bodies):
            owner.extend("NSET", as_set, labels)
    elif kind == "ELEMENT":
        by_face = defaultdict(list)
        for word, *face in card.words():
            by_face["".join(face).upper()].append(word)
        for label, words in by_face.items():
            for owner, labels in _resolved(words, "ELSET", body, bodies):
                owner.add_faces(name, labels, label)


def _resolved(
    words: list[str], kind: str, body: _Body, bodies: dict[str, _Body]
) -> Iterable[tuple[_Body, Ints]]:
    """The labels that numbers and names of sets stand for, with or without "instance."."""
    found: dict[_Body, list[Ints]] = defaultdict(list)
    for word in dict.fromkeys(word.upper() for word in words):
        prefix, _, rest = word.partition(".")
        home, key = (bodies[prefix], rest) if rest and prefix in bodies else (body, word)
        if key.isdigit():
            found[home].append(np.array([int(key)]))
            continue
        # An assembly's set is kept with the instances that it draws on.
        searched = bodies.values() if home is bodies[""] else [home]
        owners = [owner for owner in searched if (kind, key) in owner.sets]
        if not owners:
            raise InputError(f"it uses the set '{word}' before defining it.")
        for owner in owners:
            found[owner] += owner.sets[kind, key]
    return [(owner, np.unique(np.concatenate(labels))) for owner, labels in found.items()]
