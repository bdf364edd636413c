"""Private memory for the hot path."""

import numpy as np

from fh.errors import Error
from ringbuf import mapping


def allocate(size: int) -> np.ndarray:
    try:
        return mapping.allocate(size)
    except OSError as error:
        raise Error(f"cannot allocate {size >> 20} MiB ({error.strerror}): lower the capacities") from None
