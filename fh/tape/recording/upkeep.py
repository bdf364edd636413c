"""Syncs a feed's new files to the disk, and deletes its old ones."""

import logging
import math
import os
import time
from dataclasses import dataclass
from pathlib import Path

from fh.errors import Error
from fh.tape.recording.background import Background
from fh.tape.recording.files import read_facts
from fh.tape.recording.names import files_of, own_stems

log = logging.getLogger(__name__)

PRUNE_SECONDS = 10.0


@dataclass(frozen=True)
class Policy:
    """By default, nothing is synced or deleted."""

    sync_seconds: float = math.inf
    keep_seconds: float = math.inf  # since a part was last written
    keep_bytes: float = math.inf  # for each feed, with its open part


class Upkeep:
    def __init__(self, folder: Path, feed: str, policy: Policy) -> None:
        self._folder = folder
        self._feed = feed
        self._policy = policy
        self._syncs = policy.sync_seconds < math.inf
        self._prunes = min(policy.keep_seconds, policy.keep_bytes) < math.inf
        self._background = Background()
        self._open: Path | None = None
        self._unsynced: list[Path] = []
        self._is_own: dict[Path, bool] = {}
        self._synced_at = self._pruned_at = time.monotonic()
        if self._prunes:
            self._prune(None)  # before anything is written, since the disk may be full

    def begin(self, stem: Path) -> None:
        """This part is now the open one."""
        self._open, self._pruned_at = stem, -math.inf
        if self._syncs:
            self._unsynced.append(stem)

    def step(self, now: float) -> None:
        if not self._background.check():
            return
        if now - self._synced_at >= self._policy.sync_seconds:
            self._synced_at = now
            self._start_sync()
        if self._prunes and now - self._pruned_at >= PRUNE_SECONDS:
            self._pruned_at, open_stem = now, self._open
            self._background.run(lambda: self._prune(open_stem))

    def close(self) -> None:
        if self._syncs:
            self._start_sync()
        self._background.finish()

    def _start_sync(self) -> None:
        stems, self._unsynced = self._unsynced, self._unsynced[-1:]
        self._background.run(lambda: _sync(stems, self._folder))

    def _prune(self, open_stem: Path | None) -> None:
        """Oldest first. Names only grow, so a part that is begun meanwhile is safe too."""
        try:
            stems = own_stems(self._folder)
            self._is_own = {stem: self._is_own.get(stem) or self._recognise(stem, open_stem) for stem in stems}
            parts = {stem: [file.stat() for file in files_of(stem)] for stem in stems if self._is_own[stem]}
            total = sum(file.st_size for files in parts.values() for file in files)
            for stem, files in parts.items():
                age = time.time() - max((file.st_mtime for file in files), default=0)
                is_kept = age <= self._policy.keep_seconds and total <= self._policy.keep_bytes
                if is_kept or (open_stem and stem >= open_stem):
                    return
                for file in files_of(stem):
                    file.unlink()
                total -= sum(file.st_size for file in files)
                log.info("deleted the part %s, which was past keeping", stem)
        except OSError as error:
            log.warning("cannot delete old parts from %s: %s", self._folder, error)

    def _recognise(self, stem: Path, open_stem: Path | None) -> bool:
        """Whether every one of its files says that it is a recording of this feed."""
        try:
            found = [None if file.is_symlink() else read_facts(file) for file in files_of(stem)]
        except Error:
            found = [None]  # of another version
        is_own = all(facts and facts.feed == self._feed for facts in found)
        if not is_own and stem not in self._is_own and not (open_stem and stem >= open_stem):
            log.warning("%s will not be deleted: not all of its files are plainly a recording of %s", stem, self._feed)
        return is_own


def _sync(stems: list[Path], folder: Path) -> None:
    for path in [*(file for stem in stems for file in files_of(stem)), folder, folder.parent]:
        try:
            fd = os.open(path, os.O_RDONLY)
            try:
                os.fsync(fd)
            finally:
                os.close(fd)
        except FileNotFoundError:
            pass  # moved away since
        except OSError as error:
            raise Error(f"cannot sync {path}: {error.strerror}") from None
