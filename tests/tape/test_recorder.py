import json
import os
import random
import shutil
import threading
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import psutil
import pyarrow as pa
import pytest

import fh
from fh import Flag, Kind, Side, State
from fh.cli.record import record
from fh.cli.recordings import recordings
from fh.records import EVENT
from fh.tape.recording import opening, recorder, upkeep
from fh.tape.recording.columns import to_records
from fh.tape.recording.files import find_feeds, find_parts
from fh.tape.recording.names import TIME_FORMAT, files_of, is_recording, own_stems, part_path
from fh.tape.recording.recorders import Recorders
from fh.tape.recording.survey import Survey
from tests.support.books import Writer
from tests.support.processes import wait_until
from tests.support.tapes import Tape

DAY = 86_400


class Desk(Tape):
    """Its writer has a named segment and a heartbeat, and the test says when to record."""

    def __init__(self, name, folder, **facts):
        self.writer, self.folder = Writer(name, **facts), folder
        self.publisher, self.feed = self.writer.publisher, self.writer.feed()

    def add(self, order_id, **fields):
        """In a batch of its own."""
        self.publisher.begin(order_id * 10**9)
        self.writer.add(order_id, **fields)
        self.save()

    def tape(self, *parts):
        self.record()
        for index, order_ids in enumerate(parts):
            if index:
                self.rotate()
            for order_id in order_ids:
                self.add(order_id)
        self.recorder.close()
        return find_parts(self.folder)


@pytest.fixture
def desk(name, tmp_path, request):
    desk = Desk(name, tmp_path, **getattr(request, "param", {}))
    yield desk
    desk.writer.die()


def rows(part, stream, *fields):
    events = np.concatenate([np.empty(0, EVENT), *(to_records(batch, EVENT) for batch in part.batches(stream))])
    return events[list(fields)].tolist()


def added(part, stream="events"):
    """Order ids, with None for a hole."""
    return [id or None for kind, id in rows(part, stream, "kind", "order_id") if kind in (Kind.ADD, Kind.GAP)]


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 4
    path.write_bytes(data)


def as_first_release(part, name, follows):
    """Rewrite it with no orders, newer facts or seals."""
    part.path("orders").unlink()
    for stream in ("start", "events", "updates"):
        table = pa.ipc.open_stream(part.path(stream).read_bytes()).read_all()
        part.path(stream).unlink()
        facts = dict(list(json.loads(table.schema.metadata[b"fh"]).items())[:7]) | {"follows": follows}
        schema = table.schema.with_metadata({"fh": json.dumps(facts)})
        with pa.ipc.new_stream(str(part_path(part.stem.with_name(name), stream)), schema) as file:
            file.write_table(table)


def test_a_part_opens_with_every_order_in_queue_order(desk):
    for order_id, price, side in ((1, 9, Side.BID), (2, 11, Side.ASK), (3, 10, Side.BID), (4, 9, Side.BID)):
        desk.writer.add(order_id, price, side=side)
    first, second = desk.tape([5], [6])
    assert rows(first, "orders", "instrument", "kind", "order_id", "flags", "code") == [
        (0, Kind.CLEAR, 0, 0, 0),
        *((0, Kind.ADD, order_id, Flag.SNAPSHOT, 0) for order_id in (3, 1, 4, 2)),
        (0, Kind.STATE, 0, 0, State.LIVE),
        (1, Kind.CLEAR, 0, 0, 0),
        (1, Kind.STATE, 0, 0, State.LIVE),
    ]
    assert (added(second, "orders"), added(second)) == ([3, 5, 1, 4, 2], [6])
    assert (second.facts.holds, second.facts.max_orders, second.facts.continues) == ("orders", 10_000, True)


@pytest.mark.parametrize("desk", [{"holds": "top"}], indirect=True)
def test_a_feed_of_quotes_has_no_orders_file_and_lacks_nothing(desk):
    (part,) = desk.tape([])
    assert not part.path("orders").exists()
    feed = Survey(desk.folder).report()["feeds"]["feed"]
    assert feed["damage"] == feed["without_orders"] == []


@pytest.mark.parametrize("desk", [{"events": 64, "max_orders": opening.FEW_ORDERS}], indirect=True)
def test_the_recorder_reads_on_while_its_thread_is_slow_and_the_orders_are_still_exact(desk, monkeypatch):
    taken, may_return, may_write = (threading.Event() for _ in range(3))
    take, write = opening.Opening._take, recorder._write_orders
    desk.record()
    desk.add(1)
    wait_until(desk.recorder._background.check)  # or the first part's orders would be the ones held up
    monkeypatch.setattr(opening.Opening, "_take", lambda self: (take(self), taken.set(), may_return.wait(30))[0])
    monkeypatch.setattr(recorder, "_write_orders", lambda *arguments: may_write.wait(30) and write(*arguments))
    desk.rotate()
    assert taken.wait(30)
    desk.writer.write(Kind.DELETE, order_id=1)
    desk.writer.publisher.states.set_live(desk.writer.publisher.symbols.add(b"C"))
    desk.add(2, instrument=2)
    desk.add(3)
    may_return.set()
    wait_until(lambda: desk.recorder.step() or len(own_stems(desk.folder / "feed")) == 2)
    for order_id in range(4, 100):  # more than the ring holds
        desk.writer.add(order_id)
        desk.recorder.step()
    unfinished = find_parts(desk.folder)[1]
    assert (added(unfinished, "orders"), unfinished.is_cut("orders"), unfinished.is_damaged) == ([], True, False)
    may_write.set()
    desk.recorder.close()
    first, second = find_parts(desk.folder)
    assert (added(first), added(second, "orders"), added(second)) == ([1, 2, 3], [3, 2], list(range(4, 100)))
    assert rows(second, "orders", "instrument", "kind", "code")[-1] == (2, Kind.STATE, State.LIVE)


def test_with_no_writer_the_orders_are_unknown_until_it_is_back(desk):
    desk.writer.add(1)
    desk.writer.freeze()
    desk.record()
    desk.recorder.step()
    desk.writer.segment.header["heartbeat"] = 2**63 - 1
    desk.recorder.step()
    desk.recorder.close()
    first, second = find_parts(desk.folder)
    assert (rows(first, "orders", "kind"), added(second, "orders")) == ([], [1])
    assert (first.leads_to(second), second.facts.continues) == (True, True)
    assert Survey(desk.folder).report()["feeds"]["feed"]["without_orders"] == [
        {"part": first.stem.name, "why": "the writer could give no snapshot"}
    ]


def test_names_grow_though_the_clock_has_stepped_back(desk):
    (part,) = desk.tape([1])
    tomorrow = (datetime.now(UTC) + timedelta(days=1)).strftime(TIME_FORMAT)
    as_first_release(part, tomorrow, "")
    parts = desk.tape([2], [3])
    assert [added(part) for part in parts] == [[1], [2], [3]]
    assert [part.stem for part in parts] == own_stems(desk.folder / "feed")


def test_old_parts_are_ordered_by_their_chain_and_say_what_they_lack(desk, capsys):
    for part, name, follows in zip(desk.tape([1], [2], [3]), "cab", ("", "c", "a"), strict=True):
        as_first_release(part, name, follows)
    assert [added(part) for part in find_parts(desk.folder)] == [[1], [2], [3]]
    recordings(desk.folder)
    assert capsys.readouterr().out.endswith(
        "\n\nfeed: no resting orders in 3 of 3 parts: the recorder or the writer was of the first release\n"
    )


def test_a_flipped_bit_anywhere_is_noticed_and_costs_one_batch_at_most(desk):
    (part,) = desk.tape([1, 2, 3])
    path, whole = part.path("events"), rows(part, "events", *EVENT.names)
    intact, outcomes = path.read_bytes(), set()
    for at in random.Random(1).sample(range(len(intact) - 8), 60):
        flip(path, at)
        (part,) = find_parts(desk.folder)
        outcomes.add(tuple(added(part)))
        assert (part.is_damaged, part.is_cut("events")) == (True, False)
        assert sum(row not in whole for row in rows(part, "events", *EVENT.names)) == 1
        path.write_bytes(intact)
    assert outcomes == {(None, 1, 2, 3), (None, 2, 3), (1, None, 3), (1, 2, None)}


@pytest.mark.parametrize("harm", [os.unlink, lambda path: flip(path, 20), lambda path: flip(path, -30)])
def test_a_bad_start_file_costs_only_itself(desk, caplog, harm):
    harm(desk.tape([1], [2])[0].path("start"))
    first, second = find_parts(desk.folder)
    assert (list(first.batches("start")), first.is_cut("start")) == ([], True)
    assert (added(first), added(second), len(next(second.batches("start")))) == ([1], [2], 2)
    assert str(first.path("start")) in caplog.text


def test_a_file_with_no_end_is_damaged_unless_it_is_being_written(desk, caplog):
    desk.record()
    desk.add(1)
    (part,) = find_parts(desk.folder)
    assert (added(part), part.is_damaged, part.is_cut("events"), caplog.text) == ([1], False, False, "")
    desk.recorder.close()
    os.truncate(part.path("events"), part.path("events").stat().st_size - 8)
    assert (added(part), part.is_damaged, part.is_cut("events")) == ([1], True, True)
    assert "is cut off" in caplog.text


def test_the_listing_has_spans_holes_and_damage(desk, capsys):
    parts = desk.tape([1], [2], [3, 4], [5])
    for file in files_of(parts[1].stem):
        file.write_bytes(b"rubbish")
    flip(parts[2].path("events"), -30)
    parts[3].path("updates").unlink()
    recordings(desk.folder, as_json=True)
    report = json.loads(capsys.readouterr().out)
    feed = report["feeds"]["feed"]
    assert report["unreadable"] == [str(parts[1].stem)]
    assert [
        (span["start"] // 10**9, span["end"] // 10**9, span["parts"], span["events"]) for span in feed["spans"]
    ] == [
        (1, 1, 1, 1),
        (3, 5, 2, 2),
    ]
    assert [(hole["stream"], hole["after"] // 10**9) for hole in feed["holes"]] == [
        ("both", 1),
        ("events", 3),
        ("updates", 5),
    ]
    assert [each["file"] for each in feed["damage"]] == [str(parts[2].path("events")), str(parts[3].path("updates"))]
    recordings(desk.folder)
    assert "feed: a hole of an unknown number of events after 1970-01-01 00:00:03\n" in capsys.readouterr().out


def test_what_is_a_recording(desk):
    assert not is_recording(desk.folder)
    (part,) = desk.tape([1])
    assert all(map(is_recording, (desk.folder, part.stem.parent, part.path("events"))))
    assert list(find_feeds(desk.folder)) == ["feed"]


def test_retention_by_age_deletes_only_whole_parts_of_its_own(desk):
    old, foreign, linked, recent = desk.tape([1], [2], [3], [4])
    folder = old.stem.parent
    foreign.path("updates").write_text("someone's notes")
    linked.path("events").rename(folder / "moved")
    linked.path("events").symlink_to(folder / "moved")
    shutil.copy(old.path("events"), folder / "precious.events.arrows")
    shutil.copy(old.path("events"), folder / f"{old.stem.name}.events.arrows.bak")
    for file in set(folder.iterdir()) - {recent.path("events")}:
        os.utime(file, (0, time.time() - 2 * DAY))
    before, doomed = set(folder.iterdir()), set(files_of(old.stem))
    desk.tape([])
    assert before < set(folder.iterdir())
    desk.record(keep_seconds=DAY)
    desk.recorder.close()
    assert before - set(folder.iterdir()) == doomed


def test_retention_by_size_takes_the_oldest_and_never_the_open_part(desk):
    stems = [part.stem for part in desk.tape([1], [2], [3])]
    size = sum(file.stat().st_size for stem in stems for file in files_of(stem))
    desk.record(keep_bytes=size - 1)
    desk.recorder.close()
    assert own_stems(desk.folder / "feed")[:-1] == stems[1:]
    desk.record(keep_bytes=1)
    desk.rotate()
    wait_until(lambda: desk.recorder.step() or len(own_stems(desk.folder / "feed")) == 1)
    desk.add(4)
    desk.recorder.close()
    assert [added(part) for part in find_parts(desk.folder)] == [[4]]


def test_a_limit_of_zero_is_refused(tmp_path):
    with pytest.raises(fh.Error, match="--keep-days must be more than 0"):
        record("any", tmp_path, keep_days=0)


def test_files_are_synced_as_they_grow_and_as_they_end(desk, monkeypatch):
    synced = {}
    monkeypatch.setattr(upkeep.os, "fsync", lambda fd: synced.update({os.fstat(fd).st_ino: os.fstat(fd).st_size}))
    desk.tape([1])
    assert not synced
    desk.record(sync_seconds=0.01)
    desk.add(2)
    events = find_parts(desk.folder)[1].path("events").stat()
    wait_until(lambda: desk.recorder.step() or synced.get(events.st_ino) == events.st_size)
    desk.rotate()
    desk.recorder.close()
    for path in [desk.folder / "feed", *(file for part in find_parts(desk.folder)[1:] for file in files_of(part.stem))]:
        assert synced[path.stat().st_ino] == path.stat().st_size


def test_the_memory_that_a_burst_took_is_given_back():
    recorders, process = Recorders({}, None, recorder.Recorder), psutil.Process()
    burst = [pa.allocate_buffer(1 << 18) for _ in range(128)]
    for buffer in burst:
        np.frombuffer(buffer, np.uint8).fill(1)
    before = process.memory_info().rss
    del burst, buffer
    recorders.step()
    assert process.memory_info().rss < before - (16 << 20)
