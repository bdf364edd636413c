"""Between fixed point or nanoseconds, and what people read and write."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from fh.errors import Error
from fh.records import NO_PRICE, PRICE_DECIMALS

EPOCH = datetime.fromtimestamp(0, UTC)


def to_decimal(value: int | np.integer[Any], decimals: int | np.integer[Any] = PRICE_DECIMALS) -> Decimal | None:
    """A price exactly, or None for NO_PRICE. For a size, give its `size_decimals`."""
    text = to_text(int(value), int(decimals))
    return None if text is None else Decimal(text)


def to_text(value: int, decimals: int = PRICE_DECIMALS) -> str | None:
    """A plain decimal with no trailing zeros."""
    if value == NO_PRICE:
        return None
    whole, fraction = divmod(abs(value), 10**decimals)
    return f"{'-' if value < 0 else ''}{whole}.{fraction:0{decimals}}".rstrip("0").rstrip(".")


def printable(text: str | bytes) -> str:
    """Vendor text with control characters escaped, so that it can forge no log line or terminal escape."""
    if isinstance(text, bytes):
        text = text.decode("utf-8", "backslashreplace")
    return str(text) if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def to_nanoseconds(text: str) -> int:
    """Since the epoch, from a time in ISO 8601, which is in UTC unless it says otherwise."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise Error(f"{text!r} is not a time such as 2026-12-18, 2026-12-18T14:30 or 2026-12-18T09:30-05:00") from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1) * 1000
