"""A Citrius datagram's messages, field by field. json_lines.py writes the same, faster, for `fh decode`."""

from collections.abc import Iterator
from typing import Any

from fh.citrius.wire import messages


def decode_datagram(ts: int, line: str, payload: bytes) -> Iterator[dict[str, Any]]:
    origin: dict[str, Any] = {"ts_recv": ts, "line": line}
    try:
        if len(payload) < messages.BLOCK.size:
            raise ValueError(f"{len(payload)} bytes are too few for a block")
        block = messages.BLOCK.unpack(payload)
        origin |= {key: block[key] for key in ("source", "seq", "sent_ts", "transmission")}
        for index, message in enumerate(messages.split_block(payload)):
            name, fields = messages.describe(message)
            yield origin | {"seq": (block["seq"] + index) % 2**64, "type": message[0], "name": name, "fields": fields}
    except ValueError as error:
        yield origin | {"name": "malformed", "error": str(error), "hex": payload.hex()}
