"""The soak run's checks pass what is right, and each can fail."""

import json
import os
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

import fh
from fh import Side, State
from fh.accounts.entries import Position
from fh.book.accounts import AccountPublisher
from fh.layout import accounts_segment
from fh.reader.follower import Follower
from fh.tape.recording.recorder import Recorder
from fh.units import END_OF_TIME
from tests.support.books import Writer
from tools.soak.account_transcript import AccountTranscript
from tools.soak.deployment import CRASH
from tools.soak.growth import Growth
from tools.soak.history import Clock, Past
from tools.soak.replay import check_replay
from tools.soak.tally import Tally
from tools.soak.transcript import Transcript


@pytest.fixture
def tally(tmp_path):
    return Tally(tmp_path)


class Studio:
    """A writer of books and of an account, with a recorder and a live reader."""

    def __init__(self, name, folder):
        self.writer, self.tape, self._order_id = Writer(name), folder / "tape", 0
        self.accounts = AccountPublisher.create(accounts_segment(name, "feed"), ["X"])
        self.accounts.segment.header["heartbeat"] = END_OF_TIME
        self.accounts.set_state("X", State.LIVE)
        self.market = fh.Market(name, {"feed": self.writer.feed()})
        self.books = Transcript(self.market, folder)
        self.account = AccountTranscript("feed", self.market.accounts("feed")["X"])
        self.recorder = None
        self.trade()
        self.record()
        self.checkpoint()

    def record(self):
        self.recorder = Recorder(self.market["feed"], self.tape, 3600, 1 << 30, accounts=Follower(self.market, "feed"))

    def trade(self):
        for _ in range(3):
            self._order_id += 1
            self.writer.add(self._order_id, ts_recv=time.time_ns())
            terms = {"account": "X", "symbol": "A@B"}
            fill = fh.Fill(order_id="1", fill_id=str(self._order_id), side=Side.BID, price=1, size=1, **terms)
            self.accounts.take([fill, Position(net=self._order_id, **terms)])
            self.accounts.flush()
            self.books.read()
            self.account.read()

    def checkpoint(self):
        self.books.checkpoint({"feed": ["A", "B"]})
        self.account.checkpoint()

    def finish(self):
        self.trade()
        self.checkpoint()
        self.recorder.close()


@pytest.fixture
def studio(name, tmp_path):
    studio = Studio(name, tmp_path)
    yield studio
    studio.market.close()
    studio.accounts.close()
    studio.writer.die()


def test_a_whole_recording_passes(studio, tally):
    studio.finish()
    check_replay(studio.tape, "feed", studio.books, [], tally)
    studio.account.check_replay(studio.tape, tally)
    checked = [tally.counts[f"replayed {what}"] for what in ("events", "images", "books", "fills", "accounts")]
    assert (checked, tally.failures) == ([3, 3, 4, 6, 2], {})


@pytest.mark.parametrize("was_struck", [True, False])
def test_a_hole_needs_a_strike_to_explain_it(studio, tally, was_struck):
    studio.trade()
    strikes = [time.time_ns()] * was_struck
    studio.recorder.close()
    studio.trade()
    studio.record()
    studio.finish()
    check_replay(studio.tape, "feed", studio.books, strikes, tally)
    studio.account.check_replay(studio.tape, tally)
    assert tally.counts["events that the recorder lost"] == 3
    assert tally.failures == ({} if was_struck else {"losses that a strike explains": 2})


def test_the_clear_that_a_replay_adds_in_a_new_segment_is_allowed(studio, tally):
    studio.trade()
    publisher = studio.writer.publisher
    publisher.begin(time.time_ns())
    publisher.renew()
    for _ in range(3):  # the old segment's last records, and then the new segment
        studio.recorder.step()
    publisher.begin(time.time_ns())
    for symbol in (b"B", b"A"):
        publisher.states.set_live(publisher.symbols.add(symbol))
    studio.finish()
    check_replay(studio.tape, "feed", studio.books, [], tally)
    assert (tally.counts["books that a replay emptied in a new segment"], tally.failures) == (2, {})


def with_more(rows):
    more = rows[-1:].copy()
    more["hash"] += 1
    return np.concatenate([rows, more])


def with_another_state(rows):
    rows["code"][-1] = State.SYNCING
    return rows


@pytest.mark.parametrize("ring", ["events", "updates"])
@pytest.mark.parametrize(
    ("change", "failure"),
    [
        (lambda rows: rows[:-1], "never published"),
        (lambda rows: rows[np.r_[: len(rows) - 2, -1, -2]], "out of order"),
        (with_more, "losses that the replay tells of"),
        (with_another_state, "in another state"),
    ],
)
def test_a_replay_that_differs_from_what_was_seen_fails(studio, tally, tmp_path, capsys, ring, change, failure):
    studio.finish()
    change(studio.books.seen("feed", ring)).tofile(tmp_path / f"feed.{ring}.seen")
    check_replay(studio.tape, "feed", studio.books, [min(studio.books.checkpoints)], tally)
    assert failure in capsys.readouterr().out


def test_a_recording_that_ends_early_fails_at_the_checkpoint(studio, tally):
    studio.trade()
    studio.recorder.close()
    studio.trade()
    studio.checkpoint()
    check_replay(studio.tape, "feed", studio.books, [], tally)
    studio.account.check_replay(studio.tape, tally)
    assert {"replayed books": 1, "replayed accounts": 1, "replayed fills": 3}.items() <= tally.failures.items()


def test_an_account_row_that_no_live_reader_saw_fails(studio, tally):
    studio.finish()
    del studio.account._row_hashes[-1]
    studio.account.check_replay(studio.tape, tally)
    assert tally.failures == {"replayed account rows": 1}


def test_a_state_ages_from_when_it_ended_and_is_then_forgotten():
    clock = Clock()
    past, (first, second, third) = Past(clock), [((Side.BID, 10, size),) for size in (1, 2, 3)]
    past.add(first)
    past.add(second)
    clock.now = 100
    assert [past.age(state) for state in (first, second, third)] == [100, 0, np.inf]
    past.add(third)
    assert [past.age(state) for state in (first, second, third)] == [np.inf, 0, 0]


def test_a_failure_leaves_its_evidence_and_the_run_goes_on(tally, tmp_path):
    past = Past(Clock())
    past.add(((Side.BID, 10, 1), (Side.ASK, 11, 1)))
    tally.check("far images", False, "here", lambda: past.evidence(((Side.BID, 10, 2), (Side.ASK, 11, 1))))
    with tally.going_on("a reader"):
        raise KeyError
    evidence = json.loads((tmp_path / "far-images-1.json").read_text())
    assert (evidence["only_read"], evidence["only_in_nearest"]) == ([[Side.BID, 10, 2]], [[Side.BID, 10, 1]])
    assert tally.failures == {"far images": 1, "exceptions in a reader": 1}


def test_leaked_descriptors_and_a_restarted_service_fail(tally):
    growth = Growth(tally)
    growth.sample({"leaky": psutil.Process(), "gone": psutil.Process()})
    with ExitStack() as files:
        for _ in range(5):
            files.enter_context(Path(os.devnull).open())
        growth.sample({"leaky": psutil.Process()})
    growth.check(["leaky", "gone"])
    assert tally.failures == {"flat processes": 1, "lasting services": 1}


@pytest.mark.parametrize(
    ("cause", "is_crash"), [("Killed", False), ("Segmentation fault", True), ("exit status 1", True)]
)
def test_a_worker_that_died_of_anything_but_a_kill_has_crashed(cause, is_crash):
    assert bool(CRASH.search(f"WARNING fh: restarting cme/session: {cause}")) == is_crash
