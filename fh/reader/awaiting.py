"""`async for` over a stream. A thread does the waiting and takes no record, so a cancelled task loses none."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fh.reader.tap import Tap
from fh.reader.watch import Watch

TURN_NS = 1_000_000  # the longest that a busy stream keeps the event loop to itself
WAIT_NS = 100_000_000


class Waiter:
    def __init__(self, taps: list[Tap], *, spin: bool, is_replay: bool) -> None:
        self._taps = taps
        self._spin = spin
        self._is_replay = is_replay
        self._thread = ThreadPoolExecutor(1, "fh-stream")  # it ends when the stream is dropped
        self._yield_at = 0

    async def next(self, stream: Any) -> Any:
        quiet_since = time.monotonic_ns()
        if quiet_since > self._yield_at:
            await asyncio.sleep(0)
            self._yield_at = time.monotonic_ns() + TURN_NS
        if self._is_replay:
            if (record := next(stream, None)) is None:
                raise StopAsyncIteration
            return record
        while (record := stream.get(0)) is None:
            if self._spin:
                await asyncio.sleep(0)
            else:
                watch = Watch(self._taps)
                watch.aim()
                until = time.monotonic_ns() + WAIT_NS
                await asyncio.get_running_loop().run_in_executor(self._thread, watch.wait, quiet_since, until, False)
            self._yield_at = time.monotonic_ns() + TURN_NS
        return record
