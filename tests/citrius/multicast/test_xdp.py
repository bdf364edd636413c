"""AF_XDP, each test in a network of its own."""

import ctypes
import os
import random
import re
import select
import signal
import socket
import struct
import subprocess
from pathlib import Path

import psutil
import pytest

from fh import Error, State
from fh.citrius.multicast.xdp.attachment import AF_XDP, QUEUE_FRAMES, RING_FRAMES, Attachment
from fh.citrius.multicast.xdp.driver import receive_queues
from fh.citrius.multicast.xdp.ring import payload_size
from fh.citrius.wire import messages as m
from fh.sim.host import free_address
from tests.support.captures import checksummed, ethernet, word_sum
from tests.support.citrius import SOURCE, START, add, describe, served_tables, trade
from tests.support.network import far_sender, ip, make_interface
from tests.support.processes import FH, SMALL, Instance, background, require, wait_until

GROUP = "239.1.2.3"
TO_GROUP = bytes.fromhex("01005e010203") + bytes.fromhex("020000000001") + b"\x08\0"


@pytest.fixture
def network(network):
    try:
        socket.socket(AF_XDP, socket.SOCK_RAW).close()
    except OSError as error:
        pytest.skip(f"AF_XDP is not allowed here: {error}")
    make_interface("a", "10.9.0.1")


@pytest.fixture
def start(network, resources, write_config):
    return lambda tables: resources.enter_context(Instance(write_config(tables)))


def lab(name="lab", port=31001, mode="driver", extra=""):
    feed = f'source = "citrius"\nformat = "depth"\nxdp = "{mode}"\ninterface_a = "a0"\n{SMALL}{extra}\n'
    return f'[feeds.{name}]\nlines = [{{ a = "{GROUP}:{port}" }}]\n{feed}'


def block(seq, *messages):
    return m.pack_block(SOURCE, seq, 0, messages)


def line_of(instance, feed="lab"):
    return instance.report(feed)["channels"][0]["lines"]["a"]


def has_program(interface="a0"):
    return "xdp" in subprocess.check_output(["ip", "link", "show", interface], text=True)


def taken_by_the_kernel():
    return int(Path("/proc/thread-self/net/snmp").read_text().split("\nUdp: ")[2].split()[0])


def frozen(instance, feed="lab"):
    receiver = psutil.Process(instance.pid(feed, "receiver"))
    receiver.suspend()
    wait_until(lambda: receiver.status() == psutil.STATUS_STOPPED)
    return receiver


class Wire:
    """Plays a channel at the far end of the cable."""

    def __init__(self, instance, resources, feed="lab", port=31001):
        self.instance, self.feed, self.seq = instance, feed, 1
        self.socket = resources.enter_context(far_sender("a", "10.9.0.2"))
        self.socket.connect((GROUP, port))

    def send(self, *messages):
        self.socket.send(block(self.seq, *messages))
        self.seq += len(messages)

    def deliver(self, *messages):
        self.send(*messages)
        wait_until(lambda: self.instance.report(self.feed)["channels"][0]["next_seq"] == self.seq)


@pytest.mark.parametrize("spin", ["true", "false"])
def test_faulty_lines_heal_as_they_do_through_sockets(network, write_config, simulate, resources, spin):
    config = write_config(served_tables(free_address(), f'xdp = "generic"\nspin = {spin}'))
    venue = simulate(config, rate=1000, faults=("loss", "duplicate", "reorder"))
    instance = resources.enter_context(Instance(config))
    feed = instance.market["depth"]
    venue.assert_right(feed)
    before = taken_by_the_kernel()
    for fault in ("burst", "dead-line", "upstream-gap", "failover"):
        seen = instance.report("depth")["messages"]
        venue.inject("depth", fault, seconds=0.05)
        wait_until(lambda seen=seen: instance.report("depth")["messages"] > seen + 150)
        venue.assert_right(feed)
    assert (taken_by_the_kernel(), instance.report("depth")["gaps"] > 0) == (before, True)


def test_it_takes_only_its_own_traffic_and_drops_what_is_damaged(start, resources):
    instance = start(lab(extra='sender_a = "10.0.0.1"'))
    events = instance.market["lab"].events()
    cable = resources.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    cable.bind(("a1", 0))
    neighbours = {}
    for port in (31001, 31002):
        neighbour = neighbours[port] = resources.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        neighbour.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        neighbour.bind((GROUP, port))
        neighbour.settimeout(30)
        neighbour.setsockopt(
            socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP) + socket.inet_aton("10.9.0.1")
        )
    resources.enter_context(far_sender("a", "10.9.0.2"))
    before = instance.market.now
    cable.send(TO_GROUP + checksummed(block(1, START, describe()), network=10))
    for at in (8, 25, -1):  # the IP header, the UDP length, and the message
        damaged = checksummed(block(3, add(1, "66")), network=10)
        damaged[at] ^= 1
        cable.send(TO_GROUP + damaged)
    cable.send(TO_GROUP + checksummed(block(3, add(1, "66")), network=10)[:-1])
    cable.send(TO_GROUP + checksummed(b"another port", 31002, network=10))
    cable.send(TO_GROUP + checksummed(b"another sender", sender=2, network=10))
    cable.send(TO_GROUP + checksummed(block(3, add(1, "10")), network=10) + bytes(7))  # padded
    wait_until(lambda: instance.report("lab")["messages"] == 3)
    assert (line_of(instance)["malformed"], instance.market["lab"].book("ACME").top().bid) == (4, 10)
    assert [each.recv(99) for each in neighbours.values()] == [b"another sender", b"another port"]
    assert all(before <= event["ts_recv"] <= event["ts_publish"] for event in events.poll())


def test_fragments_come_by_the_socket_and_an_interface_that_is_made_anew_gets_the_program(start, resources):
    instance = start(lab(extra="spin = true"))
    wire = Wire(instance, resources)
    wire.deliver(START, describe())
    wire.deliver(*map(add, range(100)))
    assert (taken_by_the_kernel(), instance.market["lab"].book("ACME").top().bid_size) == (1, 10_000)
    ip("link del a0")
    make_interface("a", "10.9.0.1")
    wait_until(lambda: has_program() and not line_of(instance)["down"])
    wire, wire.seq = Wire(instance, resources), 103
    wire.deliver(trade())
    wait_until(lambda: instance.market["lab"].state == State.LIVE)
    assert (taken_by_the_kernel(), instance.report("lab")["processes"]["receiver"]["restarts"]) == (1, 0)


def test_feeds_share_an_interface_and_none_can_harm_another(start, resources):
    instance = start(lab("one") + lab("other", 31002))
    one, other = Wire(instance, resources, "one"), Wire(instance, resources, "other", 31002)
    for wire in (one, other):
        wire.deliver(START, describe())
    receiver = frozen(instance, "one")
    for _ in range(RING_FRAMES + 10):
        one.send(trade())
    other.deliver(trade())
    receiver.resume()
    wait_until(lambda: instance.report("one")["reason"] == "socket_overflow")
    assert line_of(instance, "one")["kernel_drops"] == 10

    for wire in (one, other):  # so whichever made the program has been killed
        os.kill(pid := instance.pid(wire.feed, "receiver"), signal.SIGKILL)
        wait_until(lambda pid=pid, wire=wire: instance.pid(wire.feed, "receiver") != pid)
        wait_until(
            lambda wire=wire: (
                instance.report(wire.feed)["reason"] == "starting" and instance.market[wire.feed]._current().alive
            )
        )
    for wire in (one, other):
        wire.seq = 1
        wire.deliver(START, describe())
    for _ in range(QUEUE_FRAMES // 2000 + 2):  # every frame is used again
        for _ in range(1000):
            one.send(trade()), other.send(trade())
        one.deliver(trade()), other.deliver(trade())
    for wire in (one, other):
        assert instance.market[wire.feed].book("ACME").status()["volume"] == wire.seq - 3
    assert taken_by_the_kernel() == 0
    instance.process.kill()
    wait_until(lambda: not has_program())


def test_where_it_cannot_start_it_says_why(network, write_config):
    def refusal(tables, *before):
        result = subprocess.run([*before, *FH, "run", write_config(tables)], capture_output=True, text=True, timeout=60)
        assert result.returncode != 0
        return result.stderr

    assert 'set xdp = "generic"' in refusal(lab().replace("a0", "lo"))
    require(os.geteuid() == 0, "only root can run these")
    assert "CAP_NET_RAW" in refusal(lab(), "setpriv", "--bounding-set", "-all")
    assert not has_program()


def test_the_units_capabilities_are_enough(network, write_config):
    require(os.geteuid() == 0, "only root can run these")
    named = re.search("AmbientCapabilities=(.*)", (Path(__file__).parents[3] / "systemd/xdp.conf").read_text())[1]
    kept = named.lower().replace("cap_", ",+").replace(" ", "")
    arguments = ["setpriv", "--bounding-set", f"-all{kept},+ipc_lock"]  # the last stands for LimitMEMLOCK
    with background(*arguments, *FH, "run", write_config(lab())) as process:
        wait_until(lambda: has_program() or process.poll() is not None)
        assert has_program()


def test_a_nics_combined_queues_are_counted_and_its_other_channels_are_not(monkeypatch):
    """veth has neither. The reply is `struct ethtool_channels`."""
    reply = {"cmd": 0x3C, "max_rx": 0, "max_tx": 0, "max_other": 1, "max_combined": 64}
    reply |= {"rx_count": 2, "tx_count": 3, "other_count": 1, "combined_count": 4}

    def ioctl(_socket, _command, request):
        ctypes.memmove(struct.unpack_from("16sP", request)[1], struct.pack("9I", *reply.values()), 36)

    monkeypatch.setattr("fcntl.ioctl", ioctl)
    assert receive_queues("nic") == 6


def test_a_feed_in_another_mode_is_refused_and_does_not_keep_the_program_attached(start):
    instance = start(lab())
    wait_until(has_program)
    with pytest.raises(Error, match="another mode"):
        Attachment(socket.if_nametoindex("a0"), "a0", "generic")
    instance.stop()
    wait_until(lambda: not has_program())


def test_a_line_goes_to_one_feed_only(start):
    instance = start(lab("one") + lab("other", extra='sender_a = "10.0.0.1"'))
    wait_until(lambda: f"another feed takes {GROUP}:31001" in instance.log)


def test_any_one_wrong_bit_is_noticed():
    rng = random.Random(1)
    for size in range(40):
        frame = ethernet(checksummed(rng.randbytes(size)))
        assert payload_size(bytes(frame), len(frame), False) == size
        for bit in range(8 * 14, 8 * len(frame)):
            damaged = bytearray(frame)
            damaged[bit // 8] ^= 1 << bit % 8
            assert payload_size(bytes(damaged), len(frame), False) == -1


def test_an_unfinished_checksum_passes_only_on_a_virtual_link():
    packet = checksummed(b"payload")
    packet[26:28] = word_sum(b"\0\x11" + packet[24:26] + packet[12:20]).to_bytes(2)
    frame = bytes(ethernet(packet))
    assert [payload_size(frame, len(frame), is_virtual) for is_virtual in (True, False)] == [7, -1]


def test_only_a_datagram_from_after_an_overflow_ends_the_doubt_whichever_way_each_comes(start, resources):
    instance = start(lab(extra="spin = true\nreceive_buffer_bytes = 1_000_000"))
    wire, fragmented = Wire(instance, resources), [trade()] * 40
    wire.deliver(START, describe())
    receiver = frozen(instance)
    for _ in range(100):
        wire.send(*fragmented)
    for _ in range(RING_FRAMES):
        wire.socket.send(b"junk")
    wire.send(add(1))
    receiver.resume()
    wait_until(lambda: line_of(instance)["datagrams"] == 101 + RING_FRAMES and line_of(instance)["kernel_drops"])
    wait_until(lambda: instance.report("lab")["reason"] == "socket_overflow")

    receiver = frozen(instance)
    for _ in range(1000):  # more than the socket holds, and it never gets another
        wire.send(*fragmented)
    receiver.resume()
    wait_until(lambda: line_of(instance)["kernel_drops"] > 1)
    wait_until(lambda: wire.send(m.CLEAR.pack(book_id=1)) or instance.market["lab"].state == State.LIVE)


def test_a_killed_feeds_groups_go_back_to_the_kernel_while_another_has_the_interface(start, resources):
    instance = start(lab("one") + lab("other", 31002))
    wire = Wire(instance, resources, "one")
    wire.deliver(START, describe())
    listener = resources.enter_context(socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind((GROUP, 31001))
    pid = instance.pid("one", "receiver")
    psutil.Process(instance.process.pid).suspend()  # so that it is not restarted
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: wire.send(trade()) or select.select([listener], [], [], 0)[0])


def test_an_interface_that_comes_later_and_cannot_be_used_is_reported_and_costs_no_line(start, resources):
    instance = start(lab(extra='interface_b = "b0"').replace('" }]', f'", b = "{GROUP}:31002" }}]'))
    wire = Wire(instance, resources)
    wire.deliver(START, describe())
    ip("link add b0 numrxqueues 9 numtxqueues 9 type veth peer name b1", "link set b0 up", "link set b1 up")
    wait_until(lambda: any("b0: it has 9 queues" in problem for problem in instance.report("lab")["problems"]))
    wire.deliver(trade())
    assert instance.market["lab"].state == State.LIVE
    ip("link del a0", "link del b0")
    wait_until(lambda: not any("9 queues" in problem for problem in instance.report("lab")["problems"]))
    wait_until(lambda: line_of(instance)["down"])
    make_interface("a", "10.9.0.1", "numrxqueues 9 numtxqueues 9")  # though it is now the feed's only one
    wait_until(lambda: any("a0: it has 9 queues" in problem for problem in instance.report("lab")["problems"]))
    assert instance.report("lab")["processes"]["receiver"]["restarts"] == 0
