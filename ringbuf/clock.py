"""Whether two processes share the clock that heartbeats are on."""

from contextlib import suppress
from pathlib import Path


def monotonic_offset() -> int:
    """How many nanoseconds this process's time namespace adds to the host's monotonic clock."""
    with suppress(OSError):
        _, seconds, nanoseconds, *_ = Path("/proc/self/timens_offsets").read_text().split()
        return int(seconds) * 10**9 + int(nanoseconds)
    return 0
