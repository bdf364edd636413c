"""An option series' name, which is its root and then 15 characters. OCC pads the root to six, and Lime may not."""

import re

_SERIES = re.compile(r"(\S{1,6}) {0,5}(\d{6}[CP]\d{8}(?:@.+)?)")  # a participant's book has a suffix


def root_of(symbol: str) -> str | None:
    """None if the symbol is not a series."""
    match = _SERIES.fullmatch(symbol)
    return match[1] if match else None


def spellings(symbol: str) -> tuple[str, ...]:
    """A series padded and then unpadded. Any other symbol has one spelling."""
    match = _SERIES.fullmatch(symbol)
    return (match[1].ljust(6) + match[2], match[1] + match[2]) if match else (symbol,)
