"""What a feed's `symbols` ask of the book server's catalog, and which of them it lacks."""

from collections import deque

from fh.citrius import rpc
from fh.citrius.settings import CitriusFeed
from fh.units import printable


class Wishes:
    """One catalog at a time, in parts of which one at a time is asked for."""

    def __init__(self, settings: CitriusFeed) -> None:
        symbols = settings.symbols
        self._plan: list[tuple[bytes, bool]] = []  # each part, and whether only exact names are taken from its reply
        if settings.instrument == "options" and symbols:
            # The server takes only underlyings, and its answer to one may hold series of other roots.
            exact = [symbol for symbol in symbols if len(symbol) == rpc.SERIES_BYTES]
            underlyings = [symbol for symbol in symbols if len(symbol) != rpc.SERIES_BYTES]
            for names, is_picky in ((underlyings, False), (exact, True)):
                if names:
                    self._plan += [(payload, is_picky) for payload in rpc.catalog_payloads(names)]
        else:
            exact = list(symbols)
            can_be_sent = not any(" " in symbol for symbol in symbols)  # or else it takes the whole catalog
            self._plan += [(payload, False) for payload in rpc.catalog_payloads(exact if can_be_sent else ())]
        self._exact = frozenset(symbol.encode() for symbol in exact)
        self._is_picky = False
        self.parts: deque[tuple[bytes, bool]] = deque()
        self.missing: set[bytes] = set()

    def begin(self) -> None:
        self.parts, self.missing = deque(self._plan), set(self._exact)

    def next_payload(self) -> bytes:
        payload, self._is_picky = self.parts.popleft()
        return payload

    def takes(self, padded: bytes, book_id: int) -> bool:
        """Whether an entry of the reply is of interest."""
        symbol = padded.rstrip(b" \0")
        if self._is_picky and symbol not in self._exact:
            return False
        if book_id:
            self.missing.discard(symbol)
        else:
            self.missing.add(symbol)
        return book_id != 0

    def problems(self) -> str:
        return "\n".join(
            f"{printable(symbol)}: the book server does not know this symbol" for symbol in sorted(self.missing)
        )
