"""A segment's symbols, apart from the index that finds them: a copy of them, and the nearest to a misspelt one."""

import difflib

import numpy as np

from fh.option_names import spellings
from fh.reader.mapping import Mapping
from fh.units import printable

CANDIDATES = 256  # difflib takes 0.2 ms for each option series, and a feed may have millions


class FormerSymbols:
    """What the numbers of a replaced segment stood for. It is a copy, so that the segment can be freed."""

    def __init__(self, mapping: Mapping) -> None:
        self._rows = mapping.rows(mapping.instruments)
        self.count = len(self._rows)

    def symbol(self, instrument: int) -> str:
        return printable(self._rows["symbol"][instrument])

    def size_decimals(self, instrument: int) -> int:
        return int(self._rows["size_decimals"][instrument])


def nearest_symbol(symbols: np.ndarray, misspelt: str) -> str | None:
    """The best match in an array of bytes, among those that have the most characters in the same places."""
    letters = symbols[:, None].view(np.uint8)
    candidates: set[int] = set()
    for spelling in set(spellings(misspelt.upper())):
        typed = np.frombuffer(spelling.encode(errors="replace"), np.uint8)[: letters.shape[1]]
        in_place = (letters[:, : len(typed)] == typed).sum(axis=1, dtype=np.uint8)
        candidates.update(np.argsort(in_place, kind="stable")[-CANDIDATES:].tolist())
    near = difflib.get_close_matches(misspelt.upper(), [printable(symbols[row]) for row in candidates], 1)
    return near[0] if near else None
