"""What a feed's receiver and its book-server session say to each other. Each packet opens with its kind."""

import pickle
from collections.abc import Callable

import msgspec

from fh.citrius.book_server.client import BookServerClient
from fh.citrius.settings import Channel, CitriusFeed
from fh.citrius.wire import rpc
from fh.layout import MAX_CHANNELS
from fh.records import CONNECTION_PROBLEM
from fh.session.protocol import SessionError

MAX_PACKET_BYTES = 1 << 17

# From the receiver
HELLO = b"H"  # it has just started, and wants UP or DOWN
REQUEST = b"Q"  # a message for the server
MOVE_ON = b"M"  # this server's answers are of no use: try the next

# From the session
UP = b"U"  # logged in; the feed's channels by feed id
DOWN = b"D"  # not logged in, and why
REPLIES = b"R"  # whole messages from the server


class LinkedClient(BookServerClient):
    """The session's end. UP and DOWN both mean that no earlier request will be answered."""

    def __init__(self, settings: CitriusFeed, send: Callable[[bytes], object]) -> None:
        assert settings.book_server is not None
        super().__init__(settings.book_server)
        self._settings = settings
        self._send = send
        self._is_futile = False
        self._tell(DOWN)

    def on_packet(self, packet: bytes) -> None:
        if packet == HELLO:
            self._send(self._standing)
        elif packet == MOVE_ON:
            self._is_futile = self.established
        else:
            self.request(packet[1:])

    def on_tick(self, now: float) -> None:
        if self._is_futile:
            raise SessionError("it gives only errors, or snapshots that are of another source or too old")

    def on_login(self) -> None:
        self._tell(UP + pickle.dumps(choose_channels(self._settings, self.descriptions)))

    def on_replies(self, replies: bytes) -> None:
        self._send(REPLIES + replies)

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        self._is_futile = False
        self._tell(DOWN + f"{CONNECTION_PROBLEM}book server {error}".encode())

    def _tell(self, standing: bytes) -> None:
        self._standing = standing
        self._send(standing)


def read_channels(packet: bytes) -> dict[int, Channel]:
    return pickle.loads(packet[1:])


def choose_channels(settings: CitriusFeed, descriptions: list[rpc.Description]) -> dict[int, Channel]:
    """The feed's own among all that are announced. Any `lines` in the config replace their addresses, in order."""
    kind = rpc.FeedKind.of(settings)
    offered = {description.feed_id: description.channel for description in descriptions if description.kind == kind}
    if not offered:
        others = ", ".join(dict.fromkeys(str(description.kind) for description in descriptions))
        raise SessionError(f"it does not offer {kind}; it offers {others}")
    if missing := [feed_id for feed_id in settings.channels if feed_id not in offered]:
        raise SessionError(f"it has no channel {missing[0]} of {kind}; it has {', '.join(map(str, offered))}")
    chosen = {feed_id: offered[feed_id] for feed_id in settings.channels or offered}
    if len(chosen) > MAX_CHANNELS:
        raise SessionError(f"{kind} has {len(chosen)} channels and a feed takes {MAX_CHANNELS}: split it with channels")
    if not settings.lines:
        return chosen
    if len(settings.lines) != len(chosen):
        raise SessionError(f"it announces {len(chosen)} channels, and lines has {len(settings.lines)}")
    ciphers = ("book_id_cipher", "price_cipher", "size_cipher")
    return {
        feed_id: msgspec.structs.replace(
            line, **{key: getattr(line, key) or getattr(announced, key) for key in ciphers}
        )
        for (feed_id, announced), line in zip(chosen.items(), settings.lines, strict=True)
    }
