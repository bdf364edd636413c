from decimal import Decimal

import pytest

from fh import NO_PRICE, Kind, Participant, Side, Statistic, TradingStatus
from fh.citrius.settings import Channel, Wire
from fh.citrius.wire import messages as m
from fh.citrius.wire import rpc
from tests.support.books import read_json_lines
from tests.support.citrius import (
    CHANNEL,
    DAY,
    NOON,
    SELL,
    SOURCE,
    START,
    A,
    Rig,
    add,
    delete,
    describe,
    small_settings,
    started,
    trade,
)

TIMES = "ts_event=exchange_ts ts_vendor_recv=citrius_ts"
SAME = "participant size price order_id mpid condition settlement trade_through extended_hours sro properties"
# For each message, the events that it makes: where each field of the wire must turn up. SAME keep their names.
EVENTS = {
    "bid": ["ts_event=exchange_ts"],
    "ask": ["ts_event=exchange_ts other_price=price other_size=size other_participant=participant"],
    "trade": [f"{TIMES} other_id=trade_id volume_update=volume_update high_low=high_low"],
    "trade_cancel": [f"{TIMES} other_id=trade_id"],
    "imbalance": [
        f"{TIMES} side=side code=cross price=reference_price size=imbalance other_price=near_price other_size=paired",
        "price=far_price",
    ],
    "order_add": [f"{TIMES} side=side code=session"],
    "order_cancel": [TIMES],
    "order_replace": [f"{TIMES} other_id=new_order_id"],
    "order_delete": [TIMES],
    "order_executed": [f"{TIMES} other_id=trade_id"],
    "order_modify": [TIMES],
    "top_of_book": [
        f"{TIMES} code=nbbo participant=bid_participant mpid=bid_mpid size=bid_size price=bid_price "
        "other_participant=ask_participant other_mpid=ask_mpid other_size=ask_size other_price=ask_price",
        *(
            " ".join(f"{field}=nbbo_{side}_{field}" for field in ("participant", "mpid", "size", "price", "condition"))
            for side in ("bid", "ask")
        ),
    ],
    "price_band": [f"{TIMES} code=luld price=lower_price other_price=upper_price"],
    "trading_status": [f"{TIMES} code=status"],
    "short_sale_restriction_status": [f"{TIMES} code=status"],
    "trading_session": [f"{TIMES} code=session"],
    "system_event": ["code=event"],
    "sequence_gap": ["other_id=first size=count code=origin", ""],
    "book_clear": [TIMES],
    "start_of_day_summary": [TIMES, "price=previous_close_price other_id=previous_close_date"],
    "end_of_day_summary": [
        f"{TIMES} price=low_price other_id=close_date",
        "price=high_price",
        "price=last_price",
        "size=volume",
    ],
    "option_description": ["order_id=book_id", "size=open_interest properties=tick_size"],
}


def in_our_units(field, value):
    if "price" in field:
        return int(Decimal(value).scaleb(9))
    return value.encode() if isinstance(value, str) else value - (field == "side")


def test_every_message_has_the_fields_of_the_vectors(vectors):
    rows = read_json_lines(vectors / "citrius-messages.jsonl")
    assert {row["type"] for row in rows} == set(m.MESSAGES)
    for row in rows:
        expected = {key: Decimal(value) if "price" in key else value for key, value in row["fields"].items()}
        assert m.describe(bytes.fromhex(row["hex"])) == (row["name"], expected)


def test_every_market_field_of_the_vectors_reaches_a_reader(vectors):
    for row in read_json_lines(vectors / "citrius-messages.jsonl"):
        wire = row["fields"]
        if not wire or row["name"] == "symbol_description":
            continue
        rig = Rig(format="bbo" if row["name"] in ("bid", "ask", "top_of_book") else "depth")
        rig.send(START, describe(book_id=12538077787053490176))
        rig.events.poll()
        rig.send(bytes.fromhex(row["hex"]))
        events = rig.polled(*set(Kind) - {Kind.STATE})
        places = [dict(pair.split("=") for pair in spec.split()) for spec in EVENTS[row["name"]]]
        places = [place for place in places if set(place.values()) <= set(wire)]
        places[0] |= {field: field for field in SAME.split() if field in wire and field not in places[0].values()}
        assert {field for place in places for field in place.values()} >= set(wire) - {"book_id", "feed_id", "symbol"}
        for event, place in zip(events, places, strict=True):
            assert {ours: event[ours] for ours in place} == {
                ours: in_our_units(theirs, wire[theirs]) for ours, theirs in place.items()
            }, row["name"]


def test_executions_replaces_and_modifies():
    rig = started()
    rig.send(add(1, "10.05", 500, SELL), m.EXECUTED.pack(book_id=1, order_id=1, size=100, price="10.01"))
    assert (rig.book()["asks"], rig.book()["last_price"]) == ([["10.05", "400", 1]], "10.01")
    rig.send(m.REPLACE.pack(book_id=1, order_id=1, new_order_id=2, size=30, price="10.07"))
    rig.send(m.MODIFY.pack(book_id=1, order_id=2, size=20, price="10.06"))
    assert rig.book()["asks"] == [["10.06", "20", 1]]
    rig.send(m.EXECUTED.pack(book_id=1, order_id=2, size=20, price=0))
    keys = ("state", "asks", "volume", "open", "high", "low", "last_price")
    assert [rig.book()[key] for key in keys] == ["live", [], "120", "10.01", "10.06", "10.01", "10.06"]


def test_ciphers():
    book, price, size = 0x0123456789ABCDEF, 0xABCDEF0123456789, 0x0A1B2C3D4E5F6789
    rig = Rig(lines=(Channel(a=CHANNEL.a, book_id_cipher=book, price_cipher=price, size_cipher=size),))
    hidden_price = Decimal(1005 ^ price % 2**32).scaleb(-2)
    rig.block(A, 1, START, describe(book_id=7 ^ book), add(1, hidden_price, 300 ^ size % 2**32, book_id=7 ^ book))
    rig.block(A, 4, m.DAY_END.pack(book_id=7 ^ book, volume=5_000_000_000 ^ size))
    assert (rig.book()["bids"], rig.book()["volume"]) == ([["10.05", "300", 1]], "5000000000")
    assert rig.polled(Kind.INSTRUMENT)["order_id"].tolist() == [7]


@pytest.mark.parametrize(
    ("price", "bids"),
    [
        ("4294967295", [["4294967295", "100", 1]]),
        ("0.000000001000", [["0.000000001", "100", 1]]),
        ("1e-10", []),
        ("7e-255", []),
    ],
)
def test_a_price_is_exact_or_is_counted_and_left_out(price, bids):
    rig = started()
    rig.send(add(1, price))
    assert (rig.book()["bids"], rig.report["out_of_range"]) == (bids, not bids)
    assert rig.why() == (None if bids else "price_out_of_range")
    rig.send(delete(1))
    assert (rig.book()["bids"], rig.state()) == ([], "live")


def test_unknown_types_longer_messages_and_padding_are_passed_over():
    rig = started()
    longer = m.ADD.pack(b"more", book_id=1, order_id=1, side=SELL, size=5, price="3")
    rig.datagram(A, m.pack_block(SOURCE, 3, 0, [b"\xc8\x00\x05ab", longer, add(9, book_id=99)]) + bytes(9))
    assert (rig.book()["asks"], rig.state()) == ([["3", "5", 1]], "live")
    assert (rig.report["unknown_messages"], rig.report["unknown_books"]) == (1, 1)


def renumbered(message):
    return bytes([{ours: theirs for theirs, ours in m.DELETE_FIRST.items()}[message[0]]]) + message[1:]


@pytest.mark.parametrize("proof", [delete(1), m.EXECUTED.pack(book_id=1, order_id=1, size=100)])
def test_the_other_numbering_is_never_live_until_it_is_configured(proof):
    rig = started()
    rig.send(add(1))
    rig.send(renumbered(proof))
    assert (rig.state(), rig.report["wrong_numbering"]) == ("stale", 2)
    rig.wait()
    rig.send(m.CLEAR.pack(book_id=1))
    assert rig.state() == "stale"

    rig = started(wire=Wire(order_types="delete-first"))
    replace = m.REPLACE.pack(book_id=1, order_id=2, new_order_id=3, size=7, price="9")
    rig.send(add(1), add(2), renumbered(proof), renumbered(replace))
    assert (rig.state(), rig.book()["bids"]) == ("live", [["9", "7", 1]])


@pytest.mark.parametrize(("format", "message"), [("nbbo", add(1)), ("depth", m.BID.pack(book_id=1, size=1, price=1))])
def test_messages_of_another_format_are_loud(format, message):
    rig = started(format=format)
    rig.send(message)
    assert (rig.state(), rig.report["wrong_format"]) == ("stale", 1)


@pytest.mark.parametrize(
    ("format", "bits", "flags", "moved"),
    [
        ("nbbo", "high", 0xF0, ""),
        ("nbbo", "high", 0x0A, "last_price open high"),
        ("nbbo", "low", 0x9F, "last_price open low"),
        ("nbbo", "low", 0x0F, ""),
        ("bbo", "high", 0x50, "open low"),
        ("bbo", "low", 0x02, "high"),
        ("trades", "high", 0x01, "low"),
        ("depth", "high", 0x00, "last_price open high low"),
    ],
)
def test_which_statistics_a_trade_moves(format, bits, flags, moved):
    rig = started(format=format, wire=Wire(participant_bits=bits))
    rig.send(trade(high_low=flags))
    assert [key for key in ("last_price", "open", "high", "low") if key in rig.book()] == moved.split()


def test_volume_obeys_the_indicator_and_cancels():
    rig = started(format="trades")
    rig.send(
        trade(100, volume_update=1), trade(20, volume_update=2), trade(3), m.TRADE_CANCEL.pack(book_id=1, size=100)
    )
    assert rig.status()["volume"] == 3


def test_the_status_row():
    rig = started(format="imbalance")
    rig.send(
        m.TRADING_STATUS.pack(book_id=1, status=TradingStatus.HALTED),
        m.SHORT_SALE.pack(book_id=1, status=200),
        m.SESSION.pack(book_id=1, session=4),
        m.PRICE_BAND.pack(book_id=1, luld=2, upper_price="11", lower_price="9"),
        m.IMBALANCE.pack(book_id=1, side=SELL, cross=5, reference_price="10", paired=6, imbalance=7, far_price="8"),
    )
    expected = {
        "trading_status": 1,
        "short_sale": 200,
        "session": 4,
        "upper_band": 11e9,
        "lower_band": 9e9,
        "imbalance_side": Side.ASK,
        "cross": 5,
        "reference_price": 10e9,
        "paired_size": 6,
        "imbalance_size": 7,
        "near_price": NO_PRICE,
        "far_price": 8e9,
    }
    assert {key: rig.status()[key] for key in expected} == expected


@pytest.mark.parametrize(("summary_ts", "volume"), [(NOON + 1, 5), (NOON + DAY, 0)])
def test_a_start_of_day_summary_drops_only_an_earlier_days_statistics(summary_ts, volume):
    rig = started()
    rig.send(trade(5, exchange_ts=NOON), m.DAY_START.pack(book_id=1, previous_close_price="9", exchange_ts=summary_ts))
    assert (rig.status()["volume"], rig.book()["previous_close"]) == (volume, "9")


@pytest.mark.parametrize(("participant", "volume"), [(Participant.SIP, 70), (Participant.NYSE, 0)])
def test_one_exchanges_summary_is_not_the_consolidated_one(participant, volume):
    rig = started(format="nbbo")
    rig.send(m.DAY_START.pack(book_id=1, participant=participant, previous_close_price="9"), trade(0, high_low=0x0F))
    rig.send(m.DAY_END.pack(book_id=1, participant=participant, volume=70))
    assert (rig.status()["volume"], "previous_close" in rig.book(), rig.book()["high"]) == (volume, volume > 0, "10")
    assert rig.polled(Kind.STATISTIC)[-1][["code", "size"]].item() == (Statistic.VOLUME, 70)


def test_participants_quotes_are_books_that_follow_their_symbols_state():
    rig = started(format="consolidated", participant_quotes=True)
    nyse = {
        "bid_participant": 5,
        "bid_size": 1,
        "bid_price": "9",
        "ask_participant": 5,
        "ask_size": 2,
        "ask_price": "11",
    }
    rig.send(m.TOP.pack(book_id=1, nbbo=0x44, **nyse))
    rig.send(m.TOP.pack(book_id=1, nbbo=0x22, bid_participant=25, bid_mpid="MMKR", bid_size=3, bid_price="8"))
    symbols = ("ACME", "ACME@NYSE", "ACME@OTC:MMKR")
    assert [rig.book(symbol)["bids"] for symbol in symbols] == [[["9", "1", 0]], [["9", "1", 0]], [["8", "3", 0]]]
    rig.lose()
    assert [rig.state(symbol) for symbol in symbols] == ["stale"] * 3
    rig.send(m.CLEAR.pack(book_id=1))
    assert [(rig.state(symbol), rig.book(symbol)["bids"]) for symbol in symbols] == [("live", [])] * 3


def test_a_symbol_list_filters_and_an_underlying_selects_its_options():
    rig = Rig(format="nbbo", instrument="options", symbols=("AC", "XYZ   270115P00001000"))
    series = ["AC    270115C00012500", "ACME  270115C00012500", "XYZ   270115P00001000", "XYZ   270115C00001000"]
    rig.send(START, *(m.OPTION.pack(symbol=name, book_id=n) for n, name in enumerate(series)), trade(book_id=1))
    assert rig.feed.instruments()["symbol"].tolist() == [series[0].encode(), series[2].encode()]
    assert rig.report["unknown_books"] == 0


def test_a_repeated_description_keeps_the_book_and_a_reused_id_does_not():
    rig = started()
    rig.send(add(1), describe())
    assert (rig.state(), len(rig.book()["bids"])) == ("live", 1)
    rig.send(describe("RENAMED", book_id=1))
    assert (rig.state(), rig.state("RENAMED")) == ("stale", "stale")


@pytest.mark.parametrize("transmission", [0, 2])
def test_an_upstream_gap_makes_the_channel_stale(transmission):
    rig = started()
    rig.block(A, 3, m.GAP.pack(first=5000, count=17, origin=1), transmission=transmission)
    assert (rig.state(), rig.report["upstream_gaps"], rig.report["gaps"]) == ("stale", 1, 0)


@pytest.mark.parametrize("format", ["nbbo", "consolidated"])
def test_a_quote_that_is_not_included_in_the_nbbo_is_not_the_top(format):
    rig = started(format=format)
    for nbbo, price in ((0x44, "10"), (0, "9")):
        rig.send(m.TOP.pack(book_id=1, nbbo=nbbo, bid_size=1, bid_price=price))
    assert rig.book()["bids"] == [["10", "1", 0]]


def test_a_book_that_is_rebuilt_shallower_after_a_clear_has_no_stray_level():
    rig = started()
    rig.send(*(add(n, str(n)) for n in range(1, 201)))
    rig.send(m.CLEAR.pack(book_id=1), *(add(n, str(n + 1)) for n in range(1, 6)))
    assert rig.book()["bids"] == [[str(price), "100", 1] for price in range(6, 1, -1)]


def test_the_end_of_multicast_takes_one_number_and_leaves_no_book_live():
    rig = started()
    rig.send(add(1), m.END.pack())
    rig.heartbeat()
    rig.wait()
    assert (rig.report["channels"][0]["next_seq"], rig.report["gaps"], rig.why()) == (rig.seq, 0, "source_ended")


def test_a_late_join_with_no_book_server_is_stale_and_says_why():
    rig = Rig()
    rig.seq = 50
    rig.send(add(1))
    rig.wait()
    assert (rig.report["state"], "no book server" in rig.report["problems"][0]) == ("stale", True)


@pytest.mark.parametrize("code", [0, 8, *range(11, 20)])
def test_a_notice_is_an_event_and_ends_no_halt(code):
    rig = started()
    rig.send(*(m.TRADING_STATUS.pack(book_id=1, status=status) for status in (TradingStatus.HALTED, code)))
    assert (rig.book()["trading_status"], rig.polled(Kind.TRADING_STATUS)["code"][-1]) == ("halted", code)


@pytest.mark.parametrize(("good_for", "reason"), [(1, "session_changed"), (3, None), (7, None), (0, None)])
def test_a_book_is_in_doubt_when_an_order_may_have_lapsed_with_its_session(good_for, reason):
    rig = started("ACME", "BOLT")
    for book_id, sessions in ((1, good_for), (2, 7)):
        rig.send(m.SESSION.pack(book_id=book_id, session=1))
        rig.send(m.ADD.pack(book_id=book_id, order_id=1, side=SELL, size=1, price="9", session=sessions))
    rig.send(*(m.SESSION.pack(book_id=book_id, session=2) for book_id in (1, 2)))
    assert (rig.why(), rig.why("BOLT"), rig.status()["session"]) == (reason, None, 2)


@pytest.mark.parametrize("named", ["AC", "AC270115C00012500", "AC    270115C00012500"])
@pytest.mark.parametrize("on_wire", ["AC270115C00012500", "AC    270115C00012500"])
def test_an_option_is_one_book_under_either_spelling(named, on_wire):
    rig = Rig(format="nbbo", instrument="options", symbols=(named,))
    names = (on_wire, "AC270115C00012500", "AC    270115C00012500")
    rig.send(START, *(m.OPTION.pack(symbol=name, book_id=1) for name in names))
    rig.send(m.OPTION.pack(symbol="ACME270115C00012500", book_id=2))
    assert rig.feed.instruments()["symbol"].tolist() == [on_wire.encode()]
    assert [rig.state(name) for name in names] == ["live"] * 3


@pytest.mark.parametrize(("name", "number"), [("tvitch", 3), ("byx", 14), ("iex", 20)])
def test_quote_sources(name, number):
    assert rpc.FeedKind.of(small_settings(quote_source=name)).quote_source == number
