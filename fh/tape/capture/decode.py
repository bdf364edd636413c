"""A capture's Citrius messages, field by field. json_lines.py writes the same, faster, for `fh decode`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fh.citrius.wire import messages
from fh.errors import Error
from fh.tape.capture.datagrams import read_datagrams


def decode_capture(path: Path) -> Iterator[dict[str, Any]]:
    """Every message of every Citrius datagram as it was on the wire, copies included."""
    lines = set()
    for ts, destination, payload in read_datagrams(path):
        if destination in lines or messages.is_block(payload):
            lines.add(destination)
            yield from decode_datagram(ts, destination, payload)
    if not lines:
        raise Error(f"{path} holds no Citrius datagrams")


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
