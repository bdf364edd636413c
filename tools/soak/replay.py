"""Plays the recording, and holds it against the transcript from the first checkpoint to the last."""

from bisect import bisect
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import fh
from fh.accounts.entries import Row
from fh.enums import GapOrigin, Kind, Reason, State
from fh.reader.market import Market
from fh.reader.stream import Stream
from fh.sim.rithmic.broker.check import rows_of
from tools.soak.deployment import ACCOUNT, ACCOUNT_FEED
from tools.soak.tally import Tally, clock_time
from tools.soak.transcript import DIGEST, RINGS, Checkpoint, Transcript, book_digest, contents, digest_of, digests

UNWRITTEN_NS = 2 * 10**9  # what a recorder may hold when it is struck


class ReplayCheck:
    """Of one feed. From each of the `excuses` to the next checkpoint, the recorder may have lost records."""

    def __init__(self, name: str, transcript: Transcript, excuses: list[int], tally: Tally) -> None:
        self._name, self._transcript, self._tally = name, transcript, tally
        times = [checkpoint.ts for checkpoint in transcript.checkpoints]
        self._span = range(times[0], times[-1])
        self._excused = [range(ts - UNWRITTEN_NS, times[bisect(times, ts)]) for ts in excuses if ts < times[-1]]
        self._symbols = {book_digest(symbol): symbol for each in transcript.checkpoints for symbol in each.books[name]}
        self._account_updates: Stream | None = None
        self._fills: Counter[int] = Counter()
        self._rows_seen = set(transcript.account_rows if name == ACCOUNT_FEED else ())

    def run(self, tape: Path) -> None:
        replayed = {ring: [np.empty(0, DIGEST)] for ring in RINGS}
        with fh.replay(tape, feed=self._name) as market:
            feed = market[self._name]
            cursors, pacer = {ring: getattr(feed, ring)() for ring in RINGS}, feed.updates()
            for checkpoint in self._transcript.checkpoints:
                with suppress(fh.ReplayEnded):
                    while market.now < checkpoint.ts:
                        pacer.wait((checkpoint.ts - market.now) / 1e9)
                for ring, cursor in cursors.items():
                    while cursor.backlog:
                        replayed[ring].append(digests(feed, cursor.poll()))
                self._check_books(market, checkpoint)
                if self._name == ACCOUNT_FEED:
                    self._check_account(market, checkpoint)
        self._check_events(self._transcript.seen(self._name, "events"), np.concatenate(replayed["events"]))
        self._check_images(self._transcript.seen(self._name, "updates"), np.concatenate(replayed["updates"]))
        if self._name == ACCOUNT_FEED:
            for fill in self._fills | self._transcript.fills:
                counts = self._transcript.fills[fill], self._fills[fill]
                self._tally.check(
                    "replayed fills", counts == (1, 1), "one came {} times, and replays {}".format(*counts)
                )

    def _check_books(self, market: Market, checkpoint: Checkpoint) -> None:
        for symbol, seen in checkpoint.books[self._name].items():
            try:
                replayed = contents(market[self._name], symbol)
            except (fh.NotLive, KeyError) as error:
                replayed = [str(error)]
            where = f"{self._name} {symbol} at {clock_time(checkpoint.ts)}"
            self._tally.check("replayed books", replayed == seen, where, partial(dict, seen=seen, replayed=replayed))

    def _check_account(self, market: Market, checkpoint: Checkpoint) -> None:
        account = market.accounts(ACCOUNT_FEED)[ACCOUNT]
        is_right = account.live and Counter(map(digest_of, rows_of(account))) == checkpoint.account
        self._tally.check("replayed accounts", is_right, f"{account.state.name} at {clock_time(checkpoint.ts)}")
        self._account_updates = self._account_updates or account.updates(snapshot=True)
        with suppress(fh.ReplayEnded):
            for entry in iter(partial(self._account_updates.get, 0), None):
                if isinstance(entry, fh.Fill):
                    self._fills[digest_of(entry)] += 1
                elif isinstance(entry, Row) and not entry.removed:  # a stream that catches up makes its own removals
                    is_seen = digest_of(entry) in self._rows_seen
                    if is_seen or not any(entry.ts_publish in blank for blank in self._transcript.account_blanks):
                        self._tally.check("replayed account rows", is_seen, f"never published: {entry}")

    def _check_events(self, seen: np.ndarray, replayed: np.ndarray) -> None:
        """A STATE is left out, since each reader judges for itself when a writer is absent."""
        is_hole = (replayed["kind"] == Kind.GAP) & (replayed["code"] == GapOrigin.RECORDER)
        is_state = replayed["kind"] == Kind.STATE
        is_new = ~np.isin(replayed["hash"], seen["hash"])
        # After a hole, a replay gives each book as the next part found it. It empties one that a new segment lists.
        restates = np.isin(replayed["ts"], replayed["ts"][is_state & (replayed["reason"] == Reason.NOT_RECORDED)])
        restates &= np.isin(replayed["kind"], (Kind.CLEAR, Kind.ADD, Kind.LEVEL))
        following = np.roll(replayed, -1)
        empties = (replayed["kind"] == Kind.CLEAR) & (following["kind"] == Kind.INSTRUMENT)
        empties &= following["book"] == replayed["book"]
        self._tally.counts["books emptied by a replay in a new segment"] += int((is_new & empties).sum())
        self._tally.counts["holes in the recording"] += int(is_hole.sum())
        seen = seen[seen["kind"] != Kind.STATE]
        # Records that are alike to the byte cannot be told apart, so where a hole parts them they have no order.
        hashes, counts = np.unique(seen["hash"][seen["ts"] != 0], return_counts=True)
        twins, unseen = hashes[counts > 1], self._unseen(seen)
        is_kept = ~(is_hole | is_state | (is_new & (restates | empties)) | np.isin(replayed["hash"], twins))
        is_kept &= ~_within(replayed, unseen)
        self._compare(
            "events", seen[~np.isin(seen["hash"], twins) & ~_within(seen, unseen)], replayed, is_kept, is_hole
        )

    def _check_images(self, seen: np.ndarray, replayed: np.ndarray) -> None:
        """Those that either reader called live. After a hole, a replay gives each book's latest again."""
        live = np.concatenate([rows["hash"][rows["code"] == State.LIVE] for rows in (seen, replayed)])
        seen = seen[np.isin(seen["hash"], live) | (seen["ts"] == 0)]
        unseen = self._unseen(seen)
        seen = seen[_is_first(seen) & ~_within(seen, unseen)]
        is_kept = np.isin(replayed["hash"], live) & _is_first(replayed) & ~_within(replayed, unseen)
        for book in np.union1d(seen["book"], replayed["book"]):
            own = replayed["book"] == book
            is_stale = replayed["code"][own] != State.LIVE
            self._compare("images", seen[seen["book"] == book], replayed[own], is_kept[own], is_stale)

    def _unseen(self, seen: np.ndarray) -> list[range]:
        """The times outside the checkpoints, and those in which the live reader was lapped."""
        stamps = np.concatenate([[0], seen["ts"][seen["ts"] != 0], [2**62]])
        before = np.cumsum(seen["ts"] != 0)[seen["ts"] == 0]
        laps = [range(stamps[place], stamps[place + 1] + 1) for place in before]
        return [range(self._span.start), *laps, range(self._span.stop, 2**62)]

    def _compare(
        self, what: str, seen: np.ndarray, replayed: np.ndarray, is_kept: np.ndarray, warns: np.ndarray
    ) -> None:
        """What `is_kept` must be what was seen, in order. Where it lacks some, a record between must have warned."""
        check = self._tally.check
        is_known = np.isin(replayed["hash"], seen["hash"])
        for row in replayed[is_kept & ~is_known]:
            check(f"replayed {what}", False, f"never published: {self._describe(row)}")
        matched = np.flatnonzero(is_kept & is_known)
        self._tally.counts[f"replayed {what}"] += len(matched)
        by_hash = np.argsort(seen["hash"])
        places = [-1, *by_hash[np.searchsorted(seen["hash"][by_hash], replayed["hash"][matched])], len(seen)]
        bounds = [0, *matched, len(replayed)]
        for step in np.flatnonzero(np.diff(places) != 1):
            if places[step + 1] <= places[step]:
                check(f"replayed {what}", False, f"twice, or out of order: {self._describe(seen[places[step + 1]])}")
                continue
            lost = seen[places[step] + 1 : places[step + 1]]
            where = f"{len(lost)} {what} from {self._describe(lost[0])} to {clock_time(lost['ts'][-1])}"
            check("losses that the replay tells of", warns[bounds[step] : bounds[step + 1] + 1].any(), where)
            check("losses that a strike explains", _within(lost, self._excused).all(), where)
            self._tally.counts[f"{what} lost to strikes on the recorder"] += len(lost)

    def _describe(self, row: np.void) -> str:
        what = Kind(row["kind"]).name if row["kind"] else "image"
        return (
            f"{self._name} {self._symbols.get(row['book'], '')} {what} of seq {row['seq']} at {clock_time(row['ts'])}"
        )


def _within(rows: np.ndarray, spans: list[range]) -> np.ndarray:
    starts, stops = (np.sort([getattr(span, edge) for span in spans]) for edge in ("start", "stop"))
    return np.searchsorted(starts, rows["ts"], "right") > np.searchsorted(stops, rows["ts"], "right")


def _is_first(rows: np.ndarray) -> np.ndarray:
    is_first = np.zeros(len(rows), bool)
    is_first[np.unique(rows["hash"], return_index=True)[1]] = True
    return is_first
