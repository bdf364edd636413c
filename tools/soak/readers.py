"""The strategies of one host, which hold what they read against the venues."""

from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

import fh
from fh.reader.feed import Feed
from fh.reader.market import Market
from fh.reader.views import levels
from fh.sim.check import differences
from fh.sim.rithmic.broker.check import holdings, rows_of
from fh.sim.venue import Venue
from tools.soak.deployment import ACCOUNT, ACCOUNT_FEED
from tools.soak.history import History, Past, State, image_state
from tools.soak.tally import Tally, clock_time

MAX_AGE = 15  # seconds; a writer that was held up publishes its backlog, and one strike may follow another


class Readers:
    def __init__(self, host: str, market: Market, venues: dict[str, Venue], history: History, tally: Tally) -> None:
        self._host, self._market, self._venues, self._history, self._tally = host, market, venues, history, tally
        self._cursors = {name: feed.updates() for name, feed in market.items()}
        self._slow = [feed.events() for feed in market.values()]
        self._brokers_account = venues[ACCOUNT_FEED].gateway(ACCOUNT_FEED).broker.accounts[ACCOUNT]
        self._account = market.accounts(ACCOUNT_FEED)[ACCOUNT]
        self._account_updates = self._account.updates(snapshot=True)
        self._fills_made = 0
        self._fills_owed: Counter[tuple[str, int, int]] = Counter()

    def read(self) -> None:
        for name, cursor in self._cursors.items():
            try:
                self._check_images(self._host, self._market[name], cursor.poll())
            except fh.Overrun:
                self._tally.counts[f"{self._host} readers lapped"] += 1
        self._note_brokers_fills()
        for entry in iter(partial(self._account_updates.get, 0), None):
            if isinstance(entry, fh.Fill):
                fill = Counter([(entry.fill_id, entry.price, entry.size)])
                self._tally.check(
                    f"{self._host} fills", fill <= self._fills_owed, f"twice, or not the broker's: {entry}"
                )
                self._fills_owed -= fill

    def read_queues(self) -> None:
        for name in self._cursors:
            self._check_queues(self._host, self._market[name])

    def read_slowly(self) -> None:
        for cursor in self._slow:
            try:
                cursor.poll()
            except fh.Overrun:
                self._tally.counts["slow readers lapped"] += 1

    def attach_late(self) -> None:
        with suppress(fh.NotRunning), fh.attach(self._market.name) as market:  # its supervisor may have been struck
            self._tally.counts["late readers"] += 1
            for feed in market.values():
                self._check_images(f"late {self._host}", feed, feed.books())
                self._check_queues(f"late {self._host}", feed)

    def problems(self) -> list[str]:
        """What is not yet live and right, while the venues stand still."""
        found = [
            f"{name}: {line}"
            for name, venue in self._venues.items()
            for line in differences(self._market[name], venue.expected(name))
        ]
        try:
            if holdings(rows_of(self._account)) != self._brokers_account.expected():
                found.append("the account is not the broker's")
        except fh.NotLive as error:
            found.append(str(error))
        found += [f"fill {fill_id} has not come" for fill_id, _, _ in self._fills_owed]
        return [f"{self._host}: {line}" for line in found]

    def _note_brokers_fills(self) -> None:
        fills = self._brokers_account.fills
        for fill in islice(reversed(fills), len(fills) - self._fills_made):
            self._fills_owed[fill.fill_id, round(fill.fill_price * 1e9), fill.fill_size] += 1
        self._fills_made = len(fills)

    def _check_images(self, reader: str, feed: Feed, images: np.ndarray) -> None:
        for image in images[images["state"] == fh.State.LIVE] if len(images) else ():
            symbol, state = feed.symbol(image["instrument"]), image_state(levels(image, "bid"), levels(image, "ask"))
            where = f"{feed.name} {symbol} at seq {image['seq']}, published {clock_time(image['ts_publish'])}"
            self._check(f"{reader} images", where, self._history.images[feed.name, symbol], state)

    def _check_queues(self, reader: str, feed: Feed) -> None:
        for (name, symbol), past in self._history.queues.items():
            if name == feed.name and symbol in feed:
                with suppress(fh.NotLive, KeyError):  # the feed may have moved to a new segment just now
                    state = tuple(feed.book(symbol).orders()[["side", "price", "size"]].tolist())
                    self._check(f"{reader} queues", f"{name} {symbol}", past, state)

    def _check(self, kind: str, where: str, past: Past, state: State) -> None:
        age = past.age(state)
        self._tally.check(kind, age <= MAX_AGE, f"{where}, {age:.1f} s old", partial(past.evidence, state))
        if age <= MAX_AGE:
            self._tally.peak("seconds by which a live book was behind its venue", age)
