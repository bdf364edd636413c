"""Prices and sizes as floats."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fh.reader.floats import scalar_to_float
from fh.records import NO_PRICE, PRICE_DECIMALS


def to_float(value: ArrayLike, decimals: int | np.integer[Any] = PRICE_DECIMALS) -> Any:
    """A price, or an array of them, as floats, with NaN for NO_PRICE. For a size, give its `size_decimals`."""
    if (scalar := scalar_to_float(value, decimals)) is not None:
        return scalar
    value = np.asarray(value)
    return np.where(value == NO_PRICE, np.nan, value / float(10 ** int(decimals)))[()]
