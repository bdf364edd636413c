"""Rows as analysis tools and spreadsheets want them: decimals, timestamps and names."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from fh.enums import BarUnit, State
from fh.reader.views import CODES, ENUMS, enum_name
from fh.records import NO_PRICE, PRICE_DECIMALS
from fh.tape.export.output import FORMULA
from fh.tape.export.query import pa, pc

Style = Literal["decimals", "floats", "text"]

DECIMAL = pa.decimal128(28, PRICE_DECIMALS)
BAR_PRICES = ("open", "high", "low", "close")
BAR_SIZES = ("volume", "bid_volume", "ask_volume")


def _names(enum: Any) -> list[str | None]:
    """Of each byte. One that has no name stays a number, unless it is 0."""
    names = (enum_name(enum, value) if enum else value for value in range(256))
    return [str(name) if name else None for name in names]


NAMES = {field: pa.array(_names(enum)) for field, enum in (ENUMS | {"state": State, "bar_unit": BarUnit}).items()}
CODE_NAMES = pa.array([name for kind in range(256) for name in _names(CODES.get(kind))])


def readable(batch: Any, depth: int, style: Style) -> Iterator[tuple[str, Any]]:
    """Each column, with its name. Levels are given down to `depth`, or as far as the batch has them."""
    size_decimals = batch["size_decimals"].to_numpy()
    for name, column in _flat(batch, depth):
        if "price" in name or name in BAR_PRICES:
            yield name, _numbers(column.to_numpy(), np.full(len(batch), PRICE_DECIMALS), style)
        elif "size" in name or name in BAR_SIZES:
            yield name, _numbers(column.to_numpy(), size_decimals, style)
        elif name.startswith("ts_"):
            times = column.to_numpy().view(np.int64)
            yield name, pa.array(times, pa.timestamp("ns", "UTC"), mask=times == 0)
        elif name == "code":
            yield name, CODE_NAMES.take(batch["kind"].to_numpy().astype(np.int32) << 8 | column.to_numpy())
        elif name in NAMES:
            yield name, NAMES[name].take(column)
        elif name in ("symbol", "mpid", "other_mpid"):
            text = column if name == "symbol" else _text(column)
            yield name, pc.replace_substring_regex(text, FORMULA, r"'\0") if style == "text" else text
        else:
            yield name, column


def _flat(batch: Any, depth: int) -> Iterator[tuple[str, Any]]:
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_fixed_size_list(column.type):
            for level in range(min(depth, column.type.list_size)):
                yield f"{name}_{level}", pc.list_element(column, level)
        elif name not in ("instrument", "size_decimals"):
            yield name, column


def _numbers(values: np.ndarray, decimals: np.ndarray, style: Style) -> Any:
    is_absent = values == NO_PRICE
    if style == "floats":
        return pa.array(values / 10.0**decimals, mask=is_absent)
    if style == "text":
        return _decimal_text(values, decimals)
    scale = 10 ** np.maximum(PRICE_DECIMALS - decimals.astype(np.int64), 0)
    if (decimals > PRICE_DECIMALS).any() or (np.abs(values) > NO_PRICE // scale).any():
        return _decimal_text(values, decimals).cast(DECIMAL)  # slow, but it has no limit of 64 bits
    return pa.array(values * scale, mask=is_absent).cast(pa.decimal128(28, 0)).view(DECIMAL)


def _text(column: Any) -> Any:
    coded = column.dictionary_encode()
    words = [word.rstrip(b" \0").decode("ascii", "backslashreplace") for word in coded.dictionary.to_pylist()]
    return pa.array(words, pa.string()).take(coded.indices)


def _decimal_text(values: np.ndarray, decimals: np.ndarray) -> Any:
    unit = 10 ** decimals.astype(np.int64)
    whole, fraction = np.divmod(np.abs(values), unit)
    sign = pc.if_else(pa.array(values < 0), "-", "")
    digits = pc.utf8_slice_codeunits(pa.array(fraction + unit).cast(pa.string()), 1)  # the leading 1 keeps the zeros
    text = pc.binary_join_element_wise(
        sign, pa.array(whole, mask=values == NO_PRICE).cast(pa.string()), ".", digits, ""
    )
    return pc.utf8_rtrim(pc.utf8_rtrim(text, "0"), ".")
