"""Private memory for the hot path."""

import mmap
from contextlib import suppress

import numpy as np

from fh.errors import Error
from ringbuf.layout import round_up

HUGE_PAGE = 2 << 20


def allocate(size: int) -> np.ndarray:
    """Zeroed bytes, on huge pages where the kernel gives them, with every page fault already taken."""
    alignment = HUGE_PAGE if size >= HUGE_PAGE // 2 else mmap.PAGESIZE
    size = round_up(max(size, 1), alignment)
    try:
        mapping = mmap.mmap(-1, size + alignment, mmap.MAP_PRIVATE)
    except OSError as error:
        raise Error(f"cannot allocate {size >> 20} MiB ({error.strerror}): lower the capacities") from None
    if alignment == HUGE_PAGE:
        with suppress(OSError):  # a kernel built without huge pages
            mapping.madvise(mmap.MADV_HUGEPAGE)
    memory = np.frombuffer(mapping, np.uint8)
    memory = memory[-memory.ctypes.data % alignment :][:size]
    memory[:: mmap.PAGESIZE] = 0
    return memory
