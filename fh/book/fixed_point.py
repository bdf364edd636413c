"""From a vendor's doubles to our integers."""

from cython import cast, double
from cython.cimports.fh.book.fixed_point import UNFIT
from cython.cimports.libc.math import fma
from cython.cimports.libc.stdint import INT64_MAX, int64_t


def to_units(value: double, scale: int64_t) -> int64_t:
    """The whole number nearest to value * scale, or UNFIT. A double cannot hold that product, so it is split."""
    if not 0 <= value < INT64_MAX // scale:
        return UNFIT
    whole: int64_t = cast(int64_t, value)
    fraction: double = value - whole
    scaled: double = fraction * scale
    units: int64_t = cast(int64_t, scaled)
    rest: double = scaled - units
    if rest == 0.5:  # perhaps only because the product was rounded
        return whole * scale + units + (fma(fraction, scale, -scaled) >= 0)
    return whole * scale + units + (rest > 0.5)
