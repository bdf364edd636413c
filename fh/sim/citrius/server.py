"""A simulated book server, as strict as the real one is said to be."""

import random
import socket
import struct
from collections.abc import Iterator

from fh.citrius.settings import BookServer
from fh.citrius.wire import rpc
from fh.citrius.wire.fields import HEADER, Message
from fh.citrius.wire.rpc import ErrorCode
from fh.config.settings import Address
from fh.option_names import root_of
from fh.sim.citrius.channel import SimChannel, Snapshot
from fh.sim.citrius.listings import Fields
from fh.sim.citrius.manners import Manners, spell
from fh.sim.venue import Peer

UNKNOWN_ACCOUNT, WRONG_PASSWORD, LICENCES_IN_USE = 1, 2, 7

Reply = tuple[Message, bytes, Fields]  # layout, tail, fields


class BookService:
    """What all connections to one book server share. Its faults are the public times."""

    def __init__(self, settings: BookServer, rng: random.Random, violations: list[str], manners: Manners) -> None:
        self.settings = settings
        self.manners = manners
        self.rng = rng
        self.violations = violations
        self.channels: dict[int, SimChannel] = {}
        self.logins = self.requests = self.catalogs = 0
        self.unlicensed_until: dict[Address, float] = {}
        self.broken_until: dict[Address, float] = {}  # that server answers only with errors
        self.refused_until: dict[int, float] = {}  # by book id
        self.down_until = self.mute_until = self.failing_until = 0.0
        self._behind_until = 0.0
        self._old_books: dict[int, dict[int, Snapshot]] = {}

    def fall_behind(self, until: float) -> None:
        """Go on answering from the books as they are now."""
        self._behind_until = until
        self._old_books = {
            feed_id: {listing.book_id: channel.snapshot(listing) for listing in channel.listings}
            for feed_id, channel in self.channels.items()
        }

    def catalog(self, feed_id: int, now: float) -> list[tuple[str, int]]:
        if now < self._behind_until:
            return [(book.status["symbol"], book_id) for book_id, book in self._old_books[feed_id].items()]
        unpadded = self.manners.unpadded_by_server
        return [(spell(each.symbol, unpadded=unpadded), each.book_id) for each in self.channels[feed_id].listings]

    def snapshots(self, feed_id: int, book_ids: tuple[int, ...], now: float) -> dict[int, Snapshot]:
        if now < self._behind_until:
            return {book_id: book for book_id, book in self._old_books[feed_id].items() if book_id in book_ids}
        channel = self.channels[feed_id]
        return {
            listing.book_id: channel.snapshot(listing) for listing in channel.listings if listing.book_id in book_ids
        }


class BookServerPeer(Peer):
    def __init__(self, service: BookService, address: Address) -> None:
        super().__init__()
        self._address = address
        self._manners = service.manners
        self._service = service
        self._unread = b""
        self._login_sent = self._logged_in = self._refused = False
        self._answers: list[Iterator[bytes]] = []

    def on_data(self, data: bytes, now: float) -> None:
        self._unread += data
        while not self.closing and len(self._unread) >= HEADER.size:
            kind, size = HEADER.unpack_from(self._unread)
            if self._login_sent and not self._logged_in:
                self._violate("data was sent before the login had finished")
            elif not self._login_sent and (kind, size) != (rpc.LOGIN.number, rpc.LOGIN.size):
                self._violate("the first message was not a login request")
            elif size < HEADER.size + 4:
                self._violate(f"a message claims {size} bytes")
            elif len(self._unread) < size:
                return
            else:
                message, self._unread = self._unread[:size], self._unread[size:]
                self._answers.append(_encode(int.from_bytes(message[3:7]), self._answer(message, now)))

    def on_tick(self, now: float) -> None:
        if now < self._service.down_until:
            self.closing = True
        elif now >= self._service.mute_until:
            for _ in range(self._manners.replies_a_turn):
                if not self._answers:
                    self._logged_in = self._login_sent
                    self.closing |= self._refused
                    break
                answer = self._answers[0] if self._manners.answers_in_turn else self._service.rng.choice(self._answers)
                reply = next(answer, None)
                if reply is None:
                    self._answers.remove(answer)
                else:
                    self.outgoing += reply
                    self._logged_in |= reply[0] == rpc.DESCRIPTION.number and reply[7] == rpc.COMPLETE

    def _violate(self, violation: str) -> None:
        self._service.violations.append(f"book server: {violation}")
        self.closing = True

    def _answer(self, message: bytes, now: float) -> list[Reply]:
        if message[0] == rpc.LOGIN.number:
            return _error(ErrorCode.ALREADY_LOGGED_IN) if self._login_sent else self._log_in(message, now)
        self._service.requests += 1
        if now < max(self._service.failing_until, self._service.broken_until.get(self._address, 0)):
            return _error(ErrorCode.INVALID_REQUEST)
        try:
            if message[0] == rpc.CATALOG_REQUEST.number:
                return self._catalog(message, now)
            if message[0] == rpc.BOOK_REQUEST.number:
                return self._books(message, now)
            raise ValueError("its type is unknown")
        except (ValueError, struct.error) as error:
            self._service.violations.append(f"book server: a request of type {message[0]} was invalid: {error}")
            return _error(ErrorCode.INVALID_REQUEST)

    def _log_in(self, message: bytes, now: float) -> list[Reply]:
        service = self._service
        service.logins += 1
        _, account, password = rpc.LOGIN.fields.struct.unpack_from(message, HEADER.size)
        licence = LICENCES_IN_USE if now < service.unlicensed_until.get(self._address, 0) else rpc.VALID_LICENCE
        if account.rstrip(b"\0") != service.settings.account.reveal().encode():
            licence = UNKNOWN_ACCOUNT
        elif password.rstrip(b"\0") != service.settings.password.reveal().encode():
            licence = WRONG_PASSWORD
        self._login_sent, self._refused = True, licence != rpc.VALID_LICENCE
        replies: list[Reply] = [(rpc.LOGIN_REPLY, b"", {"licence": licence, "major": 1, "letter": "a"})]
        for feed_id, channel in () if self._refused else service.channels.items():
            fields: Fields = {"feed_id": feed_id, **vars(rpc.FeedKind.of(channel.settings))}
            for side, line in zip("ab", channel.lines, strict=False):
                fields[f"{side}_host"] = int.from_bytes(socket.inet_aton(line.address.host))
                fields[f"{side}_port"] = line.address.port
            replies.append((rpc.SHORT_DESCRIPTION if self._manners.old_sizes else rpc.DESCRIPTION, b"", fields))
        return replies

    def _catalog(self, message: bytes, now: float) -> list[Reply]:
        self._service.catalogs += 1
        fields = rpc.CATALOG_REQUEST.unpack(message)
        payload = message[rpc.CATALOG_REQUEST.size :]
        if len(payload) != fields["size"] or len(payload) > rpc.MAX_SYMBOL_BYTES:
            raise ValueError("its payload has the wrong size")
        kind = rpc.FeedKind(fields["quote_source"], fields["instrument"], fields["format"])
        feed_ids = [id for id, channel in self._service.channels.items() if rpc.FeedKind.of(channel.settings) == kind]
        if not feed_ids:
            return _error(ErrorCode.UNKNOWN_FEED_TYPE)
        found = [(*entry, feed_id) for feed_id in feed_ids for entry in self._service.catalog(feed_id, now)]
        if wanted := payload.decode().split():
            by_name = {name: [entry for entry in found if (root_of(entry[0]) or entry[0]) == name] for name in wanted}
            found = [entry for name in wanted for entry in by_name[name] or [(name, 0, 0)]]
        layout = rpc.CATALOG_ENTRIES[44 if self._manners.old_sizes else 48]
        entries = [layout.pack(symbol=symbol, book_id=book_id, feed_id=feed_id) for symbol, book_id, feed_id in found]
        parts = [
            entries[at : at + rpc.MAX_CATALOG_ENTRIES] for at in range(0, len(entries) or 1, rpc.MAX_CATALOG_ENTRIES)
        ]
        return [(rpc.CATALOG_REPLY, b"".join(part), {"count": len(part)}) for part in parts]

    def _books(self, message: bytes, now: float) -> list[Reply]:
        fields = rpc.BOOK_REQUEST.unpack(message)
        book_ids = struct.unpack(f">{fields['count']}Q", message[rpc.BOOK_REQUEST.size :])
        if len(book_ids) > rpc.MAX_BOOKS or fields["source"] or fields["seq"]:
            raise ValueError("it asks for too many books, or for a position, which is not supported")
        if fields["feed_id"] not in self._service.channels:
            return _error(ErrorCode.UNKNOWN_FEED_ID)
        replies: list[Reply] = []
        for book_id, book in self._service.snapshots(fields["feed_id"], book_ids, now).items():
            if now < self._service.refused_until.get(book_id, 0):
                if self._manners.error_ends_request:
                    return _error(ErrorCode.NO_BOOK)
                replies += _error(ErrorCode.NO_BOOK)
                continue
            replies.append((rpc.BOOK_STATUS, bytes(self._manners.old_sizes), book.status | {"book_id": book_id}))
            replies += [(rpc.BOOK_ENTRY, b"", entry | {"book_id": book_id}) for entry in book.entries]
            replies.append((rpc.BOOK_COMPLETE, b"", {"book_id": book_id}))
        return replies or _error(ErrorCode.NO_BOOK)


def _error(code: ErrorCode) -> list[Reply]:
    return [(rpc.ERROR, b"", {"code": code})]


def _encode(request: int, replies: list[Reply]) -> Iterator[bytes]:
    for count, (layout, tail, fields) in enumerate(replies, 1):
        status = rpc.COMPLETE if count == len(replies) else rpc.INCOMPLETE
        yield layout.pack(tail, request=request, status=status, **fields)
