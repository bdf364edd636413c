import os
from decimal import Decimal

import pyarrow as pa
import pytest

import fh
from fh import BarUnit, GapOrigin, Kind, Reason, Side, SystemEvent
from fh.citrius.wire import messages as m
from fh.tape.recording.files import find_parts
from tests.support.citrius import NOON, SECOND, SELL, START, add, describe, trade
from tests.support.tapes import Tape, capture

DOLLAR = 10**9


def rows(table, *names):
    return list(zip(*(table[name].to_pylist() for name in names), strict=True))


def sell(tape, second, size, instrument=0):
    tape.write(second, Kind.TRADE, instrument, side=Side.ASK, price=DOLLAR, size=size)


@pytest.fixture
def day(tmp_path):
    executed = m.EXECUTED.pack(book_id=1, order_id=7, trade_id=99, size=30, price="0")
    listing = [START, describe(), describe("BRK B", 2)]
    return capture(tmp_path, listing, [add(7, "10.25", side=SELL)], [executed], [trade(5, "400", book_id=2)])


def test_a_capture_gives_exact_trades_with_the_aggressors_side(day):
    assert rows(fh.read(day), "symbol", "price", "size", "side", "trade_id") == [
        ("ACME", Decimal("10.25"), 30, "bid", 99),
        ("BRK B", 400, 5, "none", 0),
    ]
    assert rows(fh.read(day, symbols="ACME", floats=True), "price", "size") == [(10.25, 30.0)]


def test_a_capture_gives_events_and_updates_by_time(day):
    assert fh.read(day, "events", start=NOON + 1000, end=NOON + 3000)["kind"].to_pylist() == ["add", "execute"]
    updates = fh.read(day, "updates", symbols=["ACME"], start=NOON + 1, depth=2)
    assert rows(updates, "ask_size_0", "ask_price_1") == [(100, None), (70, None)]
    assert "ask_price_2" not in updates.column_names


def test_no_rows_is_a_table_with_the_same_columns(day):
    for what in ("events", "updates", "trades", "bars"):
        empty = fh.read(day, what, start=NOON + SECOND)
        assert (len(empty), empty.schema) == (0, fh.read(day, what).schema)


def test_a_symbol_that_is_not_there_is_named(day, caplog):
    assert len(fh.read(day, symbols=["ACME", "BRK.B"])) == 1
    assert "no symbol BRK.B in those times: did you mean BRK B?" in caplog.text
    assert "ACME" not in caplog.text


def test_the_real_days_trades_are_those_of_the_stream(vectors):
    table = fh.read(vectors / "arl.pcap.gz")
    with fh.replay(vectors / "arl.pcap.gz") as market:
        streamed = [(fh.to_decimal(t.price), t.size, Side(t.side).name.lower()) for t in market.trades()]
    assert rows(table, "price", "size", "side") == streamed
    assert sum(table["size"].to_pylist()) == 1341


@pytest.mark.parametrize(("trade_side", "of_trade"), [("aggressor", "ask"), ("resting", "bid")])
def test_a_recordings_trades_are_those_of_the_stream(tmp_path, trade_side, of_trade):
    with Tape(tmp_path, trade_side=trade_side) as tape:
        tape.write(0, Kind.ADD, order_id=1, side=Side.BID, price=DOLLAR, size=9)
        tape.write(1, Kind.EXECUTE, order_id=1, size=4)
        sell(tape, 2, 3)
        sell(tape, 3, 0)
    with fh.replay(tmp_path) as market:
        streamed = [(each.size, Side(each.side).name.lower()) for each in market.trades()]
    assert rows(fh.read(tmp_path), "size", "side") == streamed == [(4, "ask"), (3, of_trade)]


def test_sizes_are_exact_however_fine_or_large(tmp_path):
    with Tape(tmp_path, size_decimals=2) as tape:
        sell(tape, 0, 150)
        sell(tape, 1, 2**63 - 2)
    assert fh.read(tmp_path, end=NOON + 1)["size"].to_pylist() == [Decimal("1.5")]
    assert fh.read(tmp_path)["size"].to_pylist() == [Decimal("1.5"), Decimal("92233720368547758.06")]


def test_a_bar_is_one_row_though_its_events_are_in_several_batches(tmp_path, monkeypatch):
    monkeypatch.setattr("fh.tape.export.table.BATCH", 1)
    with Tape(tmp_path) as tape:
        for n in (1, 2):
            bar = {"code": BarUnit.MINUTE, "order_id": 5, "ts_event": NOON + n}
            tape.write(n, Kind.BAR, price=2 * DOLLAR, other_price=3 * DOLLAR, size=10 * n, other_size=6, **bar)
            tape.write(n, Kind.BAR_RANGE, price=DOLLAR, other_price=4 * DOLLAR, size=7, other_size=3, **bar)
        tape.write(2, Kind.BAR_SETTLEMENT, price=5 * DOLLAR)
    names = ("bar_unit", "period", "open", "high", "low", "close", "volume", "bid_volume", "ask_volume", "trades")
    assert rows(fh.read(tmp_path, "bars"), *names, "settlement_price") == [
        ("minute", 5, 2, 4, 1, 3, 10, 7, 3, 6, None),
        ("minute", 5, 2, 4, 1, 3, 20, 7, 3, 6, 5),
    ]


@pytest.fixture
def parts(tmp_path):
    """Seven, each with one trade whose size is one more than its second."""
    with Tape(tmp_path) as tape:
        for second in range(7):
            if second:
                tape.rotate()
            sell(tape, second, second + 1)
    return find_parts(tmp_path)


def test_batches_make_up_the_table_and_times_choose_among_parts(parts, tmp_path, monkeypatch):
    monkeypatch.setattr("fh.tape.export.table.BATCH", 2)
    batches = list(fh.read_batches(tmp_path))
    assert (max(map(len, batches)), pa.Table.from_batches(batches)) == (2, fh.read(tmp_path))
    for first in range(7):
        table = fh.read(tmp_path, start=NOON + first * SECOND, end=NOON + (first + 1) * SECOND)
        assert table["size"].to_pylist() == [first + 1]


@pytest.mark.parametrize(("harm", "number"), [("remove", 3), ("cut", 0), ("cut", 3), ("cut", 6)])
def test_a_part_that_is_missing_or_cut_is_refused_or_marked(parts, tmp_path, harm, number):
    if harm == "cut":
        os.truncate(parts[number].path("events"), parts[number].path("events").stat().st_size - 20)
    else:
        for path in parts[number].stem.parent.glob(f"{parts[number].stem.name}.*"):
            path.unlink()
    with pytest.raises(fh.Incomplete, match=r"lacks trades .* allow_holes=True"):
        fh.read(tmp_path)
    with pytest.raises(fh.Incomplete):
        list(fh.read_batches(tmp_path, "events", symbols="B", start=NOON + number * SECOND))
    marked = [(0, -1) if second == number else (second + 1, 0) for second in range(7)]
    assert rows(fh.read(tmp_path, allow_holes=True), "size", "lost") == marked
    elsewhere = {"start": NOON + 4 * SECOND + 1, "end": NOON + 5 * SECOND}
    assert len(fh.read(tmp_path, **elsewhere)) == 0


def test_a_gap_on_the_lines_is_a_hole_in_trades_but_an_event_among_events(tmp_path):
    path = capture(tmp_path, [START, describe()], [trade(1)], [trade(2), trade(2)], [trade(3)], lose=2)
    assert rows(fh.read(path, allow_holes=True, symbols="ACME"), "size", "lost") == [(1, 0), (0, 2), (3, 0)]
    assert "gap" in fh.read(path, "events")["kind"].to_pylist()


@pytest.mark.parametrize(
    ("event", "for_a", "for_b"),
    [
        ({"kind": Kind.GAP, "instrument": 1, "code": GapOrigin.CONNECTION}, 0, 1),
        ({"kind": Kind.GAP, "instrument": 1, "code": GapOrigin.BARS}, 0, 0),
        ({"kind": Kind.SYSTEM, "instrument": fh.NO_INSTRUMENT, "code": SystemEvent.WRITER_STARTED}, 1, 1),
    ],
)
def test_a_feeds_gap_counts_only_for_what_it_concerns(tmp_path, event, for_a, for_b):
    with Tape(tmp_path) as tape:
        sell(tape, 0, 1)
        tape.write(1, **event)
    found = [fh.read(tmp_path, symbols=name, allow_holes=True)["lost"].to_pylist().count(-1) for name in "AB"]
    assert found == [for_a, for_b]


def test_times_within_a_disconnection_are_a_hole(tmp_path):
    with Tape(tmp_path) as tape:
        sell(tape, 0, 1)
        tape.set_state(1, Reason.DISCONNECTED)
        tape.set_state(5, Reason.NONE)
        sell(tape, 6, 2)
    assert rows(fh.read(tmp_path, allow_holes=True), "size", "lost") == [(1, 0), (0, -1), (2, 0)]
    with pytest.raises(fh.Incomplete):
        fh.read(tmp_path, start=NOON + 2 * SECOND, end=NOON + 3 * SECOND)
    assert len(fh.read(tmp_path, start=NOON + 6 * SECOND)) == 1


def test_parts_of_several_depths_keep_all_their_levels(tmp_path, caplog):
    for second, depth in enumerate((1, 3)):
        with Tape(tmp_path, depth=depth) as tape:
            tape.write(second, Kind.ADD, order_id=1, side=Side.BID, price=DOLLAR, size=9)
    assert rows(fh.read(tmp_path, "updates", start=NOON + SECOND, allow_holes=True), "bid_size_2")[-1] == (0,)
    assert "levels" not in caplog.text
    assert rows(fh.read(tmp_path, "updates", allow_holes=True), "bid_size_0", "bid_size_2")[0] == (9, None)
    assert "fewer than 3 levels" in caplog.text


def test_mistakes_are_named(day):
    with pytest.raises(ValueError, match="what must be one of"):
        fh.read(day, "quotes")
    with pytest.raises(fh.Error, match="before the start"):
        fh.read(day, start=2, end=1)
