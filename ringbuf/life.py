"""A word in shared memory that the kernel marks when its holder dies, before it frees the holder's memory.

It is a robust mutex that nobody ever waits for. Readers only load its first word, and test OWNER_DIED.
"""

import ctypes
import os

import numpy as np

PTHREAD_PROCESS_SHARED = PTHREAD_MUTEX_ROBUST = 1

_libc = ctypes.CDLL(None)


def hold(mutex: np.ndarray) -> None:
    """For as long as this thread lives, or until it calls `release`. The memory must stay mapped meanwhile."""
    attributes = ctypes.create_string_buffer(16)
    place = ctypes.c_void_p(mutex.ctypes.data)
    error = (
        _libc.pthread_mutexattr_init(attributes)
        or _libc.pthread_mutexattr_setpshared(attributes, PTHREAD_PROCESS_SHARED)
        or _libc.pthread_mutexattr_setrobust(attributes, PTHREAD_MUTEX_ROBUST)
        or _libc.pthread_mutex_init(place, attributes)
        or _libc.pthread_mutex_lock(place)
    )
    if error:
        raise OSError(error, os.strerror(error))


def release(mutex: np.ndarray) -> None:
    _libc.pthread_mutex_unlock(ctypes.c_void_p(mutex.ctypes.data))
