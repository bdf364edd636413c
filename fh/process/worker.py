"""The inside of a process that the supervisor started: `python -m fh.process.worker FD LABEL`.

Its job arrives over the descriptor, so that no secret is ever in the arguments.
"""

import ctypes
import gc
import os
import pkgutil
import signal
import socket
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from multiprocessing.connection import Connection
from typing import Any

from fh.book.publisher import Publisher
from fh.config.settings import FeedSettings
from fh.errors import ConfigError, Error
from fh.layout import feed_segment, retry_segment
from fh.process import logs
from fh.process.signals import Signals
from ringbuf.segment import Segment, SegmentError

PULSE_SECONDS = 0.25
PR_SET_PDEATHSIG = 1
MCL_CURRENT_AND_FUTURE = 3

_libc = ctypes.CDLL(None, use_errno=True)


class Sign(IntEnum):
    PULSE = 1
    SETTINGS_APPLIED = 2


class SupervisorGone(Exception):
    """It has died, and the kernel is about to kill us too."""


@dataclass(frozen=True)
class Job:
    instance: str
    feed: str
    role: str
    settings: FeedSettings
    supervisor_pid: int
    link_fd: int | None  # a packet socket to the feed's other process, which outlives both


class Worker:
    """What a role's function is given. It runs until `stopping`, and calls `attend` when `controls` are readable.

    To the supervisor it sends a `Sign`, or the text of the error that ends it. From it come new settings.
    """

    def __init__(self, job: Job, supervisor: Connection) -> None:
        self.settings = self._applied = job.settings
        self.link = None if job.link_fd is None else socket.socket(fileno=job.link_fd)
        self.retry_segment = retry_segment(job.instance, job.feed, job.role)
        self._job = job
        self._supervisor = supervisor
        self._signals = Signals()
        self._pulsed_at = 0.0
        self.controls = [self._signals.fileno(), supervisor.fileno()]

    @property
    def stopping(self) -> bool:
        return self._signals.stopping

    def attend(self) -> None:
        self._signals.drain()
        while self._supervisor.poll():
            self.settings = _receive(self._supervisor)

    def confirm_settings(self) -> None:
        """Say that `settings` are in force. A writer that cannot take new ones as it runs returns instead."""
        if self._applied is not self.settings:
            self._applied = self.settings
            with suppress(ConnectionError):
                self._supervisor.send(Sign.SETTINGS_APPLIED.value)

    def pulse(self) -> None:
        """Show that the process is not frozen. A writer's heartbeat does this for it."""
        if time.monotonic() - self._pulsed_at >= PULSE_SECONDS:
            self._pulsed_at = time.monotonic()
            os.set_blocking(self._supervisor.fileno(), False)
            try:
                self._supervisor.send(Sign.PULSE.value)
            except (BlockingIOError, ConnectionError):
                pass  # the supervisor is the one that is frozen, or dead
            finally:
                os.set_blocking(self._supervisor.fileno(), True)

    def become_writer(self) -> Publisher:
        """Take the CPU first, so that memory comes from its NUMA node, and then the segment."""
        settings = self.settings
        if settings.cpu is not None:
            try:
                os.sched_setaffinity(0, {settings.cpu})
            except OSError:
                raise ConfigError(f"cpu = {settings.cpu} is not available; this host has {os.cpu_count()}") from None
        if settings.realtime_priority is not None:
            try:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(settings.realtime_priority))
            except PermissionError:
                raise ConfigError("realtime_priority needs CAP_SYS_NICE, or a high enough `ulimit -r`") from None
        publisher = Publisher(Segment.create(feed_segment(self._job.instance, self._job.feed), settings.layout()))
        publisher.segment.hold_life()  # only now, as it clears the mark that keeps a dead writer's books stale
        return publisher

    def settle(self) -> None:
        """Call when everything is allocated, before the loop."""
        if self.settings.lock_memory and _libc.mlockall(MCL_CURRENT_AND_FUTURE):
            cause = os.strerror(ctypes.get_errno())
            raise ConfigError(f"lock_memory failed ({cause}): it needs CAP_IPC_LOCK, or a higher `ulimit -l`")
        gc.collect()
        gc.freeze()


def _receive(supervisor: Connection) -> Any:
    try:
        return supervisor.recv()
    except (EOFError, OSError):  # a reset, if it left pulses unread
        raise SupervisorGone from None


def main() -> int:
    _libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    supervisor = Connection(int(sys.argv[1]))
    try:
        job: Job = _receive(supervisor)
        if os.getppid() != job.supervisor_pid:  # it died before the kernel was told to watch it
            return os.EX_UNAVAILABLE
        logs.configure(f"{job.feed}/{job.role}")
        pkgutil.resolve_name(job.settings.roles()[job.role])(Worker(job, supervisor))
    except SupervisorGone:
        return os.EX_UNAVAILABLE
    except (Error, SegmentError) as error:
        with suppress(OSError):
            supervisor.send(str(error))
        return os.EX_CONFIG if isinstance(error, ConfigError) else os.EX_UNAVAILABLE
    return os.EX_OK


if __name__ == "__main__":
    sys.exit(main())
