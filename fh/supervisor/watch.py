"""Logs what changes in a feed. It reads shared memory, so the feed's own process never makes a log call for it."""

import logging
from typing import Any

from fh.reader.feed import Feed
from fh.reader.report import alarms, books_by_state, feed_report
from fh.records import CONNECTION_PROBLEM

log = logging.getLogger(__name__)

REPEAT_SECONDS = 10.0


class Watch:
    def __init__(self) -> None:
        self._standing: tuple[str, str | None] | None = None  # the state and its reason
        self._problems: list[str] = []
        self._counts: dict[str, int] = {}
        self._logged_at: dict[str, float] = {}

    def look(self, feed: Feed, now: float) -> str:
        """Returns the feed's state."""
        report = feed_report(feed)
        if self._standing is None and report["generation"] > 1:  # do not log again what an earlier run counted
            self._counts = {counter: count for counter, count, _ in alarms(report)}
        for counter, count, meaning in alarms(report):
            more = count - self._counts.get(counter, 0)
            if more < 0:  # it is a new segment's
                self._counts[counter], self._logged_at[counter] = 0, -REPEAT_SECONDS
            elif more and now - self._logged_at.get(counter, -REPEAT_SECONDS) >= REPEAT_SECONDS:
                log.warning("%s: %s (%s +%d)", feed.name, meaning, counter, more)
                self._counts[counter], self._logged_at[counter] = count, now
        for problem in report["problems"]:
            if problem not in self._problems and not problem.startswith(CONNECTION_PROBLEM):
                log.warning("%s: %s", feed.name, problem)
        self._problems = report["problems"]
        if (standing := (report["state"], report["reason"])) != self._standing:
            self._standing = standing
            log.info("%s is %s (%s)", feed.name, report["state"], _explain(report))
        return report["state"]


def _explain(report: dict[str, Any]) -> str:
    """Such as "gap; books: 40 live, 3 gap, 1 refused"."""
    live = books_by_state(report)["live"]
    books = ", ".join([f"{live} live", *(f"{count} {reason}" for reason, count in report["reasons"].items() if count)])
    return f"{report['reason']}; books: {books}" if report["reason"] else f"books: {books}"
