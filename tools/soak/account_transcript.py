"""What a live reader at the origin saw of the account, and whether the recording replays to it."""

import time
from array import array
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

from msgspec.structs import replace

import fh
from fh.accounts.entries import Entry, Row
from fh.reader.accounts.account import Account
from fh.sim.rithmic.broker.check import rows_of
from tools.soak.tally import Tally, clock_time


class AccountTranscript:
    def __init__(self, feed: str, account: Account) -> None:
        self._feed, self._account = feed, account
        self._updates = account.updates(snapshot=True)
        self._checkpoints: dict[int, set[Entry]] = {}  # its rows, by time
        self._fills: Counter[Entry] = Counter()
        self._row_hashes = array("q")
        self._blanks: list[range] = []  # in which it was not live, so that its changes came together afterwards
        self._is_live, self._live_until = False, 0

    def read(self) -> None:
        for entry in iter(partial(self._updates.get, 0), None):
            if isinstance(entry, fh.Fill):
                self._fills[_timeless(entry)] += 1
            elif isinstance(entry, Row):
                self._row_hashes.append(hash(_timeless(entry)))
            else:
                if entry.live and not self._is_live:
                    self._blanks.append(range(self._live_until, entry.ts_publish + 1))
                self._is_live = entry.live
            if self._is_live:
                self._live_until = entry.ts_publish

    def checkpoint(self) -> None:
        """For when the broker stands still. Raises NotLive."""
        ts = time.time_ns()
        self._checkpoints[ts] = _rows(self._account)
        self.read()

    def check_replay(self, tape: Path, tally: Tally) -> None:
        """Every fill, even across holes, and all rows at each checkpoint. Between those, two rows may come as one."""
        fills, seen = Counter[Entry](), set(self._row_hashes)
        with fh.replay(tape, feed=self._feed, start=min(self._checkpoints)) as market:
            account = market.accounts(self._feed)[self._account.name]
            updates = account.updates(snapshot=True)
            for ts, rows in self._checkpoints.items():
                with suppress(fh.ReplayEnded):
                    while entry := updates.get(max(ts - market.now, 0) / 1e9):
                        if isinstance(entry, fh.Fill):
                            fills[_timeless(entry)] += 1
                        elif isinstance(entry, Row) and not entry.removed:  # catching up, a stream makes its own
                            is_seen = hash(_timeless(entry)) in seen
                            if is_seen or not any(entry.ts_publish in blank for blank in self._blanks):
                                tally.check("replayed account rows", is_seen, f"never published: {entry}")
                differing = _rows(account) ^ rows if account.live else account.reason.name
                tally.check("replayed accounts", not differing, f"at {clock_time(ts)}: {differing}")
        for fill in fills | self._fills:
            where = f"seen {self._fills[fill]} times, and replayed {fills[fill]}: {fill}"
            tally.check("replayed fills", fills[fill] == self._fills[fill] == 1, where)


def _rows(account: Account) -> set[Entry]:
    return set(map(_timeless, rows_of(account)))


def _timeless(entry: Entry) -> Entry:
    """A stream that catches up does not keep the times."""
    return replace(entry, ts_publish=0, ts_event=0)
