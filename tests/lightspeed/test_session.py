"""The conversation, and how books leave live and come back."""

import pytest

from fh.enums import State
from fh.retry.logins import Retry
from tests.lightspeed.support import A, B, Dialogue, add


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
    assert (dialogue.states(), dialogue.error.retry, dialogue.report["malformed"]) == (["stale"] * 2, Retry.SOON, 1)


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
