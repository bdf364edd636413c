"""Through real sockets and processes."""

import gc
import os
import resource
import signal
import socket
import subprocess
import time
import tracemalloc
from contextlib import closing
from functools import partial
from pathlib import Path

import psutil
import pytest

from fh import State
from fh.citrius.multicast.receiver import Receiver, choose_stamp
from fh.citrius.multicast.sockets import LineSockets
from fh.citrius.settings import Channel
from fh.citrius.wire import messages as m
from fh.sim.host import free_address
from tests.support.citrius import NOON, SECOND, SOURCE, START, Rig, add, delete, describe, trade
from tests.support.processes import FH, SMALL, background, refusal, wait_until


@pytest.fixture
def send():
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        yield lambda to, seq, *messages: sender.sendto(m.pack_block(SOURCE, seq, 0, messages), (to.host, to.port))


def lab(addresses, extra=""):
    lines = ", ".join(f'{{ a = "{a}", b = "{b}" }}' for a, b in zip(addresses[::2], addresses[1::2], strict=True))
    return f'[feeds.lab]\nsource = "citrius"\nformat = "depth"\nlines = [{lines}]\n{SMALL}{extra}\n'


def test_a_line_whose_port_is_taken_is_reported_and_opened_later(write_config, run, send):
    a, b = free_address(), free_address()
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind((a.host, a.port))
        instance = run(write_config(lab([a, b])))
        send(b, 1, START, describe())
        wait_until(lambda: instance.report("lab")["state"] == "live")
        assert "another process has that port" in instance.report("lab")["problems"][0]
    wait_until(lambda: not instance.report("lab")["channels"][0]["lines"]["a"]["down"])
    send(a, 3, add(1))
    wait_until(lambda: instance.report("lab")["messages"] == 3)


@pytest.mark.parametrize(("overflowing", "reason"), [("a", None), ("ab", "socket_overflow")])
def test_drops_at_the_end_of_a_burst_are_doubt_unless_the_other_line_has_none(send, overflowing, reason):
    channel = Channel(a=free_address(), b=free_address())
    rig = Rig(lines=(channel,), receive_buffer_bytes=8192)
    with closing(LineSockets()) as sockets:
        sockets.open(rig.settings, [channel])
        if overflowing == "a":
            sockets.lines[1].socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 200_000)
        receiver = Receiver(rig.engine, [], spin=False)
        receiver.listen({number: line.socket for number, line in sockets.lines.items()})
        for seq, message in enumerate([START, describe(), *map(add, range(60))], 1):
            send(channel.a, seq, message), send(channel.b, seq, message)
        wait_until(
            lambda: receiver.run(0.005) or all(rig.line("ab".index(side))["kernel_drops"] for side in overflowing)
        )
        assert rig.why() == reason
        send(channel.a, 63, add(99))
        wait_until(lambda: receiver.run(0.005) or rig.why() == (reason and "gap"))


@pytest.mark.parametrize(("memberships", "words"), [(1, "ready"), (0, "raise net.ipv4.igmp_max_memberships")])
def test_the_limit_on_groups_is_never_met_by_many_lines_and_is_named_if_it_is(
    network, write_config, memberships, words
):
    config = write_config(lab([f"239.255.0.{n}:31001" for n in range(1, 25)], 'interface_a = "lo"\ninterface_b = "lo"'))
    Path("/proc/sys/net/ipv4/igmp_max_memberships").write_text(str(memberships))
    with background(*FH, "run", config, stderr=subprocess.PIPE) as process:
        assert words in next(line for line in process.stderr if "receive buffers" not in line)


@pytest.mark.parametrize("mode", ["spin = false", "spin = true"])
def test_many_channels_in_one_process(write_config, run, send, mode):
    addresses = [free_address() for _ in range(48)]
    instance = run(write_config(lab(addresses, f"{mode}\ngap_buffer_bytes = 65536")))
    for number in range(24):
        send(addresses[2 * number + number % 2], 1, START, describe(f"S{number}"), add(1, size=number + 1))
    feed = instance.market["lab"]
    wait_until(lambda: instance.report("lab")["messages"] == 72 and feed.state == State.LIVE)
    assert [feed.book(f"S{number}").top().bid_size for number in range(24)] == list(range(1, 25))


def test_a_backlog_invents_no_gap_and_keeps_the_kernels_times(write_config, run, send):
    a, b = free_address(), free_address()
    instance = run(write_config(lab([a, b], "gap_timeout = 2")))
    events = instance.market["lab"].events()
    receiver = psutil.Process(instance.pid("lab", "receiver"))
    receiver.suspend()
    send(a, 1, START, describe())
    for seq in range(3, 203):
        send(b if seq % 10 else a, seq, trade(seq))
    receiver.resume()
    wait_until(lambda: instance.report("lab")["messages"] == 202)
    batch = events.poll()
    assert instance.report("lab")["gaps"] == 0
    assert batch["ts_recv"].max() < batch["ts_publish"].min()


def test_an_overflow_is_counted_as_ours_and_leaves_no_book_live(write_config, run, send):
    a, b = free_address(), free_address()
    instance = run(write_config(lab([a, b], "receive_buffer_bytes = 8192")))
    send(a, 1, START, describe())
    book = instance.market["lab"].book("ACME", timeout=30)
    wait_until(lambda: book.top().state == State.LIVE)
    os.kill(pid := instance.pid("lab", "receiver"), signal.SIGSTOP)
    wait_until(lambda: book.top().state == State.STALE)
    for seq in range(3, 200):
        send(a, seq, add(seq))
    wait_until(lambda: instance.report("lab")["heartbeat_age"] > 0.5)
    os.kill(pid, signal.SIGCONT)
    wait_until(lambda: instance.report("lab")["heartbeat_age"] < 0.2)
    line = instance.report("lab")["channels"][0]["lines"]["a"]
    assert (line["receive_buffer"], line["datagrams"] + line["kernel_drops"]) == (8192, 198)
    assert line["kernel_drops"] > 0
    assert book.top().state == State.STALE
    wait_until(lambda: "raise receive_buffer_bytes" in instance.log)


def test_the_steady_state_allocates_nothing(send):
    channel = Channel(a=free_address(), b=free_address())
    rig = Rig(lines=(channel,), gap_timeout=60.0)
    sockets = LineSockets()
    sockets.open(rig.settings, [channel])
    receiver = Receiver(rig.engine, [], spin=True)
    receiver.listen({number: line.socket for number, line in sockets.lines.items()})
    send(channel.a, 1, START, describe())

    def peak_while_receiving(count):
        first = rig.report["messages"] + 1
        for seq in range(first, first + 3 * count, 3):  # in turn, so that blocks are held as well
            send(channel.b if seq % 2 else channel.a, seq, add(seq), trade(), delete(seq))
        gc.collect()
        tracemalloc.start()
        receiver.run(0.05)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    receiver.run(0.05)
    assert peak_while_receiving(100) == peak_while_receiving(0)
    assert rig.report["messages"] == 302
    sockets.close()


@pytest.mark.parametrize(
    ("extra", "words"), [("cpu = 4000", "cpu = 4000 is not available"), ("", "another process has that port")]
)
def test_a_receiver_that_cannot_start_stops_the_run_with_its_reason(write_config, name, extra, words):
    a, b = free_address(), free_address()
    with socket.socket(type=socket.SOCK_DGRAM) as squatter, socket.socket(type=socket.SOCK_DGRAM) as another:
        squatter.bind((b.host, b.port))
        another.bind((a.host, a.port))
        assert words in refusal("run", write_config(lab([a, b], extra)))
    assert not list(Path("/dev/shm").glob(f"fh.{name}*"))


def test_capacities_beyond_the_memory_allowed_are_named(write_config):
    config = write_config(lab([free_address(), free_address()]).replace("20_000", "15_000_000"))
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (512 << 20, 512 << 20))
    assert "lower the capacities" in refusal("run", config, preexec_fn=limit)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can run these")
def test_real_time_priority_locked_memory_and_busy_polling(write_config, run):
    extra = "realtime_priority = 7\nlock_memory = true\nbusy_poll_us = 50"
    pid = run(write_config(lab([free_address(), free_address()], extra))).pid("lab", "receiver")
    assert (os.sched_getscheduler(pid), os.sched_getparam(pid).sched_priority) == (os.SCHED_FIFO, 7)
    assert int(Path(f"/proc/{pid}/status").read_text().split("VmLck:")[1].split()[0]) > 0


def test_hardware_stamps_fall_back_to_the_kernels_where_the_nic_gives_none(write_config, run, send):
    a, b = free_address(), free_address()
    instance = run(write_config(lab([a, b], 'timestamps = "hardware"')))
    before = time.time_ns()
    send(a, 1, START, describe(), add(1))
    after = time.time_ns()
    book = instance.market["lab"].book("ACME", timeout=30)
    wait_until(lambda: book.top().bid_size)
    assert before <= book.top().ts_recv <= max(after, book.read()["ts_publish"])
    assert instance.report("lab")["channels"][0]["lines"]["a"]["hardware_stamps"] == 0


@pytest.mark.parametrize(("nic", "chosen"), [(NOON - 900, NOON - 900), (0, NOON), (NOON + 37 * SECOND, NOON)])
def test_a_nics_stamp_is_used_only_while_its_clock_is_kept_on_ours(nic, chosen):
    assert choose_stamp(NOON, nic) == chosen
