"""A PNG with a byte a pixel: a ramp of colours, the same ramp darkened, and transparency."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence

import numpy as np

from nils_cli.arrays import Floats, Ints, Mask

_STEPS = 127


def palette_png(
    size: tuple[int, int],
    pixels: Ints,
    shares: Floats,
    colours: Sequence[str],
    darkened: Mask | None = None,
) -> bytes:
    """Paint `pixels`, counted from the lowest row, by their `shares` of the way along the ramp."""
    height, width = size
    entries = (1.5 + shares * (_STEPS - 1)).astype(np.uint8)
    if darkened is not None:
        entries[darkened] += _STEPS
    image = np.zeros(height * width, np.uint8)
    image[pixels] = entries
    # Each row starts with its filter type, 0.
    rows = np.pad(image.reshape(size)[::-1], ((0, 0), (1, 0)))

    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in colours])
    stops = np.linspace(0, len(colours) - 1, _STEPS)
    ramp = np.stack([np.interp(stops, range(len(colours)), line) for line in anchors.T], axis=1)
    palette = np.vstack([(255, 255, 255), ramp, 0.35 * ramp]).round().astype(np.uint8)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE": palette.tobytes(),
        b"tRNS": b"\0",
        b"IDAT": zlib.compress(rows.tobytes(), 3),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )
