"""Records as a recording's Arrow columns, and back."""

from functools import lru_cache
from typing import Any

import numpy as np

from fh.enums import GapOrigin, Kind
from fh.records import EVENT, NO_INSTRUMENT, NO_PRICE, STATUS
from fh.tape.recording.rows import fill_rows
from fh.tape.recording.streams import pa

STATUS_PREFIX = "status_"


def hole(dtype: np.dtype[Any], ts: int, lost: int) -> np.ndarray:
    """The event or image that stands for `lost` missing ones after the time `ts`; -1 if the count is unknown."""
    mark = np.zeros(1, dtype)
    mark["instrument"], mark["ts_publish"] = NO_INSTRUMENT, ts
    if dtype == EVENT:
        mark["kind"], mark["code"], mark["size"] = Kind.GAP, GapOrigin.RECORDER, max(lost, 0)
        mark["price"] = mark["other_price"] = NO_PRICE
    return mark


def hole_columns(dtype: np.dtype[Any], ts: int, lost: int) -> dict[str, Any]:
    nameless = {"symbol": pa.array([None], pa.string()), "size_decimals": pa.array([0], pa.uint8())}
    return nameless | to_columns(hole(dtype, ts, lost)) | {"lost": pa.array([lost])}


def to_columns(records: np.ndarray, prefix: str = "") -> dict[str, Any]:
    columns = {}
    for name in _names(records.dtype):
        column = records[name]
        if column.ndim == 2:
            columns[prefix + name] = pa.FixedSizeListArray.from_arrays(column.ravel(), column.shape[1])
        elif column.dtype.kind == "S":
            raw = pa.py_buffer(np.ascontiguousarray(column).view(np.uint8))
            columns[prefix + name] = pa.Array.from_buffers(pa.binary(column.itemsize), len(column), [None, raw])
        else:
            columns[prefix + name] = pa.array(np.ascontiguousarray(column))
    return columns


def to_records(batch: Any, dtype: np.dtype[Any], prefix: str = "", room: np.ndarray | None = None) -> np.ndarray:
    """In `room`, if that is given and large enough: fresh memory costs as much as the copy."""
    records = room[: len(batch)] if room is not None and len(room) >= len(batch) else np.zeros(len(batch), dtype)
    fill_rows(records, {name: _values(batch[prefix + name], dtype[name]) for name in _names(dtype)})
    return records


def _values(column: Any, field: np.dtype[Any]) -> np.ndarray:
    """A view of a column's own memory."""
    if column.null_count:
        raise ValueError("a column has nulls")
    if field.shape:
        return _values(column.flatten(), field.base).reshape(len(column), *field.shape)
    if column.type != (pa.binary(field.itemsize) if field.kind == "S" else pa.from_numpy_dtype(field)):
        raise ValueError(f"a column of {field} holds {column.type}")
    return np.frombuffer(column.buffers()[1] or b"", field, len(column), column.offset * field.itemsize)


def _names(dtype: np.dtype[Any]) -> list[str]:
    return [name for name in dtype.names or () if not name.startswith("reserved")]


@lru_cache(16)
def usual_schema(dtype: np.dtype[Any], stream: str) -> Any:
    columns = hole_columns(dtype, 0, 0)
    if stream == "start":
        del columns["lost"]
        columns |= to_columns(np.zeros(1, STATUS), STATUS_PREFIX) | {"listed": pa.array([0], pa.uint8())}
    return pa.record_batch(columns).schema


def without_nulls(batch: Any) -> Any:
    for name in ("ts_publish", "instrument", "size_decimals", "lost", "listed"):  # `to_records` checks the rest
        if batch.schema.get_field_index(name) >= 0 and batch[name].null_count:
            raise ValueError(f"the column {name} has nulls")
    return batch
