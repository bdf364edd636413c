"""Logs what changes in a feed. It reads shared memory, so the feed's own process never makes a log call for it."""

import logging

from fh.reader.feed import Feed
from fh.reader.report import alarms, feed_report
from fh.records import CONNECTION_PROBLEM

log = logging.getLogger(__name__)

REPEAT_SECONDS = 10.0


class Watch:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._state = ""
        self._problems: list[str] = []
        self._counts = {name: count for name, count, _ in alarms(feed_report(feed))} if self._is_inherited() else {}
        self._logged_at: dict[str, float] = {}

    def look(self, now: float) -> str:
        """Returns the feed's state."""
        report = feed_report(self._feed)
        name = self._feed.name
        for counter, count, meaning in alarms(report):
            more = count - self._counts.get(counter, 0)
            if more > 0 and now - self._logged_at.get(counter, -REPEAT_SECONDS) >= REPEAT_SECONDS:
                log.warning("%s: %s (%s +%d)", name, meaning, counter, more)
                self._counts[counter], self._logged_at[counter] = count, now
        for problem in report["problems"]:
            if problem not in self._problems and not problem.startswith(CONNECTION_PROBLEM):
                log.warning("%s: %s", name, problem)
        self._problems = report["problems"]
        if report["state"] != self._state:
            self._state = report["state"]
            books = ", ".join(f"{report[f'books_{state}']} {state}" for state in ("live", "syncing", "stale"))
            cause = f"books: {books}" if self._feed._current().alive else "its process is gone, frozen or far behind"
            log.info("%s is %s (%s)", name, self._state, cause)
        return self._state

    def _is_inherited(self) -> bool:
        return self._feed._current().segment.generation > 1
