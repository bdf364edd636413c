"""A read-only mapping of a feed's accounts, and consistent copies of its tables."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fh.accounts.entries import DTYPES, AccountState, Entry, Fill, from_records
from fh.accounts.layout import TABLES, accounts_layout
from fh.enums import Reason, State
from fh.errors import Error
from fh.reader import reasons
from fh.reader.attachment import RETRY_NS
from fh.reader.side_tap import has_heartbeat
from fh.units import printable
from ringbuf.ring import RingReader
from ringbuf.segment import Segment, SegmentError
from ringbuf.table import Table

PATIENCE = 0.5


class Copy(NamedTuple):
    """Some tables at one moment."""

    head: np.void
    tables: dict[type[Entry], np.ndarray]
    absence: Reason  # why the writer is not at work, or NONE

    def state(self, account: str) -> AccountState:
        states = from_records(AccountState, self.rows(AccountState, account))
        reason = self.absence or (Reason.NONE if states else Reason.REMOVED)
        # A writer that has stopped, or has yet to start, has said why.
        if states and (not reason or (reason == Reason.WRITER_STOPPED and not states[0].live)):
            return states[0]
        return AccountState(account=account, state=State.STALE, reason=reason)

    def rows(self, kind: type[Entry], account: str) -> np.ndarray:
        table = self.tables[kind]
        return table[table["account"] == account.encode()]


class Ledger:
    def __init__(self, segment: Segment) -> None:
        ours, theirs = accounts_layout().regions, segment.layout.regions
        if any(theirs.get(name) != region for name, region in ours.items()):
            raise Error(f"{segment.name} is damaged, or is another release's: restart its writer")
        self.segment = segment
        self._head = Table(segment, "head")
        self._tables = {kind: segment.region(region) for kind, (region, _) in TABLES.items()}

    @property
    def alive(self) -> bool:
        return has_heartbeat(self.segment.header)

    @property
    def version(self) -> int | None:
        """It changes whenever the tables do. None unless the writer is at work."""
        head = self._head.read(0) if self.alive else None
        return None if head is None else head["version"]

    def journal_end(self) -> int | None:
        """Where the last whole change ends. The ring's own count may be in the midst of a large one."""
        head = self._head.read(0)
        return None if head is None else int(head["journal"])

    def copy(self, kinds: Iterable[type[Entry]] = ()) -> Copy:
        """The states, and these tables. They are empty if the writer has stopped in the midst of a change."""
        kinds, deadline = (AccountState, *kinds), time.monotonic() + PATIENCE
        while True:
            is_alive = self.alive  # first: later, a new writer's heartbeat could make a dead one's tables look live
            absence = Reason.NONE if is_alive else self.absence()
            head = self._head.read(0)
            if head is not None and head["version"] % 2 == 0:
                tables = {kind: self._tables[kind][: head[TABLES[kind][0]]].copy() for kind in kinds}
                self._head.read(0)  # for its fence, which keeps the copying before the next read
                if (after := self._head.read(0)) is not None and after["version"] == head["version"]:
                    return Copy(head, tables, absence)
            if not is_alive or time.monotonic() > deadline:
                head = np.zeros(1, self._head.dtype)[0]
                head["journal"], head["fills"] = (RingReader(self.segment, n).written for n in ("journal", "fills"))
                return Copy(head, {kind: self._tables[kind][:0] for kind in kinds}, absence or Reason.WRITER_FROZEN)
            time.sleep(0)

    def fills(self, first: int, end: int) -> tuple[np.ndarray, int]:
        """Those between two counts of the ring, and how many of them it no longer has."""
        ring = RingReader(self.segment, "fills")
        while True:
            ring.rewind()
            start = min(max(ring.position, first), end)
            ring.rewind(start)
            found = np.empty(end - start, DTYPES[Fill])
            if not len(found) or ring.read(found) >= 0:
                return found, max(start - first, 0)

    def absence(self) -> Reason:
        if self.segment.header["heartbeat"][0] == 0:
            return Reason.WRITER_STOPPED
        writer: Any = self  # it has all that the diagnosis needs of a feed's mapping
        return reasons.of_absent_writer(writer)

    def counters(self) -> dict[str, int]:
        counters = self.segment.region("counters")
        return dict(zip(counters.dtype.names or (), counters[0].item(), strict=True))

    def problems(self) -> list[str]:
        notice = Table(self.segment, "notice").read(0)
        return [] if notice is None else [printable(line) for line in notice["text"].splitlines()]


class Ledgers:
    """Follows a feed's accounts through restarts of their writer, and into a new segment."""

    def __init__(self, segment: Segment) -> None:
        self._ledger: Ledger | None = Ledger(segment.for_reading())
        self.next_look = 0  # for a new segment, while the writer is absent

    def current(self) -> Ledger:
        if (ledger := self._ledger) is None:
            raise ValueError("the market that this account came from is closed")
        if not ledger.alive and (now := time.monotonic_ns()) >= self.next_look:
            self.next_look = now + RETRY_NS if ledger.segment.name else 0
            with suppress(SegmentError):  # we may have been shut out of the new one
                if replacement := ledger.segment.replacement():
                    ledger = self._ledger = Ledger(replacement)
        return ledger

    def accounts(self) -> list[str]:
        return [account.decode() for account in self.current().copy().tables[AccountState]["account"].tolist()]

    def close(self) -> None:
        if self._ledger is not None:
            self._ledger.segment.close()
            self._ledger = None
