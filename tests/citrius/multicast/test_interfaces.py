"""Real multicast to `fh run`, over two interfaces in a network of the test's own."""

import itertools
import os
import select
import socket
import subprocess
from contextlib import closing

import psutil
import pytest

from fh.citrius.multicast.interfaces import LinkChanges
from fh.citrius.wire.messages import pack_block
from fh.reader.views import image_view
from fh.tape.capture.datagrams import read_datagrams
from tests.support.books import read_json_lines, shown, successive
from tests.support.citrius import SOURCE, START, describe, trade
from tests.support.network import ip, make_interface, sender
from tests.support.processes import SMALL, Instance, wait_until

HOSTS = {31001: "10.9.0.1", 31002: "10.9.1.1"}  # by line
FOREIGN_GROUP, FOREIGN_SENDER = "239.255.99.1", "10.9.1.2"
CPU = max(os.sched_getaffinity(0))


@pytest.fixture(autouse=True)
def interfaces(network):
    for name, host in zip("ab", HOSTS.values(), strict=True):
        make_interface(name, host)
    ip(f"addr add {FOREIGN_SENDER}/24 dev b0")


@pytest.fixture
def config(write_config):
    return write_config(
        f'[feeds.lab]\nsource = "citrius"\nformat = "depth"\ncpu = {CPU}\n{SMALL}'
        'gap_timeout = 5\nlines = [{ a = "239.255.10.1:31001", b = "239.255.11.1:31002", '
        'interface_a = "a0", interface_b = "10.9.1.1", sender_b = "10.9.1.1" }]'
    )


def send_foreign_traffic(senders):
    """Another group on line A's port, A's group on the other interface, and B's group from another sender."""
    with socket.socket(type=socket.SOCK_DGRAM) as neighbour:
        for group, host in (
            (FOREIGN_GROUP, HOSTS[31001]),
            ("239.255.10.1", HOSTS[31002]),
            ("239.255.11.1", HOSTS[31002]),
        ):
            neighbour.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + socket.inet_aton(host)
            )
        senders[31001].sendto(b"foreign", (FOREIGN_GROUP, 31001))
        senders[31002].sendto(b"foreign", ("239.255.10.1", 31001))
        with sender(FOREIGN_SENDER, HOSTS[31002]) as stranger:
            stranger.sendto(b"foreign", ("239.255.11.1", 31002))


def test_a_real_day_over_real_multicast_to_a_pinned_receiver(vectors, config, resources):
    senders = {port: resources.enter_context(sender(host, host)) for port, host in HOSTS.items()}
    with Instance(config) as instance:
        feed = instance.market["lab"]
        updates = feed.updates()

        def received():
            return sum(line["datagrams"] for line in instance.report("lab")["channels"][0]["lines"].values())

        send_foreign_traffic(senders)
        for sent, (_, destination, payload) in enumerate(read_datagrams(vectors / "arl.pcap.gz"), 1):
            group, port = destination.split(":")
            senders[int(port)].sendto(payload, (group, int(port)))
            if sent % 100 == 0:
                wait_until(lambda sent=sent: received() >= sent)
        wait_until(lambda: received() >= sent and instance.report("lab")["channels"][0]["next_seq"] > 4334)
        books = [image_view(feed, image) for image in updates.poll()]
        assert successive(map(shown, books)) == read_json_lines(vectors / "arl.updates.jsonl.gz")
        assert {book["state"] for book in books} == {"live"}
        assert psutil.Process(instance.pid("lab", "receiver")).cpu_affinity() == [CPU]
        assert received() == sent  # so none of the foreign traffic


def test_a_line_whose_interface_is_missing_down_or_made_anew_costs_only_that_line(config):
    ip("link del a0")
    seq = itertools.count(1)
    with Instance(config) as instance:

        def hear(side):
            port, group = (31001, "239.255.10.1") if side == "a" else (31002, "239.255.11.1")

            def datagrams():
                return instance.report("lab")["channels"][0]["lines"][side]["datagrams"]

            wait_until(lambda: not instance.report("lab")["channels"][0]["lines"][side]["down"])
            before, number = datagrams(), next(seq)
            messages = [[START], [describe()], [trade(number)]][min(number, 3) - 1]
            with sender(HOSTS[port], HOSTS[port]) as sending:
                sending.sendto(pack_block(SOURCE, number, 0, messages), (group, port))
            wait_until(lambda: datagrams() > before)

        def faults_once(reason, count):
            def standing():
                report = instance.report("lab")
                return report["reason"], [problem for problem in report["problems"] if "is down" in problem]

            wait_until(lambda: (standing()[0], len(standing()[1])) == (reason, count), standing)
            return standing()[1]

        hear("b"), hear("b")
        assert faults_once(None, 1) == ["line 239.255.10.1:31001 is down: there is no interface a0"]
        make_interface("a", HOSTS[31001])
        hear("a")
        faults_once(None, 0)
        index = socket.if_nametoindex("a0")
        receiver = psutil.Process(instance.pid("lab", "receiver"))
        receiver.suspend()  # so that it never sees the interface absent
        ip("link del a0")
        make_interface("a", HOSTS[31001], f"index {index}")
        receiver.resume()
        wait_until(lambda: "239.255.10.1" in subprocess.check_output(["ip", "maddr", "show", "a0"], text=True))
        hear("a")
        ip("link set a1 down")
        faults_once(None, 1)
        ip("link set b1 down")
        faults_once("link_down", 2)
        ip("link set b1 up")
        faults_once("link_down", 1)  # until it is heard
        hear("b")
        assert faults_once(None, 1) == ["line 239.255.10.1:31001 is down: a0 has no carrier"]
        assert instance.report("lab")["processes"]["receiver"]["restarts"] == 0


def test_other_interfaces_do_not_wake_the_receiver():
    with closing(LinkChanges()) as changes:
        ip("link add c0 type veth peer name c1")
        changes.watch([socket.if_nametoindex("c0")])
        ip("link del a0", "addr add 10.9.9.9/32 dev b0")
        assert not select.select([changes], [], [], 0)[0]
        ip("link set c0 up")
        assert select.select([changes], [], [], 0)[0]
