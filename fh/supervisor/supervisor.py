"""The supervisor's loop."""

import dataclasses
import logging
import os
import select
import time
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec

from fh import config as configs
from fh.errors import ConfigError, Error
from fh.notify import Notifier
from fh.signals import Signals
from fh.supervisor.child import Child
from fh.supervisor.feed import FeedProcesses
from fh.supervisor.instance import InstanceSegment

log = logging.getLogger(__name__)

TURN_SECONDS = 0.02
WATCH_SECONDS = 0.1
STOP_SECONDS = 3.0


class Supervisor:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._config = configs.load(path)
        self._feeds: list[FeedProcesses] = []
        self._notifier = Notifier()
        self._ready = False
        self._status = ""
        self._watched_at = 0.0

    @property
    def _children(self) -> list[Child]:
        return [child for feed in self._feeds for child in feed.children]

    def run(self) -> None:
        """Until SIGTERM or SIGINT. Raises if a feed cannot start at all; later failures are restarted."""
        signals = Signals()
        name = self._config.name
        with ExitStack() as resources:
            self._feeds = [FeedProcesses(name, *feed, resources) for feed in self._config.feeds.items()]
            instance = resources.enter_context(
                closing(InstanceSegment(name, list(self._config.feeds), len(self._children)))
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
                if signals.reloading and self._ready:
                    signals.reloading = False
                    self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
                    self._reload()
                    self._notifier.send("READY=1")
                if select.select([signals], [], [], TURN_SECONDS)[0]:
                    signals.drain()

    def _tend(self, instance: InstanceSegment, now: float) -> None:
        for feed in self._feeds:
            feed.tend(now)
        instance.list_processes(
            [(child.job.feed, child.job.role, child.pid, child.restarts) for child in self._children]
        )
        self._notifier.pat_watchdog()
        if self._ready:
            instance.beat()
            self._watch(now)
            return
        for child in self._children:
            if child.failure is not None:
                status, message = child.failure
                raise ConfigError(message) if status == os.EX_CONFIG else Error(message)
        if all(child.has_pulsed for child in self._children):
            self._ready = True
            instance.beat()
            self._notifier.send("READY=1")
            log.info("ready: readers can attach to %s", self._config.name)

    def _watch(self, now: float) -> None:
        if now - self._watched_at < WATCH_SECONDS:
            return
        self._watched_at = now
        status = ", ".join(f"{feed.name} {feed.look(now)}" for feed in self._feeds)
        if status != self._status:
            self._status = status
            self._notifier.send(f"STATUS={status}")

    def _reload(self) -> None:
        """Pass on new symbol lists. Anything else takes a restart, so a config that changes more is refused."""
        try:
            config = configs.load(self._path)
            _check_reloadable(self._config, config)
        except ConfigError as error:
            log.error("reload refused, and the old config keeps running: %s", error)
            return
        for child in self._children:
            settings = config.feeds[child.job.feed]
            if settings != child.job.settings:
                child.job = dataclasses.replace(child.job, settings=settings)
                child.send(settings)
        self._config = config
        log.info("reloaded %s", self._path)

    def _stop(self) -> None:
        self._notifier.send("STOPPING=1")
        for child in self._children:
            child.terminate()
        deadline = time.monotonic() + STOP_SECONDS
        for child in self._children:
            child.reap(max(0, deadline - time.monotonic()))
        if self._ready:
            log.info("stopped")


def _check_reloadable(old: configs.Config, new: configs.Config) -> None:
    if (old.name, set(old.feeds)) != (new.name, set(new.feeds)):
        raise ConfigError("a change of name, or of which feeds there are, needs a restart")
    for name, settings in old.feeds.items():
        before, after = msgspec.structs.asdict(settings), msgspec.structs.asdict(new.feeds[name])
        for key in before | after:
            if key != "symbols" and before.get(key) != after.get(key):
                raise ConfigError(f"feeds.{name}.{key}: only symbols can change without a restart")
