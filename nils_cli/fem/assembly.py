"""From local matrices to a sparse system in the unknowns that are not fixed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nils_cli.arrays import Floats, Ints, Mask
from nils_cli.compiled import kernel
from nils_cli.fem.lagrange import LagrangeSpace
from nils_cli.fem.reference import node_positions
from nils_cli.linalg.multigrid import FIXED_PARENT, NO_PARENT, Hierarchy
from nils_cli.linalg.sparse import SparseMatrix, build_rows
from nils_cli.mesh.simplex import Mesh
from nils_cli.threads import over_parts


@dataclass(frozen=True, eq=False)
class Unknowns:
    of_cells: Ints
    """(cells, local dofs), int32; -1 where a dof is fixed."""
    count: int

    def matrix(self, local: Floats) -> SparseMatrix:
        """From (cells, local dofs, local dofs) matrices."""
        starts, entries = self.incidence
        width = self.of_cells.shape[1]
        typical = len(entries) * (width - 1) // max(self.count, 1) + 1
        return build_rows(_gather_rows, self.count, typical, starts, entries, self.of_cells, local)

    def vector(self, local: Floats) -> Floats:
        """From (cells, local dofs) loads."""
        result = np.empty(self.count)
        over_parts(_gather_sums, self.count, *self.incidence, local.reshape(-1), result)
        return result

    def local(self, vector: Floats) -> Floats:
        """Each cell's entries, with 0 for the fixed ones."""
        return np.append(vector, 0.0).take(self.of_cells)

    @cached_property
    def incidence(self) -> tuple[Ints, Ints]:
        """For each unknown, where it stands in the flattened `of_cells`."""
        starts = np.zeros(self.count + 2, dtype=np.uint32)
        entries = np.empty(self.of_cells.size, dtype=np.uint32)
        _list_entries(self.of_cells.reshape(-1), starts, entries)
        return starts[:-1], entries[: starts[-1]]


def free_unknowns(cell_dofs: Ints, fixed: Mask) -> tuple[Unknowns, Ints]:
    """Number the free dofs as the cells meet them, for locality. Also returns each one's dof."""
    of_cells = np.empty_like(cell_dofs)
    dofs = np.empty(len(fixed), dtype=np.int32)
    numbers = np.where(fixed, np.int32(-1), np.int32(-2))
    count = _number_as_met(cell_dofs.reshape(-1), numbers, of_cells.reshape(-1), dofs)
    return Unknowns(of_cells, count), dofs[:count]


def lagrange_hierarchy(
    space: LagrangeSpace, fixed: Mask, unknowns: Unknowns, dofs: Ints
) -> Hierarchy:
    """For the `free_unknowns` of a Lagrange space."""
    mesh = space.mesh
    if space.degree == 1:
        return _vertex_hierarchy(mesh, dofs)
    nodes = node_positions(mesh.dimension, space.degree)
    return nodal_hierarchy(mesh, fixed[: mesh.vertex_count], unknowns, nodes)


def _vertex_hierarchy(mesh: Mesh, vertices: Ints) -> Hierarchy:
    """For a system whose unknowns are the values at these vertices."""
    if mesh.vertex_parents is None:
        return Hierarchy(None, np.full((len(vertices), 2), NO_PARENT, np.int32), mesh.dimension)
    numbers = np.full(mesh.vertex_count + 1, FIXED_PARENT, dtype=np.int32)
    numbers[vertices] = np.arange(len(vertices), dtype=np.int32)
    numbers[-1] = NO_PARENT
    return Hierarchy(None, numbers.take(mesh.vertex_parents.take(vertices, axis=0)), mesh.dimension)


def nodal_hierarchy(
    mesh: Mesh, fixed_vertices: Mask, unknowns: Unknowns, nodes: Floats
) -> Hierarchy:
    """For a system whose unknowns are values at these barycentric `nodes` of each cell."""
    corners, vertices = free_unknowns(mesh.cells, fixed_vertices)
    width = int(np.count_nonzero(nodes, axis=1).max())
    support = np.ascontiguousarray(np.argsort(-nodes, axis=1, kind="stable")[:, :width])
    shares = np.take_along_axis(nodes, support, axis=1)
    columns = np.empty((unknowns.count, width), dtype=np.uint32)
    weights = np.empty(columns.shape)
    starts, entries = unknowns.incidence
    over_parts(
        _embed_vertices, unknowns.count, starts, entries, corners.of_cells, support, shares,
        columns, weights,
    )  # fmt: skip
    embedding = SparseMatrix.from_table(columns, weights, corners.count)
    return Hierarchy(embedding, _vertex_hierarchy(mesh, vertices).parents, mesh.dimension)


@kernel
def _number_as_met(cell_dofs: Ints, numbers: Ints, of_cells: Ints, dofs: Ints) -> int:
    count = 0
    for entry in range(cell_dofs.shape[0]):
        dof = np.uint32(cell_dofs[entry])
        if numbers[dof] == -2:
            numbers[dof], dofs[count] = count, dof
            count += 1
        of_cells[entry] = numbers[dof]
    return count


@kernel
def _list_entries(unknowns: Ints, starts: Ints, entries: Ints) -> None:
    for entry in range(unknowns.shape[0]):
        starts[np.uint32(unknowns[entry] + 2)] += unknowns[entry] >= 0
    for unknown in range(2, starts.shape[0]):
        starts[unknown] += starts[unknown - 1]
    for entry in range(unknowns.shape[0]):
        if unknowns[entry] >= 0:
            slot = np.uint32(unknowns[entry] + 1)
            entries[starts[slot]] = entry
            starts[slot] += 1


@kernel
def _gather_sums(
    start: int, stop: int, starts: Ints, entries: Ints, local: Floats, sums: Floats
) -> None:
    for row in range(np.uint32(start), np.uint32(stop)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += local[entries[entry]]
        sums[row] = total


@kernel
def _gather_rows(
    start: int,
    stop: int,
    ends: Ints,
    columns: Ints,
    values: Floats,
    places: Ints,
    starts: Ints,
    entries: Ints,
    of_cells: Ints,
    local: Floats,
) -> int:
    width = np.uint32(of_cells.shape[1])
    end = np.uint32(0)
    for row in range(np.uint32(start), np.uint32(stop)):
        begin = end
        for entry in range(starts[row], starts[row + 1]):
            if end + width >= values.shape[0]:
                return -1
            cell = entries[entry] // width
            i = np.uint32(entries[entry] - cell * width)
            for j in range(width):
                if of_cells[cell, j] >= 0:
                    column = np.uint32(of_cells[cell, j])
                    values[end], columns[end] = 0.0, column
                    fresh = places[column] <= begin
                    end = np.uint32(end + fresh)
                    place = places[column] = end if fresh else places[column]
                    values[np.uint32(place - 1)] += local[cell, i, j]
        ends[row] = end
    return int(end)


@kernel
def _embed_vertices(
    start: int,
    stop: int,
    starts: Ints,
    entries: Ints,
    corners: Ints,
    support: Ints,
    shares: Floats,
    columns: Ints,
    weights: Floats,
) -> None:
    width = np.uint32(support.shape[0])
    for row in range(np.uint32(start), np.uint32(stop)):
        cell = entries[starts[row]] // width
        node = np.uint32(entries[starts[row]] - cell * width)
        for i in range(support.shape[1]):
            vertex = corners[cell, np.uint32(support[node, i])]
            columns[row, i] = vertex if vertex >= 0 else 0
            weights[row, i] = shares[node, i] if vertex >= 0 else 0.0
