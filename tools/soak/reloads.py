"""An operator who edits the origin's config, and puts it back."""

import itertools
import os
import re
from pathlib import Path

from tests.support.forks import Forked
from tools.soak.tally import Tally

# Each is a pattern in the config, and what replaces it. Only the first leaves every process at the origin running.
GENTLE = "a symbol dropped"
EDITS = {
    GENTLE: (r', "AAPL@ARCA"', ""),
    "a feed resized": (r"max_levels = 10_000", "max_levels = 12_000"),
    "the accounts restarted": (r"audit_interval = 10", "audit_interval = 9"),
    "a feed removed": (r"\[feeds\.crypto\]\n(.+\n)+", ""),
}


class Reloads:
    def __init__(self, path: Path, instance: str, tally: Tally) -> None:
        self._path, self._instance, self._tally = path, instance, tally
        self._original = path.read_text()
        self._harsh_edits = itertools.cycle([edit for edit in EDITS if edit != GENTLE])
        self._command: Forked | None = None
        self._edit, self._is_edited = "", False

    def edit(self, *, may_restart: bool) -> None:
        if not self._command:
            edit = next(self._harsh_edits) if may_restart else GENTLE
            config, found = re.subn(*EDITS[edit], self._original)
            assert found == 1, f"the config has no place for {edit}"
            self._reload(config, edit)

    def turn(self) -> None:
        if self._command and (status := self._command.poll()) is not None:
            self._tally.note("reloads that failed" if status else f"reloads with {self._edit}", f"status {status}")
            self._is_edited = bool(status) or self._path.read_text() != self._original
            self._command = None

    def restore(self) -> bool:
        """True once the origin runs on the config with which it began."""
        if self._is_edited and not self._command:
            self._reload(self._original, "the config put back")
        return not self._command

    def close(self) -> None:
        if self._command:
            self._command.kill()

    def _reload(self, config: str, edit: str) -> None:
        self._tally.note("edits", edit)
        self._edit = edit
        self._path.with_suffix(".new").write_text(config)
        self._path.with_suffix(".new").replace(self._path)
        self._command = Forked(["reload", self._instance], os.devnull, self._path.with_name("reload.log"))
