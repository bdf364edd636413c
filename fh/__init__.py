"""Market data as numpy books in shared memory. Start with `attach`.

The names in `__all__` are the public interface. Submodules are private.
"""

from fh.enums import (
    Cross,
    ExtendedHours,
    Flag,
    GapOrigin,
    Kind,
    Participant,
    PriceBand,
    QuoteCondition,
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
from fh.errors import Error, NotRunning, Overrun
from fh.reader.book import Book, Top
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.reader.market import Market, attach
from fh.records import NO_INSTRUMENT, NO_PRICE
from fh.units import to_decimal, to_float

__all__ = [
    "NO_INSTRUMENT",
    "NO_PRICE",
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
    "to_decimal",
    "to_float",
]
