"""One account's share of a stream.

While the account is live, it follows the journal. Whenever it is not, or the journal has lapped it, it waits for the
tables to be live, and gives what differs between them and what it has given. So each fill is given once, whatever
has become of the writer or its segment, and what was removed meanwhile is said to be.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from msgspec.structs import replace

from fh.accounts.entries import DTYPES, KINDS, AccountState, Entry, Fill, Row, from_records
from fh.accounts.layout import JOURNAL, TABLES
from fh.accounts.statement import Statement
from fh.enums import Reason
from fh.errors import Overrun
from fh.reader.accounts.ledger import Ledger, Ledgers
from fh.reader.side_tap import SideTap
from ringbuf.ring import RingReader

BATCH = 256
ROW_KINDS = [kind for kind in TABLES if issubclass(kind, Row)]


class AccountTap(SideTap):
    def __init__(self, ledgers: Ledgers, account: str, snapshot: bool, clock: Callable[[], int]) -> None:
        super().__init__()
        self.skipped = 0
        self._ledgers, self._account, self._clock = ledgers, account, clock
        self._given = Statement(account)
        self._buffer = np.empty(BATCH, JOURNAL)
        self._enter(ledgers.current())
        self._catch_up()
        if not snapshot:
            self.ready.clear()
        elif not (self.ready and isinstance(self.ready[-1], AccountState)):
            self.ready.append(replace(self._given.state, ts_publish=clock()))

    def refill(self) -> None:
        ledger = self._ledgers.current()
        if self._follows_journal:
            is_alive = self._ledger.alive
            while self._follows_journal and self._read_journal() and not (is_alive and self.ready):
                pass
            if is_alive and ledger is self._ledger and self._follows_journal:
                return
        if ledger is self._ledger and self._knows_of_absence():
            self.rest_until = self._ledgers.next_look
            return
        lost = self._catch_up()  # also with a segment that is being left, for its last fills
        if ledger is not self._ledger:
            self._enter(ledger)
            self._catch_up()
        if lost:
            self.skipped += lost
            raise Overrun(lost)

    def _knows_of_absence(self) -> bool:
        is_told = not self.was_alive and not self._given.state.live
        return is_told and not self._ledger.alive and self._journal.written == self._journal.position

    def _enter(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._journal = RingReader(ledger.segment, "journal")
        self._journal_end = 0
        self._follows_journal = False
        self._fills_read: int | None = None  # a count of their ring

    def _read_journal(self) -> bool:
        """Returns whether there may be more."""
        self._follows_journal = False  # until it is done, so that an exception leaves no hole
        self._journal_end = self._ledger.journal_end() or self._journal_end
        count = self._journal.read(self._buffer[: max(self._journal_end - self._journal.position, 0)])
        if count < 0:
            self.skipped -= count
            return False
        for number, body in self._buffer[:count].tolist():
            kind = KINDS[number]
            (entry,) = from_records(kind, np.frombuffer(body, DTYPES[kind], 1))
            self._fills_read = (self._fills_read or 0) + (kind is Fill)
            if entry.account == self._account:
                self._give([entry])
                if not self._given.state.live:
                    return False
            elif kind is AccountState and entry.reason == Reason.STARTING:
                return False  # a new writer, which may not have our account
        self._follows_journal = True
        return count == BATCH

    def _catch_up(self) -> int:
        """Returns how many fills have been lost, of any account."""
        self._follows_journal = False
        copy = self._ledger.copy(ROW_KINDS)
        state, end = copy.state(self._account), int(copy.head["fills"])
        fills, lost = self._ledger.fills(self._fills_read or 0, end)
        news: list[Any] = from_records(Fill, fills[fills["account"] == self._account.encode()])
        if state.live:
            rows = (row for kind in ROW_KINDS for row in from_records(kind, copy.rows(kind, self._account)))
            news += self._given.changes_to(rows)
        ts = self._clock() if copy.absence else int(copy.head["ts_publish"])
        self._give(replace(entry, ts_publish=ts) for entry in (*news, state))
        is_first, self._fills_read = self._fills_read is None, end
        self._journal.rewind(int(copy.head["journal"]))
        self._follows_journal = state.live
        self.watch(self._ledger.segment.header, self._journal, not copy.absence)
        return 0 if is_first else lost

    def _give(self, entries: Iterable[Entry]) -> None:
        self.ready.extend(filter(self._given.apply, entries))
