"""Turns the config's symbols into contracts, following front months and the contracts of underlyings."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from fh.enums import Kind, Statistic
from fh.rithmic.connection.requests import Refusal
from fh.rithmic.connection.schema import Message, pb
from fh.rithmic.settings import FRONT, UNDERLYING, Symbol
from fh.rithmic.ticker.subscriber import Subscriber
from fh.session.retry.backoff import CALM_SECONDS, REFUSAL_RETRIES, RetryQueue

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
    is_asked: bool = False
    tag: str = ""


def contract_name(symbol: str, exchange: str) -> str | None:
    """None for vendor text that cannot name an instrument."""
    with suppress(ValueError):
        if isinstance(symbol, str) and not Symbol.parse(name := f"{symbol}@{exchange}").scope:
            return name
    return None


class Selection:
    def __init__(self, ticker: Subscriber) -> None:
        self._ticker = ticker
        self._named: dict[str, None] = {}
        self._searches: dict[str, _Search] = {}
        self._revealed: dict[str, str] = {}  # each contract's exchange
        self._expired: set[str] = set()
        self._due: dict[str, None] = {}  # searches to ask for
        self._retries: RetryQueue[str] = RetryQueue(REFUSAL_RETRIES, CALM_SECONDS)

    @property
    def contracts(self) -> list[str]:
        return [*self._named, *self._front_months, *self._revealed]

    def choose(self, symbols: Iterable[str]) -> None:
        parsed = {text: Symbol.parse(text) for text in symbols}
        self._named = {text: None for text, symbol in parsed.items() if not symbol.scope}
        for text in [text for text in self._searches if text not in parsed]:
            self._drop(self._searches.pop(text))
        for text, symbol in parsed.items():
            if symbol.scope and text not in self._searches:
                self._searches[text] = _Search(text, symbol)
                self._due[text] = None

    def start_afresh(self) -> None:
        """Subscriptions die with the connection. Contracts that have expired since are not revealed again."""
        self._drop_revealed(list(self._revealed))
        self._due = dict.fromkeys(self._searches)
        for search in self._searches.values():
            search.is_asked = False
            self._retries.cancel(search.text, self._ticker.now)

    def on_chores(self, now: float) -> None:
        due, self._due = [*self._due, *self._retries.take_due(now)], {}
        for search in filter(None, map(self._searches.get, dict.fromkeys(due))):
            if self._must_wait(search.symbol):
                self._due[search.text] = None
            else:
                self._ask(search)

    def reveal(self, symbol: str, exchange: str) -> bool:
        """Take on a contract that we never asked for, if an underlying may have brought it."""
        ticker = self._ticker
        name = contract_name(symbol, exchange)
        if name is None or name in self._revealed or name in self._expired or not self._searching(UNDERLYING, exchange):
            return False
        if len(self._revealed) > ticker.max_instruments or name in ticker.cancelling or exchange in ticker.cancelling:
            return False
        self._revealed[name] = exchange
        ticker.add_symbol(name)
        return True

    def drop_expired(self, today: int) -> None:
        """Of the underlyings' contracts. `today` is YYYYMMDD."""
        expired = [name for name in self._revealed if self._ticker.expirations.get(name, today) < today]
        self._expired.update(expired)
        self._drop_revealed(expired)

    def on_roll(self, update: Message) -> None:
        searches = self._searching(FRONT, update.exchange)
        own = [search for search in searches if search.symbol.symbol == update.symbol]
        if own and (update.is_front_month_symbol or not update.HasField("is_front_month_symbol")):
            self._on_front_month(own[0], update)
            return
        for search in own or searches:  # something rolled, and the update does not say to what
            self._retry(search)

    @property
    def _front_months(self) -> list[str]:
        return [search.front_month for search in self._searches.values() if search.front_month]

    def _drop_revealed(self, names: list[str]) -> None:
        front_months = set(self._front_months)
        for name in names:
            del self._revealed[name]
            if name not in self._named and name not in front_months:
                self._ticker.drop_symbol(name)

    def _ask(self, search: _Search) -> None:
        search.is_asked = True
        self._ticker.requests.forget(search.tag)
        on_done = partial(self._on_answer, search)
        if search.symbol.scope == UNDERLYING:
            search.tag = self._ticker.request(_by_underlying(search, pb.SUBSCRIBE), on_done)
        else:
            request = pb.RequestFrontMonthContract(**search.symbol.fields, need_updates=True)
            search.tag = self._ticker.request(request, on_done, partial(self._on_front_month, search), urgent=True)

    def _must_wait(self, symbol: Symbol) -> bool:
        """An underlying's contracts are mentioned once, and `reveal` ignores those that are still being dropped."""
        dropping = (each for each in self._ticker.cancelling if each not in self._ticker.books)
        return symbol.scope == UNDERLYING and any(each.rpartition("@")[2] == symbol.exchange for each in dropping)

    def _searching(self, scope: str, exchange: str) -> list[_Search]:
        return [s for s in self._searches.values() if (s.symbol.scope, s.symbol.exchange) == (scope, exchange)]

    def _on_answer(self, search: _Search, refusal: Refusal | None) -> None:
        if refusal is not None:
            if search.symbol.scope == UNDERLYING and not refusal.code:  # it may have been granted all the same
                self._ticker.cancel(search.symbol.exchange, _by_underlying(search, pb.UNSUBSCRIBE))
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
            old, search.front_month = search.front_month, name
            self._mark(old, False)
            if old and not (old in self._named or old in self._revealed or old in self._front_months):
                self._ticker.drop_symbol(old)
            self._ticker.add_symbol(name)
        self._mark(name, True)

    def _mark(self, name: str | None, is_front: bool) -> None:
        if name in self._ticker.books:
            self._ticker.publisher.about(self._ticker.books[name])
            self._ticker.publisher.write(Kind.STATISTIC, size=is_front, code=Statistic.FRONT_MONTH)

    def _retry(self, search: _Search, problem: str | None = None) -> None:
        search.is_asked = False
        self._retries.add(search.text, self._ticker.now)
        if problem:
            self._ticker.report(search.text, f"{search.text}: {problem}")
            self._ticker.note_refusal(problem)

    def _drop(self, search: _Search) -> None:
        self._ticker.requests.forget(search.tag)
        self._retries.cancel(search.text, self._ticker.now)
        self._ticker.report(search.text, None)
        if search.symbol.scope != UNDERLYING:
            return
        # Pushes do not say which underlying brought them, so the exchange's others must reveal theirs again.
        exchange = search.symbol.exchange
        self._revealed = {name: where for name, where in self._revealed.items() if where != exchange}
        for each in (search, *self._searching(UNDERLYING, exchange)):
            if self._ticker.established and each.is_asked:
                self._ticker.requests.forget(each.tag)
                self._ticker.cancel(exchange, _by_underlying(each, pb.UNSUBSCRIBE))
            each.is_asked = False
            self._retries.cancel(each.text, self._ticker.now)
            self._due[each.text] = None


def _by_underlying(search: _Search, request: int) -> Message:
    return pb.RequestMarketDataUpdateByUnderlying(**search.symbol.fields, request=request, update_bits=REVEALING_BITS)
