"""Compressed sparse row matrices whose products run on all cores, without importing scipy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nils_cli.arrays import Floats, Ints
from nils_cli.compiled import kernel
from nils_cli.threads import in_parallel, over_parts, part_bounds


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Indices are uint32, which spares each access a test for negative ones, and unsorted."""

    starts: Ints
    columns: Ints
    values: Floats
    column_count: int

    @property
    def row_count(self) -> int:
        return len(self.starts) - 1

    @classmethod
    def from_table(cls, columns: Ints, values: Floats, column_count: int) -> SparseMatrix:
        """Rows of equal length, given as (rows, width) arrays."""
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.uint32)
        return cls(
            starts, columns.astype(np.uint32, copy=False).ravel(), values.ravel(), column_count
        )

    @classmethod
    def from_scipy(cls, matrix: Any) -> SparseMatrix:
        rows = matrix.tocsr()
        starts, columns = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
        return cls(starts, columns, rows.data, rows.shape[1])

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        arrays = self.values.copy(), self.columns.astype(np.int32), self.starts.astype(np.int32)
        matrix = csr_array(arrays, shape=(self.row_count, self.column_count))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def to_dense(self) -> Floats:
        dense = np.zeros((self.row_count, self.column_count))
        rows = np.repeat(np.arange(self.row_count), np.diff(self.starts))
        np.add.at(dense, (rows, self.columns), self.values)
        return dense

    def __matmul__(self, x: Floats) -> Floats:
        result = np.zeros(self.row_count)
        self.combine(result, 0.0, result, 1.0, x)
        return result

    def combine(self, out: Floats, keep: float, base: Floats, factor: float, x: Floats) -> float:
        """out = keep * base + factor * (self @ x). Returns out . base, which is then free."""
        arguments = self.starts, self.columns, self.values, out, keep, base, factor, x
        return sum(over_parts(_combine, self.row_count, *arguments))

    def transposed(self) -> SparseMatrix:
        """Drops the zero entries."""
        starts = np.zeros(self.column_count + 2, dtype=np.uint32)
        columns, values = np.empty_like(self.columns), np.empty_like(self.values)
        _transpose(self.starts, self.columns, self.values, starts, columns, values)
        return SparseMatrix(
            starts[:-1], columns[: starts[-1]], values[: starts[-1]], self.row_count
        )


def galerkin_product(R: SparseMatrix, A: SparseMatrix, P: SparseMatrix) -> SparseMatrix:
    """R A P"""
    arrays = [array for M in (R, A, P) for array in (M.starts, M.columns, M.values)]
    typical = 2 * len(A.values) // max(A.row_count, 1) + 8
    return build_rows(_product_rows, R.row_count, typical, *arrays)


def build_rows(fill: Callable[..., int], size: int, typical: int, *inputs: object) -> SparseMatrix:
    """A square matrix whose rows a kernel writes, part by part.

    fill(start, stop, ends, columns, values, places, *inputs) stores where each row ends within the
    part and returns the part's length, or -1 for want of room. `places` is `size` zeros to work in.
    """
    bounds = part_bounds(size)
    starts = np.zeros(size + 1, dtype=np.uint32)

    def build_part(part: int) -> tuple[Ints, Floats]:
        start, stop = bounds[part : part + 2]
        room = typical * (stop - start) + 1000
        while True:
            columns, values = np.empty(room, dtype=np.uint32), np.empty(room)
            places = np.zeros(size, dtype=np.uint32)
            length = fill(start, stop, starts[1:], columns, values, places, *inputs)
            if length >= 0:
                return columns[:length], values[:length]
            room *= 2

    parts = in_parallel(build_part, range(len(bounds) - 1))
    offsets = np.cumsum([0] + [len(values) for _, values in parts]).tolist()
    if offsets[-1] >= 2**32:
        raise MemoryError("a matrix has more than 2^32 entries")
    columns, values = np.empty(offsets[-1], dtype=np.uint32), np.empty(offsets[-1])

    def place_part(part: int) -> None:
        span = slice(offsets[part], offsets[part + 1])
        columns[span], values[span] = parts[part]
        starts[bounds[part] + 1 : bounds[part + 1] + 1] += np.uint32(offsets[part])

    in_parallel(place_part, range(len(parts)))
    return SparseMatrix(starts, columns, values, size)


@kernel
def _combine(
    start: int,
    stop: int,
    starts: Ints,
    columns: Ints,
    values: Floats,
    out: Floats,
    keep: float,
    base: Floats,
    factor: float,
    x: Floats,
) -> float:
    product = 0.0
    for row in range(np.uint32(start), np.uint32(stop)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        before = base[row]
        out[row] = keep * before + factor * total
        product += out[row] * before
    return product


@kernel
def _transpose(
    starts: Ints, columns: Ints, values: Floats, new_starts: Ints, rows: Ints, new_values: Floats
) -> None:
    for entry in range(columns.shape[0]):
        if values[entry] != 0:
            new_starts[columns[entry] + 2] += 1
    for column in range(2, new_starts.shape[0]):
        new_starts[column] += new_starts[column - 1]
    for row in range(starts.shape[0] - 1):
        for entry in range(starts[row], starts[row + 1]):
            if values[entry] != 0:
                place = new_starts[columns[entry] + 1]
                new_starts[columns[entry] + 1] = place + 1
                rows[place], new_values[place] = row, values[entry]


@kernel
def _product_rows(
    start: int,
    stop: int,
    ends: Ints,
    columns: Ints,
    values: Floats,
    places: Ints,
    R_starts: Ints,
    R_columns: Ints,
    R_values: Floats,
    A_starts: Ints,
    A_columns: Ints,
    A_values: Floats,
    P_starts: Ints,
    P_columns: Ints,
    P_values: Floats,
) -> int:
    end = np.uint32(0)
    for row in range(np.uint32(start), np.uint32(stop)):
        begin = end
        for r in range(R_starts[row], R_starts[row + 1]):
            fine = R_columns[r]
            for a in range(A_starts[fine], A_starts[fine + 1]):
                weight = R_values[r] * A_values[a]
                for p in range(P_starts[A_columns[a]], P_starts[A_columns[a] + 1]):
                    if end >= values.shape[0]:
                        return -1
                    # `places` holds each column's place plus one. No branch: it would mispredict.
                    column = P_columns[p]
                    values[end], columns[end] = 0.0, column
                    fresh = places[column] <= begin
                    end = np.uint32(end + fresh)
                    place = places[column] = end if fresh else places[column]
                    values[np.uint32(place - 1)] += weight * P_values[p]
        ends[row] = end
    return int(end)
