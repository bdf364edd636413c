"""The lines that `fh status` shows for a feed."""

import itertools
from collections.abc import Callable

from fh.records import NOTICE
from fh.units import printable

FEED_SUBJECTS = ("connection", "max_instruments")


class Problems:
    """A subject, which is usually a symbol, may have a line for each topic."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        self._notify = notify
        self._lines: dict[str, dict[str, str]] = {}  # by subject and topic
        self._notice = ""

    def report(self, subject: str, problem: str | None, topic: str = "") -> None:
        """Set a line, or with None, clear it."""
        line, topics = problem and printable(problem), self._lines.get(subject, {})
        if topics.get(topic) == line:
            return
        topics.pop(topic, None)
        if line is not None:
            topics[topic] = line
        self._lines.pop(subject, None)
        if topics:
            self._lines[subject] = topics
        self._show()

    def drop(self, subject: str) -> None:
        if self._lines.pop(subject, None):
            self._show()

    def _show(self) -> None:
        """Only the lines that fit are looked at. If some do not, the whole feed's problems go first."""
        lines, room = [], NOTICE.itemsize
        for line in itertools.chain.from_iterable(map(dict.values, self._lines.values())):
            lines.append(line)
            if (room := room - len(line) - 1) < 0:
                urgent = [line for subject in FEED_SUBJECTS for line in self._lines.get(subject, {}).values()]
                lines = list(dict.fromkeys([*urgent, *lines]))
                break
        if (notice := "\n".join(lines)) != self._notice:
            self._notice = notice
            self._notify(notice)
