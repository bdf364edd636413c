"""Reads a file's next batches on another core, while the last is being played."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

AHEAD = 2

Item = TypeVar("Item")


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, none of which may be None. Up to AHEAD are made before they are asked for."""
    pool = ThreadPoolExecutor(1, "fh-read-ahead")
    owner = os.getpid(), threading.get_ident()

    def order() -> Callable[[], Item | None]:
        try:
            return pool.submit(next, items, None).result
        except RuntimeError:  # the main thread has returned, and pools take no more work
            return lambda: next(items, None)

    try:
        coming = deque(order() for _ in range(AHEAD))
        while (item := coming.popleft()()) is not None:
            coming.append(order())
            yield item
    finally:
        # A read under way keeps its file open. But a forked copy has no thread to wait for, and the collector may
        # run this on the pool's own thread.
        pool.shutdown(wait=owner == (os.getpid(), threading.get_ident()), cancel_futures=True)
