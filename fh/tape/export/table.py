"""A recording as a table that analysis tools and spreadsheets open: exact decimals, times and names."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fh.enums import State
from fh.errors import Error
from fh.extras import require
from fh.reader.views import CODES, ENUMS, enum_name
from fh.records import NO_PRICE, PRICE_DECIMALS
from fh.tape.export.output import FORMULA, is_csv, once_whole
from fh.tape.recording.files import Part, hole_columns, pa

pc = require("pyarrow.compute", "arrow")

DECIMAL = pa.decimal128(28, PRICE_DECIMALS)


def _names(enum: Any) -> list[str | None]:
    """Of each byte. One that has no name stays a number, unless it is 0."""
    names = (enum_name(enum, value) if enum else value for value in range(256))
    return [str(name) if name else None for name in names]


NAMES = {field: pa.array(_names(enum)) for field, enum in (ENUMS | {"state": State}).items()}
CODE_NAMES = pa.array([name for kind in range(256) for name in _names(CODES.get(kind))])


def export(
    parts: list[Part], stream: str, path: Path, symbols: list[str], times: range, tick: Callable[[], object]
) -> int:
    """Returns the number of rows. A hole in the time range is always kept, whatever the symbols."""
    depth, as_text, rows = min(part.facts.depth for part in parts), is_csv(path), 0
    has_records = False
    kind = require("pyarrow.csv", "arrow").CSVWriter if as_text else require("pyarrow.parquet", "arrow").ParquetWriter
    with once_whole(path) as partial, ExitStack() as stack:
        for batch in _select(_batches(parts, stream), symbols, times):
            table = pa.record_batch(dict(_readable(batch, depth, as_text=as_text)))
            if not rows:
                writer = stack.enter_context(kind(str(partial), table.schema))
            writer.write_batch(table)
            rows += len(batch)
            has_records |= not batch["lost"][0].as_py()
            tick()
        if not has_records:
            raise Error(f"the recording has no {stream} for those symbols and times")
    return rows


def _batches(parts: list[Part], stream: str) -> Iterator[Any]:
    """With a hole wherever one part does not lead to the next."""
    ts = 0
    for before, part in zip([None, *parts], parts, strict=False):
        if before is not None and ts and not before.leads_to(part):
            yield pa.record_batch(hole_columns(part.dtype(stream), ts, -1))
        for batch in part.batches(stream):
            ts = batch["ts_publish"][-1].as_py()
            yield batch


def _select(batches: Iterator[Any], symbols: list[str], times: range) -> Iterator[Any]:
    holes = []  # each is a batch of its own, and lasts until the next record
    for batch in batches:
        published = batch["ts_publish"].to_numpy()
        if batch["lost"][0].as_py():
            if published[0] < times.stop:
                holes.append(batch)
            continue
        if published[0] >= times.start:
            yield from holes
        holes = []
        wanted = (published >= times.start) & (published < times.stop)
        if symbols:
            wanted &= pc.is_in(batch["symbol"], pa.array(symbols)).to_numpy(zero_copy_only=False)
        if wanted.any():
            yield batch.filter(pa.array(wanted))
    yield from holes


def _readable(batch: Any, depth: int, *, as_text: bool) -> Iterator[tuple[str, Any]]:
    size_decimals = batch["size_decimals"].to_numpy()
    for name, column in _flat(batch, depth):
        if "price" in name or "size" in name:
            decimals = size_decimals if "size" in name else np.full(len(batch), PRICE_DECIMALS)
            text = _decimal_text(column.to_numpy(), decimals)
            yield name, text if as_text else text.cast(DECIMAL)
        elif name.startswith("ts_"):
            yield name, pa.array(column.to_numpy(), pa.timestamp("ns", "UTC"), mask=column.to_numpy() == 0)
        elif name == "code":
            yield name, CODE_NAMES.take(batch["kind"].to_numpy().astype(np.int32) << 8 | column.to_numpy())
        elif name in NAMES:
            yield name, NAMES[name].take(column)
        elif name in ("symbol", "mpid", "other_mpid"):
            text = column if name == "symbol" else _text(column)
            yield name, pc.replace_substring_regex(text, FORMULA, r"'\0") if as_text else text
        else:
            yield name, column


def _flat(batch: Any, depth: int) -> Iterator[tuple[str, Any]]:
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_fixed_size_list(column.type):
            yield from ((f"{name}_{level}", pc.list_element(column, level)) for level in range(depth))
        elif name not in ("instrument", "size_decimals"):
            yield name, column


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
