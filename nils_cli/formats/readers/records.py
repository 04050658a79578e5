"""Split a flat array into records whose first number tells their length."""

import numpy as np

from nils_cli.arrays import Ints
from nils_cli.errors import InputError


def record_starts(lengths: Ints, count: int | None, where: str) -> Ints:
    """`lengths[i]` is the length of a record, should one start at i. The records fill the array."""
    size = len(lengths)
    first = int(lengths[0]) if size else 1
    if first > 0 and (lengths[::first] == first).all():
        starts = np.arange(0, size, first)
    else:
        # Each round doubles both the records known and the number that one jump passes.
        jump = np.append(np.minimum(np.arange(size) + np.maximum(lengths, 1), size), size)
        starts = np.zeros(1, np.int64)
        while starts[-1] < size:
            starts, jump = np.concatenate([starts, jump[starts]]), jump[jump]
        starts = starts[starts < size]
    taken = lengths[starts]
    if count not in (None, len(starts)) or taken.sum() != size or (taken < 1).any():
        raise InputError(
            f"the cells in {where} do not add up to the size announced. "
            "The file is damaged or cut short: export it again."
        )
    return starts
