"""The supervisor's loop."""

import logging
import os
import select
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from fh.config import loader
from fh.errors import ConfigError, Error
from fh.process.instance import InstanceSegment
from fh.process.notify import Notifier
from fh.process.signals import Signals
from fh.supervisor.child import Child
from fh.supervisor.feed import FeedProcesses
from fh.supervisor.reload import check_reloadable
from ringbuf.segment import SegmentError

log = logging.getLogger(__name__)

TURN_SECONDS = 0.02
WATCH_SECONDS = 0.1
STOP_SECONDS = 3.0


class _Reload(NamedTuple):
    began_at: int
    writers: list[Child]  # which must take their new settings


class Supervisor:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._config = loader.load(path)
        self._feeds: list[FeedProcesses] = []
        self._notifier = Notifier()
        self._ready = False
        self._status = ""
        self._watched_at = 0.0
        self._reload: _Reload | None = None

    @property
    def _children(self) -> list[Child]:
        return [child for feed in self._feeds for child in feed.children]

    def run(self) -> None:
        """Until SIGTERM or SIGINT. Raises if a setting is wrong or no feed can start; other failures are retried."""
        signals = Signals()
        name = self._config.name
        with ExitStack() as resources:
            self._feeds = [FeedProcesses(name, *feed, resources) for feed in self._config.feeds.items()]
            instance = resources.enter_context(
                closing(InstanceSegment(name, list(self._config.feeds), len(self._children), reloads=True))
            )
            resources.callback(self._stop)
            last_turn = time.monotonic()
            while not signals.stopping:
                now = time.monotonic()
                if now - last_turn > 1:
                    for child in self._children:
                        child.excuse(now - last_turn)
                last_turn = now
                self._tend(instance, now)
                if self._reload:
                    self._await_reload(instance, self._reload)
                elif signals.reloading and self._ready:
                    signals.reloading = False
                    self._begin_reload(instance)
                if select.select([signals], [], [], TURN_SECONDS)[0]:
                    signals.drain()

    def _tend(self, instance: InstanceSegment, now: float) -> None:
        for feed in self._feeds:
            feed.tend(now)
        instance.list_processes(
            [(child.job.feed, child.job.role, child.pid, child.restarts) for child in self._children]
        )
        self._notifier.pat_watchdog()
        if not self._ready:
            self._check_start()
        for feed in self._feeds:
            try:
                feed.show_failure()
            except SegmentError as error:
                if not self._ready and feed.writer.failure:  # no reader could attach
                    raise Error(f"{feed.name}: {feed.writer.failure.cause}") from error
        if self._ready:
            instance.beat()
            self._watch(now)
        elif not any(feed.is_starting for feed in self._feeds):
            self._ready = True
            instance.beat()
            self._notifier.send("READY=1")
            log.info("ready: readers can attach to %s", self._config.name)

    def _check_start(self) -> None:
        self._notifier.extend_start()
        for child in self._children:
            if child.failure and child.failure.status == os.EX_CONFIG:
                raise ConfigError(f"{child.job.feed}: {child.failure.cause}")
        causes = [f"{feed.name}: {feed.writer.failure.cause}" for feed in self._feeds if feed.writer.failure]
        if len(causes) == len(self._feeds):
            raise Error("; ".join(causes))

    def _watch(self, now: float) -> None:
        if now - self._watched_at < WATCH_SECONDS:
            return
        self._watched_at = now
        status = ", ".join(f"{feed.name} {feed.look(now)}" for feed in self._feeds)
        if status != self._status:
            self._status = status
            self._notifier.send(f"STATUS={status}")

    def _begin_reload(self, instance: InstanceSegment) -> None:
        """Pass on new symbol lists. Anything else takes a restart, so a config that changes more is refused."""
        began_at = time.monotonic_ns()
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={began_at // 1000}")
        try:
            config = loader.load(self._path)
            check_reloadable(self._config, config)
        except ConfigError as error:
            refusal = f"reload refused, and the old config keeps running: {error}"
            self._end_reload(instance, began_at, os.EX_CONFIG, refusal)
            return
        changed = [feed for feed in self._feeds if config.feeds[feed.name] != self._config.feeds[feed.name]]
        for feed in changed:
            for child in feed.children:
                child.reconfigure(config.feeds[feed.name])
        self._config = config
        # One that already could not start will have them at its next try.
        self._reload = _Reload(began_at, [feed.writer for feed in changed if not feed.writer.failure])

    def _await_reload(self, instance: InstanceSegment, reload: _Reload) -> None:
        if all(writer.is_up_to_date or writer.failure for writer in reload.writers):
            failures = "; ".join(f"{w.job.feed} cannot start: {w.failure.cause}" for w in reload.writers if w.failure)
            error = failures and f"the config was taken, but {failures}"
            self._end_reload(instance, reload.began_at, os.EX_UNAVAILABLE if error else os.EX_OK, error)

    def _end_reload(self, instance: InstanceSegment, began_at: int, status: int, error: str) -> None:
        if error:
            log.error("%s", error)
        else:
            log.info("reloaded %s", self._path)
        self._reload = None
        self._notifier.send("READY=1")
        instance.answer_reload(began_at, status, error)

    def _stop(self) -> None:
        self._notifier.send("STOPPING=1")
        for child in self._children:
            child.terminate()
        deadline = time.monotonic() + STOP_SECONDS
        for child in self._children:
            child.reap(max(0, deadline - time.monotonic()))
        for feed in self._feeds:
            feed.close()
        if self._ready:
            log.info("stopped")
