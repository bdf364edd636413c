import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ringbuf.layout import Layout, Region, Shape
from ringbuf.ring import RingReader, RingWriter
from ringbuf.segment import Segment
from ringbuf.table import Table

# Each word is a different multiple of the first, so any torn copy gives itself away.
WORDS = 64
RECORD = np.dtype([("words", "u8", (WORDS,))])
FACTORS = np.arange(1, WORDS + 1, dtype="u8")
LAYOUT = Layout(1, {"ring": Region(Shape.RING, RECORD, 256), "table": Region(Shape.TABLE, RECORD, 1)})
STRESS_RECORDS = 2_000_000


def records(first, count):
    return np.outer(np.arange(first, first + count, dtype="u8"), FACTORS).view(RECORD).ravel()


def drain(reader, limit=1000):
    out = np.empty(limit, RECORD)
    count = reader.read(out)
    return count if count < 0 else out["words"][:count, 0].tolist()


@pytest.fixture
def segment():
    return Segment.private(LAYOUT)


def test_a_late_joiner_starts_at_the_head_or_at_the_oldest_kept(segment):
    writer = RingWriter(segment, "ring")
    writer.write(records(0, 1000))
    now, oldest = RingReader(segment, "ring"), RingReader(segment, "ring")
    oldest.rewind()
    assert drain(now) == []
    assert drain(oldest) == list(range(1000 - writer.kept, 1000))


def test_reads_run_across_the_wrap_and_stop_at_the_buffers_size(segment):
    writer, reader = RingWriter(segment, "ring"), RingReader(segment, "ring")
    for first in range(0, 1000, 100):
        writer.write(records(first, 100))
        assert drain(reader, 30) + drain(reader) == list(range(first, first + 100))


@pytest.mark.parametrize("written", [193, 256, 10_000])
def test_a_lapped_reader_is_told_exactly_how_many_it_lost(segment, written):
    reader = RingReader(segment, "ring")
    RingWriter(segment, "ring").write(records(0, written))
    lost = -drain(reader)
    assert drain(reader) == list(range(lost, written))


def test_a_new_writer_carries_on_from_the_head(segment):
    reader = RingReader(segment, "ring")
    RingWriter(segment, "ring").write(records(0, 3))
    RingWriter(segment, "ring").write(records(3, 2))
    assert drain(reader) == [0, 1, 2, 3, 4]


def test_a_row_left_half_written_is_not_returned_until_it_is_written_again(segment):
    table = Table(segment, "table")
    segment.region("table")[0] = 1
    assert table.read(0) is None
    table.write(0, records(5, 1)[0])
    assert table.read(0)["words"][0] == 5


def write_flat_out(name):
    with Segment.create(name, LAYOUT) as segment:
        ring, table = RingWriter(segment, "ring"), Table(segment, "table")
        print(flush=True)
        input()
        for first in range(0, STRESS_RECORDS, 500):
            batch = records(first, 500)
            ring.write(batch)
            for record in batch[:50]:
                table.write(0, record)


def test_no_torn_record_and_exact_overruns_against_a_writer_in_another_process(name):
    script = f"from tests.ringbuf.test_ring_and_table import write_flat_out; write_flat_out('fh.{name}')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[2], **pipes) as writer:
        writer.stdout.readline()
        segment = Segment.open(f"fh.{name}", 1)
        ring, table, out = RingReader(segment, "ring"), Table(segment, "table"), np.empty(256, RECORD)
        writer.stdin.write(b"\n")
        writer.stdin.flush()
        position = overruns = 0
        while position < STRESS_RECORDS:
            count = ring.read(out)
            if count > 0:
                assert (out[:count] == records(position, count)).all()
            overruns += count < 0
            position += abs(count)
            if (row := table.read(0)) is not None:
                assert (row["words"] == row["words"][0] * FACTORS).all()
    assert position == STRESS_RECORDS
    assert overruns > 0
