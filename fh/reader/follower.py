"""All of a feed's accounts, for a reader that passes them on: the recorder, or the relay."""

import heapq
import logging
import time
from collections.abc import Collection, Iterator
from contextlib import suppress

from fh.accounts.entries import Entry
from fh.errors import Error, NoAccounts
from fh.reader.accounts.tap import AccountTap
from fh.reader.market import Market

log = logging.getLogger(__name__)

LOOK_SECONDS = 0.25


def check_accounts(market: Market, feeds: list[str]) -> None:
    """Raises unless some of these feeds have accounts, and this user may read all that they have."""
    found = []
    for feed in feeds:
        with suppress(NoAccounts):
            found.append(market._ledgers_of(feed))
    if not found:
        raise Error(f"there are no accounts, as `accounts` is not set for {' or '.join(feeds)}")


class Follower:
    """A reload may give the feed accounts, or others, so it keeps looking."""

    def __init__(self, market: Market, feed: str, only: Collection[str] | None = None) -> None:
        self._market, self._feed, self._only = market, feed, only
        self._taps: dict[str, AccountTap] = {}
        self._looked_at = -LOOK_SECONDS
        self._complaint = ""

    def restate(self) -> list[Entry]:
        """Start afresh: each account's fills so far, its rows if it is live, and its state."""
        self._taps, self._looked_at = {}, -LOOK_SECONDS
        return self.poll()

    def poll(self) -> list[Entry]:
        """What has happened since, in order. Raises Overrun if fills have been lost."""
        if (now := time.monotonic()) - self._looked_at >= LOOK_SECONDS:
            self._looked_at = now
            self._look()
        # Merged and not sorted, so that each account keeps its own order though the clock steps back.
        return list(heapq.merge(*map(_drain, self._taps.values()), key=lambda entry: entry.ts_publish))

    def _look(self) -> None:
        try:
            ledgers = self._market._ledgers_of(self._feed)
        except NoAccounts:
            return
        except Error as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                log.error("%s", error)
            return
        for account in ledgers.accounts():
            if account not in self._taps and (self._only is None or account in self._only):
                self._taps[account] = AccountTap(ledgers, account, True, time.time_ns)


def _drain(tap: AccountTap) -> Iterator[Entry]:
    while tap.is_ready():
        yield tap.ready.popleft()
