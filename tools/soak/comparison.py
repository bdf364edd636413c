"""Holds the digests of a feed's replayed records against those that a live reader saw."""

from collections.abc import Iterable

import numpy as np

from fh.enums import GapOrigin, Kind, Reason, State
from fh.units import END_OF_TIME
from tools.soak.tally import Tally, clock_time
from tools.soak.transcript import book_digest

# A reader gives these by itself, when it judges that a writer is absent or a recording has a hole.
READERS_REASONS = (
    *(Reason.STARTING, Reason.REMOVED, Reason.REQUESTED, Reason.START_FAILED, Reason.NOT_RECORDED),
    *(Reason.WRITER_STOPPED, Reason.WRITER_DIED, Reason.WRITER_FROZEN, Reason.OVERLOADED),
)


class Comparison:
    """Within `span`, a replay must give what was seen, in order. It may lack what is `excused`, if it says so."""

    def __init__(self, feed: str, symbols: Iterable[str], span: range, excused: list[range], tally: Tally) -> None:
        self._feed, self._span, self._excused, self._tally = feed, span, excused, tally
        self._symbols = {book_digest(symbol): symbol for symbol in symbols}

    def check_events(self, seen: np.ndarray, replayed: np.ndarray) -> None:
        is_hole = (replayed["kind"] == Kind.GAP) & (replayed["code"] == GapOrigin.RECORDER)
        empties = _empties(replayed)
        self._tally.counts["books that a replay emptied in a new segment"] += (empties & ~_among(replayed, seen)).sum()
        self._tally.counts["holes in the recording"] += is_hole.sum()
        vouched = np.concatenate([rows[~_is_readers_state(rows)] for rows in (seen, replayed)])
        seen = seen[_among(seen, vouched)]
        unseen = self._unseen(seen)
        # Left out is what the replay may have made, and what was seen twice to the byte, and so has no one place.
        left_out = np.concatenate([replayed[is_hole | empties | _restates(replayed)], seen[~_is_first(seen)]])
        is_kept = _among(replayed, vouched) & ~_among(replayed, left_out) & ~_within(replayed, unseen)
        self._compare("events", seen[~_among(seen, left_out) & ~_within(seen, unseen)], replayed, is_kept, is_hole)

    def check_images(self, seen: np.ndarray, replayed: np.ndarray) -> None:
        """Those that either reader did not call stale. After a hole, a replay gives each book's latest again."""
        vouched = np.concatenate([rows[rows["code"] != State.STALE] for rows in (seen, replayed)])
        seen = seen[_among(seen, vouched) | (seen["ts"] == 0)]
        unseen = self._unseen(seen)
        seen = seen[_is_first(seen) & ~_within(seen, unseen)]
        is_kept = _among(replayed, vouched) & _is_first(replayed) & ~_within(replayed, unseen)
        for book in np.union1d(seen["book"], replayed["book"]):
            own = replayed["book"] == book
            rows = np.concatenate([np.zeros(1, replayed.dtype), replayed[own]])  # a book is stale until it is listed
            is_not_live = rows["code"] != State.LIVE
            self._compare("images", seen[seen["book"] == book], rows, np.append(False, is_kept[own]), is_not_live)

    def _unseen(self, seen: np.ndarray) -> list[range]:
        """The times outside the span, and those in which the live reader was lapped."""
        is_lap = seen["ts"] == 0
        stamps = np.concatenate([[0], seen["ts"][~is_lap], [END_OF_TIME - 1]])
        laps = [range(stamps[before], stamps[before + 1] + 1) for before in np.cumsum(~is_lap)[is_lap]]
        self._tally.counts["laps of the live reader, in which nothing is compared"] += len(laps)
        return [range(self._span.start), *laps, range(self._span.stop, END_OF_TIME)]

    def _compare(
        self, what: str, seen: np.ndarray, replayed: np.ndarray, is_kept: np.ndarray, warns: np.ndarray
    ) -> None:
        is_known = _among(replayed, seen)
        self._fail(what, "never published", replayed[is_kept & ~is_known])
        matched = np.flatnonzero(is_kept & is_known)
        self._tally.counts[f"replayed {what}"] += len(matched)
        by_hash = np.argsort(seen["hash"])
        places = by_hash[np.searchsorted(seen["hash"][by_hash], replayed["hash"][matched])]
        self._fail(what, "in another state", seen[places][_contradict(seen[places], replayed[matched])])
        self._fail(what, "twice, or out of order", seen[places[1:][np.diff(places) <= 0]])
        places, matched = np.concatenate([[-1], places, [len(seen)]]), np.concatenate([[0], matched, [len(replayed)]])
        for step in np.flatnonzero(np.diff(places) > 1):
            lost = seen[places[step] + 1 : places[step + 1]]
            where = f"{len(lost)} {what} from {self._describe(lost[0])} to {clock_time(lost['ts'][-1])}"
            is_told = warns[matched[step] : matched[step + 1] + 1].any()
            self._tally.check("losses that the replay tells of", is_told, where)
            self._tally.check("losses that a strike explains", _within(lost, self._excused).all(), where)
            self._tally.counts[f"{what} that the recorder lost"] += len(lost)

    def _fail(self, what: str, how: str, rows: np.ndarray) -> None:
        for row in rows:
            self._tally.check(f"replayed {what}", False, f"{how}: {self._describe(row)}")

    def _describe(self, row: np.void) -> str:
        what, symbol = Kind(row["kind"]).name if row["kind"] else "image", self._symbols.get(row["book"], "")
        return f"{self._feed} {symbol} {what} of seq {row['seq']} at {clock_time(row['ts'])}"


def _restates(events: np.ndarray) -> np.ndarray:
    """After a hole, a replay gives each book as the next part found it."""
    openings = events["ts"][(events["kind"] == Kind.STATE) & (events["reason"] == Reason.NOT_RECORDED)]
    return np.isin(events["ts"], openings) & np.isin(events["kind"], (Kind.CLEAR, Kind.ADD, Kind.LEVEL, Kind.STATE))


def _empties(events: np.ndarray) -> np.ndarray:
    """A replay has one segment, so it clears a book just before a new one lists it."""
    following = np.roll(events, -1)
    is_listed_next = (following["kind"] == Kind.INSTRUMENT) & (following["book"] == events["book"])
    return (events["kind"] == Kind.CLEAR) & is_listed_next


def _is_readers_state(events: np.ndarray) -> np.ndarray:
    return (events["kind"] == Kind.STATE) & (events["code"] == State.STALE) & np.isin(events["reason"], READERS_REASONS)


def _contradict(seen: np.ndarray, replayed: np.ndarray) -> np.ndarray:
    """A reader may call any image stale. Of a STATE, the reason shows whether it did."""
    ours, theirs = (
        np.where(rows["kind"] == 0, rows["code"] == State.STALE, _is_readers_state(rows)) for rows in (seen, replayed)
    )
    return (seen["code"] != replayed["code"]) & ~(ours | theirs)


def _among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isin(rows["hash"], others["hash"])


def _within(rows: np.ndarray, spans: list[range]) -> np.ndarray:
    starts, stops = (np.array(sorted(getattr(span, edge) for span in spans), "i8") for edge in ("start", "stop"))
    return np.searchsorted(starts, rows["ts"], "right") > np.searchsorted(stops, rows["ts"], "right")


def _is_first(rows: np.ndarray) -> np.ndarray:
    is_first = np.zeros(len(rows), bool)
    is_first[np.unique(rows["hash"], return_index=True)[1]] = True
    return is_first
