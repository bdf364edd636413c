"""The clock by which a far host judges how old its books and accounts are."""

import time


def uptime() -> float:
    """Unlike the monotonic clock, it runs on while the host is suspended, as the origin's market does."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
