"""Split a flat array into records whose first numbers tell their length."""

import numpy as np

from nils_cli.arrays import Ints
from nils_cli.errors import InputError

_MOST_RUNS = 32


def record_starts(lengths: Ints, count: int | None, where: str) -> Ints:
    """`lengths[i]` is the length of a record, should one start at i. The records fill the array."""
    runs, position = [np.empty(0, np.int64)], 0
    while position < len(lengths) and len(runs) < _MOST_RUNS:
        length = max(int(lengths[position]), 1)
        alike = np.append(lengths[position::length] == length, False)
        end = position + length * max(int(alike.argmin()), 1)
        runs.append(np.arange(position, end, length))
        position = end
    starts = np.concatenate([*runs, position + _starts_by_doubling(lengths[position:])])
    taken = lengths[starts]
    if count not in (None, len(starts)) or taken.sum() != len(lengths) or (taken < 1).any():
        raise InputError(
            f"the cells in {where} do not add up to the size announced. "
            "The file is damaged or cut short: export it again."
        )
    return starts


def _starts_by_doubling(lengths: Ints) -> Ints:
    """Each round doubles both the records known and the number that one jump passes."""
    size = len(lengths)
    jump = np.append(np.minimum(np.arange(size) + np.clip(lengths, 1, size), size), size)
    starts = np.zeros(1, np.int64)
    while starts[-1] < size:
        starts, jump = np.concatenate([starts, jump[starts]]), jump[jump]
    return starts[starts < size]
