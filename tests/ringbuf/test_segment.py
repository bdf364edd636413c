import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from ringbuf import locks
from ringbuf import segment as segments
from ringbuf.layout import Layout, Region, Shape
from ringbuf.segment import DIRECTORY, Segment, SegmentBusy, SegmentError, SegmentMissing
from tests.support.processes import namespaces_allowed

NUMBER = np.dtype([("value", "u8")])
WRITER = """
import sys, numpy as np
from ringbuf.layout import *
from ringbuf.segment import *
try:
    region = Region(Shape.ARRAY, np.dtype([("value", "u8")]), int(sys.argv[2]))
    segment = Segment.create(sys.argv[1], Layout(1, {"numbers": region}))
except SegmentError as error:
    sys.exit(str(error))
segment.region("numbers")["value"] = 7
print(flush=True)
sys.stdin.read()
"""


def numbers(count=4, version=1):
    return Layout(version, {"numbers": Region(Shape.ARRAY, NUMBER, count)})


@pytest.fixture
def path(name):
    return DIRECTORY / f"fh.{name}"


@pytest.fixture
def writer(path):
    arguments = [sys.executable, "-c", WRITER, path.name, "4"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process


def test_a_second_writer_is_refused_even_while_the_first_is_frozen(path, writer):
    writer.send_signal(signal.SIGSTOP)
    with pytest.raises(SegmentBusy, match=f"pid {writer.pid}"):
        Segment.create(path.name, numbers())
    segments.remove(path.name)
    writer.kill()
    assert path.exists()


def test_a_dead_writers_segment_is_taken_over_in_place(path, writer):
    reader = Segment.open(path.name, 1)
    assert reader.has_writer
    writer.kill()
    writer.wait()
    assert not reader.has_writer
    with Segment.create(path.name, numbers()) as heir:
        assert heir.region("numbers")["value"].tolist() == [7] * 4
        assert (reader.generation, reader.unlinked, reader.has_writer) == (2, False, True)


@pytest.mark.parametrize("layout", [numbers(count=5000), numbers(version=2)])
def test_another_layout_replaces_the_segment_and_leaves_old_mappings_whole(path, layout):
    Segment.create(path.name, numbers()).close()
    reader = Segment.open(path.name, 1)
    with Segment.create(path.name, layout) as heir:
        assert (reader.unlinked, heir.generation, len(reader.region("numbers"))) == (True, 1, 4)


@pytest.mark.parametrize(
    ("content", "error", "words"),
    [(b"", SegmentMissing, "still being made"), (b"junk" * 100, SegmentError, "not one of our")],
)
def test_leftovers_are_refused_by_readers_and_reclaimed_by_writers(path, content, error, words):
    path.write_bytes(content)
    with pytest.raises(error, match=words):
        Segment.open(path.name, 1)
    with Segment.create(path.name, numbers()):
        assert Segment.open(path.name, 1).generation == 1


def test_another_version_or_a_short_file_is_named(path):
    Segment.create(path.name, numbers(5000)).close()
    with pytest.raises(SegmentError, match="format version 1 and this program reads 2"):
        Segment.open(path.name, 2)
    os.truncate(path, 8192)
    with pytest.raises(SegmentError, match="shorter than its description"):
        Segment.open(path.name, 1)


def test_pages_are_reserved_and_only_owner_and_group_may_read(path):
    umask = os.umask(0o077)
    with Segment.create(path.name, numbers(100_000)):
        os.umask(umask)
        assert path.stat().st_mode & 0o777 == 0o640
        assert path.stat().st_blocks * 512 >= 800_000


def test_a_readers_arrays_are_read_only_and_outlive_it(path):
    with Segment.create(path.name, numbers()) as writer:
        with Segment.open(path.name, 1) as reader:
            seen = reader.region("numbers")
        del reader
        writer.region("numbers")["value"] = 3
        assert seen["value"].tolist() == [3] * 4
        assert not seen.flags.writeable
        assert path.exists()


def test_a_full_file_system_is_a_message_with_the_size_needed():
    if not namespaces_allowed("-m"):
        pytest.skip("mount namespaces are not allowed here")
    script = 'mount -t tmpfs -o size=1m none /dev/shm; "$0" -c "$1" full 1000000; ls /dev/shm'
    result = subprocess.run(
        ["unshare", "-m", "sh", "-c", script, sys.executable, WRITER], capture_output=True, text=True
    )
    assert "full needs 8 MiB and /dev/shm has 1 MiB free" in result.stderr
    assert result.stdout == ""


def test_a_readers_exit_removes_nothing(path):
    script = "import sys; from ringbuf.segment import Segment; kept = Segment.open(sys.argv[1], 1)"
    with Segment.create(path.name, numbers()) as writer:
        result = subprocess.run([sys.executable, "-c", script, path.name], capture_output=True)
        assert (result.returncode, result.stderr, writer.unlinked) == (0, b"", False)


@pytest.mark.parametrize("locked", ["", ".~next"])
def test_a_readers_lock_keeps_no_writer_out(path, locked):
    with Segment.create(path.name, numbers()) as first:
        first.region("numbers")["value"] = 7
    reader = Segment.open(path.name, 1)
    path.with_name(path.name + locked).touch()
    with path.open("rb") as one, path.with_name(path.name + locked).open("rb") as other:
        assert locks.try_shared(one.fileno()) and locks.try_shared(other.fileno())
        assert not reader.has_writer
        with Segment.create(path.name, numbers(), carry=("numbers",)):
            heir = reader.replacement()
            assert (heir.has_writer, heir.region("numbers")["value"].tolist()) == (True, [7] * 4)
            with pytest.raises(SegmentBusy):
                Segment.create(path.name, numbers())
    with path.open("rb") as file:
        assert locks.try_shared(file.fileno())
        segments.remove(path.name)
    assert segments.names(path.name) == []
