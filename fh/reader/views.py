"""Records as the plain data that commands print."""

from collections.abc import Iterator
from enum import IntEnum, IntFlag
from functools import cache
from typing import Any

import numpy as np

from fh import enums
from fh.enums import Kind, State
from fh.reader import reasons
from fh.reader.feed import Feed
from fh.reader.mapping import Mapping
from fh.reader.symbols import FormerSymbols
from fh.records import NO_INSTRUMENT, NO_PRICE, STATUS_PRICES
from fh.units import printable, to_text

CODES: dict[int, type[IntEnum] | type[IntFlag]] = {
    Kind.ADD: enums.Session,
    Kind.STATISTIC: enums.Statistic,
    Kind.IMBALANCE: enums.Cross,
    Kind.TRADING_STATUS: enums.TradingStatus,
    Kind.SHORT_SALE: enums.ShortSale,
    Kind.PRICE_BAND: enums.PriceBand,
    Kind.SESSION: enums.Session,
    Kind.STATE: State,
    Kind.GAP: enums.GapOrigin,
    Kind.SYSTEM: enums.SystemEvent,
    **dict.fromkeys((Kind.BAR, Kind.BAR_RANGE, Kind.BAR_SETTLEMENT), enums.BarUnit),
}
ENUMS: dict[str, type[IntEnum] | type[IntFlag]] = {
    "kind": Kind,
    "side": enums.Side,
    "flags": enums.Flag,
    "sets": enums.Sets,
    "participant": enums.Participant,
    "other_participant": enums.Participant,
    "condition": enums.QuoteCondition,
    "settlement": enums.Settlement,
    "trade_through": enums.TradeThrough,
    "extended_hours": enums.ExtendedHours,
    "sro": enums.Sro,
    "volume_update": enums.VolumeUpdate,
}


def levels(image: np.void, side: str) -> list[tuple[int, int, int]]:
    """The price, size and orders of each level that is in use, on side "bid" or "ask"."""
    columns = (image[f"{side}_{column}"].tolist() for column in ("price", "size", "orders"))
    return [level for level in zip(*columns, strict=True) if level[1]]


def image_view(feed: Feed, image: np.void) -> dict[str, Any]:
    return _image_view(image, *_identify(feed._naming(), image))


def _image_view(image: np.void, symbol: str | None, decimals: int) -> dict[str, Any]:
    view: dict[str, Any] = {"symbol": symbol, "state": enum_name(State, int(image["state"]))}
    for side in ("bid", "ask"):
        view[f"{side}s"] = [[to_text(price), to_text(size, decimals), n] for price, size, n in levels(image, side)]
    return view | {field: int(image[field]) for field in ("seq", "ts_event", "ts_recv")}


def book_view(feed: Feed, symbol: str) -> dict[str, Any]:
    book = feed.book(symbol)
    return instrument_view(book._mapping, book.instrument)


def book_views(feed: Feed) -> Iterator[dict[str, Any]]:
    """Of every book. If the feed moves to a new segment meanwhile, the rest are of the old one, and stale."""
    mapping = feed._current()
    return (instrument_view(mapping, instrument) for instrument in range(mapping.count))


def instrument_view(mapping: Mapping, instrument: int) -> dict[str, Any]:
    """A book's image and status, and why it is not live."""
    status, image = (mapping.pick(table, np.array([instrument]))[0] for table in (mapping.statuses, mapping.images))
    decimals = mapping.size_decimals(instrument)
    view = _image_view(image, mapping.symbol(instrument), decimals)
    reason, since = reasons.of_book(mapping, instrument, int(image["state"]))
    view |= {"reason": reason.name.lower() if reason else None, "since": since or None}
    view["volume"] = to_text(int(status["volume"]), decimals)
    view |= {field: to_text(int(status[field])) for field in STATUS_PRICES if status[field] != NO_PRICE}
    view["partial"] = bool(status["partial"])
    if status["trading_status"]:
        view["trading_status"] = enum_name(enums.TradingStatus, int(status["trading_status"]))
    return view


def event_view(feed: Feed, event: np.void) -> dict[str, Any]:
    """Fields that are zero or absent are left out."""
    symbol, decimals = _identify(feed._naming(), event)
    fields = dict(zip(event.dtype.names or (), event.item(), strict=True))
    view: dict[str, Any] = {"symbol": symbol}
    for field, value in fields.items():
        if field in ("price", "other_price"):
            value = to_text(value)
        elif field == "code" and fields["kind"] in CODES and (value or fields["kind"] == Kind.STATE):
            value = enum_name(CODES[fields["kind"]], value)
        elif field == "instrument" or not value:
            continue
        elif field == "properties" and fields["kind"] == Kind.STATE:
            field, value = "reason", enum_name(enums.Reason, value)
        elif field in ("size", "other_size"):
            value = to_text(value, decimals)
        elif field in ENUMS:
            value = enum_name(ENUMS[field], value)
        elif isinstance(value, bytes):
            value = printable(value.rstrip()) or None
        if value is not None:
            view[field] = value
    return view


def _identify(naming: Mapping | FormerSymbols, record: np.void) -> tuple[str | None, int]:
    instrument = int(record["instrument"])
    if instrument == NO_INSTRUMENT:
        return None, 0
    return naming.symbol(instrument), naming.size_decimals(instrument)


@cache
def enum_name(enum: type[IntEnum] | type[IntFlag], value: int) -> str | int:
    """A value that the enum does not know stays a number."""
    try:
        return (enum(value).name or "").lower() or value
    except ValueError:
        return value
