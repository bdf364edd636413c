"""Bounds what a compressed Arrow batch may swell to. Arrow itself allocates whatever a buffer claims."""

import struct
from typing import Any

MAX_RATIO = 256  # more than LZ4 can reach, so no batch that the recorder wrote is refused
ALWAYS_ALLOWED = 16 << 20
HEADER_OF_MESSAGE, BUFFERS_OF_BATCH, COMPRESSION_OF_BATCH = 2, 2, 3  # fields, in Arrow's Message.fbs


def check_expansion(message: Any) -> None:
    """Raises ValueError unless it is a batch of a fit size. Arrow has checked the message's own offsets."""
    if message.type != "record batch":
        raise ValueError(f"a {message.type} stands where a batch should")
    head, body = message.metadata.to_pybytes(), memoryview(message.body or b"")
    batch = _child(head, struct.unpack_from("<I", head)[0], HEADER_OF_MESSAGE)
    if not (batch and _child(head, batch, COMPRESSION_OF_BATCH) and (buffers := _child(head, batch, BUFFERS_OF_BATCH))):
        return
    (count,) = struct.unpack_from("<I", head, buffers)
    places = struct.iter_unpack("<qq", head[buffers + 4 : buffers + 4 + 16 * count])
    # Each buffer opens with its full size, or with -1 if it was left as it is.
    claims = [int.from_bytes(body[at : at + 8], "little", signed=True) for at, length in places if length]
    if (size := sum(claim for claim in claims if claim > 0)) > max(MAX_RATIO * len(body), ALWAYS_ALLOWED):
        raise ValueError(f"a batch of {len(body):,} bytes claims to expand to {size:,}")


def _child(flatbuffer: bytes, table: int, field: int) -> int:
    """Where the table or the vector in a table's field begins, or 0 if it is absent."""
    index, slot = table - struct.unpack_from("<i", flatbuffer, table)[0], 4 + 2 * field
    if slot >= struct.unpack_from("<H", flatbuffer, index)[0]:
        return 0
    (offset,) = struct.unpack_from("<H", flatbuffer, index + slot)
    return offset and table + offset + struct.unpack_from("<I", flatbuffer, table + offset)[0]
