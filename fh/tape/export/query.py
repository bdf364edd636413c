"""What is asked of a recording or a capture."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fh.errors import Error
from fh.extras import require
from fh.option_names import spellings
from fh.reader.symbols import nearest_symbol
from fh.units import END_OF_TIME

log = logging.getLogger(__name__)
pa, pc = require("pyarrow", "arrow"), require("pyarrow.compute", "arrow")

BATCH = 65_536  # rows: enough that the cost of a batch does not count


@dataclass(frozen=True)
class Query:
    paths: tuple[Path, ...]  # a recording, or captures
    what: str
    feed: str | None = None
    symbols: tuple[str, ...] | None = None
    times: range = range(END_OF_TIME)
    config: Path | None = None
    depth: int | None = None
    on_progress: Callable[[float], object] = lambda _: None

    @property
    def path(self) -> Path:
        return self.paths[0]

    @property
    def stream(self) -> str:
        return "updates" if self.what == "updates" else "events"

    def has_symbol(self, batch: Any) -> np.ndarray:
        """Whether each row is of a wanted symbol."""
        if self.symbols is None:
            return np.ones(len(batch), bool)
        return pc.is_in(batch["symbol"], self._spellings).to_numpy(zero_copy_only=False)

    def warn_of_unknown(self, known: Iterable[str]) -> None:
        """A symbol that is spelt wrongly would otherwise pass for one that did not trade."""
        for complaint in self._unknown(set(known)):
            log.warning("%s has %s", self.path, complaint)

    def found_nothing(self, known: Iterable[str]) -> Error:
        causes = "".join(f"; it has {complaint}" for complaint in self._unknown(set(known)))
        return Error(f"{self.path} has no {self.what} for those symbols and times{causes}")

    def _unknown(self, known: set[str]) -> Iterator[str]:
        for symbol in self.symbols or ():
            if known.isdisjoint(spellings(symbol)):
                near = nearest_symbol(np.array([each.encode() for each in known], "S"), symbol)
                yield f"no symbol {symbol} in those times" + (f": did you mean {near}?" if near else "")

    @cached_property
    def _spellings(self) -> Any:
        return pa.array([name for symbol in self.symbols or () for name in spellings(symbol)], pa.string())
