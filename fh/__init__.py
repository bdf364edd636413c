"""Market data as numpy books in shared memory. Start with `attach`.

The names in `__all__` are the public interface. So is `fh.jit`, which needs numba. Submodules are private.
"""

from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from fh.enums import (
    BarUnit,
    Cross,
    ExtendedHours,
    Flag,
    GapOrigin,
    Kind,
    Participant,
    PriceBand,
    QuoteCondition,
    Reason,
    Session,
    Sets,
    Settlement,
    ShortSale,
    Side,
    Sro,
    State,
    Statistic,
    SystemEvent,
    TickRule,
    TradeThrough,
    TradingStatus,
    VolumeUpdate,
)
from fh.errors import Error, NotLive, NotRunning, Overrun, ReplayEnded
from fh.reader.book import Book, Top
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.reader.frames import to_pandas, to_polars
from fh.reader.instances import attach
from fh.reader.market import Market
from fh.reader.merged import MergedBook, MergedLevels, MergedTop
from fh.reader.prices import to_float
from fh.reader.records import Event, Trade, Update
from fh.reader.stream import Stream
from fh.records import NO_INSTRUMENT, NO_PRICE
from fh.units import Moment, to_decimal, to_span

if TYPE_CHECKING:
    from fh.reader import jit as jit
    from fh.tape.replay.market import Replay

__all__ = [
    "NO_INSTRUMENT",
    "NO_PRICE",
    "BarUnit",
    "Book",
    "Cross",
    "Cursor",
    "Error",
    "Event",
    "ExtendedHours",
    "Feed",
    "Flag",
    "GapOrigin",
    "Kind",
    "Market",
    "MergedBook",
    "MergedLevels",
    "MergedTop",
    "NotLive",
    "NotRunning",
    "Overrun",
    "Participant",
    "PriceBand",
    "QuoteCondition",
    "Reason",
    "ReplayEnded",
    "Session",
    "Sets",
    "Settlement",
    "ShortSale",
    "Side",
    "Sro",
    "State",
    "Statistic",
    "Stream",
    "SystemEvent",
    "TickRule",
    "Top",
    "Trade",
    "TradeThrough",
    "TradingStatus",
    "Update",
    "VolumeUpdate",
    "attach",
    "replay",
    "to_decimal",
    "to_float",
    "to_pandas",
    "to_polars",
]


def replay(
    source: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    config: str | PathLike[str] | None = None,
    feed: str | None = None,
    depth: int | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
) -> "Replay":
    """Like `attach`, but plays a recording or some captures in this process, as fast as they are read."""
    # Imported here, so that a live strategy loads no venue code.
    from fh.tape.replay.market import Replay
    from fh.tape.replay.sources import open_sources

    paths, span = [source] if isinstance(source, str | PathLike) else source, to_span(start, end)
    return Replay(open_sources(list(map(Path, paths)), Path(config) if config else None, feed, depth, span), span)


def __getattr__(name: str) -> object:
    if name == "jit":
        return import_module("fh.reader.jit")
    raise AttributeError(f"module 'fh' has no attribute {name!r}")
