"""Keeps a bounded number of requests open, and gives up on one only when the server has stopped getting to it."""

import math
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class RequestWindow(Generic[K]):
    """A server may answer in turn. So a request's time runs from the last progress on it, or on any sent before it."""

    def __init__(self, size: int, timeout: float) -> None:
        self._size = size
        self._timeout = timeout
        self._open: dict[K, float] = {}  # in the order sent, each with the time of its last progress

    def __contains__(self, key: K) -> bool:
        return key in self._open

    def __iter__(self) -> Iterator[K]:
        return iter(self._open)

    def __len__(self) -> int:
        return len(self._open)

    @property
    def has_room(self) -> bool:
        return len(self._open) < self._size

    def sent(self, key: K, now: float) -> None:
        self._open[key] = now

    def progress(self, key: K, now: float) -> None:
        if key in self._open:
            self._open[key] = now

    def close(self, key: K, now: float) -> None:
        """It has been answered, or is no longer wanted."""
        if key in self._open:
            keys = iter(self._open)
            while next(keys) != key:
                pass
            if (following := next(keys, None)) is not None:
                self._open[following] = now
            del self._open[key]

    def take_expired(self, now: float) -> list[K]:
        expired, heard_at = [], -math.inf
        for key, progress_at in self._open.items():
            heard_at = max(heard_at, progress_at)
            if now - heard_at > self._timeout:
                expired.append(key)
        for key in expired:
            del self._open[key]
        return expired

    def clear(self) -> None:
        self._open.clear()
