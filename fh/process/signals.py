"""Signals as flags, and as a descriptor that a loop can wait on."""

import os
import signal
from contextlib import suppress


class Signals:
    def __init__(self) -> None:
        self.stopping = False
        self.reloading = False
        self._wakeup, write_end = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._note)

    def _note(self, number: int, _frame: object) -> None:
        if number == signal.SIGHUP:
            self.reloading = True
        else:
            self.stopping = True

    def fileno(self) -> int:
        return self._wakeup

    def drain(self) -> None:
        with suppress(BlockingIOError):
            os.read(self._wakeup, 4096)
