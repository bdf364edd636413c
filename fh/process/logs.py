"""Logging to stderr, for every process: one clean line a record, and never a flood."""

import logging
import os
import sys
import time
from collections import Counter

from fh.units import printable

BURST = 20  # lines of one kind
WINDOW_SECONDS = 10.0
PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        record.priority = PRIORITIES.get(record.levelno, 2)
        held = getattr(record, "held_back", 0)
        return printable(super().formatMessage(record)) + (f" (and {held} like it were not logged)" if held else "")


class RateLimit(logging.Filter):
    """A line's kind is its format string."""

    def __init__(self) -> None:
        super().__init__()
        self._window_began = 0.0
        self._passed: Counter[str] = Counter()
        self._held: Counter[str] = Counter()

    def filter(self, record: logging.LogRecord) -> bool:
        if time.monotonic() - self._window_began > WINDOW_SECONDS:
            self._window_began = time.monotonic()
            self._passed.clear()
        kind = str(record.msg)
        if self._passed[kind] >= BURST:
            self._held[kind] += 1
            return False
        self._passed[kind] += 1
        record.held_back = self._held.pop(kind, 0)
        return True


def configure(origin: str) -> None:
    """The journal adds its own times, and reads a line's priority from a prefix."""
    stream = os.fstat(2)
    in_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    prefix = "<%(priority)d>" if in_journal else "%(asctime)s %(levelname)s "
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"{prefix}{origin}: %(message)s"))
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
