"""Each file is read with Databento's own client."""

import random
from collections import defaultdict

import databento as db
import pytest
from databento import RecordFlags as F

import fh
from fh import Flag, Kind, Reason, Side
from fh.citrius.wire import messages as m
from fh.cli.export import What, export
from fh.tape.recording.files import find_parts
from tests.support.books import read_json_lines, successive
from tests.support.citrius import BUY, NOON, SECOND, SELL, START, add, delete, describe, trade
from tests.support.tapes import Tape, capture

SNAPSHOT = F.F_SNAPSHOT | F.F_BAD_TS_RECV


@pytest.fixture
def exported(tmp_path):
    def run(source, what="events", name="out.dbn", **options):
        export([source], tmp_path / name, what=What(what), **options)
        return db.DBNStore.from_file(tmp_path / name)

    return run


class TheirBook(dict):
    """By Databento's rules, and as strict as their example. Each level's dict keeps the order of its queue."""

    def __init__(self):
        self.levels = {"B": {}, "A": {}}

    def apply(self, record):
        action, key, side, price, size = (
            str(record.action),
            record.order_id,
            str(record.side),
            record.price,
            record.size,
        )
        if action == "R":
            self.clear()
            self.__init__()
        elif action == "A":
            assert key not in self
        elif action in "CM":
            assert side == self[key][0]
            old_price = self[key][1]
            queue = self.levels[side][old_price]
            if action == "C":
                assert price == old_price and size <= queue[key]
                size = queue[key] - size
            if not size or price != old_price or size > queue[key]:
                del self[key], queue[key]
                if not queue:
                    del self.levels[side][old_price]
        else:
            assert action in "TF"
        if action in "ACM" and size:
            self[key] = side, price
            self.levels[side].setdefault(price, {})[key] = size

    def queues(self, side, depth=None):
        return [(price, self.levels[side][price]) for price in sorted(self.levels[side], reverse=side == "B")[:depth]]

    def orders(self):
        sides = (("B", Side.BID), ("A", Side.ASK))
        return [
            (key, ours, price, size)
            for side, ours in sides
            for price, queue in self.queues(side)
            for key, size in queue.items()
        ]

    def shown(self):
        return {
            name: [(price, sum(queue.values()), len(queue)) for price, queue in self.queues(side, 10)]
            for name, side in (("bids", "B"), ("asks", "A"))
        }


def assert_same_orders(store, source, **options):
    books = defaultdict(TheirBook)
    for record in store:
        books[record.instrument_id].apply(record)
    with fh.replay(source, **options) as market:
        list(market.steps())
        (feed,) = market.values()
        for symbol, (interval,) in store.mappings.items():
            ours = feed.book(symbol).orders()[["order_id", "side", "price", "size"]].tolist()
            assert books[int(interval["symbol"])].orders() == ours != []


def brief(store):
    return [(str(each.action), str(each.side), each.order_id, each.size, each.flags) for each in store]


def at(ts):
    return f"2026-12-18T17:00:{(ts - NOON) / 1e9:012.9f}"


@pytest.fixture
def busy_day(tmp_path):
    """Two books, with every kind of change to an order."""
    chance, resting, blocks = random.Random(1), {}, [[START, describe(), describe("BRK B", 2)]]
    for new_id in range(1, 600):
        size, price = chance.randint(1, 9), str(chance.randint(10, 12))
        if len(resting) < 30:
            resting[new_id] = (chance.randint(1, 2), size)
            message = add(new_id, price, size, chance.choice((BUY, SELL)), resting[new_id][0])
        else:
            book_id, had = resting.pop(old_id := chance.choice(list(resting)))
            order, taken = {"book_id": book_id, "order_id": old_id}, min(size, had)
            message, left_id, left = chance.choice(
                [
                    (delete(old_id, book_id), old_id, 0),
                    (m.CANCEL.pack(**order, size=taken), old_id, had - taken),
                    (m.EXECUTED.pack(**order, size=taken, price="11.5"), old_id, had - taken),
                    (m.MODIFY.pack(**order, size=size, price=price), old_id, size),
                    (m.REPLACE.pack(**order, new_order_id=new_id, size=size, price=price), new_id, size),
                ]
            )
            resting |= {left_id: (book_id, left)} if left else {}
        blocks += [[]] * (new_id % 3 == 0)
        blocks[-1].append(message)
    return capture(tmp_path, *blocks)


def test_every_queue_is_rebuilt_and_symbols_are_mapped(exported, busy_day):
    store = exported(busy_day, name="out.dbn.zst")
    assert_same_orders(store, busy_day)
    frame = store.to_df()
    assert (str(store.schema), str(store.compression), set(frame["symbol"])) == ("mbo", "zstd", {"ACME", "BRK B"})
    assert not (frame["flags"] & int(F.F_MAYBE_BAD_BOOK | F.F_BAD_TS_RECV)).any()


def test_an_export_from_a_time_opens_with_a_snapshot(exported, busy_day):
    times = {"start": at(NOON + 100_500), "end": at(NOON + 150_000)}
    store = exported(busy_day, symbol=["ACME"], **times)
    assert_same_orders(store, busy_day, **times)
    opening = [each for each in store if each.flags & F.F_SNAPSHOT]
    assert "".join(str(each.action) for each in opening) == "R" + "A" * (len(opening) - 1)
    assert [each.flags for each in opening] == [SNAPSHOT] * (len(opening) - 1) + [SNAPSHOT | F.F_LAST]
    assert {each.ts_recv for each in opening} == {store.metadata.start} == {NOON + 100_500}
    first, second, *_ = exported(busy_day, "updates", symbol=["ACME"], **times)
    assert (first.flags, second.flags, first.levels[0].bid_sz > 0) == (SNAPSHOT | F.F_LAST, F.F_LAST, True)


def test_the_real_nasdaq_day_gives_databentos_own_books(exported, vectors):
    expected = [
        {
            side: [(round(float(price) * 1e9), int(size), count) for price, size, count in book[side]]
            for side in ("bids", "asks")
        }
        for book in read_json_lines(vectors / "arl.updates.jsonl.gz")
    ]
    book, seen = TheirBook(), []
    for record in exported(vectors / "arl.pcap.gz"):
        book.apply(record)
        assert not record.flags & F.F_MAYBE_BAD_BOOK
        seen += [book.shown()] if record.flags & F.F_LAST else []
    assert successive(seen) == expected

    images = exported(vectors / "arl.pcap.gz", "updates").to_ndarray()

    def side(name):
        levels = [images[[f"{name}_{field}_{n:02}" for field in ("px", "sz", "ct")]].tolist() for n in range(10)]
        return [[level for level in image if level[1]] for image in zip(*levels, strict=True)]

    assert (
        successive([{"bids": bids, "asks": asks} for bids, asks in zip(side("bid"), side("ask"), strict=True)])
        == expected
    )
    assert exported(vectors / "arl.pcap.gz", "trades").to_df()["size"].sum() == 1341


def test_the_real_cme_day_ends_with_every_order_in_its_place(exported, vectors):
    assert_same_orders(exported(vectors / "es.pcap.gz"), vectors / "es.pcap.gz")


def test_an_execution_is_a_trade_a_fill_and_a_cancel(exported, tmp_path):
    executed = m.EXECUTED.pack(book_id=1, order_id=7, size=30, price="0")
    path = capture(tmp_path, [START, describe()], [add(7, side=SELL)], [executed], [trade(5)])
    assert brief(exported(path))[-4:] == [
        ("T", "B", 0, 30, 0),
        ("F", "A", 7, 30, 0),
        ("C", "A", 7, 30, F.F_LAST),
        ("T", "N", 0, 5, F.F_LAST),
    ]
    assert exported(path, "trades").to_df()[["symbol", "side", "price", "size"]].to_numpy().tolist() == [
        ["ACME", "B", 10.0, 30],
        ["ACME", "N", 10.0, 5],
    ]


@pytest.mark.parametrize("what", ["events", "updates", "trades"])
def test_what_follows_a_gap_is_flagged(exported, tmp_path, what):
    path = capture(tmp_path, [START, describe()], [add(1), trade()], [add(2)], [delete(2), add(3), trade()], lose=2)
    records = list(exported(path, what))
    assert [bool(each.flags & F.F_MAYBE_BAD_BOOK) for each in (records[0], records[-1])] == [False, True]
    assert not any(str(each.action) in "CN" for each in records)


def test_a_recording_begun_late_opens_with_its_orders_and_keeps_their_queue(exported, tmp_path):
    terms = {"side": Side.BID, "price": 10}
    with Tape(tmp_path / "tape") as tape:
        for order_id in (1, 2, 3):
            tape.write(0, Kind.ADD, order_id=order_id, size=5 * (order_id < 3), **terms)
        tape.rotate()
        tape.write(1, Kind.MODIFY, order_id=1, size=4, flags=Flag.LOST_PRIORITY, **terms)
        tape.write(2, Kind.MODIFY, order_id=3, size=6, **terms)
        tape.set_state(3, Reason.SILENT)
        tape.write(4, Kind.CANCEL, order_id=2, size=1)
        tape.set_state(5, Reason.NONE)
        tape.write(6, Kind.CANCEL, order_id=2, size=1)
    late = max((tmp_path / "tape").glob("*/*.events.arrows"))
    store = exported(late, symbol=["A"])
    assert_same_orders(store, late)
    assert [(action, order_id, flags & F.F_MAYBE_BAD_BOOK) for action, _, order_id, _, flags in brief(store)] == [
        *[("R", 0, 0), ("A", 1, 0), ("A", 2, 0)],
        *[("C", 1, 0), ("A", 1, 0), ("A", 3, 0), ("C", 2, F.F_MAYBE_BAD_BOOK), ("C", 2, 0)],
    ]


def test_fewer_than_ten_levels_are_written_as_the_top_alone(exported, busy_day, caplog):
    assert str(exported(busy_day, "updates", depth=5).schema) == "mbp-1"
    assert "too few for MBP-10" in caplog.text


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"size": 15}, "A has a fractional size"),
        ({"size": 10 * (2**32 - 1)}, "A has a size of more than 32 bits"),
        ({"size": 100, "seq": 2**32}, "give --no-sequence"),
    ],
)
@pytest.mark.parametrize("what", ["events", "updates", "trades"])
def test_a_value_that_does_not_fit_is_refused(exported, tmp_path, what, fields, why):
    with Tape(tmp_path / "tape", size_decimals=1) as tape:
        tape.write(0, Kind.TRADE if what == "trades" else Kind.ADD, order_id=1, side=Side.BID, price=10, **fields)
    with pytest.raises(fh.Error, match=why):
        exported(tmp_path / "tape", what)
    assert [path.name for path in tmp_path.iterdir()] == ["tape"]
    if "seq" in fields:
        assert [each.sequence for each in exported(tmp_path / "tape", what, no_sequence=True)][-1] == 0


def test_a_feed_of_levels_is_refused_as_orders(exported, tmp_path):
    with Tape(tmp_path / "tape", holds="levels", max_orders=0) as tape:
        tape.write(0, Kind.LEVEL, side=Side.BID, price=10, size=5)
    with pytest.raises(fh.Error, match="not of orders"):
        exported(tmp_path / "tape")
    with pytest.raises(fh.Error, match="write bars as Parquet"):
        exported(tmp_path / "tape", "bars")


@pytest.mark.parametrize("harm", ["a missing part", "missing orders"])
def test_no_book_that_a_hole_made_wrong_passes_for_right(exported, tmp_path, harm):
    with Tape(tmp_path / "tape") as tape:
        for order_id in range(1, 5):
            tape.write(order_id, Kind.ADD, order_id=order_id, side=Side.BID, price=10, size=5)
            tape.rotate()
    second = find_parts(tmp_path / "tape")[1]
    for path in second.stem.parent.glob(f"{second.stem.name}.{'orders' if 'orders' in harm else '*'}.arrows"):
        path.unlink()
    book, trusted, doubted = TheirBook(), [], 0
    for record in exported(tmp_path / "tape", symbol=["A"], start=at(NOON + (2 * SECOND + 1) * ("orders" in harm))):
        book.apply(record)
        doubted += bool(record.flags & F.F_MAYBE_BAD_BOOK)
        if record.flags & (F.F_LAST | F.F_MAYBE_BAD_BOOK) == F.F_LAST:
            trusted.append(list(book))
    assert all(ids == list(range(1, len(ids) + 1)) for ids in trusted)
    assert doubted and trusted[-1] == [1, 2, 3, 4]
