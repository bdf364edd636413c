"""Between bytes on a socket and messages: a WebSocket, and in it protobuf with or without a length in front."""

import logging
from collections.abc import Iterator

from google.protobuf.message import DecodeError
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, State

from fh.rithmic.connection.schema import TEMPLATES, Message, pb

PREFIX_BYTES = 4
MAX_MESSAGE_BYTES = (1 << 24) - 1  # so that a prefix starts with a zero byte, which protobuf never does
MUTE = logging.Logger("mute", logging.CRITICAL + 1)  # websockets logs frames, and a login holds the password


class Malformed(ValueError):
    pass


def encode(message: Message, *, prefixed: bool) -> bytes:
    message.template_id = message.template_id  # a default is not sent until it is set
    payload: bytes = message.SerializeToString()
    return len(payload).to_bytes(PREFIX_BYTES) + payload if prefixed else payload


def decode(payload: bytes, likely: Message = None) -> Message | None:
    """Reads either framing. None for a template that we do not know. One of the `likely` class is parsed once."""
    if payload[:1] == b"\0":
        if int.from_bytes(payload[:PREFIX_BYTES]) != len(payload) - PREFIX_BYTES:
            raise Malformed("a message's length prefix is wrong")
        payload = payload[PREFIX_BYTES:]
    if likely is not None:
        try:
            message = likely.FromString(payload)
            if TEMPLATES.get(message.template_id) is likely and message.HasField("template_id"):
                return message
        except DecodeError:
            pass
    try:
        template = pb.Envelope.FromString(payload).template_id
        if not template:
            raise Malformed("a message has no template id")
        kind = TEMPLATES.get(template)
        return kind and kind.FromString(payload)
    except DecodeError:
        raise Malformed("a message is not valid protobuf") from None


class WebSocket:
    """Either end of a connection. What it has to send, it appends to `outgoing`."""

    def __init__(self, protocol: Protocol, outgoing: bytearray) -> None:
        self.protocol = protocol
        self._outgoing = outgoing
        self._fragments: bytearray | None = None  # joined as they come, so that empty ones take no room

    @property
    def open(self) -> bool:
        return self.protocol.state is State.OPEN

    @property
    def is_shaking_hands(self) -> bool:
        return self.protocol.state is State.CONNECTING

    @property
    def is_in_fragments(self) -> bool:
        return self._fragments is not None

    def receive(self, data: bytes) -> Iterator[object]:
        """The other end's half of the handshake, and then the bytes of each whole message."""
        self.protocol.receive_data(data)
        self.drain()
        binary, data_opcodes = Opcode.BINARY, (Opcode.BINARY, Opcode.TEXT, Opcode.CONT)
        for event in self.protocol.events_received():
            if not isinstance(event, Frame):
                yield event
            elif event.opcode is binary and event.fin:
                yield bytes(event.data)
            elif event.opcode in data_opcodes:
                message = self._fragments or bytearray()
                message += event.data
                self._fragments = None if event.fin else message
                if event.fin:
                    yield bytes(message)

    def send(self, payload: bytes) -> None:
        if self.open:
            self.protocol.send_binary(payload)
            self.drain()

    def ping(self) -> None:
        if self.open:
            self.protocol.send_ping(b"")
            self.drain()

    def close(self) -> None:
        if self.open:
            self.protocol.send_close(1000)
            self.drain()

    def drain(self) -> None:
        self._outgoing += b"".join(self.protocol.data_to_send())
