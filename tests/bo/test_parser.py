import gzip
import math
import random
import struct
from fractions import Fraction

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fh.bo import wire
from fh.book.fixed_point import to_units
from fh.enums import Side
from fh.reader.views import event_view, levels
from fh.session.retry.logins import Retry
from fh.units import to_text
from tests.bo.support import Conversation, level
from tests.support.books import read_json_lines, shown

UNUSABLE = [math.nan, math.inf, -math.inf, -1.0, 1e11]


@given(st.floats(0, 9.2e9), st.sampled_from([1, 10**8, 10**9]))
@example(56060.3, 10**9)
@example(98765432.123456789, 10**9)
@example(0.9999999996, 10**9)
def test_a_double_becomes_the_nearest_unit(value, scale):
    assert to_units(value, scale) == math.floor(Fraction(value) * scale + Fraction(1, 2))


def test_doubles_next_to_half_a_unit_round_to_their_own_side():
    for value in ((units + 0.5) / 1e9 for units in range(0, 10**9, 999_983)):
        assert to_units(value, 10**9) == math.floor(Fraction(value) * 10**9 + Fraction(1, 2))


@pytest.mark.parametrize("longest", [1, 97, 1 << 21])
def test_the_kraken_books_do_not_depend_on_how_the_bytes_are_split(vectors, longest):
    expected = read_json_lines(vectors / "kraken.final.jsonl")
    data = gzip.decompress((vectors / "kraken.bo.bin.gz").read_bytes())
    talk = Conversation(tuple(book["symbol"] for book in expected), resync_on_jump=True).reach_flbs()
    rng, start = random.Random(longest), 0
    while start < len(data):
        end = start + (rng.randint(1, longest) if longest > 1 else 1)
        talk.session.on_data(data[start:end], 1, talk.now)
        start = end
    talk.wait(0.3)
    assert [shown(talk.book(book["symbol"]), 2) for book in expected] == expected
    assert set(talk.states()) == {"live"}
    for book in expected:
        whole = talk.feed.book(book["symbol"]).levels()
        bids = [[to_text(price), to_text(size, 8)] for side, price, size, _ in whole.tolist() if side == Side.BID]
        assert (bids[:10], len(whole) > 100) == (book["bids"], True)
    assert [talk.count(name) for name in ("out_of_range", "malformed", "resyncs")] == [1, 0, 0]


@pytest.mark.parametrize("order", ["little", "big"])
def test_every_market_field_reaches_a_reader(order):
    talk = Conversation(byte_order=order).go_live()
    events = talk.feed.events()
    # Packed by hand, so that a mistake in wire.py cannot hide one in the parser.
    mark = "<" if order == "little" else ">"
    doubles = (56060.5, 1234.5, 57000, 55000, 56060.3, 0.05804973, 3)
    talk.say(
        struct.pack(mark + "cx5h7dQih12s", b"T", 94, 1, 0, 1, 1, *doubles, 777, 8, 2, b"BTCUSD"),
        struct.pack(mark + "cx5h2dQih12s", b"V", 54, 8, 0, 1, 1, 56061, 1.3, 778, 9, 1, b"BTCUSD"),
    )
    fields = ("kind", "side", "price", "size", "orders", "seq", "ts_event")
    views = [event_view(talk.feed, event) for event in events.poll()]
    assert [tuple(view.get(field) for field in fields) for view in views if view["kind"] != "statistic"] == [
        ("level", "ask", "56060.3", "0.05804973", 3, 8, 777),
        ("trade", "bid", "56061", "1.3", None, 9, 778),
    ]
    book = talk.book()
    assert (book["bids"], book["asks"]) == ([["100", "1", 1]], [["56060.3", "0.05804973", 3]])
    statistics = [book.get(name) for name in ("last_price", "volume", "high", "low", "tick_size", "open")]
    assert statistics == ["56061", "1234.5", "57000", "55000", "0.5", None]


def test_an_instruments_limits_are_announced():
    talk = Conversation(("BTCUSD",)).log_in()
    views = [event_view(talk.feed, event) for event in talk.feed.events("oldest").poll()]
    described = [view for view in views if view["kind"] == "instrument"][-1]
    assert (described["price"], described["size"], described["other_size"]) == ("0.5", "0.00001", "1000")


@pytest.mark.parametrize("value", UNUSABLE)
def test_an_unusable_statistic_or_count_is_withdrawn_and_leaves_the_book_live(value):
    talk = Conversation().go_live().say(level(99, 1, last=5, high=6, low=4))
    book = talk.say(level(99, 1, orders=value, last=value, volume=value, high=value, low=value)).book()
    assert (book["state"], book["bids"]) == ("live", [["100", "1", 1], ["99", "1", 0]])
    assert book["volume"] == "0" and not book.keys() & {"last_price", "high", "low"}
    assert (talk.count("out_of_range"), talk.status()["partial"]) == (5, 1)


@pytest.mark.parametrize(
    "trade",
    [
        *(wire.ExecReport(symbol_enum=1, **{"price": 1, "size": 1, field: -1}) for field in ("price", "size")),
        b"V\0\x0a\0\0\0\0\0\1\0",
    ],
)
def test_a_trade_that_is_left_out_marks_its_status_row(trade):
    talk = Conversation().go_live().say(trade)
    assert [talk.status(symbol)["partial"] for symbol in ("BTCUSD", "ETHUSD")] == [1, 0]
    assert talk.states() == ["live", "live"] and "last_price" not in talk.book()


def test_a_level_with_no_side_spoils_a_snapshot():
    talk = Conversation().log_in().say(level(100, 1), level(99, 1, side=0))
    assert (talk.count("malformed"), talk.reasons()[0]) == (1, "malformed")


def test_a_snapshots_last_price_has_no_time():
    talk = Conversation().log_in().say(level(100, 1, last=5, sent=7))
    assert (talk.status()["last_price"], talk.status()["ts_last_trade"]) == (5 * 10**9, 0)
    assert talk.say(level(100, 1, last=6, sent=8)).status()["ts_last_trade"] == 8


@pytest.mark.parametrize(("side", "price"), [(Side.BID, 1e11), (Side.BID, -1), (Side.ASK, -1), (Side.ASK, math.inf)])
def test_a_book_is_not_live_while_a_level_that_does_not_fit_may_be_among_those_shown(side, price):
    talk = Conversation().go_live().say(level(price, 1, side), level(price, 2, side), level(2e11, 1, side))
    assert talk.say(level(2e11, 0, side)).reasons() == ["price_out_of_range", None]
    assert talk.say(level(price, 0, side)).wait(1).states() == ["live", "live"]


def test_a_far_ask_matters_only_while_the_asks_are_few():
    talk = Conversation().go_live().say(level(1e11, 1, Side.ASK), *(level(200 + n, 1, Side.ASK) for n in range(10)))
    assert talk.states() == ["live", "live"]
    assert talk.say(level(200, 0, Side.ASK)).reasons() == ["price_out_of_range", None]


@pytest.mark.parametrize(
    ("update", "counter"),
    [
        *((level(100, size), "out_of_range") for size in UNUSABLE),
        (level(100, 5, side=257), "malformed"),
        (level(math.nan, 1), "out_of_range"),
    ],
)
def test_a_level_that_cannot_be_applied_resynchronises_its_book(update, counter):
    talk = Conversation().go_live().say(update)
    assert (talk.states(), talk.book()["bids"], talk.count(counter)) == (["stale", "live"], [], 1)
    assert "new snapshot of BTCUSD" in str(talk.wait(0.2).error)
    assert talk.go_live().states() == ["live", "live"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"T\0\3\0", "length of 3: the limits are 4 and 4096"),
        (b"Z\0\1\x10", "length of 4097"),
        (b"T\0\5\0x", "5 bytes, not 94"),
        (b"H\0\4\0", "4 bytes, not 143"),
    ],
)
def test_an_impossible_length_ends_the_connection(data, words):
    talk = Conversation().go_live().say(data)
    assert words in str(talk.error)
    assert (talk.reasons(), talk.count("malformed")) == (["malformed"] * 2, 1)


def test_unknown_messages_short_trades_and_extra_bytes_are_stepped_over():
    longer = b"T\0\x60\0" + level(101, 1).pack("little")[4:] + b"xx"
    two_letters = b"TX" + level(102, 1).pack("little")[2:]
    talk = Conversation().go_live().say(b"Z\0\6\0ab", b"V\0\4\0", two_letters, longer)
    assert (talk.book()["state"], talk.book()["bids"][0]) == ("live", ["101", "1", 1])
    assert (talk.count("unknown_messages"), talk.count("malformed")) == (2, 1)


@pytest.mark.parametrize(("ours", "theirs"), [("little", "big"), ("big", "little")])
def test_the_other_byte_order_is_named(ours, theirs):
    talk = Conversation(byte_order=ours).connect().say(wire.Logon().pack(theirs))
    assert f'byte_order = "{theirs}"' in str(talk.error) and talk.error.retry is Retry.CREDENTIALS


@pytest.mark.parametrize("numbers", [(1, 2, 3, 4), (1, 1, 2, 2)], ids=["per session", "per symbol"])
@pytest.mark.parametrize("resync", [False, True])
def test_only_a_real_sequence_jump_is_counted(numbers, resync):
    talk = Conversation(resync_on_jump=resync).log_in()
    talk.say(*(level(100, 1, symbol_enum=1 + n % 2, seq=seq) for n, seq in enumerate(numbers)))
    talk.say(b"Z\0\4\0", level(100, 1, seq=numbers[-1] + 2)).wait(0.3)
    assert (talk.count("sequence_jumps"), talk.states()) == (0, ["live", "live"])
    talk.say(level(100, 2, seq=50))
    assert (talk.count("sequence_jumps"), set(talk.reasons())) == (1, {"gap" if resync else None})


def test_deep_books_match_a_plain_reference():
    rng, reference = random.Random(1), {Side.BID: {}, Side.ASK: {}}
    talk = Conversation().go_live().say(level(100, 0))
    for _ in range(300):
        updates = []
        for _ in range(30):
            side, price = rng.choice(list(reference)), rng.randrange(1, 300) * 12_345_678_901
            size, orders = rng.choice((0, rng.randrange(1, 10**15))), rng.randrange(1, 99)
            reference[side][price] = (price, size, orders)
            updates.append(level(price / 1e9, size / 1e8, side, orders=orders))
        image = talk.say(*updates).feed.book("BTCUSD").read()
        for side, held in reference.items():
            best = sorted((each for each in held.values() if each[1]), reverse=side == Side.BID)[:10]
            assert levels(image, side.name.lower()) == best


def test_fuzzed_streams_end_in_sound_books_or_a_one_line_error():
    rng, talk, survived = random.Random(2), Conversation(), 0
    for _ in range(400):
        talk.log_in()
        messages = [level(rng.uniform(1, 99), rng.random(), rng.randint(1, 2)) for _ in range(8)]
        messages += [wire.ExecReport(symbol_enum=1), wire.Instrument(symbol_enum=9), wire.Logon(status=1)]
        data = bytearray(b"".join(message.pack("little") for message in rng.sample(messages, len(messages))))
        for at in rng.sample(range(len(data)), rng.randint(1, 30)):
            data[at : at + (rng.random() < 0.99)] = rng.randbytes(1)
        cut = rng.randrange(len(data))
        talk.say(bytes(data[:cut])).say(bytes(data[cut:])).wait(0.3)
        for side in ("bid", "ask"):
            held = levels(talk.feed.book("BTCUSD").read(), side)
            prices = [price for price, _, _ in held]
            assert prices == sorted(set(prices), reverse=side == "bid")
            assert all(price >= 0 and size > 0 for price, size, _ in held)
        if talk.error:
            assert str(talk.error).isprintable() and talk.states() == ["stale", "stale"]
        else:
            survived += 1
            talk.session.on_stop()
            talk.hang_up()
        while talk.session.endpoints[0].address != talk.settings.address:
            talk.hang_up()
    assert 50 < survived < 350
