"""Asks a book server what it has, for `fh catalog`."""

from collections.abc import Iterable, Iterator

from fh.citrius.book_server.client import LOGIN_REQUEST, BookServerClient
from fh.citrius.book_server.receiver_link import choose_channels
from fh.citrius.settings import BookServer, CitriusFeed
from fh.citrius.wire import rpc
from fh.errors import Error
from fh.session.loop import Loop
from fh.session.protocol import SessionError
from fh.session.retry.logins import Retry
from fh.units import printable


class _Enquiry(BookServerClient):
    def __init__(self, server: BookServer) -> None:
        super().__init__(server)
        self.replies: list[bytes] = []

    def on_replies(self, replies: bytes) -> None:
        while replies:
            size = rpc.REPLY_HEADER.unpack_from(replies)[1]
            self.replies.append(replies[:size])
            replies = replies[size:]

    def log_in(self, loop: Loop, attempts: int) -> None:
        while not self.established:
            try:
                loop.turn()
            except SessionError as error:
                attempts -= 1
                if attempts == 0 or error.retry is Retry.CREDENTIALS:
                    raise


def list_channels(server: BookServer) -> list[rpc.Description]:
    enquiry = _Enquiry(server)
    with Loop([enquiry], persistent=False) as loop:
        enquiry.log_in(loop, len(server.addresses))
        return enquiry.descriptions


def list_symbols(settings: CitriusFeed, symbols: Iterable[str]) -> Iterator[tuple[str, int, int]]:
    """Each symbol with its book id, which is 0 if it is not known, and its channel's feed id."""
    assert settings.book_server is not None
    enquiry = _Enquiry(settings.book_server)
    with Loop([enquiry], persistent=False) as loop:
        enquiry.log_in(loop, len(settings.book_server.addresses))
        choose_channels(settings, enquiry.descriptions)
        for request, payload in enumerate(rpc.catalog_payloads(symbols), LOGIN_REQUEST + 1):
            enquiry.request(rpc.catalog_request(request, rpc.FeedKind.of(settings), payload))
            status = rpc.INCOMPLETE
            while status != rpc.COMPLETE:
                while not enquiry.replies:
                    loop.turn()
                reply = enquiry.replies.pop(0)
                kind, _, _, status = rpc.REPLY_HEADER.unpack_from(reply)
                try:
                    if kind != rpc.CATALOG_REPLY.number:
                        raise ValueError("the book server refused the catalog request")
                    entries = rpc.catalog_entries(reply)
                except ValueError as error:
                    raise Error(str(error)) from None
                yield from ((printable(name.rstrip(b" \0")), book_id, feed_id) for name, book_id, feed_id in entries)
