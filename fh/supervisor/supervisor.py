"""The supervisor's loop."""

import dataclasses
import logging
import os
import select
import socket
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from fh import config as configs
from fh import layout
from fh.errors import ConfigError, Error
from fh.reader.feed import Feed
from fh.signals import Signals
from fh.supervisor.child import Child
from fh.supervisor.watch import Watch
from fh.worker import Job
from ringbuf import segment as segments
from ringbuf.segment import Segment, SegmentBusy, SegmentError

log = logging.getLogger(__name__)

TURN_SECONDS = 0.02
WATCH_SECONDS = 0.1
STOP_SECONDS = 3.0


class _FeedProcesses:
    """A feed's writer, and its helper if it has one."""

    def __init__(self, instance: str, name: str, config: configs.Config, resources: ExitStack) -> None:
        settings = config.feeds[name]
        self.name = name
        self.segment_name = layout.feed_segment(instance, name)
        self.watch: Watch | None = None
        self._segment: Segment | None = None
        self._heartbeat = 0
        links: list[int | None] = [None]
        if len(settings.roles()) > 1:
            # Held here, so that either side can restart alone. Packets keep their bounds when one dies.
            pair = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            links = [resources.enter_context(end).fileno() for end in pair]
        self.children = [
            Child(Job(instance, name, role, settings, os.getpid(), link))
            for role, link in zip(settings.roles(), links, strict=True)
        ]

    def tend(self, now: float) -> None:
        writer = self.children[0]
        if self._segment is not None and self._segment.unlinked:
            if writer.has_pulsed:
                log.error("%s was removed (by logind's RemoveIPC?): making it again", self.segment_name)
                writer.terminate()
            self._segment = None
        if self._segment is None:
            with suppress(SegmentError):
                self._segment = Segment.open(self.segment_name, layout.FORMAT_VERSION, populate=False)
                self._heartbeat = int(self._segment.header["heartbeat"][0])
        elif (heartbeat := int(self._segment.header["heartbeat"][0])) not in (0, self._heartbeat):
            self._heartbeat = heartbeat
            writer.pulsed(now)
            self.watch = self.watch or Watch(
                Feed(self.name, Segment.open(self.segment_name, layout.FORMAT_VERSION, populate=False))
            )
        for child in self.children:
            child.tend(now)


class Supervisor:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._config = configs.load(path)
        self._feeds: list[_FeedProcesses] = []
        self._ready = False

    @property
    def _children(self) -> list[Child]:
        return [child for feed in self._feeds for child in feed.children]

    def run(self) -> None:
        """Until SIGTERM or SIGINT. Raises if a feed cannot start at all; later failures are restarted."""
        signals = Signals()
        name = self._config.name
        with ExitStack() as resources:
            self._feeds = [_FeedProcesses(name, feed, self._config, resources) for feed in self._config.feeds]
            self._instance = self._claim()
            resources.callback(self._stop)
            self._remove_segments(keep={feed.segment_name for feed in self._feeds})
            watched_at = last_turn = time.monotonic()
            while not signals.stopping:
                now = time.monotonic()
                if signals.reloading:
                    signals.reloading = False
                    self._reload()
                if now - last_turn > 1:
                    for child in self._children:
                        child.excuse(now - last_turn)
                last_turn = now
                self._tend(now)
                if self._ready and now - watched_at >= WATCH_SECONDS:
                    watched_at = now
                    for feed in self._feeds:
                        if feed.watch is not None:
                            feed.watch.look(now)
                if select.select([signals], [], [], TURN_SECONDS)[0]:
                    signals.drain()

    def _claim(self) -> Segment:
        name = self._config.name
        try:
            instance = Segment.create(
                layout.instance_segment(name), layout.instance_layout(list(self._config.feeds), len(self._children))
            )
        except SegmentBusy as error:
            raise Error(f"{name} is already running: {error}") from None
        instance.header["heartbeat"] = 0
        return instance

    def _tend(self, now: float) -> None:
        for feed in self._feeds:
            feed.tend(now)
        if self._instance.unlinked:
            self._instance = self._claim()
        self._instance.region("processes")[:] = [(c.job.feed, c.job.role, c.pid, c.restarts) for c in self._children]
        if not self._ready:
            for child in self._children:
                if child.failure is not None:
                    status, message = child.failure
                    raise ConfigError(message) if status == os.EX_CONFIG else Error(message)
            self._ready = all(child.has_pulsed for child in self._children)
            if self._ready:
                log.info("ready: readers can attach to %s", self._config.name)
        if self._ready:
            self._instance.header["heartbeat"] = time.monotonic_ns()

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
        self._instance.header["heartbeat"] = 0
        for child in self._children:
            child.terminate()
        deadline = time.monotonic() + STOP_SECONDS
        for child in self._children:
            child.reap(max(0, deadline - time.monotonic()))
        self._remove_segments(keep=set())
        self._instance.close()
        segments.remove(self._instance.name)
        if self._ready:
            log.info("stopped")

    def _remove_segments(self, keep: set[str]) -> None:
        for name in segments.names(layout.feed_segment(self._config.name, "")):
            if name not in keep:
                segments.remove(name)


def _check_reloadable(old: configs.Config, new: configs.Config) -> None:
    if (old.name, set(old.feeds)) != (new.name, set(new.feeds)):
        raise ConfigError("a change of name, or of which feeds there are, needs a restart")
    for name, settings in old.feeds.items():
        before, after = msgspec.structs.asdict(settings), msgspec.structs.asdict(new.feeds[name])
        for key in before | after:
            if key != "symbols" and before.get(key) != after.get(key):
                raise ConfigError(f"feeds.{name}.{key}: only symbols can change without a restart")
