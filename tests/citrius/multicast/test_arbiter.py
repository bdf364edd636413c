import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fh import GapOrigin, Kind
from fh.citrius.settings import Channel, Wire
from fh.citrius.wire import messages as m
from fh.config.settings import Address
from tests.support.citrius import CHANNEL, DAY, MS, SECOND, SOURCE, START, A, B, Rig, add, describe, started, trade

CHANCE = st.sampled_from([0, 0.05, 0.4])


def traded(rig):
    return rig.polled(Kind.TRADE)["size"].tolist()


@given(
    st.integers(0, 2**32), CHANCE, st.sampled_from([0, 0.05, 0.4, 1]), CHANCE, CHANCE, st.sampled_from([1, 2**64 - 90])
)
def test_any_mix_of_loss_duplication_and_reordering(seed, loss_a, loss_b, duplication, reordering, first):
    """Whatever came on either line is delivered once and in order, and the rest is declared lost."""
    rng = random.Random(seed)
    rig = Rig(gap_buffer_bytes=1 << 18)
    rig.block(A, first, START, describe())
    arrivals, carried = [], set()
    for line, loss in ((A, loss_a), (B, loss_b)):
        number = 0
        while number < 200:
            numbers = range(number, min(200, number + rng.randint(1, 6)))
            number = numbers.stop
            for _ in range((rng.random() >= loss) * (1 + (rng.random() < duplication))):
                arrivals.append((number + rng.uniform(0, 60 if rng.random() < reordering else 1), line, numbers))
                carried.update(numbers)
    for _, line, numbers in sorted(arrivals, key=lambda arrival: arrival[0]):
        rig.block(line, first + 2 + numbers.start, *map(trade, numbers))
        rig.wait(0)
    rig.heartbeat(seq=first + 202)
    rig.wait()
    events = rig.polled(Kind.TRADE, Kind.GAP)
    assert events["size"][events["kind"] == Kind.TRADE].tolist() == sorted(carried)
    assert events["size"][events["kind"] == Kind.GAP].sum() == rig.report["messages_lost"] == 200 - len(carried)
    assert rig.state() == ("live" if len(carried) == 200 else "stale")
    assert rig.line(A)["wins"] + rig.line(B)["wins"] == 2 + len(carried)


def test_a_hole_is_held_for_the_other_line_and_then_declared():
    rig = started()
    rig.block(A, 4, trade(4))
    rig.wait(9 * MS)
    assert (traded(rig), rig.state()) == ([], "live")
    rig.block(B, 3, trade(3))
    assert traded(rig) == [3, 4]
    rig.block(A, 7, trade(7))
    rig.wait(10 * MS)
    gap, late = rig.polled(Kind.GAP, Kind.TRADE)
    assert (gap["code"], gap["other_id"], gap["size"], late["size"]) == (GapOrigin.LINES, 5, 2, 7)
    assert rig.state() == "stale"


def test_a_hole_is_declared_when_the_room_to_hold_runs_out():
    rig = started()
    for seq in range(4, 4000, 20):
        rig.block(A, seq, *map(trade, range(seq, seq + 20)))
    assert traded(rig) == list(range(4, 4004))
    assert rig.report["messages_lost"] == 1


def test_holes_that_overlap_without_end_do_not_use_up_the_room():
    rig = started()
    for seq in range(3, 4000):
        if seq % 3:
            rig.block(A, seq, trade(seq))
        if seq >= 13:
            rig.block(B, seq - 10, trade(seq - 10))
    assert traded(rig)[:3980] == list(range(3, 3983))
    assert rig.report["gaps"] == 0


def test_wins_losses_and_lag_are_counted_for_each_line():
    rig = Rig()
    rig.block(A, 1, START, describe())
    rig.now += 49_000
    rig.block(B, 1, START, describe())
    rig.block(B, 3, trade(), trade(), trade())
    rig.block(A, 6, trade(6))
    keys = ("wins", "lost", "duplicates", "lag_count", "lag_max_ns")
    assert [[rig.line(line)[key] for key in keys] for line in (A, B)] == [[3, 3, 0, 0, 0], [3, 0, 1, 1, 50_000]]


@pytest.mark.parametrize(
    ("reading", "seq", "state"),
    [("next", 2, "live"), ("next", 3, "live"), ("next", 4, "stale"), ("last", 2, "live"), ("last", 3, "stale")],
)
def test_a_heartbeat_reveals_a_lost_tail(reading, seq, state):
    rig = started(wire=Wire(heartbeat_number=reading))
    rig.heartbeat(seq=seq)
    rig.wait()
    assert rig.state() == state


@pytest.mark.parametrize("number", [0, 1])
def test_the_heartbeats_at_start_up_use_no_numbers(number):
    rig = Rig()
    for _ in range(9000):
        rig.heartbeat(seq=number)
    rig.wait()
    rig.send(START, describe())
    rig.block(A, 3, m.HEARTBEAT.pack())  # flagged as an original
    rig.send(trade(3))
    assert (traded(rig), rig.state(), rig.report["gaps"]) == ([3], "live", 0)


def test_a_retransmission_fills_a_hole_and_never_opens_one():
    rig = started()
    rig.block(A, 9, trade(9), transmission=1)
    rig.wait()
    rig.block(A, 5, trade(5))
    rig.block(A, 4, trade(4), transmission=1)
    rig.block(A, 3, trade(3), transmission=1)
    rig.wait()
    assert (traded(rig), rig.state()) == ([3, 4, 5], "live")


def test_the_other_line_may_bring_the_start():
    rig = Rig()
    rig.block(A, 2, describe())
    rig.block(B, 1, START)
    assert rig.state() == "live"


def test_after_a_late_join_a_book_is_stale_until_it_is_cleared():
    rig = Rig()
    rig.seq = 500
    rig.send(describe(), add(1))
    rig.wait()
    assert (rig.state(), rig.report["gaps"]) == ("stale", 0)
    rig.send(m.CLEAR.pack(book_id=1), add(2, "11"))
    assert (rig.state(), rig.book()["bids"], rig.status()["partial"]) == ("live", [["11", "100", 1]], 1)


def test_silence_on_both_lines_is_stale_until_the_numbers_show_no_loss():
    rig = started()
    rig.wait(29 * SECOND)
    assert rig.state() == "live"
    rig.wait(2 * SECOND)
    assert rig.state() == "stale"
    rig.heartbeat(B)
    assert rig.state() == "live"


def test_a_gap_on_one_channel_leaves_the_others_live():
    rig = started(lines=(CHANNEL, Channel(a=Address("127.0.0.1", 5))))
    rig.block(2, 1, START, describe("OTHER", book_id=1), add(1, "7"))
    rig.lose()
    assert (rig.state(), rig.state("OTHER")) == ("stale", "live")
    assert (rig.book()["bids"], rig.book("OTHER")["bids"]) == ([], [["7", "100", 1]])


def test_a_larger_source_starts_afresh_and_the_old_one_is_ignored():
    rig = started("ACME", "GONE")
    rig.send(add(1), trade(5))
    rig.source, rig.seq = SOURCE + 1, 1
    rig.send(START, describe(book_id=2), add(1, "12", book_id=2))
    for line in (A, B):
        rig.block(line, 4, add(9, book_id=2), source=SOURCE)
    assert [rig.book()[key] for key in ("state", "bids", "volume")] == ["stale", [["12", "100", 1]], "0"]
    assert (rig.why(), rig.state("GONE"), rig.line(A)["foreign"]) == ("new_source", "stale", 1)
    rig.send(m.CLEAR.pack(book_id=2))
    assert rig.report["state"] == "live"


def test_a_new_source_whose_start_was_missed_leaves_no_book_live():
    rig = started()
    rig.source, rig.seq = SOURCE + 1, 50
    rig.send(add(1))
    assert rig.state() == "stale"


@pytest.mark.parametrize("reason", [None, "start", "ended", "silent", "stamped tomorrow"])
def test_a_smaller_source_needs_a_reason(reason):
    rig = started()
    if reason == "ended":
        rig.send(m.END.pack())
    rig.wait(31 * SECOND if reason == "silent" else MS)
    sent = rig.now + DAY * (reason == "stamped tomorrow")
    for line in (A, B):
        rig.datagram(line, m.pack_block(SOURCE - 1, 1, sent, [START if reason == "start" else describe()]))
    assert rig.report["channels"][0]["source_id"] == (SOURCE - 1 if reason else SOURCE)


def test_yesterdays_stragglers_do_not_win_back_the_channel():
    rig = started()
    rig.now += DAY
    rig.source, rig.seq = SOURCE - 1, 1
    rig.send(START, describe())
    for line in (A, B):
        for source in (SOURCE, SOURCE + 5):
            rig.datagram(line, m.pack_block(source, 1, rig.now - DAY, [START, describe(), add(1)]))
    assert (rig.state(), rig.book()["bids"]) == ("live", [])


@pytest.mark.parametrize("wild", [{"seq": 2**40}, {"seq": 10**5}, {"seq": 2**63 + 9}, {"seq": 3, "source": 2**31}])
@pytest.mark.parametrize("wild_first", [True, False])
def test_a_wild_header_on_one_line_costs_nothing(wild, wild_first):
    rig = started()
    copies = [(A, wild["seq"], wild.get("source")), (B, 3, None)]
    for line, seq, source in copies if wild_first else reversed(copies):
        rig.block(line, seq, trade(3), source=source)
    rig.wait()
    rig.seq = 4
    rig.send(trade(4))
    assert traded(rig) == [3, 4]
    assert len(rig.updates.poll()) == 0


@pytest.mark.parametrize("wild", [{"seq": 10**6}, {"seq": 3, "source": 2**31}])
def test_a_wild_header_that_nothing_refutes_is_doubt_until_something_does(wild):
    rig = started()
    rig.wait(SECOND)
    rig.block(A, wild["seq"], trade(), source=wild.get("source"))
    rig.wait()
    assert rig.state() == "stale"
    rig.send(trade(3))
    rig.wait()
    assert (rig.state(), traded(rig), rig.report["gaps"]) == ("live", [3], 0)


def test_a_far_jump_that_two_datagrams_agree_on_is_a_gap():
    rig = started()
    rig.seq += 10**9
    rig.send(trade(1))
    rig.wait()
    assert (traded(rig), rig.report["messages_lost"]) == ([1], 10**9)


def test_a_channel_that_has_lost_its_place_finds_it_again():
    rig = started()
    for line in (A, B):
        rig.block(line, 10**9, trade())
    for _ in range(10):
        rig.wait(SECOND // 2)
        rig.send(describe(), m.CLEAR.pack(book_id=1))
    assert (rig.state(), rig.report["channels"][0]["next_seq"]) == ("live", rig.seq)


def test_a_short_block_is_dropped_whole_so_that_the_other_line_can_supply_it():
    block = m.pack_block(SOURCE, 3, 0, [trade(3), trade(4)])
    for size in range(len(block)):
        rig = started()
        rig.datagram(A, block[:size])
        assert (traded(rig), rig.line(A)["malformed"]) == ([], 1)
        rig.datagram(B, block)
        rig.wait()
        assert (traded(rig), rig.state()) == ([3, 4], "live")


def test_a_last_block_that_is_short_on_both_lines_is_a_gap():
    rig = started()
    for line in (A, B):
        rig.datagram(line, m.pack_block(SOURCE, 3, 0, [add(1)])[:-1])
    rig.wait()
    assert rig.state() == "stale"


def test_one_silent_line_is_an_alarm_while_the_other_covers_for_it():
    rig = started()
    rig.wait(20 * SECOND)
    rig.heartbeat(A)
    assert rig.report["problems"] == []
    rig.wait(2 * SECOND)
    rig.heartbeat(A)
    assert (rig.state(), rig.line(A)["silent"], rig.line(B)["silent"]) == ("live", False, True)
    assert f"line {CHANNEL.b} is silent" in rig.report["problems"][0]
    rig.heartbeat(B)
    assert rig.report["problems"] == []


def test_a_larger_source_wins_even_if_its_clock_is_behind():
    rig = started()
    rig.datagram(A, m.pack_block(SOURCE + 1, 1, rig.now - DAY, [START, describe(), add(1)]))
    assert (rig.state(), len(rig.book()["bids"])) == ("live", 1)


def test_late_copies_and_unnumbered_heartbeats_with_fresh_stamps_are_no_rewind():
    rig = started()
    rig.send(add(1))
    for _ in range(10):
        rig.wait(2 * SECOND)
        rig.block(B, 1, START, describe())
        rig.heartbeat(seq=0)
    assert (rig.state(), len(rig.book()["bids"]), rig.report["channels"][0]["source_changes"]) == ("live", 1, 0)


def test_tomorrows_source_may_have_todays_identifier():
    rig = started()
    rig.send(add(1))
    rig.wait(DAY)
    rig.seq = 1
    rig.send(START, describe())
    assert (rig.state(), rig.book()["bids"]) == ("live", [])
