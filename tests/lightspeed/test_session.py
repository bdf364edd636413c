"""The conversation, and how books leave live and come back."""

import pytest

from fh.enums import State
from fh.lightspeed.session import LightspeedSession
from fh.reader.feed import Feed
from fh.session.reconnecting import OPEN_SUBSCRIPTIONS
from fh.session.retry.logins import Retry
from tests.lightspeed.support import A, B, Dialogue, add, utc

NOON = 43_200_000  # the dialogue's time, as a stamp


def test_a_whole_conversation():
    dialogue = Dialogue(imbalances=("INET",)).connect()
    (login,) = dialogue.sent()
    assert login.startswith("VI|trader|hunter2_x|fh_")
    assert dialogue.say("VA|INET|Hi", "_H|77").sent() == ["SS|A|INET", "SS|B|ARCA", "iS|INET", "_h|77|43200000"]
    assert dialogue.say(add(), "ES|INET|A", "ZZ|new").states() == ["live", "syncing"]
    assert dialogue.say("EC|INET|A").states() == ["syncing", "syncing"]
    dialogue.session.on_stop()
    assert dialogue.sent() == ["SQ|A|INET", "SQ|B|ARCA", "iQ|INET"]


def test_a_refused_login_is_final_and_its_echo_is_hidden():
    error = Dialogue().connect().say("VX|INET|bad\x1b|HUNTER2_X or hunter2 x").error
    assert error.retry is Retry.CREDENTIALS and str(error).endswith(r"(INET|bad\x1b|*** or ***)")


@pytest.mark.parametrize("lines", [("&E|No", "ES|ARCA|B"), ("ES|ARCA|B", "&E|No")])
def test_an_error_that_names_no_symbol_falls_on_the_one_left_unanswered(lines):
    dialogue = Dialogue().log_in().say(*lines)
    assert (dialogue.feed.state, dialogue.states()) == (State.LIVE, ["stale", "live"])
    assert dialogue.report["problems"] == ["A@INET: the server refused the subscription: No"]


def test_asking_again_for_a_refused_symbol_needs_no_new_connection():
    dialogue = Dialogue().log_in().say("&E|No", "ES|ARCA|B")
    dialogue.session.set_symbols([B])
    dialogue.session.set_symbols([B, A])
    assert dialogue.sent()[-2:] == ["SS|B|ARCA", "SS|A|INET"]
    assert dialogue.say("ES|INET|A").wait(60).states() == ["live", "live"]


def test_a_book_that_was_blamed_for_another_error_still_goes_live():
    dialogue = Dialogue().log_in().say("ES|ARCA|B", "&E|No", add(), "ES|INET|A")
    assert (dialogue.states(), dialogue.book()["bids"]) == (["live", "live"], [["10", "100", 1]])
    assert dialogue.report["books_live"] == 2


@pytest.mark.parametrize(
    "line",
    [
        *(add(2, price=price) for price in ("", ".5", "-1", "1.2.3", "1e5")),
        *(add(2, size=size) for size in ("", "-1", 2**32, 2**64 + 1)),
        *(add(1), add(""), add(2, side="X"), "EA|INET|A|B|2|100|10"),
        *("EX|INET|A|B|2|100|1", "EE|INET|A|B|1|101|1", "ER|INET|A|S|1|100|10|T|1"),
    ],
)
def test_a_line_that_may_have_spoilt_a_book_has_it_replaced(line):
    dialogue = Dialogue().go_live().say(add(1), line, "ES|INET|A")
    assert (dialogue.states(), dialogue.sent()) == (["stale", "live"], ["SQ|A|INET"])
    assert dialogue.wait(0.1).error
    dialogue.log_in().say(add(5, price=3), "ES|INET|A", "ES|ARCA|B")
    assert (dialogue.states(), dialogue.book()["bids"]) == (["live", "live"], [["3", "100", 1]])
    assert dialogue.report["problems"] == [] and dialogue.feed.book(A).status()["partial"]


@pytest.mark.parametrize("data", [b"EA|INET\n", b"EC\n", b"EX|INET|Q\n", b"A|INET|A|B|1\n", b"9" * 4097])
def test_damage_that_names_no_book_ends_the_connection(data):
    dialogue = Dialogue().go_live().read(data)
    assert (dialogue.reasons(), dialogue.error.retry, dialogue.report["malformed"]) == (
        ["malformed"] * 2,
        Retry.SOON,
        1,
    )


def test_damage_that_cannot_touch_a_book_is_only_counted():
    dialogue = Dialogue().go_live().say("ET|INET|A|X|?|1|1", "NI|A|1", "AI", "", add(book="BATS|A"))
    assert [dialogue.report[key] for key in ("state", "malformed", "unknown_books")] == ["live", 3, 1]


def test_late_lines_of_an_earlier_subscription_make_no_book_live():
    dialogue = Dialogue().log_in().say("ES|ARCA|B")
    dialogue.session.set_symbols([B])
    assert dialogue.sent()[-1] == "SQ|A|INET"
    dialogue.session.set_symbols([B, A])
    assert dialogue.say(add(), "ES|INET|A").states() == ["live", "stale"]
    dialogue.wait(0.1).log_in().say("ES|INET|A")
    assert (dialogue.book()["state"], dialogue.book()["bids"]) == ("live", [])


@pytest.mark.parametrize("table", ["max_orders", "max_levels"])
def test_a_full_table_is_retried_ever_more_slowly(table):
    dialogue = Dialogue(**{table: 2})
    for attempt in range(6):
        dialogue.go_live().say(*(add(n, price=n) for n in range(1, 300)))
        assert dialogue.states() == ["stale", "live"] and table in dialogue.report["problems"][0]
        assert not dialogue.wait(0.049 * 2**attempt).error
        assert dialogue.wait(0.052 * 2**attempt).error
    assert dialogue.go_live().say(add()).states() == ["live", "live"]


def test_a_refused_symbol_is_asked_for_ever_more_slowly_until_it_is_given():
    dialogue = Dialogue().log_in().say("&E|No", "ES|ARCA|B")
    dialogue.sent()
    for wait in (1, 2, 4):
        assert dialogue.wait(0.49 * wait).sent() == []
        assert dialogue.wait(0.52 * wait).sent() == ["SS|A|INET"]
        assert (dialogue.say("&E|No").reasons(), dialogue.feed.state) == (["refused", None], State.LIVE)
    dialogue.wait(8).say(add(), "ES|INET|A")
    assert (dialogue.report["books_live"], dialogue.report["problems"], dialogue.report["connections"]) == (2, [], 1)


def test_a_server_that_gives_no_book_is_left():
    dialogue = Dialogue().log_in().say("&E|No", "&E|No").wait(1).say("&E|No", "&E|No")
    dialogue.say("NI|Z|500|200|S|0|10.5|10|C|A|1000")
    assert not dialogue.error and "none of the books" in str(dialogue.wait(30).error)


def test_an_unanswered_subscription_is_made_again_and_costs_the_others_nothing():
    dialogue = Dialogue().log_in().say("ES|ARCA|B")
    dialogue.sent()
    assert dialogue.wait(31).reasons() == ["no_data", None]
    assert dialogue.wait(1).sent() == ["SQ|A|INET", "SS|A|INET"]
    assert (dialogue.say("ES|INET|A").states(), dialogue.report["problems"]) == (["live", "live"], [])
    assert dialogue.say("ES|INET|A").states() == ["stale", "live"]


def test_an_error_is_placed_though_another_subscription_is_never_answered():
    dialogue = Dialogue((A, B, "C@INET")).log_in().say("&E|No", "ES|INET|C").wait(31)
    assert dialogue.reasons() == ["refused", "no_data", None]
    assert "SQ|A|INET" in dialogue.wait(1).sent()  # the error may have been the other's


def test_a_snapshot_that_stops_short_is_replaced_but_the_one_after_a_clear_is_waited_for():
    dialogue = Dialogue().log_in().say(add(), "EC|ARCA|B").wait(31)
    assert (dialogue.states(), dialogue.book()["reason"]) == (["stale", "syncing"], "no_data")
    assert dialogue.wait(1).error.retry is Retry.NOW


def test_subscriptions_are_windowed_and_timed_from_the_servers_last_progress():
    count = OPEN_SUBSCRIPTIONS + 50
    dialogue = Dialogue(tuple(f"S{n}@INET" for n in range(count)), instruments=count).log_in()
    assert len(dialogue.sent()) == 1 + OPEN_SUBSCRIPTIONS
    for order_id in range(5):
        assert dialogue.say(add(order_id, book="INET|S0")).wait(20).sent() == []
    for n in range(count):
        dialogue.say(f"ES|INET|S{n}").wait(20)
    assert (len(dialogue.sent()), dialogue.report["books_live"]) == (50, count)


@pytest.mark.parametrize(
    ("lines", "marks"),
    [
        (["EC|INET|A", "ES|INET|A"], [1, 0]),
        (["ET|INET|A|X|9223372037|1|1"], [1, 0]),
        (["ET|INET"], [1, 1]),
        (["ET|INET|A|X|1|1|1"], [0, 0]),
    ],
)
def test_missed_trades_leave_a_mark(lines, marks):
    dialogue = Dialogue().go_live().say(*lines)
    assert ([dialogue.status(symbol)["partial"] for symbol in (A, B)], dialogue.states()) == (marks, ["live"] * 2)


def test_the_mark_outlasts_midnight_if_the_outage_does():
    dialogue = Dialogue().go_live().say("EC|INET|A", "EC|ARCA|B", "ES|ARCA|B")
    dialogue.ts_recv = utc("2026-07-02T04:00")
    assert [dialogue.say("ES|INET|A").status(symbol)["partial"] for symbol in (A, B)] == [1, 0]


def test_a_new_writer_marks_the_books_of_the_last():
    dialogue = Dialogue().go_live()
    dialogue.session = LightspeedSession(dialogue.settings, dialogue.publisher)
    assert dialogue.go_live().status()["partial"] == 1


def test_the_mark_follows_its_symbol_through_a_renewal():
    dialogue = Dialogue(instruments=2).go_live()
    dialogue.session.set_symbols([B, "C@INET"])
    dialogue.wait(0).log_in().say("ES|ARCA|B", "ES|INET|C").feed = Feed("renewed", dialogue.publisher.segment)
    assert [dialogue.status(symbol)["partial"] for symbol in (B, "C@INET")] == [1, 0]


@pytest.mark.parametrize("data", [b"EC|INET|A\n", b"NI|A|?\n", b"9" * 5000], ids=["clear", "malformed", "disconnect"])
def test_an_imbalance_is_withdrawn_when_its_successor_may_be_missed(data):
    dialogue = Dialogue().go_live().say("NI|A|500|200|S|0|10.5|10|C|A|1000")
    assert (dialogue.status()["imbalance_size"], dialogue.read(data).status()["imbalance_size"]) == (200, 0)


def test_late_news_takes_the_books_out_of_live_until_it_is_prompt_again():
    dialogue = Dialogue().go_live()
    reasons = [dialogue.say(f"ET|INET|A|X|1|1|{NOON - late}").wait(1).reasons() for late in (0, 60_000, 60_000, 0)]
    assert reasons == [[None] * 2, [None] * 2, ["delayed"] * 2, [None] * 2]


def test_the_old_priority_of_an_add_is_not_late_news():
    dialogue = Dialogue().go_live().say(f"ET|INET|A|X|1|1|{NOON}")
    for order_id in range(3):
        assert dialogue.say(f"EA|INET|A|B|{order_id}|1|1|{NOON - 60_000}").wait(1).states() == ["live", "live"]


def test_an_error_wrongly_laid_on_a_subscription_that_was_quit_does_not_make_its_answer_live():
    dialogue = Dialogue().log_in().say("ES|ARCA|B")
    dialogue.session.set_symbols([B])
    dialogue.session.set_symbols([B, A])
    assert dialogue.say("&E|No", add(), "ES|INET|A").states() == ["live", "stale"]
