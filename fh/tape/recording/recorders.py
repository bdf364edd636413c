"""Records an instance's feeds, as reloads add and remove them."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack

from fh.errors import Error
from fh.process.gauge import Gauge
from fh.reader.market import Market
from fh.tape.recording.recorder import Recorder
from fh.tape.recording.streams import pa

log = logging.getLogger(__name__)

LOOK_SECONDS = 0.02
RETRY_SECONDS = 5.0
RELEASE_SECONDS = 1.0


class Recorders:
    def __init__(self, market: Market, chosen: list[str] | None, begin: Callable[..., Recorder]) -> None:
        """`begin` makes a feed's recorder. With none `chosen`, every feed gets one."""
        self._market = market
        self._chosen = chosen
        self._begin = begin
        self._recorders: dict[str, Recorder] = {}
        self._gauges: dict[str, Gauge] = {}
        self._failed_at: dict[str, float] = {}
        self._earlier = 0
        self._looked_at = self._released_at = 0.0
        with ExitStack() as undo:
            undo.callback(self.close)
            for name in chosen or market:
                self._recorders[name] = begin(market[name])
            undo.pop_all()

    @property
    def recorded(self) -> int:
        return self._earlier + sum(recorder.recorded for recorder in self._recorders.values())

    def step(self) -> bool:
        """Returns whether there is more to read at once."""
        if (now := time.monotonic()) - self._looked_at >= LOOK_SECONDS:
            self._looked_at = now
            present = [name for name in self._market if self._chosen is None or name in self._chosen]
            for name in self._recorders.keys() - present:
                self._remove(name)
            for name in present - self._recorders.keys():
                self._add(name, now)
            for name, recorder in self._recorders.items():
                if name not in self._gauges:
                    self._gauges[name] = Gauge(self._market.name, name, "recorder")
                self._gauges[name].set(as_of=recorder.as_of, laps=recorder.laps)
        if now - self._released_at >= RELEASE_SECONDS:
            self._released_at = now
            pa.default_memory_pool().release_unused()  # or Arrow keeps all that the largest burst took
        return max((recorder.step() for recorder in self._recorders.values()), default=False)

    def close(self) -> None:
        with ExitStack() as stack:
            for gauge in self._gauges.values():
                stack.callback(gauge.close)
            for recorder in self._recorders.values():
                stack.callback(recorder.close)

    def _add(self, name: str, now: float) -> None:
        """A folder that cannot be used must not cost the other feeds their recordings."""
        if now - self._failed_at.get(name, -RETRY_SECONDS) < RETRY_SECONDS:
            return
        try:
            self._recorders[name] = self._begin(self._market[name], from_start=name not in self._failed_at)
        except (Error, OSError) as error:
            self._failed_at[name] = now
            log.error("the new feed %s cannot be recorded: %s", name, error)
        else:
            self._failed_at.pop(name, None)
            log.info("recording the new feed %s", name)

    def _remove(self, name: str) -> None:
        recorder = self._recorders.pop(name)
        recorder.close()
        if name in self._gauges:
            self._gauges.pop(name).close()
        self._earlier += recorder.recorded
        self._market._let_go(name)
        log.info("%s has been removed, and its recording is ended", name)
