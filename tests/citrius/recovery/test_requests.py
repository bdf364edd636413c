import dataclasses
import itertools

import msgspec
import pytest

from fh import NO_PRICE, Flag, GapOrigin, Kind, State, TradingStatus
from fh.citrius.book_server import receiver_link
from fh.citrius.settings import Wire
from fh.citrius.wire import messages as m
from fh.citrius.wire import rpc
from fh.errors import Error
from fh.session.protocol import SessionError
from tests.support.citrius import (
    BUY,
    CHANNEL,
    DAY,
    NOON,
    SECOND,
    SELL,
    SERVER,
    SOURCE,
    START,
    ServedRig,
    add,
    catalog_reply,
    delete,
    describe,
    trade,
)

ORDER = {"order_id": 1, "side": BUY, "size": 100, "price": "10"}
TWO = {"ACME": 1, "BOLT": 2}


def joined_late(**settings):
    rig = ServedRig(**settings)
    rig.seq = 101
    rig.heartbeat()
    rig.wait()
    return rig


def healed(**settings):
    rig = joined_late(**settings)
    request, _ = rig.asked(TWO)
    rig.reply(*rig.snapshot(request, 100, ORDER), *rig.snapshot(request, 100, symbol="BOLT", book_id=2))
    assert rig.feed.state == State.LIVE
    rig.now += SECOND
    return rig


@pytest.mark.parametrize(("reading", "number"), [("last", 101), ("next", 102)])
def test_only_what_is_newer_than_the_snapshot_is_replayed_and_live_comes_last(reading, number):
    rig = joined_late(wire=Wire(snapshot_number=reading))
    request, _ = rig.asked()
    rig.send(add(1), add(2, "11"), m.EXECUTED.pack(book_id=1, order_id=1, size=30, price="10"))
    assert rig.polled(Kind.ADD, Kind.EXECUTE, Kind.TRADE)[["kind", "size"]].tolist() == [(Kind.TRADE, 30)]
    assert rig.state() == "syncing"
    rig.reply(*rig.snapshot(request, number, ORDER, volume=500))
    assert rig.polled(Kind.STATE, *(kind for kind in Kind if kind <= Kind.TRADE))[["kind", "flags"]].tolist() == [
        (Kind.CLEAR, Flag.SNAPSHOT),
        (Kind.ADD, Flag.SNAPSHOT),
        (Kind.ADD, Flag.REPLAYED),
        (Kind.CANCEL, Flag.REPLAYED),
        (Kind.STATE, 0),
    ]
    keys = ("state", "bids", "volume", "seq")
    assert [rig.book()[key] for key in keys] == ["live", [["11", "100", 1], ["10", "70", 1]], "530", 103]


@pytest.mark.parametrize(
    ("status", "counter"),
    [
        ({"seq": 99}, "snapshots_too_old"),
        ({"seq": 100, "source": SOURCE - 1}, "snapshots_refused"),
        ({"seq": 2**40}, "snapshots_refused"),
    ],
)
def test_a_snapshot_that_the_lines_do_not_continue_is_asked_for_again(status, counter):
    rig = joined_late()
    rig.reply(*rig.snapshot(rig.asked()[0], **status))
    assert (rig.state(), rig.report[counter]) == ("syncing", 1)
    rig.reply(*rig.snapshot(rig.asked()[0], 100))
    assert rig.state() == "live"


def test_a_snapshot_newer_than_the_lines_is_not_applied_twice_nor_hurt_by_a_gap_that_it_covers():
    rig = joined_late()
    rig.reply(*rig.snapshot(rig.asked()[0], 103, ORDER, volume=7))
    rig.send(trade(7))
    rig.lose()
    rig.send(add(1), add(2))
    assert [rig.book()[key] for key in ("state", "bids", "volume")] == ["live", [["10", "200", 2]], "7"]
    assert rig.polled(Kind.TRADE)["size"].tolist() == [7]


def test_a_second_gap_while_a_snapshot_loads():
    rig = joined_late()
    *body, end = rig.snapshot(rig.asked()[0], 100, ORDER)
    rig.reply(*body)
    rig.lose()
    rig.reply(end)
    assert rig.state() == "syncing"
    rig.reply(*rig.snapshot(rig.asked()[0], 101))
    assert (rig.state(), rig.book()["bids"]) == ("live", [])


def test_a_superseded_reply_is_ignored():
    rig = joined_late()
    old, _ = rig.asked()
    rig.now += 11 * SECOND
    new, _ = rig.asked()
    status, end = rig.snapshot(new, 100)
    rig.reply(status, *rig.snapshot(old, 100, ORDER), end)
    assert (rig.state(), rig.book()["bids"]) == ("live", [])


def test_a_short_book_response_spoils_the_snapshot():
    rig = joined_late()
    status, entry, end = rig.snapshot(rig.asked()[0], 100, ORDER)
    rig.reply(status, entry[:1] + (10).to_bytes(2) + entry[3:10], end)
    assert (rig.state(), rig.report["malformed"]) == ("syncing", 1)


def test_damage_costs_only_its_own_book():
    rig = healed()
    rig.send(delete(77, book_id=2))
    assert (rig.state(), rig.state("BOLT"), rig.asked(TWO)[1]) == ("live", "syncing", [2])


def test_a_full_buffer_asks_for_a_newer_snapshot():
    rig = joined_late(recovery_buffer=4)
    request, _ = rig.asked()
    rig.send(*map(add, range(6)))
    rig.reply(*rig.snapshot(request, 101, ORDER | {"order_id": 0}))
    assert (rig.state(), rig.report["recovery_overflows"]) == ("syncing", 2)
    rig.reply(*rig.snapshot(rig.asked()[0], 102, ORDER | {"order_id": 0}, ORDER))
    assert (rig.state(), rig.book()["bids"]) == ("live", [["10", "600", 6]])


def test_a_book_that_never_fits_is_asked_for_ever_more_slowly():
    rig = joined_late(max_orders=1)
    times = []
    for _ in range(10):
        rig.reply(*rig.snapshot(rig.asked()[0], 100, ORDER, ORDER | {"order_id": 2}))
        times.append(rig.now)
    assert rig.state() != "live"
    assert times[-1] - times[-2] >= 2 * SECOND


def test_without_the_server_whole_books_stay_live_and_broken_ones_are_stale():
    rig = healed()
    rig.packet(receiver_link.DOWN + b"gone")
    rig.send(delete(77, book_id=2))
    assert (rig.state(), rig.state("BOLT"), rig.report["problems"]) == ("live", "stale", ["gone"])
    rig.client.on_login()
    assert (rig.state("BOLT"), rig.report["problems"], rig.asked(TWO)[1]) == ("syncing", [], [2])


def test_a_symbol_born_in_a_gap_is_found_in_the_catalog():
    rig = healed()
    rig.lose()
    request, _ = rig.asked(TWO)
    rig.reply(*rig.snapshot(request, 101), *rig.snapshot(request, 101, symbol="BOLT", book_id=2))
    rig.now += 60 * SECOND
    assert rig.asked(TWO | {"NEW": 3})[1] == [3]


def test_an_id_from_an_old_catalog_is_caught_by_the_snapshots_symbol():
    rig = joined_late()
    rig.reply(*rig.snapshot(rig.asked()[0], 100, ORDER, symbol="BOLT"))
    assert (rig.state(), rig.book()["bids"]) == ("syncing", [])
    assert sorted(book for _ in range(2) for book in rig.asked({"ACME": 2, "BOLT": 1})[1]) == [1, 2]


def test_urgent_symbols_go_first_and_requests_are_batched_and_few():
    rig = joined_late(max_instruments=4096, recover_first=("S1200",))
    request = rig.next_request(rpc.CATALOG_REQUEST)["request"]
    rig.reply(catalog_reply(request, {f"S{n}": n for n in range(1, 1301)}, entry_bytes=44))
    batches = [rig.asked()[1] for _ in range(4)]
    assert (batches[0], [len(batch) for batch in batches[1:]]) == ([1200], [256] * 3)
    assert rig.next_request(rpc.BOOK_REQUEST) is None


def test_a_symbol_list_asks_for_a_selective_catalog_and_reports_what_is_missing():
    rig = joined_late(symbols=("ACME", "NOPE"))
    request = rig.next_request(rpc.CATALOG_REQUEST)
    assert request["payload"] == b"ACME NOPE"
    rig.reply(catalog_reply(request["request"], {"ACME": 1, "NOPE": 0}))
    assert rig.report["problems"] == ["NOPE: the book server does not know this symbol"]


def test_long_symbol_lists_are_split():
    symbols = [f"SYM{n}" for n in range(300)]
    payloads = list(rpc.catalog_payloads(symbols))
    assert max(map(len, payloads)) <= 512
    assert b" ".join(payloads).decode().split() == symbols


@pytest.mark.parametrize("spare", [b"", b"\0"])
def test_a_snapshot_fills_the_status_row_and_the_nbbo(spare):
    rig = joined_late(format="consolidated")
    participant = rpc.PARTICIPANT_STATUS.pack(
        participant=5, upper_price="11", lower_price="9", trading_status=1, short_sale=2
    )
    quotes = [ORDER | {"nbbo": 0x04}, ORDER | {"price": "9"}, ORDER | {"side": SELL, "price": "12", "nbbo": 0x40}]
    prices = {"high_price": "13", "low_price": "8", "open_price": "9", "last_price": "10", "close_price": "7"}
    status = prices | {"close_ts": NOON - DAY, "trading_status": 3, "count": 1}
    rig.reply(*rig.snapshot(rig.asked()[0], 100, *quotes, tail=spare + participant, **status))
    expected = {"bids": [["10", "100", 0]], "asks": [["12", "100", 0]], "high": "13", "low": "8", "open": "9"}
    expected |= {"last_price": "10", "previous_close": "7", "upper_band": "11", "trading_status": "trading"}
    assert {key: rig.book()[key] for key in expected} == expected
    assert rig.status()["short_sale"] == 2


def test_other_lines_after_a_reconnect_restart_the_receiver():
    rig = healed()
    rig.client.descriptions[0] = rpc.Description(
        rig.client.descriptions[0].kind, 10, rig.client.descriptions[0].channel
    )
    with pytest.raises(Error, match="other lines"):
        rig.client.on_login()


def test_an_imbalance_from_before_a_gap_is_not_shown_as_the_latest():
    rig = healed(format="imbalance")
    rig.send(m.IMBALANCE.pack(book_id=1, side=BUY, imbalance=5000, reference_price="10"))
    assert rig.status()["imbalance_size"] == 5000
    rig.lose()
    rig.reply(*rig.snapshot(rig.asked(TWO)[0], rig.seq - 1))
    assert rig.status()[["state", "imbalance_size", "reference_price"]].item() == (State.LIVE, 0, NO_PRICE)


def test_a_named_series_brings_no_other_and_is_reported_if_missing():
    named, other, missing = (f"ACME  270115C0001{strike}" for strike in (2500, 3000, 9999))
    rig = joined_late(format="nbbo", instrument="options", symbols=(named, missing))
    request = rig.next_request(rpc.CATALOG_REQUEST)
    rig.reply(catalog_reply(request["request"], {named: 1, other: 2}))
    assert (request["payload"], rig.feed.instruments()["symbol"].tolist()) == (b"ACME", [named.encode()])
    assert rig.report["problems"] == [f"{missing}: the book server does not know this symbol"]


def test_a_symbol_with_a_space_is_found_in_the_whole_catalog():
    rig = joined_late(symbols=("BRK B",))
    request = rig.next_request(rpc.CATALOG_REQUEST)
    rig.reply(catalog_reply(request["request"], {"ACME": 1, "BRK B": 2}))
    assert (request["payload"], rig.asked()[1], rig.report["problems"]) == (b"", [2], [])


def test_a_new_series_under_another_root_is_looked_up():
    old, new = "SPXW  270115C05000000", "SPXW  270115C05005000"
    rig = joined_late(format="nbbo", instrument="options", symbols=("SPX",))
    rig.reply(*rig.snapshot(rig.asked({old: 1})[0], 100, symbol=old))
    assert rig.next_request(rpc.BOOK_REQUEST, {old: 1}) is None
    rig.send(m.OPTION.pack(symbol=new, book_id=2))
    assert rig.asked({old: 1, new: 2})[1] == [2]


def test_gaps_without_a_server_queue_each_book_once():
    rig = healed()
    rig.packet(receiver_link.DOWN)
    for _ in range(20):
        rig.lose()
        rig.recovery.step(rig.now / SECOND + 60)
    assert sorted(book for queue in rig.recovery._queues.values() for book in queue) == [0, 1]


def test_a_server_that_is_stuck_on_an_old_source_is_left_for_the_next():
    rig = joined_late(book_server=msgspec.structs.replace(SERVER, addresses=SERVER.addresses * 2))
    rig.client.established = True
    began = rig.now
    with pytest.raises(SessionError, match="another source"):
        for _ in range(30):
            rig.heartbeat()
            rig.reply(*rig.snapshot(rig.asked()[0], 100, source=SOURCE - 1))
            rig.client.on_tick(0)
    assert 10 < (rig.now - began) / SECOND < 13


def error(request, status=rpc.COMPLETE):
    return rpc.ERROR.pack(request=request, status=status, code=rpc.ErrorCode.NO_BOOK)


def test_an_error_for_one_book_leaves_the_rest_of_its_request():
    rig = joined_late()
    request, _ = rig.asked(TWO)
    rig.reply(error(request, rpc.INCOMPLETE))
    rig.reply(*rig.snapshot(request, 100, symbol="BOLT", book_id=2))
    assert (rig.why("BOLT"), rig.asked(TWO)[1], rig.why()) == (None, [1], "refused")


def test_a_book_that_spoils_whole_requests_is_soon_asked_for_alone():
    rig = joined_late()
    names = {f"S{n}": n for n in range(1, 41)}
    for _ in range(40):
        request, book_ids = rig.asked(names)
        books = (rig.snapshot(request, 100, symbol=f"S{n}", book_id=n) for n in book_ids)
        rig.reply(*([error(request)] if 10 in book_ids else itertools.chain(*books)))
    assert (rig.report["books_live"], rig.report["reasons"], book_ids) == (39, {"refused": 1}, [10])


def test_a_server_that_gives_only_errors_is_left_for_the_next():
    rig = joined_late(book_server=msgspec.structs.replace(SERVER, addresses=SERVER.addresses * 2))
    rig.client.established = True
    with pytest.raises(SessionError, match="only errors"):
        for _ in range(30):
            if request := rig.next_request(rpc.CATALOG_REQUEST):
                rig.reply(error(request["request"]))
            rig.client.on_tick(0)


def test_gaps_fetch_the_catalog_once_a_minute_and_an_unknown_book_fetches_it_at_once():
    rig = healed()
    assert rig.next_request(rpc.BOOK_REQUEST, TWO) is None
    rig.catalogs = 0
    for _ in range(20):
        rig.lose()
        request, _ = rig.asked(TWO)
        rig.reply(*rig.snapshot(request, rig.seq - 1), *rig.snapshot(request, rig.seq - 1, symbol="BOLT", book_id=2))
        rig.now += SECOND
    assert rig.catalogs == 0
    rig.send(add(1, book_id=3))
    assert (rig.asked(TWO | {"NEW": 3})[1], rig.catalogs) == ([3], 1)


def test_a_catalog_that_lags_the_lines_is_fetched_again():
    old, new = "SPX   270115C05000000", "SPXW  270115C05005000"
    rig = joined_late(format="nbbo", instrument="options", symbols=("SPX",))
    rig.reply(*rig.snapshot(rig.asked({old: 1})[0], 100, symbol=old))
    rig.send(m.OPTION.pack(symbol=new, book_id=2))
    assert rig.next_request(rpc.BOOK_REQUEST, {old: 1}) is None
    rig.now += 10 * SECOND
    assert rig.asked({old: 1, new: 2})[1] == [2]


@pytest.mark.parametrize(("origin", "partial"), [(GapOrigin.EXCHANGE, True), (GapOrigin.VENDOR, False)])
def test_a_loss_between_the_exchange_and_the_vendor_leaves_a_mark_that_no_snapshot_clears(origin, partial):
    rig = healed()
    rig.send(m.GAP.pack(first=7, count=1, origin=origin))
    assert rig.why() == "upstream_gap"
    rig.reply(*rig.snapshot(rig.asked(TWO)[0], rig.seq - 1))
    assert (rig.state(), rig.book()["partial"], rig.report["exchange_gaps"]) == ("live", partial, partial)


@pytest.mark.parametrize(("code", "shown"), [(0, 0), (TradingStatus.PRICE_INDICATION, TradingStatus.UNKNOWN)])
def test_a_snapshot_withdraws_what_it_does_not_give(code, shown):
    rig = healed()
    rig.send(
        m.PRICE_BAND.pack(book_id=1, luld=2, upper_price="11", lower_price="9"),
        m.TRADING_STATUS.pack(book_id=1, status=TradingStatus.HALTED),
        m.SHORT_SALE.pack(book_id=1, status=2),
        m.DAY_END.pack(book_id=1, last_price="10"),
    )
    rig.lose()
    rig.reply(*rig.snapshot(rig.asked(TWO)[0], rig.seq - 1, trading_status=code, close_price="7", close_ts=NOON - DAY))
    row = rig.status()[["upper_band", "lower_band", "close", "price_band", "short_sale", "trading_status"]]
    assert row.item() == (NO_PRICE, NO_PRICE, NO_PRICE, 0, 0, shown)


def test_an_nbbo_snapshot_that_marks_nothing_gives_its_first_firm_quote():
    rig = joined_late(format="nbbo")
    quotes = [ORDER | {"price": "11", "condition": 0x17}, ORDER, ORDER | {"price": "9"}]
    rig.reply(*rig.snapshot(rig.asked()[0], 100, *quotes))
    assert rig.book()["bids"] == [["10", "100", 0]]


def test_orders_from_a_snapshot_may_lapse_if_the_feed_has_such_orders():
    rig = healed()
    rig.send(m.SESSION.pack(book_id=1, session=1))
    assert rig.why() is None
    rig.send(
        m.ADD.pack(book_id=2, order_id=5, side=BUY, size=1, price="1", session=1), m.SESSION.pack(book_id=1, session=2)
    )
    assert (rig.why(), rig.asked(TWO)[1]) == ("session_changed", [1])


def test_snapshots_numbered_by_their_books_last_message_heal_a_quiet_book_and_must_still_hold_that_message():
    rig = healed(wire=Wire(snapshot_number="book"))
    rig.send(add(2))
    rig.lose(50)
    rig.reply(*rig.snapshot(rig.asked(TWO)[0], 100, ORDER))
    assert rig.why() == "gap"
    rig.reply(*rig.snapshot(rig.asked(TWO)[0], 101, ORDER, ORDER | {"order_id": 2}))
    assert (rig.why(), rig.book()["bids"]) == (None, [["10", "200", 2]])


def test_configured_lines_are_read_while_the_server_is_down_and_take_its_ciphers_later():
    rig = ServedRig(lines=(CHANNEL,), logged_in=False)
    rig.send(START, describe(), trade(5))
    assert (rig.polled(Kind.TRADE)["size"].tolist(), rig.state()) == ([5], "stale")
    ciphered = msgspec.structs.replace(CHANNEL, book_id_cipher=4)
    rig.client.descriptions = [dataclasses.replace(rig.client.descriptions[0], channel=ciphered)]
    rig.client.on_login()
    rig.reply(*rig.snapshot(rig.asked({"ACME": 5})[0], 3, book_id=5))
    rig.send(add(1))
    assert (rig.why(), rig.book()["bids"]) == (None, [["10", "100", 1]])


def test_a_full_table_is_renewed_when_the_catalog_has_dropped_some_of_its_symbols():
    rig = joined_late(max_instruments=2)
    rig.reply(error(rig.asked(TWO)[0]))
    wait = (rig.asked({"C": 3, "D": 4})[1] for _ in range(20))
    assert any(sorted(book_ids) == [3, 4] for book_ids in wait)
    assert sorted(rig.feed.instruments()["symbol"]) == [b"C", b"D"]
