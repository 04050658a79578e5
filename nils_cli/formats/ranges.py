"""Many ranges of integers at once."""

import numpy as np

from nils_cli.arrays import Ints


def expanded(starts: Ints, counts: Ints) -> Ints:
    """`counts[0]` numbers from `starts[0]` on, then `counts[1]` from `starts[1]`, and so on."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
