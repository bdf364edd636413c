"""Tells systemd how a service is doing. Outside systemd it does nothing."""

import os
import socket
import time
from contextlib import suppress

EXTEND_SECONDS = 30


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, so that no child speaks in our name.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval = int(os.environ.pop("WATCHDOG_USEC", "0")) / 4e6
        self._patted_at = self._extended_at = 0.0

    def send(self, *lines: str) -> None:
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
                sender.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, self._address)

    def pat_watchdog(self) -> None:
        if self._interval and time.monotonic() - self._patted_at >= self._interval:
            self._patted_at = time.monotonic()
            self.send("WATCHDOG=1")

    def extend_start(self) -> None:
        """Call often while starting, so that a slow start is not timed out."""
        if time.monotonic() - self._extended_at >= EXTEND_SECONDS / 4:
            self._extended_at = time.monotonic()
            self.send(f"EXTEND_TIMEOUT_USEC={EXTEND_SECONDS * 10**6}")
