"""The quick way from one fixed-point number to a float."""

from typing import Any

import numpy as np
from cython import NULL, address, cast, declare, double, p_void
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.reader.arrays import PyArray_Scalar, import_array
from cython.cimports.libc.math import NAN
from cython.cimports.libc.stdint import int64_t

import_array()
FLOAT = declare(object, np.dtype(np.float64))
INT64 = declare(object, np.int64)
SCALES = declare(tuple, tuple(float(10**decimals) for decimals in range(19)))


def scalar_to_float(value: Any, decimals: Any) -> np.float64 | None:
    """None unless `value` is a plain 64-bit integer."""
    if not ((type(value) is int or type(value) is INT64) and 0 <= decimals < len(SCALES)):
        return None
    try:
        units: int64_t = value
    except OverflowError:
        return None
    result: double = NAN if units == NO_PRICE else units / cast(double, SCALES[decimals])
    return PyArray_Scalar(address(result), cast(p_void, FLOAT), NULL)
