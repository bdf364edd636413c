"""Tells systemd how a service is doing. Outside systemd it does nothing."""

import os
import socket
import time

EXTEND_SECONDS = 30
MAX_BYTES = 4096  # systemd throws a longer notice away


class Notifier:
    """It never waits. A notice that systemd has no room for is sent later: a lost READY=1 would end the service."""

    def __init__(self) -> None:
        # Taken out of the environment, so that no child speaks in our name.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval = int(os.environ.pop("WATCHDOG_USEC", "0")) / 4e6
        self._patted_at = self._extended_at = 0.0
        self._unsent: dict[str, bytes] = {}  # the latest of each kind, in order

    def send(self, *lines: str) -> None:
        if self._address:
            kind = lines[0].partition("=")[0]
            self._unsent.pop(kind, None)
            self._unsent[kind] = "\n".join(lines).encode()[:MAX_BYTES]
            self._flush()

    def pat_watchdog(self) -> None:
        """Call often, even with no watchdog."""
        self._flush()
        if self._interval and time.monotonic() - self._patted_at >= self._interval:
            self._patted_at = time.monotonic()
            self.send("WATCHDOG=1")

    def extend_start(self) -> None:
        """Call often while starting, so that a slow start is not timed out."""
        if time.monotonic() - self._extended_at >= EXTEND_SECONDS / 4:
            self._extended_at = time.monotonic()
            self.send(f"EXTEND_TIMEOUT_USEC={EXTEND_SECONDS * 10**6}")

    def _flush(self) -> None:
        for kind, notice in list(self._unsent.items()):
            try:
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                    sender.sendto(notice, socket.MSG_DONTWAIT, self._address)
            except OSError:  # its queue is full, it is re-executing, or we have no descriptor to spare
                return
            del self._unsent[kind]
