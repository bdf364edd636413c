"""From lines to books and events."""

import gzip
import random

import pytest

from fh import Market
from fh.enums import Cross, Flag, Kind, Participant, Side, State, Statistic
from fh.lightspeed.settings import ECNS
from fh.records import NO_PRICE
from fh.sim.check import differences
from fh.sim.lightspeed.listing import Listing
from tests.lightspeed.support import A, Dialogue, add, utc
from tests.support.books import drain, read_json_lines

DOLLAR = 10**9


@pytest.fixture
def live():
    return Dialogue().go_live()


@pytest.mark.parametrize("piece", [1, 7, 1448, 1 << 20])
def test_the_recorded_day_gives_its_book_however_it_is_split(vectors, piece):
    data = gzip.decompress((vectors / "arl.lightspeed.txt.gz").read_bytes())
    dialogue = Dialogue(("ARL@INET",)).connect()
    for start in range(0, len(data), piece):
        dialogue.read(data[start : start + piece])
    book, last = dialogue.book("ARL@INET"), read_json_lines(vectors / "arl.updates.jsonl.gz")[-1]
    assert [book[key] for key in ("state", "volume", "bids", "asks")] == ["live", "1341", last["bids"], last["asks"]]


def test_every_ecn_follows_a_reference_book():
    rng = random.Random(1)
    listings = [Listing(f"A@{ecn}", rng) for ecn in ECNS]
    dialogue = Dialogue(tuple(listing.symbol for listing in listings)).log_in()
    for listing in listings:
        listing.flow.book.volume = 0
        dialogue.say(*listing.snapshot(0))
    for _ in range(100):
        dialogue.say(*(line for listing in rng.choices(listings, k=30) for line in listing.step(0)))
        assert not differences(dialogue.feed, {each.symbol: each.flow.book.expected() for each in listings})


def test_damaged_lines_never_crash_and_a_new_connection_heals():
    rng = random.Random(2)
    listing, dialogue = Listing(A, rng), Dialogue((A,), instruments=64)
    for _ in range(500):
        dialogue.log_in().say(*listing.snapshot(0))
        assert not differences(dialogue.feed, {A: listing.flow.book.expected()._replace(volume=None)})
        data = bytearray("\n".join([*listing.step(0), listing.imbalance(0), *listing.step(0), ""]).encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(3)] = rng.choice((b"", b"|", b"\n", b".", b"9" * 50, rng.randbytes(1)))
        dialogue.read(bytes(data)).read(b"x" * 5000)
        assert dialogue.error and dialogue.states() == ["stale"]


@pytest.mark.parametrize(
    ("text", "price"),
    [("4", "4"), ("05.402", "5.402"), ("105.0", "105"), ("P7.", "7"), ("0" * 30 + "1.000000001000", "1.000000001")],
)
def test_price_spellings(live, text, price):
    assert live.say(add(price=text, size="N4294967295")).book()["bids"] == [[price, "4294967295", 1]]


@pytest.mark.parametrize("price", ["9223372037", "9" * 30, "1.0000000001"])
def test_a_price_that_does_not_fit_is_counted_and_left_out(live, price):
    assert live.say(add(price=price)).book()["bids"] == []
    live.say("EX|INET|A|B|1|100|1000")
    assert (live.states(), live.report["out_of_range"]) == (["live", "live"], 1)


def test_order_ids_that_look_alike_are_kept_apart(live):
    ids = ["0", "00", "7", "07", "A7", "a7", "7A", 2**63 - 1, 2**63 + 7, 2**64 + 7, "x" * 99 + "1", "x" * 99 + "2"]
    live.say(*(add(order_id, size=1 << n) for n, order_id in enumerate(ids)))
    for n, order_id in enumerate(ids):
        assert live.book()["bids"] == [["10", str((1 << len(ids)) - (1 << n)), len(ids) - n]]
        live.say(f"EX|INET|A|B|{order_id}|1|1000")
    assert (live.book()["bids"], live.book()["state"]) == ([], "live")


def test_an_order_lives_through_revisions_and_executions(live):
    assert live.say(add() + "|NSDQ|more", "ER|INET|A|B|1|0|10|F|1000").book()["bids"] == []
    live.say("ER|INET|A|B|1|50|11|T|1000", "ER|INET|A|B|1|40|11|X|1000", "EE|INET|A|B|1|40|1", "ET|INET|A|X|12|5|1")
    assert live.polled("kind", "side", "flags", "price", "size", "mpid") == [
        (Kind.ADD, Side.BID, 0, 10 * DOLLAR, 100, b"NSDQ"),
        (Kind.MODIFY, Side.BID, Flag.KEPT_PRIORITY, 10 * DOLLAR, 0, b""),
        (Kind.MODIFY, Side.BID, Flag.LOST_PRIORITY, 11 * DOLLAR, 50, b""),
        (Kind.MODIFY, Side.BID, 0, 11 * DOLLAR, 40, b""),
        (Kind.EXECUTE, Side.BID, 0, 11 * DOLLAR, 40, b""),
        (Kind.TRADE, Side.NONE, 0, 12 * DOLLAR, 5, b""),
    ]
    assert [live.book()[key] for key in ("bids", "volume", "state")] == [[], "45", "live"]


def test_queues_follow_priority_times_and_trades_give_the_aggressor(live):
    trades = Market("test", {live.feed.name: live.feed}).trades()
    live.say(*(f"EA|INET|A|B|{order_id}|100|10|{ms}" for order_id, ms in ((1, 500), (2, 300), (3, 500), (4, 400))))
    live.say("ER|INET|A|B|2|90|10|T|700", "ER|INET|A|B|1|80|10|X|800", "EE|INET|A|B|1|30|900", "ET|INET|A|S|12|5|900")
    book = live.feed.book(A)
    assert (book.orders()["order_id"].tolist(), book.queue_ahead(2)) == ([4, 1, 3, 2], 250)
    assert [(trade.side, trade.size) for trade in drain(trades)] == [(Side.ASK, 30), (Side.BID, 5)]


def test_a_read_publishes_one_image_of_a_book(live):
    updates = live.feed.updates()
    live.say(add(1), "_H|5", add(2), "EC|INET|A", add(3, size=7), "ES|INET|A")
    (image,) = updates.poll()
    assert (image["state"], image["bid_size"][0]) == (State.LIVE, 7)


def test_imbalances_need_no_book_and_leave_the_feed_live(live):
    live.say("NI|Z|500|200|S|0|10.5|10|C|A|1000", "AI|B|9|400|-300|B100|M|0|1000")
    fields = ("kind", "code", "participant", "side", "price", "size", "other_price", "other_size", "properties")
    assert live.polled(*fields)[1:] == [
        (Kind.UNLISTED, 0, 0, Side.NONE, NO_PRICE, 0, NO_PRICE, 0, 0),
        (Kind.IMBALANCE, Cross.CLOSE, Participant.NASDAQ, Side.ASK, 10 * DOLLAR, 200, 10.5 * DOLLAR, 500, ord("A")),
        (Kind.STATISTIC, Statistic.FAR_PRICE, Participant.NASDAQ, Side.NONE, NO_PRICE, 0, NO_PRICE, 0, 0),
        (Kind.IMBALANCE, Cross.MARKET, Participant.NYSE_ARCA, Side.ASK, 9 * DOLLAR, 300, NO_PRICE, 400, 0),
        (Kind.STATISTIC, Statistic.MARKET_IMBALANCE, Participant.NYSE_ARCA, Side.BID, NO_PRICE, 100, NO_PRICE, 0, 0),
    ]
    assert (live.feed.state, live.feed.book("Z@INET").status()["imbalance_size"]) == (State.LIVE, 200)


@pytest.mark.parametrize(
    ("received", "hours", "expected"),
    [
        ("2026-07-02T04:00:01", 23.75, "2026-07-02T03:45"),
        ("2026-07-02T03:59:59", 0, "2026-07-02T04:00"),
        ("2026-03-08T07:00:01", 1.75, "2026-03-08T06:45"),
        ("2026-03-08T13:30", 9.5, "2026-03-08T13:30"),
        ("2026-11-01T05:31", 1.5, "2026-11-01T05:30"),
        ("2026-11-01T06:31", 1.5, "2026-11-01T06:30"),
        ("2026-11-01T14:30", 9.5, "2026-11-01T14:30"),
    ],
)
def test_eastern_times_become_utc(live, received, hours, expected):
    live.ts_recv = utc(received)
    assert live.say(f"ET|INET|A|X|1|1|{int(hours * 3_600_000)}").polled("ts_event")[-1] == (utc(expected),)


def test_an_order_in_an_evening_snapshot_dates_from_that_morning(live):
    live.ts_recv = utc("2026-07-01T23:00")
    live.say("EC|INET|A", "EA|INET|A|B|1|1|1|14400000")
    assert live.polled("flags", "ts_event")[-1] == (Flag.SNAPSHOT, utc("2026-07-01T08:00"))


def test_volume_starts_afresh_at_midnight(live):
    live.say("ET|INET|A|X|1|5|1")
    live.ts_recv = utc("2026-07-02T04:00")
    assert live.say("ET|INET|A|X|1|2|1").book()["volume"] == "2"
