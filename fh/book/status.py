"""Applies events to an instrument's status row."""

import numpy as np
from cython import address, bint, cast, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.status import changes_status, is_notice
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event, Status
from cython.cimports.libc.stdint import INT64_MAX, int64_t
from cython.cimports.libc.string import memset
from cython.cimports.ringbuf.native import address_of


def reset_status(status: pointer[Status]) -> None:
    instrument, state = status.instrument, status.state
    memset(status, 0, sizeof(Status))
    status.instrument, status.state = instrument, state
    status.previous_close = status.tick_size = status.upper_band = status.lower_band = NO_PRICE
    _start_day(status)


def _start_day(status: pointer[Status]) -> None:
    status.last_price = status.open = status.high = status.low = status.close = NO_PRICE
    status.settlement = status.vwap = NO_PRICE
    status.ts_last_trade = status.last_size = status.volume = status.partial = 0
    _drop_imbalance(status)


def _drop_imbalance(status: pointer[Status]) -> None:
    status.reference_price = status.near_price = status.far_price = NO_PRICE
    status.imbalance_size = status.paired_size = status.imbalance_side = status.cross = 0


def update_status(status: pointer[Status], event: pointer[Event]) -> None:
    if event.kind in (r.KIND_TRADE, r.KIND_EXECUTE):
        _trade(status, event)
    elif event.kind == r.KIND_TRADE_CANCEL:
        status.volume = max(0, status.volume - event.size)
    elif event.kind == r.KIND_STATISTIC:
        _statistic(status, event)
    elif event.kind == r.KIND_IMBALANCE:
        status.imbalance_side = event.side
        status.cross = event.code
        status.reference_price = event.price
        status.imbalance_size = event.size
        status.near_price = event.other_price
        status.paired_size = event.other_size
    elif event.kind == r.KIND_TRADING_STATUS:
        if not is_notice(event.code):
            status.trading_status = event.code
    elif event.kind == r.KIND_SHORT_SALE:
        status.short_sale = event.code
    elif event.kind == r.KIND_PRICE_BAND:
        status.price_band = event.code
        status.lower_band = event.price
        status.upper_band = event.other_price
    elif event.kind == r.KIND_SESSION:
        status.session = event.code
    status.ts_event = event.ts_event


def describe_status(status: pointer[Status], index: int64_t, event: pointer[Event]) -> bint:
    """Make a drafted statistic the `index`th of the events that restate a row. False when there are no more."""
    event.ts_event = status.ts_event
    if index == 0:
        event.code, event.price, event.size = r.STATISTIC_LAST, status.last_price, status.last_size
        event.ts_event = status.ts_last_trade
    elif index == 1:
        event.code, event.size = r.STATISTIC_VOLUME, status.volume
    elif index < 6:
        event.code = r.STATISTIC_OPEN + index - 2  # open, high, low and close are in this order in both
        event.price = address(status.open)[index - 2]
    elif index == 6:
        event.kind, event.code = r.KIND_TRADING_STATUS, status.trading_status
    elif index == 7:
        event.kind, event.code = r.KIND_SHORT_SALE, status.short_sale
    elif index == 8:
        event.kind, event.code = r.KIND_SESSION, status.session
    else:
        event.kind, event.code = r.KIND_PRICE_BAND, status.price_band
        event.price, event.other_price = status.lower_band, status.upper_band
    return index < 10


def _trade(status: pointer[Status], event: pointer[Event]) -> None:
    price: int64_t = event.price
    if event.sets & r.SETS_VOLUME:
        status.volume += min(event.size, INT64_MAX - status.volume)
    if price == NO_PRICE:
        return
    if event.sets & r.SETS_LAST:
        status.last_price = price
        status.last_size = event.size
        status.ts_last_trade = event.ts_event
    if event.sets & r.SETS_OPEN or (event.sets & r.SETS_LAST and status.open == NO_PRICE):
        status.open = price
    if event.sets & r.SETS_HIGH or (event.sets & r.SETS_RANGE and (status.high == NO_PRICE or price > status.high)):
        status.high = price
    if event.sets & r.SETS_LOW or (event.sets & r.SETS_RANGE and price < status.low):
        status.low = price


def _statistic(status: pointer[Status], event: pointer[Event]) -> None:
    if event.code == r.STATISTIC_OPEN:
        status.open = event.price
    elif event.code == r.STATISTIC_HIGH:
        status.high = event.price
    elif event.code == r.STATISTIC_LOW:
        status.low = event.price
    elif event.code == r.STATISTIC_CLOSE:
        status.close = event.price
    elif event.code == r.STATISTIC_PREVIOUS_CLOSE:
        status.previous_close = event.price
    elif event.code == r.STATISTIC_LAST:
        status.last_price = event.price
        status.last_size = event.size
        status.ts_last_trade = event.ts_event
    elif event.code == r.STATISTIC_VOLUME:
        status.volume = event.size
    elif event.code == r.STATISTIC_OPEN_INTEREST:
        status.open_interest = event.size
    elif event.code == r.STATISTIC_FAR_PRICE:
        status.far_price = event.price
    elif event.code == r.STATISTIC_SETTLEMENT:
        status.settlement = event.price
    elif event.code == r.STATISTIC_VWAP:
        status.vwap = event.price
    elif event.code == r.STATISTIC_TICK_SIZE:
        status.tick_size = event.price
    elif event.code == r.STATISTIC_NEW_DAY:
        _start_day(status)
    elif event.code == r.STATISTIC_RESET:
        reset_status(status)
    elif event.code == r.STATISTIC_PARTIAL:
        status.partial = True
    elif event.code == r.STATISTIC_IMBALANCE_LOST:
        _drop_imbalance(status)


def apply_to_statuses(events: np.ndarray, statuses: np.ndarray) -> None:
    """Both arrays must be contiguous, and `statuses` must have a row for each instrument that is named."""
    first, rows = cast(pointer[Event], address_of(events)), cast(pointer[Status], address_of(statuses))
    for index in range(len(events)):
        event = first + index
        if changes_status(event):
            update_status(rows + event.instrument, event)
