import errno
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from unittest.mock import Mock

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import fh
from fh import GapOrigin, Kind, Sets, State
from fh.layout import FORMAT_VERSION
from fh.sim.check import differences
from fh.tape.recording.columns import to_records
from fh.tape.recording.files import find_parts
from fh.tape.recording.recorder import Recorder
from ringbuf import segment as segments
from ringbuf.segment import Segment
from tests.support.books import Writer, event, publish
from tests.support.citrius import SECOND
from tests.support.processes import FH, command, forked, json_lines, namespaces_allowed, refusal, wait_until
from tests.support.tapes import Tape

CUT_AFTER_A_BID = [Kind.BEST, Kind.GAP, Kind.STATE, Kind.STATE]


def replayed(path, **options):
    """Every event and image, and the feed as it ends."""
    market = fh.replay(path, **options)
    (feed,) = market.values()
    cursors = (feed.events(), feed.updates())
    list(market.steps())
    return *(np.concatenate([c.poll() for _ in iter(lambda c=c: c.backlog, 0)]) for c in cursors), feed


def test_a_live_run_replays_to_the_same_events_and_books(trading, name, tmp_path):
    instance, venue = trading
    feed, folder = instance.market["depth"], tmp_path / "tape"
    events, updates = feed.events(), feed.updates()
    with forked("record", name, folder, "--rotate-seconds", "0.3") as recorder:
        wait_until(lambda: len(list(folder.glob("*/*.updates.arrows"))) >= 2)
        venue.inject("depth", "upstream-gap")
        venue.inject("depth", "new-symbol")
        wait_until(lambda: len(list(folder.glob("*/*.updates.arrows"))) >= 4)
        with venue.venue("depth") as citrius:
            citrius.trading = False
        wait_until(lambda: not differences(feed, citrius.expected("depth")) and feed.state == State.LIVE)
    assert recorder.returncode == 0
    *streams, again = replayed(folder)
    for ours, live in zip(streams, (events.poll(), updates.poll()), strict=True):
        assert len(ours) > 100
        assert ours.tobytes() == live[-len(ours) :].tobytes()
    assert again.books().tobytes() == feed.books().tobytes()
    for symbol in citrius.expected("depth"):
        for field in ("volume", "last_price", "high", "low", "trading_status"):
            assert again.book(symbol).status()[field] == feed.book(symbol).status()[field]


def test_kill_9_loses_less_than_a_second_and_the_files_open_directly(steady, tmp_path):
    with forked("record", steady.name, tmp_path / "tape") as recorder:
        began = wait_until(lambda: list(tmp_path.glob("tape/*/*.updates.arrows")) and time.time())
        wait_until(lambda: time.time() - began > 1.5)
        killed_at = time.time_ns()
        recorder.kill()
    (path,) = tmp_path.glob("tape/depth/*.events.arrows")
    assert killed_at - pl.read_ipc_stream(path)["ts_publish"].max() < SECOND
    assert "AAPL" in pa.ipc.open_stream(path).read_all()["symbol"].to_pylist()
    assert pl.read_ipc_stream(next(tmp_path.glob("tape/depth/*.updates.arrows")))["bid_price"].dtype.size == 10


def test_a_full_disk_stops_the_recorder_with_what_it_wrote_intact(steady, tmp_path):
    if not namespaces_allowed("-m"):
        pytest.skip("mount namespaces are not allowed here")
    script = 'mkdir small; mount -t tmpfs -o size=100k none small; "$@"; echo $?; cp -r small kept'
    arguments = ["unshare", "-m", "sh", "-c", script, "sh", *FH, "record", steady.name, "small"]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=90)
    assert (result.stdout, "No space left on device" in result.stderr.splitlines()[-1]) == ("1\n", True)
    assert "Traceback" not in result.stderr
    for path in tmp_path.glob("kept/depth/*"):
        assert (pa.ipc.open_stream(path).read_all().num_rows > 0) != path.name.endswith(".end.arrows")


def test_an_overrun_is_a_marked_hole_and_no_book_is_live_across_it(tmp_path):
    studio = Tape(tmp_path, 2, events=64, updates=64)
    studio.bid(1, instrument=1)
    for price in range(200):
        studio.bid(price)
    for _ in range(2):
        studio.recorder.step()
    studio.recorder.close()
    events, _, feed = replayed(tmp_path)
    hole = events[0]
    assert (hole["kind"], hole["code"]) == (Kind.GAP, GapOrigin.RECORDER)
    assert hole["size"] + (events["kind"] == Kind.BEST).sum() == 201
    assert (feed.book("A").top().state, feed.book("B").top().state) == (State.LIVE, State.STALE)


def test_a_file_that_is_cut_off_gives_its_whole_batches(tmp_path, caplog):
    studio = Tape(tmp_path, 2)
    for price in (1, 2):
        studio.bid(price)
        studio.save()
    studio.recorder.close()
    path = find_parts(tmp_path)[0].path("events")
    os.truncate(path, path.stat().st_size - 9)
    events = replayed(path)[0]
    assert (events["kind"].tolist(), events["price"][0]) == (CUT_AFTER_A_BID, 1)
    assert "cut off" in caplog.text


@pytest.fixture
def tape(tmp_path):
    studio = Tape(tmp_path / "tape", 2, symbols=("=SUM(A1)", "B"))
    studio.bid(-22_880)
    studio.bid(13_250_000_000, instrument=1, second=1)
    studio.bid(2**63 - 2, instrument=1, second=2, size=2**63 - 1 - 7)
    studio.recorder.close()
    return tmp_path / "tape"


def test_another_version_is_named(tape):
    path = find_parts(tape)[0].path("start")
    path.write_bytes(path.read_bytes().replace(b'"version":1', b'"version":7'))
    with pytest.raises(fh.Error, match="version 7, and this release reads 1"):
        fh.replay(tape)


def test_a_missing_extra_names_what_to_install(tape):
    script = "import sys; sys.modules['pyarrow'] = None; from fh.cli import main; main()"
    result = subprocess.run([sys.executable, "-c", script, "replay", tape], capture_output=True, text=True)
    assert result.stderr.startswith("fh: this needs pyarrow: run `pip install pyarrow`")


def test_a_recording_is_printed_at_a_lesser_depth(tape):
    books = json_lines("replay", tape, "--depth", 1)
    assert [book["bids"][0][0] for book in books] == ["-0.00002288", "9223372036.854775806"]
    assert "fewer than 9 levels" in refusal("replay", tape, "--depth", 9)


def test_nothing_is_written_after_a_batch_that_did_not_fit(tmp_path, monkeypatch):
    studio = Tape(tmp_path, 2)
    studio.bid(1)
    studio.save()
    studio.bid(2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", Mock(side_effect=OSError(errno.ENOSPC, "full")))
        with pytest.raises(fh.Error, match="full"):
            studio.save()
    studio.bid(3)
    studio.recorder.close()
    events = replayed(tmp_path)[0]
    assert (events["kind"].tolist(), events["price"][0]) == (CUT_AFTER_A_BID, 1)


@pytest.mark.parametrize("harm", ["remove", "cut"])
def test_a_break_between_parts_is_a_hole_and_the_books_start_afresh(tmp_path, harm):
    studio = Tape(tmp_path / "tape", 2)
    for second, instrument in enumerate((0, 1, 0)):
        studio.bid(second + 1, instrument, second=second)
        studio.rotate()
    studio.recorder.close()
    for path in (middle := find_parts(tmp_path / "tape")[1]).stem.parent.glob(f"{middle.stem.name}.*"):
        if harm == "remove":
            path.unlink()
        elif path != middle.path("start"):
            os.truncate(path, 1000)
    events, _, feed = replayed(tmp_path / "tape")
    assert events["kind"][events["kind"] != Kind.STATE].tolist() == [Kind.BEST, Kind.GAP, *[Kind.CLEAR] * 2, Kind.BEST]
    assert (feed.books()["bid_price"][:, 0].tolist(), feed.state) == ([3, 2], State.LIVE)
    assert command("export", tmp_path / "tape", tmp_path / "out.csv", "--start", "2026-12-18T17:00:01").returncode == 0
    assert pl.read_csv(tmp_path / "out.csv")[["kind", "code", "lost"]].rows() == [
        ("gap", "recorder", -1),
        ("best", None, 0),
    ]
    assert (
        "no events for those symbols"
        in command("export", tmp_path / "tape", tmp_path / "out.csv", "--symbol", "X").stderr
    )


def test_a_trade_that_is_in_the_row_but_not_yet_in_the_ring_is_counted_once(tmp_path):
    studio = Tape(tmp_path / "first", 2)
    publish(studio.publisher, event(Kind.TRADE, 0, size=5, price=1, sets=Sets.VOLUME))
    (flusher := threading.Timer(0.05, studio.publisher.flush)).start()
    recorder = Recorder(studio.feed, tmp_path / "second", 3600, 1 << 30)
    flusher.join()
    studio.bid(1)
    for each in (studio.recorder, recorder):
        each.close()
    assert replayed(tmp_path / "second")[2].book("A").status()["volume"] == 5


def test_every_part_of_a_busy_feed_starts_from_the_right_volume(tmp_path):
    studio = Tape(tmp_path, 2, events=1 << 20)

    def trade():
        for _ in range(20_000):
            for _ in range(5):
                publish(studio.publisher, event(Kind.TRADE, 0, size=1, price=1, sets=Sets.VOLUME))
            studio.publisher.flush()

    (trader := multiprocessing.get_context("fork").Process(target=trade)).start()
    while trader.is_alive():
        studio.rotate()
    studio.recorder.close()
    volume = 0
    for part in find_parts(tmp_path):
        assert next(part.batches("start"))["status_volume"][0].as_py() == volume
        volume += sum(map(len, part.batches("events")))
    assert volume == 100_000


def test_what_was_listed_and_unlisted_is_so_in_the_replay(tmp_path):
    studio = Tape(tmp_path, 2)
    studio.publisher.unlist(1, fh.Reason.UNLISTED)
    studio.publisher.states.set_live(studio.publisher.symbols.add(b"C"))
    studio.bid(1)
    studio.recorder.close()
    feed = replayed(tmp_path)[2]
    assert (feed.instruments()["listed"].tolist(), feed.state) == ([1, 0, 1], State.LIVE)


def test_a_new_segment_is_recorded_from_its_first_event(name, tmp_path):
    old = Writer(name)
    recorder = Recorder(fh.Feed("feed", Segment.open(old.segment.name, FORMAT_VERSION)), tmp_path, 3600, 1 << 30)
    old.publisher.close()
    segments.remove(old.segment.name)
    new = Writer(name, symbols=("C",))
    new.bid(9)
    wait_until(lambda: recorder.step() or len(find_parts(tmp_path)) == 2)
    recorder.close()
    new.die()
    events, _, feed = replayed(tmp_path)
    assert (events[-1]["price"], feed.book("C").top().bid_price, feed.state) == (9, 9, State.LIVE)


def test_the_recorder_follows_a_writer_that_renews_its_segment(name, tmp_path):
    writer = Writer(name)
    recorder = Recorder(fh.Feed("feed", Segment.open(writer.segment.name, FORMAT_VERSION)), tmp_path, 3600, 1 << 30)
    writer.publisher.renew()
    writer.publisher.states.set_live(writer.publisher.symbols.add(b"C"))
    writer.bid(9)
    wait_until(lambda: recorder.step() or len(find_parts(tmp_path)) == 2)
    recorder.close()
    writer.die()
    assert replayed(tmp_path)[2].book("C").top().bid_price == 9


def test_a_second_recorder_into_one_folder_is_refused(tmp_path):
    studio = Tape(tmp_path, 2)
    with pytest.raises(fh.Error, match="another recorder"):
        Recorder(studio.feed, tmp_path, 3600, 1 << 30)
    studio.recorder.close()
    Recorder(studio.feed, tmp_path, 3600, 1 << 30).close()


@pytest.mark.parametrize("column", [[1.5], [None], [[1]]])
def test_a_column_of_the_wrong_type_is_refused_and_not_read_as_bytes(column):
    with pytest.raises(ValueError, match="column"):
        to_records(
            pa.record_batch({"price": pa.array(column, None if column[0] else pa.int64())}), np.dtype([("price", "i8")])
        )
