"""Turns the config's symbols into contracts, following front months and the contracts of underlyings."""

import logging
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from fh.enums import Kind, Statistic
from fh.retry.backoff import Backoff
from fh.rithmic.plant import Refusal
from fh.rithmic.schema import Message, pb
from fh.rithmic.settings import FRONT, UNDERLYING, Symbol

if TYPE_CHECKING:
    from fh.rithmic.ticker import Ticker

log = logging.getLogger(__name__)

# An underlying's subscription only reveals its contracts. Each then gets its own, so that it can heal alone.
_UPDATES = pb.RequestMarketDataUpdate
REVEALING_BITS = _UPDATES.MARKET_MODE | _UPDATES.SETTLEMENT | _UPDATES.CLOSE | _UPDATES.OPEN_INTEREST


@dataclass
class _Search:
    """A `front:` or `underlying:` entry."""

    text: str
    symbol: Symbol
    front_month: str | None = None
    ask_at: float = 0.0
    tag: str = ""
    backoff: Backoff = field(default_factory=lambda: Backoff(0.5, 60))


def contract_name(symbol: str, exchange: str) -> str | None:
    """None for vendor text that cannot name an instrument."""
    with suppress(ValueError):
        if isinstance(symbol, str) and not Symbol.parse(name := f"{symbol}@{exchange}").scope:
            return name
    return None


class Selection:
    def __init__(self, ticker: "Ticker") -> None:
        self._ticker = ticker
        self._named: list[str] = []
        self._searches: dict[str, _Search] = {}
        self._revealed: dict[str, str] = {}  # each contract's exchange

    @property
    def contracts(self) -> list[str]:
        fronts = [search.front_month for search in self._searches.values() if search.front_month]
        return [*self._named, *fronts, *self._revealed]

    def choose(self, symbols: Iterable[str]) -> None:
        parsed = {text: Symbol.parse(text) for text in symbols}
        self._named = [text for text, symbol in parsed.items() if not symbol.scope]
        for text in self._searches.keys() - parsed.keys():
            self._drop(self._searches.pop(text))
        for text, symbol in parsed.items():
            if symbol.scope and text not in self._searches:
                self._searches[text] = _Search(text, symbol)

    def start_afresh(self) -> None:
        """Subscriptions die with the connection."""
        self._revealed.clear()
        for search in self._searches.values():
            search.ask_at = 0.0

    def on_chores(self, now: float) -> None:
        for search in self._searches.values():
            if now >= search.ask_at and not self._must_wait(search.symbol):
                search.ask_at = math.inf
                self._ticker.forget(search.tag)
                on_done = partial(self._on_answer, search)
                if search.symbol.scope == UNDERLYING:
                    search.tag = self._ticker.request(_by_underlying(search, pb.SUBSCRIBE), on_done)
                else:
                    request = pb.RequestFrontMonthContract(**search.symbol.fields, need_updates=True)
                    search.tag = self._ticker.request(request, on_done, partial(self._on_front_month, search))

    def reveal(self, symbol: str, exchange: str) -> bool:
        """Take on a contract that we never asked for, if an underlying may have brought it."""
        name = contract_name(symbol, exchange)
        if name is None or name in self._revealed or len(self._revealed) > self._ticker.max_instruments:
            return False
        if not self._searching(UNDERLYING, exchange) or {name, exchange} & self._ticker.cancelling.keys():
            return False
        self._revealed[name] = exchange
        return True

    def on_roll(self, update: Message) -> None:
        searches = self._searching(FRONT, update.exchange)
        own = [search for search in searches if search.symbol.symbol == update.symbol]
        if own and (update.is_front_month_symbol or not update.HasField("is_front_month_symbol")):
            self._on_front_month(own[0], update)
            return
        for search in own or searches:  # something rolled, and the update does not say to what
            self._retry(search)

    def _must_wait(self, symbol: Symbol) -> bool:
        """An underlying's contracts are mentioned once, and `reveal` ignores those that are still being dropped."""
        dropping = self._ticker.cancelling.keys() - self._ticker.books.keys()
        return symbol.scope == UNDERLYING and any(each.rpartition("@")[2] == symbol.exchange for each in dropping)

    def _searching(self, scope: str, exchange: str) -> list[_Search]:
        return [s for s in self._searches.values() if (s.symbol.scope, s.symbol.exchange) == (scope, exchange)]

    def _on_answer(self, search: _Search, refusal: Refusal | None) -> None:
        if refusal is not None:
            self._retry(search, str(refusal))
        elif search.symbol.scope == UNDERLYING:
            self._ticker.report(search.text, None)

    def _on_front_month(self, search: _Search, message: Message) -> None:
        name = contract_name(message.trading_symbol, message.trading_exchange or search.symbol.exchange)
        if name is None:
            self._retry(search, "the server names no front month just now")
            return
        self._ticker.report(search.text, None)
        if name != search.front_month:
            log.info("%s is %s", search.text, name)
            self._mark(search.front_month, False)
            search.front_month = name
            search.backoff.reset()
            self._ticker.follow_selection()
        self._mark(name, True)

    def _mark(self, name: str | None, is_front: bool) -> None:
        if name in self._ticker.books:
            self._ticker.writer.about(self._ticker.books[name])
            self._ticker.writer.write(Kind.STATISTIC, size=is_front, code=Statistic.FRONT_MONTH)

    def _retry(self, search: _Search, problem: str | None = None) -> None:
        search.ask_at = min(search.ask_at, self._ticker.now + search.backoff.delay())
        if problem:
            self._ticker.report(search.text, f"{search.text}: {problem}")

    def _drop(self, search: _Search) -> None:
        self._ticker.forget(search.tag)
        self._ticker.report(search.text, None)
        if search.symbol.scope != UNDERLYING:
            return
        # Pushes do not say which underlying brought them, so the exchange's others must reveal theirs again.
        exchange = search.symbol.exchange
        self._revealed = {name: where for name, where in self._revealed.items() if where != exchange}
        for each in (search, *self._searching(UNDERLYING, exchange)):
            if self._ticker.established and each.ask_at == math.inf:
                self._ticker.cancel(exchange, _by_underlying(each, pb.UNSUBSCRIBE))
            each.ask_at = 0.0


def _by_underlying(search: _Search, request: int) -> Message:
    return pb.RequestMarketDataUpdateByUnderlying(**search.symbol.fields, request=request, update_bits=REVEALING_BITS)
