"""Unpack one LZ4 block, the third of VTK's compressors, for which Python has no module."""

_SHORTEST_MATCH = 4


def unpack(packed: bytes, limit: int) -> bytes:
    """Stops once more than `limit` bytes are out."""
    output, position = bytearray(), 0
    while len(output) <= limit:
        token = packed[position]
        count, position = _length(packed, position + 1, token >> 4)
        output += packed[position : position + count]
        position += count
        if position >= len(packed):
            break
        distance = packed[position] | packed[position + 1] << 8
        count, position = _length(packed, position + 2, token & 15)
        if not 0 < distance <= len(output):
            raise ValueError("an LZ4 block refers to data before its start")
        count, start = count + _SHORTEST_MATCH, len(output) - distance
        # A match may run on into its own output, and then repeats.
        output += (output[start : start + count] * (count // distance + 1))[:count]
    return bytes(output)


def _length(packed: bytes, position: int, length: int) -> tuple[int, int]:
    more = length == 15
    while more:
        length += packed[position]
        more = packed[position] == 255
        position += 1
    return length, position
