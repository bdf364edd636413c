"""What we know against a channel takes its books out of live, and a damaged number costs nothing."""

import pytest

from fh import Kind
from fh.citrius.wire import messages as m
from tests.support.citrius import (
    BUY,
    DAY,
    MS,
    SECOND,
    SOURCE,
    START,
    A,
    B,
    Rig,
    ServedRig,
    add,
    describe,
    started,
    trade,
)

QUOTE = m.TOP.pack(book_id=1, nbbo=0x44, bid_size=1, bid_price="9", ask_size=1, ask_price="11")


def traded(rig):
    return rig.polled(Kind.TRADE)["size"].tolist()


def send_stamped(rig, line, seq, sent, *sizes):
    rig.datagram(line, m.pack_block(SOURCE, seq, sent, [trade(size) for size in sizes]))


@pytest.mark.parametrize("too_high", [1, 2, 7, 4096])
@pytest.mark.parametrize("lines", [(A, B), (B, A)])
@pytest.mark.parametrize("pause", [0, 20 * MS])
def test_a_number_that_is_too_high_is_not_believed_against_the_other_line(too_high, lines, pause):
    rig = started()
    for line in lines:
        rig.block(line, 3 + too_high * (line == A), trade(3))
    rig.wait(pause)
    rig.seq = 4
    for size in range(4, 15):
        rig.send(trade(size))
    rig.wait()
    assert (traded(rig), len(rig.updates.poll()), rig.report["gaps"]) == (list(range(3, 15)), 0, 0)


@pytest.mark.parametrize("raised", [{3: 1}, {3: 1000, 7: 5}, {3: 1000, 5: 4096}, {3: 1000, 5: 1}, {3: 5, 5: 5}])
def test_what_comes_after_a_damaged_number_does_not_bear_it_out(raised):
    rig = started()
    for seq in range(3, 15, 2):
        sent = rig.now = rig.now + MS
        send_stamped(rig, B, seq, sent, seq, seq + 1)
        send_stamped(rig, A, seq + raised.get(seq, 0), sent, seq, seq + 1)
    rig.wait()
    assert (traded(rig), rig.why(), rig.report["gaps"]) == (list(range(3, 15)), None, 0)


def test_a_number_that_cannot_be_checked_is_doubt_until_the_stream_goes_on():
    """The lines are cut differently, and A lags, so no block of B's opens as A's damaged one does."""
    rig = started()
    sent = rig.now
    send_stamped(rig, B, 3, sent, 3, 4, 5)
    send_stamped(rig, A, 3, sent, 3)
    send_stamped(rig, A, 6, sent, 4, 5)
    rig.wait()
    assert (traded(rig), rig.why()) == ([3, 4, 5], "sequence_in_doubt")
    rig.heartbeat(seq=6)
    rig.wait()
    assert (traded(rig), rig.why(), rig.report["gaps"]) == ([], None, 0)


def test_a_heartbeat_whose_number_is_too_high_is_refuted_by_its_pair():
    rig = started()
    for line, seq in ((A, 9), (B, 3)):
        rig.datagram(line, m.pack_block(SOURCE, seq, rig.now // MS * MS + MS, [m.HEARTBEAT.pack()], 2))
    rig.wait()
    assert (rig.why(), rig.report["gaps"]) == (None, 0)


def test_lines_that_lose_neighbouring_blocks_of_one_moment_still_cover_each_other():
    rig = started()
    sent = rig.now
    send_stamped(rig, B, 3, sent, 3)
    send_stamped(rig, A, 4, sent, 4)
    assert traded(rig) == [3, 4]


def test_idle_heartbeats_teach_that_they_hold_the_last_number():
    rig = started()
    for number, reason in ((2, None), (3, "gap")):
        rig.wait(10 * SECOND)
        for line in (A, B):
            rig.heartbeat(line, seq=number)
        rig.wait()
        assert rig.why() == reason


def test_a_heartbeat_that_a_message_overtook_teaches_nothing():
    rig = started()
    heartbeat = m.pack_block(SOURCE, 3, rig.now, [m.HEARTBEAT.pack()], 2)
    rig.send(trade(3))
    rig.wait(SECOND)
    for line in (A, B):
        rig.datagram(line, heartbeat)
    rig.heartbeat()
    rig.wait()
    assert rig.why() is None


@pytest.mark.parametrize(("later", "reason"), [(5 * SECOND, "new_source"), (DAY, None)])
def test_with_no_book_server_only_a_new_day_starts_from_empty_books(later, reason):
    rig = started()
    rig.send(add(1))
    rig.now += later
    for _ in range(2):  # by the second restart the books are empty, and no more to be trusted
        rig.source, rig.seq = rig.source + 1, 1
        rig.send(START, describe())
        assert rig.why() == reason


def test_with_no_book_server_a_quote_of_both_sides_makes_its_book_whole():
    rig = started(format="nbbo")
    rig.lose()
    rig.send(m.TOP.pack(book_id=1, nbbo=0x24, bid_size=1, bid_price="9"))
    assert rig.why() == "gap"
    rig.send(QUOTE)
    assert (rig.why(), rig.book()["partial"]) == (None, True)


def test_a_channel_that_falls_behind_is_stale_until_it_catches_up():
    rig = started()
    rig.wait()
    for seq in range(3, 9):
        send_stamped(rig, A, seq, rig.now - 60 * SECOND, 1)
        rig.wait(SECOND // 2)
    assert (rig.why(), rig.report["delay_ms"], "max_delay" in rig.report["problems"][-1]) == ("delayed", 60_000, True)
    send_stamped(rig, A, 9, rig.now, 1)
    rig.wait()
    assert (rig.why(), rig.report["delay_ms"]) == (None, 0)


def test_silence_and_the_wrong_numbering_have_their_own_reasons():
    rig = started()
    rig.wait(31 * SECOND)
    assert (rig.why(), rig.report["channels"][0]["reason"]) == ("silent", "silent")
    rig.send(b"\x18" + m.DELETE.pack(book_id=1)[1:])
    assert rig.why() == "wrong_numbering"


def test_expired_series_give_up_their_room_at_the_start_of_a_day():
    rig = Rig(format="nbbo", instrument="options", max_instruments=25)
    for day in range(10, 16):
        rig.now, rig.source, rig.seq = rig.now + DAY, rig.source + 1, 1
        series = [f"ACME  2701{day}C{strike:08}" for strike in range(10)]
        rig.send(START, *(m.OPTION.pack(symbol=name, book_id=n) for n, name in enumerate(series, 1)), QUOTE)
        assert (rig.report["books_live"], rig.book(series[0])["asks"]) == (10, [["11", "1", 0]])
        assert rig.book(series[1])["asks"] == []
    assert (rig.report["instruments_full"], rig.report["generation"], rig.report["messages"]) == (0, 3, 72)


def test_symbols_that_find_no_room_are_a_problem():
    rig = started(*"ABCDE", max_instruments=4)
    assert "raise max_instruments" in rig.report["problems"][0]


def test_a_start_message_with_a_damaged_number_gives_way_to_the_other_lines():
    rig = Rig()
    opening = (START, describe("ACME", 1))
    rig.block(A, 31, *opening)
    rig.block(B, 1, *opening)
    rig.seq = 3
    rig.send(trade(3))
    assert (traded(rig), rig.why()) == ([3], None)


def test_heartbeats_alone_bring_back_a_place_that_is_too_far_on():
    rig = started()
    for seq in (1000, 1001):
        rig.block(A, seq, trade(seq))
    for _ in range(20):
        rig.wait(2 * SECOND)
        rig.heartbeat(seq=5)
    assert rig.report["channels"][0]["next_seq"] == 5


def test_heartbeats_that_hold_the_last_number_are_not_taken_for_late_data():
    rig = Rig()
    rig.heartbeat(A, seq=3)  # joined on a quiet channel, so nothing shows which number a heartbeat holds
    for _ in range(20):
        rig.wait(SECOND)
        rig.heartbeat(A, seq=2)
    assert rig.report["channels"][0]["delay_ms"] == 0


def test_a_damaged_number_is_not_borne_out_by_its_line_while_the_other_lags():
    rig = started()
    sent = rig.now
    for line, seqs in ((A, (4, 5, 7)), (B, (3, 5, 7))):
        for step, seq in enumerate(seqs):
            send_stamped(rig, line, seq, sent + step, 3 + 2 * step, 4 + 2 * step)
    rig.wait()
    assert (traded(rig), rig.why()) == ([3, 4, 5, 6, 7, 8], None)


@pytest.mark.parametrize("too_high", [1, 2, 4, 7, 4096])
@pytest.mark.parametrize("pause", [0, 20 * MS])
def test_a_damaged_number_with_no_other_line_to_check_it_costs_only_its_own_block(too_high, pause):
    rig = started()
    rig.block(A, 3 + too_high, *map(trade, range(3, 7)))
    rig.wait(pause)
    for seq in range(7, 21, 2):
        rig.block(A, seq, trade(seq), trade(seq + 1))
    for _ in range(3):
        rig.wait()
    assert [size for size in traded(rig) if size >= 7] == list(range(7, 21))
    assert (rig.why(), rig.report["channels"][0]["next_seq"]) == ("gap", 21)


@pytest.mark.parametrize("next_comes_as", ["block", "heartbeat"])
def test_a_heartbeat_that_was_believed_is_taken_back_when_its_line_goes_on_from_before(next_comes_as):
    rig = started()
    rig.heartbeat(seq=9)
    rig.wait()
    if next_comes_as == "heartbeat":
        rig.heartbeat(seq=3)
    rig.send(trade(3))
    assert traded(rig) == [3]


@pytest.mark.parametrize(("next_number", "state"), [(8, "live"), (4, "stale")])
def test_a_lone_quote_after_a_gap_makes_its_book_whole_unless_its_line_has_gone_on_from_before(next_number, state):
    rig = started(format="nbbo")
    sent = rig.now
    rig.datagram(A, m.pack_block(SOURCE, 7, sent, [QUOTE]))
    rig.wait(20 * MS * (state == "live"))
    rig.datagram(A, m.pack_block(SOURCE, next_number, sent, [trade()]))
    rig.wait()
    assert rig.state() == state


@pytest.mark.parametrize(("proof", "state"), [("copy", "syncing"), ("pair", "live"), ("next", "live")])
def test_a_block_after_a_gap_is_replayed_on_a_snapshot_once_its_number_is_borne_out(proof, state):
    rig = ServedRig()
    rig.send(START, describe())
    datagram = m.pack_block(SOURCE, 5, rig.now, [add(1)])
    for line in {"copy": (A, A), "pair": (A, B), "next": (A,)}[proof]:
        rig.datagram(line, datagram)
    if proof == "next":
        rig.block(A, 6, trade())
    rig.wait()
    rig.reply(*rig.snapshot(rig.asked()[0], 4))
    assert rig.state() == state


def test_a_snapshot_must_cover_a_block_whose_number_is_unproven():
    """Its true numbers are 3 to 6. Replayed on the snapshot at 6, its last two messages would count twice."""
    rig = ServedRig()
    rig.send(START, describe())
    executed = m.EXECUTED.pack(book_id=1, order_id=1, size=10)
    rig.block(A, 5, add(1), executed, executed, executed)
    rig.wait()
    order = {"side": BUY, "price": "10", "size": 70, "order_id": 1}
    rig.reply(*rig.snapshot(rig.asked()[0], 6, order))
    assert rig.state() == "syncing"
    rig.heartbeat(seq=7)
    rig.reply(*rig.snapshot(rig.asked()[0], 6, order))
    assert (rig.state(), rig.book()["bids"]) == ("live", [["10", "70", 1]])


@pytest.mark.parametrize("too_low", [1, 3, 4, 30])
@pytest.mark.parametrize("has_pair", [True, False])
def test_a_number_that_is_too_low_is_not_believed(too_low, has_pair):
    rig = started()
    rig.send(*map(trade, range(3, 40)))
    rig.events.poll()
    for seq in (40, 44):
        rig.block(A, seq - too_low * (seq == 40), *map(trade, range(seq, seq + 4)))
        if has_pair:
            rig.block(B, seq, *map(trade, range(seq, seq + 4)))
    rig.wait()
    assert (traded(rig), rig.why()) == ((list(range(40, 48)), None) if has_pair else (list(range(44, 48)), "gap"))


def test_a_heartbeat_that_holds_the_last_number_does_not_refute_the_block_after_one_lost_message():
    rig = started()
    rig.block(A, 4, trade(4), trade(5))
    rig.heartbeat(A, seq=5)
    rig.block(B, 3, trade(3))
    rig.wait()
    assert (traded(rig), rig.why(), rig.line(A)["lost"]) == ([3, 4, 5], None, 1)


def test_one_loss_is_one_gap_though_heartbeats_hold_the_last_number():
    rig = started()
    for seq in range(4, 9):
        rig.block(A, seq, trade(seq))
        rig.wait(SECOND)
        rig.heartbeat(A, seq=seq)
    assert (traded(rig), rig.report["gaps"]) == ([4, 5, 6, 7, 8], 1)


def test_a_block_that_overtook_others_of_its_moment_is_still_followed_on_from():
    rig = started()
    sent = rig.now
    for seq in (5, 3, 4, 6):
        send_stamped(rig, A, seq, sent, seq)
    rig.wait()
    assert (traded(rig), rig.why()) == ([3, 4, 5, 6], None)


def test_a_copy_of_the_block_after_a_loss_does_not_hide_that_loss():
    rig = started()
    for line, seq in ((B, 3), (A, 4), (A, 4)):
        rig.block(line, seq, trade(seq))
    assert (traded(rig), rig.line(A)["lost"]) == ([3, 4], 1)


def test_a_loss_that_the_other_line_covers_just_after_a_gap_costs_nothing_more():
    rig = started()
    sent = rig.now
    for line in (A, B):
        rig.datagram(line, m.pack_block(SOURCE, 4, sent, [m.CLEAR.pack(book_id=1)]))
    rig.wait()
    for line, seq in ((A, 6), (B, 5), (B, 6)):
        send_stamped(rig, line, seq, sent, seq)
    rig.wait()
    assert (traded(rig), rig.why(), rig.report["gaps"]) == ([5, 6], None, 1)


def test_books_are_lost_when_a_number_proves_wrong_after_the_other_line_has_gone_on_from_it():
    rig = started()
    rig.block(A, 4, m.CLEAR.pack(book_id=1), add(4))
    rig.wait()
    rig.block(B, 5, add(5), add(6))
    assert rig.why() is None
    rig.block(A, 5, add(5), add(6))
    assert rig.why() == "gap"
