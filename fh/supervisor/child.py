"""One supervised process, through all of its restarts."""

import dataclasses
import logging
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import suppress
from enum import Enum, auto
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import NamedTuple

import psutil

from fh.config.settings import FeedSettings
from fh.errors import Error
from fh.process.messages import Resynced, Sign
from fh.process.worker import Job
from fh.session.retry.backoff import Backoff
from fh.supervisor.release import check_release

log = logging.getLogger(__name__)

FROZEN_SECONDS = 3.0
SUSPECT_SECONDS = 1.0  # before its deadline, we begin to ask the kernel about a process
START_SECONDS = 60.0  # reserving and touching gigabytes takes a while
STOP_SECONDS = 3.0
CONFIRM_SECONDS = 30.0  # for a running process to take new settings; after that a new one is given them
STABLE_SECONDS = 30.0
START_ATTEMPTS = 3


class Failure(NamedTuple):
    status: int
    cause: str

    @property
    def is_of_config(self) -> bool:
        return self.status == os.EX_CONFIG


class Duty(Enum):
    RUN = auto()
    REHEARSE = auto()  # start, make the segment and end, without dialling
    REST = auto()


class Child:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.label = f"{job.feed}/{job.role}"
        self.restarts = 0
        self.duty = Duty.RUN
        self.has_pulsed = False
        self.has_ever_started = False
        self.begins_day = False  # if a process were started now
        self.reply: Resynced | None = None
        self.death: tuple[str, int] = ("", 0)  # until it runs again: the cause, and when in UTC it is restarted
        self.failure: Failure | None = None  # why it cannot start, until it has
        self._settings = job.settings  # those that the process was started with, or has since confirmed
        self._failed_starts = 0
        self._is_rehearsal = self._is_dismissed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe: Connection | None = None
        self._backoff = Backoff(0.1, 30)
        self._message = ""
        self._start_at = self._started_at = self._deadline = self._confirm_by = 0.0
        self._cpu_deadline: float | None = None  # on its own CPU clock, once it is suspect

    @property
    def pid(self) -> int:
        return self._process.pid if self._process else 0

    @property
    def is_running(self) -> bool:
        return self.has_pulsed and not self._is_dismissed

    @property
    def is_settled(self) -> bool:
        """Whether it is doing its duty with its latest settings, or has failed to."""
        if self.duty is Duty.REST:
            return self._process is None
        return bool(self.failure) or (self.is_running and self._settings is self.job.settings)

    def reconfigure(self, settings: FeedSettings) -> None:
        self.job = dataclasses.replace(self.job, settings=settings)
        self._confirm_by = time.monotonic() + CONFIRM_SECONDS
        self.send(settings)

    def pulsed(self, now: float) -> None:
        if self._process is None or self._is_dismissed:
            return
        self.has_pulsed, self.failure, self._failed_starts = True, None, 0
        self.has_ever_started, self.death = True, ("", 0)
        self._deadline, self._cpu_deadline = now + FROZEN_SECONDS, None

    def excuse(self, seconds: float) -> None:
        """The supervisor itself was stopped, so that time does not count as the child's silence."""
        self._deadline += seconds

    def tend(self, now: float) -> None:
        if self._process is None:
            if self.duty is Duty.REST:
                self._rest()
            elif now >= self._start_at:
                self._start(now)
            return
        status = self._process.poll()
        self._listen(now)
        if status is not None:
            self._bury(status, now)
        elif self._is_dismissed:
            if now > self._deadline:
                self._process.kill()
        elif self._is_unwanted(now):
            self._is_dismissed, self._deadline = True, now + STOP_SECONDS
            self.terminate()
        elif now > self._deadline - SUSPECT_SECONDS and self._is_waiting_for_cpu():
            self._deadline = now + SUSPECT_SECONDS
        elif now > self._deadline:
            self._kill_frozen(self._process)

    def send(self, message: object, patience: float | None = None) -> None:
        """A long list of symbols overfills the pipe, and a frozen process must not keep us waiting on it."""
        if self._pipe is None or self._process is None:
            return
        _limit_sending(self._pipe, patience or FROZEN_SECONDS)
        try:
            self._pipe.send(message)
        except BlockingIOError:
            self._kill_frozen(self._process)
        except OSError:
            pass  # it has died, and `tend` will see to that

    def terminate(self) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.send_signal(signal.SIGCONT)

    def reap(self, timeout: float) -> None:
        if self._process is not None:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout)
            self._process.kill()
            self._process.wait()

    def _start(self, now: float) -> None:
        if self._message:
            log.warning("restarting %s: %s", self.label, self._message)
            self.restarts += 1
        self.has_pulsed, self._message = False, ""
        self._started_at, self._deadline, self._cpu_deadline = now, now + START_SECONDS, None
        try:
            check_release()
            self._process, self._pipe = _spawn(self.job)
        except (Error, OSError) as error:  # as for want of a descriptor or memory, which the other feeds do not need
            self._message = f"no process could be made: {error.strerror if isinstance(error, OSError) else error}"
            self._note_death(os.EX_OSERR, now)
            return
        self._is_rehearsal, self._settings = self.duty is Duty.REHEARSE, self.job.settings
        job = dataclasses.replace(self.job, is_rehearsal=self._is_rehearsal, begins_day=self.begins_day)
        self.send(job, START_SECONDS)

    def _kill_frozen(self, process: subprocess.Popen[bytes]) -> None:
        self._message = "it was frozen, and has been killed"
        process.kill()

    def _is_unwanted(self, now: float) -> bool:
        if self.duty is Duty.RUN:
            return self.has_pulsed and self._settings is not self.job.settings and now > self._confirm_by
        return self.duty is Duty.REST or not self._is_rehearsal

    def _is_waiting_for_cpu(self) -> bool:
        """Whether it wants to run, and has had too little CPU to be called stuck. A restart would not help it."""
        try:
            process = psutil.Process(self.pid)
            used = sum(process.cpu_times()[:2])
            is_runnable = any(psutil.Process(t.id).status() == psutil.STATUS_RUNNING for t in process.threads())
        except psutil.Error:
            return False
        if self._cpu_deadline is None:
            self._cpu_deadline = used + (FROZEN_SECONDS if self.has_pulsed else START_SECONDS)
        return is_runnable and used < self._cpu_deadline

    def _listen(self, now: float) -> None:
        with suppress(EOFError, OSError):
            while self._pipe is not None and self._pipe.poll():
                message = self._pipe.recv()
                if message == Sign.PULSE:
                    self.pulsed(now)
                elif message == Sign.SETTINGS_APPLIED:
                    self._settings = self.job.settings
                elif isinstance(message, Resynced):
                    self.reply = message
                else:
                    self._message = message

    def _bury(self, status: int, now: float) -> None:
        if self._is_rehearsal and status == os.EX_OK and not self._is_dismissed:
            self.has_ever_started = True
            self._rest()
        elif not self._is_dismissed:
            self._note_death(status, now)
        else:
            self._message = ""
        if self._pipe is not None:
            self._pipe.close()
        self._process = self._pipe = None
        self.has_pulsed = self._is_dismissed = False

    def _rest(self) -> None:
        """The next start is no restart, and has no wait to serve."""
        self.failure, self.death, self._message = None, ("", 0), ""
        self._failed_starts, self._start_at = 0, 0.0
        self._backoff.reset()

    def _note_death(self, status: int, now: float) -> None:
        cause = self._message or _describe_exit(status)
        is_young = now - self._started_at <= STABLE_SECONDS
        self._failed_starts += not self.has_pulsed
        # Some faults, such as a port in use, show only once a server has said which lines there are.
        has_given_up = status > 0 and bool(self._message) and is_young
        if has_given_up or (not self.has_pulsed and (status > 0 or self._message)):
            self.failure = Failure(status, cause)
        elif self._failed_starts >= START_ATTEMPTS:
            self.failure = Failure(status, f"it keeps dying as it starts ({cause}): is there enough memory?")
        if self.has_pulsed and not is_young:
            self._backoff.reset()
        self._message = cause
        self._start_at = now + (delay := self._backoff.delay())
        self.death = (cause, time.time_ns() + round(delay * 1e9))


def _spawn(job: Job) -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = Pipe()
    label = f"{job.instance}/{job.feed}/{job.role}"
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fh.process.worker", str(theirs.fileno()), label],
            stdin=subprocess.DEVNULL,
            pass_fds=[fd for fd in (theirs.fileno(), job.link_fd) if fd is not None],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # numpy would start a thread for each core
            process_group=0,  # a terminal's Ctrl-C is ours to pass on
        )
    return process, ours


def _limit_sending(pipe: Connection, seconds: float) -> None:
    end = socket.socket(fileno=pipe.fileno())
    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", *divmod(round(seconds * 1e6), 10**6)))
    end.detach()


def _describe_exit(status: int) -> str:
    if status < 0:
        return signal.strsignal(-status) or ""
    return f"exit status {status}" if status else "to start afresh"
