"""A table of records that are overwritten in place, each under its own seqlock.

0   version   odd while the writer is inside the row
8   record    padded to a multiple of 32 bytes
"""

import numpy as np
from cython import bint, cast, pointer
from cython.cimports.libc.stdint import uint8_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.ringbuf.native import address_of, fence_acquire, fence_release, load_acquire, store_release
from cython.cimports.ringbuf.table import TRIES, VERSION_BYTES

from ringbuf.segment import Segment


class Table:
    def __init__(self, segment: Segment, name: str) -> None:
        region = segment.layout.regions[name]
        self.memory = segment.region(name)
        self.dtype = region.dtype
        self.count = region.count
        self.rows = address_of(self.memory)
        self.stride = region.stride
        self.record_bytes = region.dtype.itemsize

    def _version(self, row: uint64_t) -> pointer[uint64_t]:
        return cast(pointer[uint64_t], self.rows + row * self.stride)

    def peek(self, row: uint64_t) -> pointer[uint8_t]:
        """The record itself, unguarded: for the writer's own reads."""
        return self.rows + row * self.stride + VERSION_BYTES

    def begin(self, row: uint64_t) -> pointer[uint8_t]:
        version = self._version(row)
        store_release(version, version[0] | 1)  # a dead writer may have left it odd
        fence_release()
        return self.peek(row)

    def end(self, row: uint64_t) -> None:
        version = self._version(row)
        store_release(version, version[0] + 1)

    def copy(self, row: uint64_t, out: pointer[uint8_t]) -> bint:
        """False if no whole copy could be had in a bounded number of tries."""
        version = self._version(row)
        for _ in range(TRIES):
            before = load_acquire(version)
            if before & 1 == 0:
                memcpy(out, self.peek(row), self.record_bytes)
                fence_acquire()
                if load_acquire(version) == before:
                    return True
        return False

    def write(self, row: int, record: object) -> None:
        source = np.array(record, self.dtype)
        if not self.memory.flags.writeable:
            raise ValueError("the table is mapped read-only")
        memcpy(self.begin(range(self.count)[row]), address_of(source), self.record_bytes)
        self.end(range(self.count)[row])

    def read(self, row: int) -> np.void | None:
        """`copy` for Python callers."""
        out = np.empty(1, self.dtype)
        return out[0] if self.copy(range(self.count)[row], address_of(out)) else None
