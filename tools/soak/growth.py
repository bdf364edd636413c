"""Whether memory, descriptors and mappings stay flat."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

import psutil

from tools.soak.tally import Tally


class Usage(NamedTuple):
    mib: float  # private
    descriptors: int
    segments: int  # mapped

    def __str__(self) -> str:
        return f"{self.mib} MiB, {self.descriptors} descriptors, {self.segments} segments"


MAX_GROWTH = Usage(mib=8, descriptors=1, segments=0)
STEADY_SAMPLES = 3  # at each end, since one may catch a process as it reconnects or changes files


def usage_of(process: psutil.Process) -> Usage:
    memory = process.memory_info()
    return Usage(round((memory.rss - memory.shared) / 2**20, 1), process.num_fds(), len(_segments(process)))


def _segments(process: psutil.Process) -> list[str]:
    """The inode and path of each."""
    maps = Path(f"/proc/{process.pid}/maps").read_text().splitlines()
    return sorted({" ".join(line.split()[4:]) for line in maps if "/dev/shm/" in line})


class Growth:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._first: dict[str, psutil.Process] = {}
        self._samples: dict[str, list[Usage]] = {}

    def sample(self, processes: dict[str, psutil.Process]) -> None:
        """Those of the first call are followed for as long as they last."""
        self._first = self._first or processes
        for role, process in self._first.items():
            with suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
                if processes.get(role) == process:
                    self._samples.setdefault(role, []).append(usage := usage_of(process))
                    self._tally.log(f"{role} has {usage}: {_segments(process)}")

    def check(self, roles_that_last: Iterable[str]) -> None:
        rounds = max(map(len, self._samples.values()), default=0)
        for role in roles_that_last:
            has_lasted = len(self._samples.get(role, ())) == rounds
            self._tally.check("lasting services", has_lasted, f"the {role} was restarted")
        for role, samples in self._samples.items():
            if ends := min(STEADY_SAMPLES, len(samples) // 2):
                first, last = _median(samples[:ends]), _median(samples[-ends:])
                self._tally.say(line := f"{role}, over {len(samples)} samples: from {first} to {last}")
                is_flat = all(now - then <= most for now, then, most in zip(last, first, MAX_GROWTH, strict=True))
                self._tally.check("flat processes", is_flat, line)
                self._tally.peak("MiB of growth", last.mib - first.mib)


def _median(samples: list[Usage]) -> Usage:
    return Usage(*map(median_low, zip(*samples, strict=True)))
