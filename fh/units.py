"""Between fixed point or nanoseconds, and what people read and write."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from fh.errors import Error
from fh.records import NO_PRICE, PRICE_DECIMALS

EPOCH = datetime.fromtimestamp(0, UTC)
END_OF_TIME = 2**63 - 1
Moment = int | datetime | str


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


def to_nanoseconds(moment: Moment) -> int:
    """Since the epoch. Text is in ISO 8601, and a time with no zone is in UTC."""
    if isinstance(moment, int | np.integer):
        return int(moment)
    nanoseconds = getattr(moment, "nanosecond", 0)  # a pandas Timestamp has these
    if not isinstance(moment, datetime):
        try:
            fraction = re.search(r"[.,]\d{6}(\d{1,3})", moment)
            moment = datetime.fromisoformat(moment)
        except (TypeError, ValueError):
            examples = "2026-12-18, 2026-12-18T14:30 or 2026-12-18T09:30-05:00"
            raise Error(f"{moment!r} is not a time such as {examples}") from None
        nanoseconds = int(fraction[1].ljust(3, "0")) if fraction else 0  # which `datetime` drops
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1) * 1000 + nanoseconds


def to_span(start: Moment | None, end: Moment | None) -> range:
    """The nanoseconds from `start` up to `end`. Either may be left open."""
    first, last = (
        bound if moment is None else to_nanoseconds(moment) for moment, bound in ((start, 0), (end, END_OF_TIME))
    )
    if last < first:
        raise Error(f"the end, {end}, is before the start, {start}")
    return range(*(min(max(ts, 0), END_OF_TIME) for ts in (first, last)))
