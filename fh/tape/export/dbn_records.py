"""Our rows as DBN's records: the fields that all schemas share, and the schemas that take one record for each row."""

from typing import Any

import numpy as np

from fh.enums import Side, State
from fh.errors import Error
from fh.extras import require
from fh.records import NO_PRICE

dbn = require("databento_dbn", "dbn")

VERSION = 3  # or else it would be the installed package's latest, which older readers refuse
v3 = require("databento_dbn.v3", "dbn")
SIDES = np.full(256, b"N", "S1")
SIDES[[Side.BID, Side.ASK]] = b"B", b"A"
MAX_SEQUENCE = 2**32 - 1
MAX_DELTA = 2**31 - 1
SNAPSHOT = dbn.F_SNAPSHOT | dbn.F_BAD_TS_RECV
MESSAGES = {
    "mbo": (v3.MBOMsg, dbn.RType.MBO),
    "mbp-1": (v3.MBP1Msg, dbn.RType.MBP_1),
    "mbp-10": (v3.MBP10Msg, dbn.RType.MBP_10),
    "trades": (v3.TradeMsg, dbn.RType.MBP_0),
}


class Encoder:
    """For one file, whose instruments it numbers and whose times it keeps in order."""

    def __init__(self, schema: str, start: int, *, with_sequence: bool) -> None:
        self.schema = schema
        self.ids: dict[str, int] = {}
        message, rtype = MESSAGES[schema]
        self._dtype, self._rtype = np.dtype(message._dtypes), rtype.value
        self._ts_recv = start
        self._with_sequence = with_sequence

    def records(self, batch: Any, is_snapshot: np.ndarray | bool = False) -> np.ndarray:
        """One for each row, with its header, times and sequence."""
        records = np.zeros(len(batch), self._dtype)
        records["length"], records["rtype"] = self._dtype.itemsize // 4, self._rtype
        coded = batch["symbol"].dictionary_encode()
        ids = [self.ids.setdefault(symbol, len(self.ids) + 1) for symbol in coded.dictionary.to_pylist()]
        records["instrument_id"] = np.array(ids)[coded.indices.to_numpy()]
        if self._with_sequence:
            seq = batch["seq"].to_numpy()
            refuse(batch, seq > MAX_SEQUENCE, "a message number of more than 32 bits", "give --no-sequence")
            records["sequence"] = seq
        ours, ts_event = batch["ts_recv"].to_numpy(), batch["ts_event"].to_numpy()
        # DBN is in the order of ts_recv, and we publish in the venue's order, whichever line a message came on.
        wanted = np.where(is_snapshot | (ours <= 0), batch["ts_publish"].to_numpy(), ours)
        ts_recv = np.maximum.accumulate(np.maximum(wanted, self._ts_recv))
        self._ts_recv = int(ts_recv[-1])
        records["ts_recv"], records["ts_event"] = ts_recv, np.where(ts_event > 0, ts_event, ts_recv)
        records["flags"] = (ts_recv != ours) * dbn.F_BAD_TS_RECV | is_snapshot * SNAPSHOT
        if "ts_vendor_send" in batch.schema.names:
            sent = batch["ts_vendor_send"].to_numpy()
            records["ts_in_delta"] = np.clip(ts_recv - sent, -MAX_DELTA - 1, MAX_DELTA) * (sent > 0)
        return records


def refuse(batch: Any, is_unfit: np.ndarray, what: str, fix: str = "leave it out, or write Parquet") -> None:
    if is_unfit.any():
        row = int(np.nonzero(is_unfit)[0][0])
        at = np.datetime64(batch["ts_publish"][row].as_py(), "ns")
        raise Error(f"{batch['symbol'][row]} has {what} at {at}Z, which DBN cannot hold: {fix}")


def whole_sizes(batch: Any, sizes: np.ndarray) -> np.ndarray:
    """`sizes` has a row for each of the batch's."""
    unit = 10 ** batch["size_decimals"].to_numpy().astype(np.int64)
    whole, fraction = np.divmod(sizes, unit if sizes.ndim == 1 else unit[:, None])
    refuse(batch, fraction != 0, "a fractional size")
    refuse(batch, (whole < 0) | (whole >= dbn.UNDEF_ORDER_SIZE), "a size of more than 32 bits")
    return whole


def of_trades(encoder: Encoder, batch: Any) -> np.ndarray:
    records = encoder.records(batch)
    records["action"], records["side"] = b"T", SIDES[batch["side"].to_numpy()]
    records["price"], records["size"] = batch["price"].to_numpy(), whole_sizes(batch, batch["size"].to_numpy())
    records["flags"] |= dbn.F_LAST
    return records


def of_images(encoder: Encoder, batch: Any, *, is_snapshot: bool) -> np.ndarray:
    """An image may stand for several changes, so a record names none: it has only the levels that they left."""
    records = encoder.records(batch, is_snapshot)
    records["action"], records["side"], records["price"] = b"M", b"N", NO_PRICE
    records["flags"] |= np.where(batch["state"].to_numpy() == State.LIVE, 0, dbn.F_MAYBE_BAD_BOOK).astype(np.uint8)
    records["flags"] |= dbn.F_LAST
    depth = int(encoder.schema.removeprefix("mbp-"))
    for side in ("bid", "ask"):
        for ours, theirs in (("price", "px"), ("size", "sz"), ("orders", "ct")):
            levels = batch[f"{side}_{ours}"].flatten().to_numpy().reshape(len(batch), -1)[:, :depth]
            levels = whole_sizes(batch, levels) if ours == "size" else levels
            for level in range(depth):
                records[f"{side}_{theirs}_{level:02}"] = levels[:, level]
    return records
