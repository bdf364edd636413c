"""Bars as a CSV or Parquet file, which appears only when it is whole."""

import csv
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from fh.errors import Error
from fh.extras import require
from fh.rithmic.connection.schema import Message, sizes_of
from fh.rithmic.history.bars import close_time, open_time
from fh.rithmic.history.download import Window
from fh.tape.export.output import FORMULA, is_csv, once_whole
from fh.units import EPOCH

Row = tuple[Any, ...]

ROW_GROUP = 65_536
PRICES = ("open", "high", "low", "close")
COUNTS = ("volume", "bid_volume", "ask_volume", "num_trades")
PROFILE = (
    *("profile_bid_volume", "profile_ask_volume", "profile_no_aggressor_volume"),
    *("profile_bid_aggressor_trades", "profile_ask_aggressor_trades", "profile_no_aggressor_trades"),
)


def export(path: Path, window: Window, bars: Iterable[Message]) -> None:
    write = _write_csv if is_csv(path) else _write_parquet
    with once_whole(path) as partial:
        write(partial, _columns(window), (row for bar in bars for row in _rows(window, bar)))


def _columns(window: Window) -> dict[str, type]:
    columns: dict[str, type] = {"symbol": str, "close_time": datetime}
    columns |= dict.fromkeys(PRICES, float) | dict.fromkeys(COUNTS, int)
    if window.profile:
        return columns | {"profile_price": float} | dict.fromkeys(PROFILE, int)
    return columns | ({"settlement": float} if window.size.timed else {"open_time": datetime})


def _rows(window: Window, bar: Message) -> Iterator[Row]:
    """One row, or for a volume profile, one for each price."""
    row = (
        f"{window.contract.symbol}@{window.contract.exchange}",
        _moment(close_time(window.size, bar)),
        *(getattr(bar, f"{name}_price") if bar.HasField(f"{name}_price") else None for name in PRICES),
        *(getattr(bar, name) for name in COUNTS),
    )
    if window.profile:
        for level in zip_longest(bar.profile_price or [None], *(sizes_of(bar, name) for name in PROFILE)):
            yield *row, *level
    elif window.size.timed:
        settled = bar.has_settlement_price and not bar.must_clear_settlement_price
        yield *row, bar.settlement_price if settled else None
    else:
        yield *row, _moment(open_time(window.size, bar))


def _moment(nanoseconds: int) -> datetime:
    return EPOCH + timedelta(microseconds=nanoseconds // 1000)


def _write_csv(path: Path, columns: dict[str, type], rows: Iterator[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%dT%H:%M:%S.%f}Z"
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    return f"'{value}" if isinstance(value, str) and re.match(FORMULA, value) else value


def _write_parquet(path: Path, columns: dict[str, type], rows: Iterator[Row]) -> None:
    parquet, arrow = require("pyarrow.parquet", "arrow"), require("pyarrow", "arrow")
    types = {str: arrow.string(), datetime: arrow.timestamp("us", "UTC"), float: arrow.float64(), int: arrow.int64()}
    schema = arrow.schema([(name, types[kind]) for name, kind in columns.items()])
    with parquet.ParquetWriter(path, schema) as writer:
        while group := list(islice(rows, ROW_GROUP)):
            try:
                writer.write_table(arrow.table(list(zip(*group, strict=True)), schema=schema))
            except OverflowError:
                raise Error("a bar's volume does not fit in a Parquet column: write CSV") from None
