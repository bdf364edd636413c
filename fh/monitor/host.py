"""What the kernel says about this host. Everything here only reads."""

import ctypes
import os
import resource
import sys
import time
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

TIME_ERROR = 5
RTF_REJECT = 0x200
CLOCKFD = 3


class HostFacts:
    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root

    def text(self, path: str) -> str:
        """Empty where this kernel has no such file."""
        try:
            return (self._root / path).read_text().strip()
        except OSError:
            return ""

    def number(self, path: str) -> int | None:
        text = self.text(path)
        return int(text) if text.removeprefix("-").isdigit() else None

    def sysctl(self, *parts: str) -> int | None:
        return self.number("/".join(("proc/sys", *parts)))

    def cpus(self, path: str) -> set[int]:
        """From a list such as 1,4-7."""
        ranges = [part.split("-") for part in self.text(path).split(",") if part[:1].isdigit()]
        return {cpu for ends in ranges for cpu in range(int(ends[0]), int(ends[-1]) + 1)}

    def names(self, path: str) -> list[str]:
        folder = self._root / path
        return sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else []

    def routes(self) -> list[IPv4Network]:
        """Where the main routing table leads."""

        def address(word: str) -> IPv4Address:
            return IPv4Address(int(word, 16).to_bytes(4, sys.byteorder))

        rows = [line.split() for line in self.text("proc/net/route").splitlines()[1:]]
        usable = [row for row in rows if row[0] != "*" and not int(row[3], 16) & RTF_REJECT]
        return [IPv4Network(f"{address(row[1])}/{address(row[7])}") for row in usable]

    def nic_clock_lead(self, interface: str) -> float | None:
        """Seconds by which a NIC's clock is ahead of the host's. None if it has none that we can read."""
        for clock in self.names(f"sys/class/net/{interface}/device/ptp"):
            with suppress(OSError), (self._root / "dev" / clock).open("rb", buffering=0) as device:
                return time.clock_gettime(~device.fileno() << 3 | CLOCKFD) - time.time()
        return None

    def shared_memory_room(self, prefix: str) -> int:
        """Free bytes, counting what the segments that would be replaced hold now."""
        space = os.statvfs(self._root / "dev/shm")
        return space.f_bavail * space.f_frsize + sum(
            p.stat().st_size for p in (self._root / "dev/shm").glob(f"{prefix}*")
        )

    def can_lock_memory(self) -> bool:
        return os.geteuid() == 0 or resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY

    def is_clock_synchronised(self) -> bool:
        query = ctypes.create_string_buffer(256)  # a struct timex with no mode set changes nothing
        return ctypes.CDLL(None).adjtimex(query) not in (-1, TIME_ERROR)
