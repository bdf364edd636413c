"""Option chains. A root's series are looked for once, and after that only among the instruments listed since."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from fh.option_names import root_of
from fh.reader.mapping import Mapping

TERMS = [("instrument", "u4"), ("symbol", "U21"), ("expiry", "M8[D]"), ("right", "U1"), ("strike", "i8")]
QUOTES = [(name, "i8") for name in ("bid_price", "bid_size", "ask_price", "ask_size")]
STANDING = [("state", "u1"), ("seq", "u8"), ("ts_event", "i8"), ("ts_recv", "i8")]
CHAIN = np.dtype(TERMS + QUOTES + STANDING, align=True)
STRIKE_UNIT = 10**6  # a name has its strike in thousandths


class Chains:
    def __init__(self, mapping: Mapping) -> None:
        self.mapping = mapping
        self._known: dict[tuple[str, ...], tuple[int, np.ndarray]] = {}  # how far we have looked, and what we found

    def read(self, roots: tuple[str, ...]) -> np.ndarray:
        mapping, count = self.mapping, self.mapping.count
        seen, series = self._known.get(roots, (0, np.empty(0, CHAIN)))
        if seen < count:
            if found := [terms for root in set(roots) for terms in self._find(root, seen, count)]:
                series = np.concatenate([series, np.array(found, CHAIN)])
                series = series[np.lexsort((series["right"], series["strike"], series["expiry"]))]
            self._known[roots] = count, series
        chain = series.take(np.flatnonzero(mapping.pick(mapping.instruments, series["instrument"])["listed"]))
        images = mapping.pick(mapping.images, chain["instrument"])
        for name, _ in QUOTES:
            chain[name] = images[name][:, 0]
        for name, _ in STANDING:
            chain[name] = images[name]
        return chain

    def _find(self, root: str, first: int, end: int) -> Iterable[tuple[object, ...]]:
        blanks = (0,) * len(QUOTES + STANDING)
        for instrument in self.mapping.starting_with(root.encode(), first, end):
            symbol = self.mapping.symbol(instrument)
            if root_of(symbol) == root and "@" not in symbol:
                day, right, strike = symbol[-15:-9], symbol[-9], symbol[-8:]
                yield instrument, symbol, _expiry(day), right, int(strike) * STRIKE_UNIT, *blanks


@cache
def _expiry(day: str) -> np.datetime64:
    try:
        return np.datetime64(f"20{day[:2]}-{day[2:4]}-{day[4:]}")
    except ValueError:
        return np.datetime64("NaT")
