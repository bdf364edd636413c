"""What was done and checked, and what was wrong."""

import json
import traceback
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

DIARY = "diary.log"
MAX_PRINTED, MAX_KEPT = 5, 200  # failures of each kind
LEAD_UP = 8  # lines of the diary that are printed before a failure


class Tally:
    def __init__(self, folder: Path) -> None:
        self.counts: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self._peaks: dict[str, float] = {}
        self._folder = folder
        self._unprinted: deque[str] = deque(maxlen=LEAD_UP)

    def log(self, text: str) -> str:
        """Put a line in the diary, and return it."""
        line = f"{datetime.now(UTC):%T.%f} {text}"
        with (self._folder / DIARY).open("a") as diary:
            print(line, file=diary)
        return line

    def note(self, kind: str, detail: str) -> None:
        """Count something that happened, and put it in the diary."""
        self.counts[kind] += 1
        self._unprinted.append(self.log(f"{kind}: {detail}"))

    def say(self, text: str) -> None:
        print(self.log(text), flush=True)

    def peak(self, what: str, value: float) -> None:
        self._peaks[what] = max(self._peaks.get(what, value), value)

    def check(self, kind: str, is_right: bool, where: str, evidence: Callable[[], object] | None = None) -> None:
        self.counts[kind] += 1
        if is_right:
            return
        self.failures[kind] += 1
        if (number := self.failures[kind]) > MAX_KEPT:
            return
        if evidence:
            path = self._folder / f"{kind.replace(' ', '-')}-{number}.json"
            path.write_text(json.dumps(evidence()))
            where += f" ({path.name})"
        line = self.log(f"WRONG {kind}: {where}")
        if number <= MAX_PRINTED:
            print(*(f"    {earlier}" for earlier in self._unprinted), line, sep="\n", flush=True)
            self._unprinted.clear()

    @contextmanager
    def going_on(self, what: str) -> Iterator[None]:
        """An exception fails the run, and does not end it."""
        try:
            yield
        except Exception:
            self.check(f"exceptions in {what}", False, traceback.format_exc())

    def report(self) -> None:
        for kind, count in sorted(self.counts.items()):
            print(f"{count:>12,} {kind}" + (f", {self.failures[kind]:,} WRONG" if self.failures[kind] else ""))
        for what, value in sorted(self._peaks.items()):
            print(f"{value:>12,.1f} {what}, at most")


def clock_time(ns: int) -> str:
    """As the diary and the logs have it, with the stamp itself to find in the tape."""
    return f"{datetime.fromtimestamp(ns / 1e9, UTC):%T.%f} ({ns})"
