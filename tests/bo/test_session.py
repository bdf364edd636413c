import struct
from dataclasses import replace

import pytest

from fh.bo import wire
from fh.bo.wire import UPDATE
from fh.reader.feed import Feed
from fh.reader.report import feed_report
from fh.session.connection import READ_BYTES
from fh.session.reconnecting import OPEN_SUBSCRIPTIONS
from fh.session.retry.logins import Retry
from tests.bo.support import ACCEPTED, CATALOG, KEY, MDAS, PRIMARY, REDIRECT, SECONDARY, TICK, Conversation, level

REJECTS = [
    (2, "user is not known", Retry.CREDENTIALS),
    (3, "account is not known", Retry.CREDENTIALS),
    (4, "key is wrong", Retry.CREDENTIALS),
    (5, "disabled", Retry.MAYBE_CREDENTIALS),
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
    once_accepted = Retry.SOON if retry is Retry.SOON else Retry.LATER
    for talk, expected, reason in (
        (Conversation().connect().say(refusal), retry, "login_refused"),
        (Conversation().reach_flbs().say(refusal), once_accepted, "login_refused"),
        (
            Conversation().reach_flbs().say(ACCEPTED, wire.InstrumentRequest(reject=code)),
            once_accepted,
            "login_refused",
        ),
        (Conversation().go_live().say(wire.Logon(logon_type=wire.LOG_OUT, reject=code)), once_accepted, "disconnected"),
    ):
        assert talk.error.retry is expected and talk.reasons() == [reason] * 2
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


def test_an_flbs_that_refuses_leaves_the_others_to_be_tried():
    talk = Conversation().go_live()
    talk.hang_up()
    talk.connect().say(wire.Logon(status=wire.REFUSED, reject=4))
    assert [endpoint.address for endpoint in talk.session.endpoints] == [MDAS, PRIMARY, SECONDARY]
    talk.connect().say(REDIRECT)
    assert [endpoint.address for endpoint in talk.session.endpoints] == [PRIMARY, SECONDARY]


def test_a_logout_with_no_code_is_the_source_ending():
    assert Conversation().go_live().say(wire.Logon(logon_type=wire.LOG_OUT)).reasons() == ["source_ended"] * 2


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


def test_a_symbol_that_the_list_lacked_is_looked_for_again():
    talk = Conversation(("BTCUSD", "NEW")).log_in().say(level(100, 1)).wait(45)
    assert 2 <= sum(isinstance(request, wire.InstrumentRequest) for request in talk.requests) <= 5
    talk.say(wire.InstrumentRequest(reject=11), wire.Instrument(symbol_enum=7, symbol=b"NEW"))
    assert talk.say(level(5, 1, symbol_enum=7)).wait(0.3).states() == ["live", "live"]


def test_a_new_tick_reaches_the_status_row_and_leaves_the_book_alone():
    talk = Conversation().go_live()
    events = talk.feed.events()
    talk.say(replace(CATALOG[0], part=UPDATE))
    assert len(events.poll()) == 0
    book = talk.say(replace(CATALOG[0], part=UPDATE, tick=0.1)).book()
    assert (book["tick_size"], book["state"], book["bids"]) == ("0.1", "live", [["100", "1", 1]])


@pytest.mark.parametrize("change", [{"symbol": b"OTHER"}, {"tick": 1e-10}], ids=["enum given away", "tick too fine"])
def test_an_instrument_that_can_no_longer_be_followed_costs_only_its_own_book(change):
    talk = Conversation().go_live().say(replace(CATALOG[0], part=UPDATE, **change), level(7, 1)).wait(3)
    assert (talk.error, talk.reasons(), talk.book()["bids"]) == (None, ["refused", None], [])


def test_a_renumbered_instrument_is_subscribed_afresh():
    talk = Conversation().go_live().say(replace(CATALOG[2], part=UPDATE, symbol_enum=8))
    talk.say(replace(CATALOG[0], part=UPDATE, symbol_enum=9), level(7, 1), level(8, 1, symbol_enum=9)).wait(0.3)
    assert (subscriptions(talk), talk.states(), talk.book()["bids"]) == ([1, 2, 9], ["live"] * 2, [["8", "1", 1]])


def test_subscriptions_go_out_a_window_at_a_time():
    symbols = tuple(f"S{n}" for n in range(1000))
    catalog = [wire.Instrument(part=wire.NEXT_PART, symbol_enum=n, symbol=b"S%d" % n) for n in range(1000)]
    talk = Conversation(symbols, instruments=1000).reach_flbs().say(ACCEPTED, *catalog)
    assert len(subscriptions(talk.say(replace(catalog[-1], part=wire.LAST_PART)))) == OPEN_SUBSCRIPTIONS
    assert len(subscriptions(talk.say(level(1, 1, symbol_enum=0)))) == OPEN_SUBSCRIPTIONS + 1
    assert talk.say(*(level(1, 1, symbol_enum=n) for n in range(1, 1000))).wait(0.3).count("books_live") == 1000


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
    assert talk.states() == ["live", "syncing"]
    assert talk.prove_empty().states() == ["live", "live"]


def test_a_snapshot_that_only_grows_is_not_cut_off_at_the_limit_nor_the_next_taken_for_empty():
    talk = Conversation().log_in()
    for price in range(1, 50):
        assert talk.say(level(price, 1)).wait(0.1).states() == ["syncing", "syncing"]
    assert isinstance(talk.requests[-1], wire.Subscribe) and talk.wait(0.2).states() == ["live", "syncing"]


def test_a_server_that_has_stalled_shows_no_empty_book_as_live():
    talk = Conversation(idle_timeout=5).log_in().wait(6)
    assert (talk.states(), talk.reasons()) == (["syncing"] * 2, ["no_data"] * 2)
    talk.say(level(100, 1), *CATALOG)
    assert (talk.states(), problems(talk)) == (["syncing", "live"], [])


def test_late_news_takes_the_books_out_of_live_until_it_is_prompt_again():
    talk = Conversation().go_live()

    def say_late(seconds):
        return talk.say(level(100, 1, sent=int((talk.now - seconds) * 1e9))).wait(0.6).reasons()

    assert [say_late(seconds) for seconds in (0, 60, 60, 60, 0)] == [[None] * 2] * 3 + [["delayed"] * 2, [None] * 2]


def test_a_snapshots_old_stamps_are_not_late_news():
    talk = Conversation().log_in().say(level(100, 1)).wait(0.3)
    talk.say(level(100, 2, sent=int(talk.now * 1e9)))
    for price in range(1, 20):
        assert talk.say(level(price, 1, symbol_enum=2, sent=10**9)).wait(0.1).states() == ["live", "syncing"]


def test_a_book_is_not_taken_for_empty_while_other_snapshots_are_starting():
    talk = Conversation().log_in().wait(1.5).say(level(100, 1)).wait(1.5)
    assert talk.states() == ["live", "syncing"]


def test_a_snapshot_that_comes_after_the_limit_is_not_shown_in_part():
    talk = Conversation().log_in().wait(2.1).prove_empty()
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


def seconds_until_reconnection(talk):
    began = talk.now
    while talk.error is None:
        talk.wait(TICK)
    return talk.now - began


def test_a_book_that_goes_live_and_then_bad_waits_ever_longer_and_does_not_slow_anothers_repair():
    talk = Conversation()
    waits = [seconds_until_reconnection(talk.go_live().say(level(100, -1))) for _ in range(9)]
    assert waits[0] < 0.2 and waits[-1] > 12 and talk.reasons() == ["malformed", "resubscribing"]
    talk.go_live().say(level(100, -1), level(10, -1, symbol_enum=2))
    assert seconds_until_reconnection(talk) < 10.1


def test_dropping_a_damaged_book_spares_the_others_the_reconnection():
    talk = Conversation().go_live().say(level(100, -1))
    talk.session.set_symbols(["ETHUSD"])
    assert talk.wait(1).states() == ["live"]


def test_a_renewal_logs_out_and_every_book_comes_back_under_its_new_number():
    talk = Conversation(instruments=2).go_live().say(level(-1, 1, symbol_enum=2))
    talk.session.set_symbols(["ETHUSD", "FLYUSDT"])
    assert talk.wait(TICK).requests[-1].logon_type == wire.LOG_OUT
    talk.feed = Feed("renewed", talk.publisher.segment)
    talk.log_in().say(level(2, 1, symbol_enum=2), level(3, 1, symbol_enum=3)).wait(0.3)
    assert [talk.book(symbol)["bids"][0][0] for symbol in ("ETHUSD", "FLYUSDT")] == ["2", "3"]
    assert talk.states() == ["live", "live"]


def test_an_flbs_that_gives_none_of_the_books_is_left_for_the_other():
    talk = Conversation(("NEW",)).log_in()
    assert 30 < seconds_until_reconnection(talk) < 91 and talk.requests[-1].logon_type == wire.LOG_OUT
    assert talk.connect().say(REDIRECT).session.endpoints[0].address == SECONDARY
