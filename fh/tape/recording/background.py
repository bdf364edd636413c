"""A thread for what would keep the recorder from its rings."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class Background:
    """Does jobs in order. If `is_inline`, it does them at once, and starts no thread."""

    def __init__(self, *, is_inline: bool = False) -> None:
        self._is_inline = is_inline
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._jobs: list[Future[Any]] = []

    def run(self, job: Callable[[], T]) -> Future[T]:
        if self._is_inline:
            future: Future[T] = Future()
            future.set_result(job())
        else:
            self._jobs.append(future := self._thread.submit(job))
        return future

    def check(self) -> bool:
        """Raises what a job raised. Returns whether all are done."""
        while self._jobs and self._jobs[0].done():
            self._jobs.pop(0).result()
        return not self._jobs

    def finish(self) -> None:
        self._thread.shutdown()
        self.check()
