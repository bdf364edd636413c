"""The kernel's locks on a whole file. Each belongs to one opening of it, and ends with its holder."""

import fcntl
import os
import signal
import struct

_FLOCK = struct.Struct("hhqqi4x")


def _request(kind: int) -> bytes:
    return _FLOCK.pack(kind, os.SEEK_SET, 0, 0, 0)


def _set(fd: int, kind: int) -> bool:
    try:
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _request(kind))
    except (BlockingIOError, PermissionError):
        return False
    return True


def try_exclusive(fd: int) -> bool:
    return _set(fd, fcntl.F_WRLCK)


def try_shared(fd: int) -> bool:
    return _set(fd, fcntl.F_RDLCK)


def release(fd: int) -> None:
    _set(fd, fcntl.F_UNLCK)


def is_held_exclusively(fd: int) -> bool:
    """By another opening of the file."""
    return _FLOCK.unpack(fcntl.fcntl(fd, fcntl.F_OFD_GETLK, _request(fcntl.F_RDLCK)))[0] != fcntl.F_UNLCK


def is_open_elsewhere(fd: int) -> bool:
    """Or mapped. The kernel grants a write lease only to a file's one user."""
    fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)  # an open during the lease would otherwise kill us with SIGIO
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
