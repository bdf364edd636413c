"""The instruments that an FLBS has listed on one connection."""

from fh.bo import wire
from fh.units import printable


class Catalog:
    def __init__(self) -> None:
        self.listings: dict[str, wire.Instrument] = {}
        self.requests = self.replies = 0  # for the whole list
        self._symbols: dict[int, str] = {}  # by symbol enum

    def put(self, listing: wire.Instrument) -> dict[str, wire.Instrument | None]:
        """Returns each symbol whose listing this changes, with the listing that it had."""
        symbol = printable(listing.symbol)
        known = self.listings.get(symbol)
        if known is not None and _terms(known) == _terms(listing):
            return {}
        changed = {symbol: known}
        if known is not None:
            del self._symbols[known.symbol_enum]
        if (displaced := self._symbols.get(listing.symbol_enum)) is not None:
            changed[displaced] = self.listings.pop(displaced)
        self.listings[symbol], self._symbols[listing.symbol_enum] = listing, symbol
        return changed

    def note_reply(self) -> None:
        self.replies = min(self.replies + 1, self.requests)


def _terms(listing: wire.Instrument) -> str:
    """As text, in which a NaN equals itself."""
    return repr((listing.symbol_enum, listing.tick, listing.min_size, listing.max_size))
