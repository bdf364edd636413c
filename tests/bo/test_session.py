import struct
from dataclasses import replace

import pytest

from fh.bo import wire
from fh.reader.report import feed_report
from fh.retry.logins import Retry
from fh.session.connection import READ_BYTES
from tests.bo.support import ACCEPTED, CATALOG, KEY, MDAS, PRIMARY, REDIRECT, SECONDARY, TICK, Conversation, level

UPDATE = 5  # the part of an instrument that comes after the list
REJECTS = [
    (2, "user is not known", Retry.CREDENTIALS),
    (3, "account is not known", Retry.CREDENTIALS),
    (4, "key is wrong", Retry.CREDENTIALS),
    (5, "disabled", Retry.CREDENTIALS),
    (7, "no risk account", Retry.LATER),
    (9, "matching engine", Retry.SOON),
    (10, "order entry", Retry.SOON),
    (11, "market data server", Retry.SOON),
    (12, "type of a message", Retry.SOON),
    (21, "clock", Retry.SOON),
    (44, "no risk data", Retry.LATER),
    (52, "sequence number", Retry.SOON),
    (53, "already logged in", Retry.SOON),
    (54, "malformed", Retry.SOON),
    (99, "code 99", Retry.SOON),
]


def subscriptions(talk):
    return [request.symbol_enum for request in talk.requests if isinstance(request, wire.Subscribe)]


def problems(talk):
    return feed_report(talk.feed)["problems"]


def test_requests_have_their_fields_at_the_vendors_offsets():
    talk = Conversation(("ETHUSD",)).log_in()
    logon, request, subscribe = (message.pack("little") for message in talk.requests)
    for data, fields in (
        (logon, {0: ("2s", b"H\0"), 2: ("h", 143), 4: ("h", 1), 6: ("i", 100700), 16: ("6s", b"BOU1\0\0")}),
        (logon, {22: ("i", 505), 122: ("q", talk.requests[0].sent), 130: ("i", 2), 134: ("i", KEY)}),
        (request, {0: ("c", b"Y"), 2: ("h", 62), 8: ("i", 100700), 12: ("h", 1), 14: ("i", KEY), 46: ("i", 505)}),
        (request, {58: ("i", 3)}),
        (subscribe, {0: ("c", b"s"), 2: ("h", 34), 4: ("h", 21), 6: ("h", 2), 8: ("h", 8), 10: ("i", 100700)}),
        (subscribe, {14: ("i", KEY), 18: ("i", 505), 30: ("i", 4)}),
    ):
        for offset, (code, value) in fields.items():
            assert struct.unpack_from("<" + code, data, offset) == (value,)


@pytest.mark.parametrize(("code", "words", "retry"), REJECTS)
def test_each_reject_is_put_in_words(code, words, retry):
    refusal = wire.Logon(status=wire.REFUSED, reject=code, key=KEY)
    for talk in (
        Conversation().connect().say(refusal),
        Conversation().reach_flbs().say(refusal),
        Conversation().reach_flbs().say(ACCEPTED, wire.InstrumentRequest(reject=code)),
        Conversation().go_live().say(wire.Logon(logon_type=wire.LOG_OUT, reject=code)),
    ):
        assert talk.error.retry is retry and talk.states() == ["stale", "stale"]
        assert words in problems(talk)[0] and str(KEY) not in problems(talk)[0]


def test_failover_goes_to_the_secondary_and_then_back_to_the_mdas():
    talk = Conversation().go_live()
    assert talk.session.endpoints[0].address == PRIMARY
    talk.hang_up()
    assert (talk.session.endpoints[0].address, talk.states()) == (SECONDARY, ["stale", "stale"])
    talk.connect().say(ACCEPTED, *CATALOG, level(90, 3)).wait(0.3)
    assert (talk.book()["state"], talk.book()["bids"], problems(talk)) == ("live", [["90", "3", 1]], [])
    talk.hang_up()
    assert talk.session.endpoints[0].address == MDAS


def test_a_logon_reply_needs_one_usable_address():
    talk = Conversation().connect().say(replace(REDIRECT, primary=b""))
    assert talk.session.endpoints[0].address == SECONDARY
    talk = Conversation().connect().say(replace(ACCEPTED, primary=b"\x1b[2J\n"))
    assert "names no FLBS" in str(talk.error) and str(talk.error).isprintable()


def test_stopping_logs_out_with_the_trading_session_id():
    talk = Conversation().go_live()
    talk.session.on_stop()
    goodbye = talk.wait(TICK).requests[-1]
    assert (goodbye.logon_type, goodbye.session_id) == (wire.LOG_OUT, 505)


def test_instruments_may_come_singly_and_under_the_requests_letter():
    only = b"Y" + replace(CATALOG[1], part=wire.ONLY_PART).pack("little")[1:]
    assert subscriptions(Conversation().reach_flbs().say(ACCEPTED, only)) == [2]


def test_an_unknown_symbol_is_reported_until_it_is_listed():
    talk = Conversation(("BTCUSD", "NEW")).log_in().say(level(100, 1)).wait(0.3)
    assert (talk.feed.state.name, problems(talk)) == ("LIVE", ["NEW: BO lists no such instrument"])
    talk.say(wire.Instrument(part=UPDATE, symbol_enum=7, symbol=b"NEW"), level(5, 1, symbol_enum=7)).wait(0.3)
    assert (subscriptions(talk), talk.states(), problems(talk)) == ([1, 7], ["live", "live"], [])


def test_a_symbol_whose_prices_would_merge_is_refused():
    talk = Conversation().reach_flbs().say(ACCEPTED, replace(CATALOG[0], tick=1e-10), *CATALOG[1:])
    assert subscriptions(talk) == [2] and "tick of 1e-10" in problems(talk)[0]


@pytest.mark.parametrize("change", [{"symbol": b"OTHER"}, {"symbol_enum": 9}])
def test_a_symbol_enum_that_changes_its_meaning_ends_the_connection(change):
    talk = Conversation().go_live().say(replace(CATALOG[0], part=UPDATE))
    assert talk.states() == ["live", "live"]
    assert talk.say(replace(CATALOG[0], part=UPDATE, **change)).states() == ["stale", "stale"]


def test_a_snapshot_ends_at_a_pause():
    talk = Conversation().log_in()
    for price in range(1, 6):
        assert talk.say(level(price, 1)).wait(0.2).book()["state"] == "syncing"
    assert (talk.wait(0.1).book()["state"], len(talk.book()["bids"])) == ("live", 5)


def test_a_book_that_never_pauses_and_an_empty_one_go_live_at_the_limit():
    talk = Conversation().log_in()
    for size in range(1, 196):
        assert talk.say(level(100, size)).states() == ["syncing", "syncing"]
    for size in range(1, 10):
        talk.say(level(100, size))
    assert talk.states() == ["live", "live"]


def test_a_book_is_not_taken_for_empty_while_other_snapshots_are_starting():
    talk = Conversation().log_in().wait(1.5).say(level(100, 1)).wait(1.5)
    assert talk.states() == ["live", "syncing"]


def test_a_snapshot_that_comes_after_the_limit_is_not_shown_in_part():
    talk = Conversation().log_in().wait(2.1)
    assert talk.states() == ["live", "live"]
    assert talk.say(level(100, 1)).states() == ["syncing", "live"]
    assert talk.wait(0.3).states() == ["live", "live"]


def test_no_snapshot_ends_while_a_message_is_half_received():
    data = level(99, 1).pack("little")
    talk = Conversation().log_in().say(level(100, 1), data[:50]).wait(5)
    assert talk.states() == ["syncing", "syncing"]
    assert talk.say(data[50:]).wait(0.3).states() == ["live", "syncing"]


def test_no_snapshot_ends_while_bytes_are_waiting():
    talk = Conversation().log_in().say(level(100, 1))
    for _ in range(300):
        talk.say((b"Z\0\0\x10" + bytes(4092)) * (READ_BYTES // 4096))
    assert talk.states() == ["syncing", "syncing"]


def test_our_own_stall_is_not_a_pause():
    talk = Conversation().log_in().say(level(100, 1))
    talk.now += 60
    assert talk.wait(0.1).states() == ["syncing", "syncing"]


def test_a_disconnect_in_mid_snapshot_leaves_nothing_behind():
    talk = Conversation().log_in().say(level(100, 1), level(99, 1).pack("little")[:50])
    talk.hang_up()
    talk.connect().wait(3)
    assert talk.states() == ["stale", "stale"]
    talk.say(ACCEPTED, *CATALOG, level(98, 1)).wait(0.3)
    assert (talk.book()["state"], talk.book()["bids"]) == ("live", [["98", "1", 1]])


def test_a_reload_subscribes_the_new_symbol_and_ignores_the_old():
    talk = Conversation().go_live()
    talk.session.set_symbols(["BTCUSD", "FLYUSDT"])
    talk.say(level(11, 1, symbol_enum=2), level(1, 1, symbol_enum=3)).wait(3)
    assert (talk.error, subscriptions(talk), talk.states()) == (None, [1, 2, 3], ["live", "live"])
    assert (talk.book("ETHUSD")["state"], talk.book("ETHUSD")["bids"]) == ("stale", [])


@pytest.mark.parametrize(("symbol", "symbol_enum"), [("ETHUSD", 2), ("FLYUSDT", 3)], ids=["dropped", "never asked for"])
def test_adding_a_symbol_that_is_already_flowing_takes_a_new_connection(symbol, symbol_enum):
    talk = Conversation().go_live()
    talk.session.set_symbols(["BTCUSD"])
    talk.say(level(11, 1, symbol_enum=symbol_enum))
    talk.session.set_symbols(["BTCUSD", symbol])
    assert talk.say(level(12, 1, symbol_enum=symbol_enum)).states() == ["live", "stale"]
    assert talk.wait(0.2).requests[-1].logon_type == wire.LOG_OUT and subscriptions(talk) == [1, 2]
    assert subscriptions(talk.log_in()) == [1, symbol_enum]


def test_a_full_table_is_retried_ever_more_slowly_until_the_book_fits():
    talk, waits = Conversation(max_levels=10), []
    for _ in range(7):
        talk.log_in().say(*(level(price, 1) for price in range(1, 200)), level(10, 2, symbol_enum=2))
        assert "raise max_levels" in problems(talk)[0]
        began = talk.now
        while talk.error is None:
            last_states = talk.states()
            assert last_states[0] == "stale"
            talk.wait(TICK)
        waits.append(talk.now - began)
    assert waits[0] < 0.2 and waits[-1] > 3 and last_states == ["stale", "live"]
    assert (talk.go_live().states(), problems(talk)) == (["live", "live"], [])
