"""What streams give: a copy of a record's bytes, with its feed and symbol. A field is converted when it is read.

records.pyi has the fields' types.
"""

from enum import IntFlag

import numpy as np
from cython import cast, double, pointer
from cython.cimports.fh.reader.floats import float_of
from cython.cimports.fh.reader.records import (
    AT_KIND,
    BYTE,
    FLOAT_PRICE,
    FLOAT_SIZE,
    RECORD_BYTES,
    SIGNED,
    TEXT,
    UNSIGNED,
    WORD,
)
from cython.cimports.libc.math import pow
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.ringbuf.native import Bytes

from fh import enums
from fh.enums import Kind, State
from fh.records import EVENT, IMAGE_HEAD, NO_PRICE
from fh.units import printable, to_text

UPDATE = np.dtype([*IMAGE_HEAD.descr, *((name, "i8") for name in ("bid_price", "bid_size", "ask_price", "ask_size"))])
AMENDMENTS = (Kind.CANCEL, Kind.DELETE, Kind.REPLACE, Kind.MODIFY, Kind.EXECUTE)
BARS = (Kind.BAR, Kind.BAR_RANGE, Kind.BAR_SETTLEMENT)
IS_LIVE = tuple(code == State.LIVE for code in range(256))
PRICE_NAMES = ("price", "_band", "open", "close", "low", "high")


class Record:
    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (), self.__getstate__()

    def __getstate__(self) -> tuple[str, str, int, bytes]:
        return self.feed, self.symbol, self.size_decimals, cast(Bytes, self.words)[:RECORD_BYTES]

    def __setstate__(self, state: tuple[str, str, int, bytes]) -> None:
        self.feed, self.symbol, self.size_decimals, data = state
        memcpy(self.words, cast(Bytes, data), min(len(data), RECORD_BYTES))

    def __eq__(self, other: object) -> bool:
        return self.__getstate__() == other.__getstate__() if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.__getstate__())

    def __repr__(self) -> str:
        """A plain name hides the raw field that it stands for. Times, and fields that are empty, are left out."""
        shown = {}
        for name, field in vars(type(self)).items():
            if isinstance(field, Field) and not field.is_derived and hasattr(self, name):
                shown[field.column] = name, getattr(self, name)
        words = [type(self).__name__, self.feed, self.symbol]
        for name, value in shown.values():
            if name in ("kind", "state"):
                words.append(getattr(value, "name", str(value)))
            elif name.endswith(PRICE_NAMES) and type(value) is int and name != "high_low":
                words += [] if value == NO_PRICE else [f"{name}={to_text(value)}"]
            elif value and name not in ("instrument", "channel") and not name.startswith("ts_"):
                text = to_text(value, self.size_decimals) if name.endswith("size") else getattr(value, "name", value)
                words.append(f"{name}={printable(text) if isinstance(text, bytes) else text or int(value)}")
        return f"<{' '.join(filter(None, words))}>"


class Field:
    """One column of a record. `convert` is an enum, `float`, or a value for each byte. `of` limits it to some kinds."""

    def __init__(self, column: str, convert: object = None, of: tuple[Kind, ...] = (), dtype: np.dtype = EVENT) -> None:
        kind, self.offset = dtype.fields[column]
        self.column = column
        self.kinds = sum([2 ** int(each) for each in of])
        self.is_derived = convert is float or convert is IS_LIVE
        self.reading = {"i8": SIGNED, "u8": UNSIGNED, "u4": WORD, "u1": BYTE, "S4": TEXT}[kind.str[1:]]
        if convert is float:
            self.reading = FLOAT_SIZE if column.endswith("size") else FLOAT_PRICE
        elif self.reading == BYTE:
            self.values = convert if isinstance(convert, tuple) else _values_of(convert)

    def __get__(self, instance: object, owner: object) -> object:
        if instance is None:
            return self
        record: Record = instance
        data = cast(pointer[uint8_t], record.words)
        if self.kinds and not (data[AT_KIND] < 64 and self.kinds >> data[AT_KIND] & 1):
            raise self._absence(record)
        data += self.offset
        if self.reading == SIGNED:
            return cast(pointer[int64_t], data)[0]
        if self.reading == BYTE:
            return self.values[data[0]]
        if self.reading == FLOAT_PRICE:
            return float_of(cast(pointer[int64_t], data)[0])
        if self.reading == UNSIGNED:
            return cast(pointer[uint64_t], data)[0]
        if self.reading == WORD:
            return cast(pointer[uint32_t], data)[0]
        if self.reading == FLOAT_SIZE:
            return cast(pointer[int64_t], data)[0] / pow(10, cast(double, record.size_decimals))
        return data[:4].rstrip(b"\0")

    def _absence(self, record: object) -> AttributeError:
        """Apart from `__get__`, where a generator would cost every call an allocation."""
        name = next(name for name, field in vars(type(record)).items() if field is self)
        return AttributeError(f"an event of kind {getattr(record.kind, 'name', record.kind)} has no {name}")


_TABLES: dict[object, tuple[int, ...]] = {None: tuple(range(256))}


def _values_of(enum: object) -> tuple[int, ...]:
    """A code that the enum does not list stays a number."""
    if enum not in _TABLES:
        codes = range(2 * max(enum)) if issubclass(enum, IntFlag) else enum
        members = {int(code): enum(code) for code in codes}
        _TABLES[enum] = tuple([members.get(code, code) for code in range(256)])
    return _TABLES[enum]


class Update(Record):
    """The top of a book, each time that its image changes."""

    instrument = Field("instrument", dtype=UPDATE)
    state = Field("state", State, dtype=UPDATE)
    live = Field("state", IS_LIVE, dtype=UPDATE)
    bid = Field("bid_price", float, dtype=UPDATE)
    ask = Field("ask_price", float, dtype=UPDATE)
    bid_price = Field("bid_price", dtype=UPDATE)
    bid_size = Field("bid_size", dtype=UPDATE)
    ask_price = Field("ask_price", dtype=UPDATE)
    ask_size = Field("ask_size", dtype=UPDATE)
    seq = Field("seq", dtype=UPDATE)
    ts_event = Field("ts_event", dtype=UPDATE)
    ts_recv = Field("ts_recv", dtype=UPDATE)
    ts_publish = Field("ts_publish", dtype=UPDATE)


class Trade(Record):
    """One trade. `side` is the aggressor's: BID if the buyer crossed the spread, and NONE if the feed does not say."""

    instrument = Field("instrument")
    side = Field("side", enums.Side)
    price = Field("price")
    size = Field("size")
    float_price = Field("price", float)
    float_size = Field("size", float)
    order_id = Field("order_id")
    participant = Field("participant", enums.Participant)
    seq = Field("seq")
    ts_event = Field("ts_event")
    ts_recv = Field("ts_recv")
    ts_publish = Field("ts_publish")


class Event(Record):
    """One event, with the fields of the event ring, and plain names for those whose meaning depends on the kind."""

    instrument = Field("instrument")
    kind = Field("kind", Kind)
    side = Field("side", enums.Side)
    flags = Field("flags", enums.Flag)
    code = Field("code")
    order_id = Field("order_id")
    price = Field("price")
    size = Field("size")
    other_id = Field("other_id")
    other_price = Field("other_price")
    other_size = Field("other_size")
    mpid = Field("mpid")
    other_mpid = Field("other_mpid")
    orders = Field("orders")
    channel = Field("channel")
    participant = Field("participant", enums.Participant)
    other_participant = Field("other_participant", enums.Participant)
    sets = Field("sets", enums.Sets)
    condition = Field("condition", enums.QuoteCondition)
    settlement = Field("settlement", enums.Settlement)
    trade_through = Field("trade_through", enums.TradeThrough)
    extended_hours = Field("extended_hours", enums.ExtendedHours)
    sro = Field("sro", enums.Sro)
    volume_update = Field("volume_update", enums.VolumeUpdate)
    properties = Field("properties")
    high_low = Field("high_low")
    seq = Field("seq")
    ts_event = Field("ts_event")
    ts_vendor_recv = Field("ts_vendor_recv")
    ts_vendor_send = Field("ts_vendor_send")
    ts_recv = Field("ts_recv")
    ts_publish = Field("ts_publish")
    float_price = Field("price", float)
    float_size = Field("size", float)

    previous_price = Field("other_price", of=AMENDMENTS)
    previous_size = Field("other_size", of=AMENDMENTS)
    new_order_id = Field("other_id", of=(Kind.REPLACE,))
    priority = Field("other_id", of=(Kind.ADD, Kind.MODIFY))
    trade_id = Field("other_id", of=(Kind.EXECUTE, Kind.TRADE, Kind.TRADE_CANCEL))
    implied_size = Field("other_size", of=(Kind.LEVEL, Kind.BEST))
    bid = Field("price", float, of=(Kind.QUOTE,))
    ask = Field("other_price", float, of=(Kind.QUOTE,))
    bid_price = Field("price", of=(Kind.QUOTE,))
    bid_size = Field("size", of=(Kind.QUOTE,))
    bid_participant = Field("participant", enums.Participant, of=(Kind.QUOTE,))
    bid_mpid = Field("mpid", of=(Kind.QUOTE,))
    ask_price = Field("other_price", of=(Kind.QUOTE,))
    ask_size = Field("other_size", of=(Kind.QUOTE,))
    ask_participant = Field("other_participant", enums.Participant, of=(Kind.QUOTE,))
    ask_mpid = Field("other_mpid", of=(Kind.QUOTE,))
    statistic = Field("code", enums.Statistic, of=(Kind.STATISTIC,))
    cross = Field("code", enums.Cross, of=(Kind.IMBALANCE,))
    imbalance_size = Field("size", of=(Kind.IMBALANCE,))
    paired_size = Field("other_size", of=(Kind.IMBALANCE,))
    reference_price = Field("price", of=(Kind.IMBALANCE,))
    near_price = Field("other_price", of=(Kind.IMBALANCE,))
    trading_status = Field("code", enums.TradingStatus, of=(Kind.TRADING_STATUS,))
    short_sale = Field("code", enums.ShortSale, of=(Kind.SHORT_SALE,))
    session = Field("code", enums.Session, of=(Kind.ADD, Kind.SESSION))
    price_band = Field("code", enums.PriceBand, of=(Kind.PRICE_BAND,))
    lower_band = Field("price", of=(Kind.PRICE_BAND,))
    upper_band = Field("other_price", of=(Kind.PRICE_BAND,))
    vendor_id = Field("order_id", of=(Kind.INSTRUMENT,))
    state = Field("code", State, of=(Kind.STATE,))
    live = Field("code", IS_LIVE, of=(Kind.STATE,))
    reason = Field("properties", enums.Reason, of=(Kind.STATE,))
    origin = Field("code", enums.GapOrigin, of=(Kind.GAP,))
    first_lost = Field("other_id", of=(Kind.GAP,))
    messages_lost = Field("size", of=(Kind.GAP,))
    system_event = Field("code", enums.SystemEvent, of=(Kind.SYSTEM,))
    bar_unit = Field("code", enums.BarUnit, of=BARS)
    period = Field("order_id", of=BARS)
    open = Field("price", of=(Kind.BAR,))
    close = Field("other_price", of=(Kind.BAR,))
    volume = Field("size", of=(Kind.BAR,))
    trades = Field("other_size", of=(Kind.BAR,))
    low = Field("price", of=(Kind.BAR_RANGE,))
    high = Field("other_price", of=(Kind.BAR_RANGE,))
    bid_volume = Field("size", of=(Kind.BAR_RANGE,))
    ask_volume = Field("other_size", of=(Kind.BAR_RANGE,))
