"""Market data as numpy books in shared memory. Start with `attach`.

The names in `__all__` are the public interface. Submodules are private.
"""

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
from fh.errors import Error, NotRunning, Overrun, ReplayEnded
from fh.reader.book import Book, Top
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.reader.market import Market, attach
from fh.records import NO_INSTRUMENT, NO_PRICE
from fh.units import to_decimal, to_float

if TYPE_CHECKING:
    from fh.tape.replay.market import Replay

__all__ = [
    "NO_INSTRUMENT",
    "NO_PRICE",
    "BarUnit",
    "Book",
    "Cross",
    "Cursor",
    "Error",
    "ExtendedHours",
    "Feed",
    "Flag",
    "GapOrigin",
    "Kind",
    "Market",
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
    "SystemEvent",
    "TickRule",
    "Top",
    "TradeThrough",
    "TradingStatus",
    "VolumeUpdate",
    "attach",
    "replay",
    "to_decimal",
    "to_float",
]


def replay(
    source: str | PathLike[str],
    *,
    config: str | PathLike[str] | None = None,
    feed: str | None = None,
    depth: int | None = None,
) -> "Replay":
    """Like `attach`, but plays a capture or a recording in this process, as fast as its cursors are polled."""
    # Imported here, so that a live strategy loads no venue code.
    from fh.tape.replay.market import Replay
    from fh.tape.replay.sources import open_source

    return Replay(open_source(Path(source), Path(config) if config else None, feed, depth))
