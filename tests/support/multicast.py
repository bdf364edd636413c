"""Sends real multicast to `fh run`, and prints what a reader saw. Run it under `unshare -n`."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import psutil

from fh.capture.udp import read_datagrams
from fh.reader.views import image_view
from tests.support.processes import Instance, wait_until

HOSTS = {31001: "10.9.0.1", 31002: "10.9.1.1"}  # by line
FOREIGN_GROUP, FOREIGN_SENDER = "239.255.99.1", "10.9.1.2"


def make_network():
    assert not any(psutil.net_if_stats()[name].isup for name in psutil.net_if_stats()), "not in a new namespace"
    for name, host in zip("ab", HOSTS.values(), strict=True):
        make_interface(name, host)
    ip("link set lo up", f"addr add {FOREIGN_SENDER}/24 dev b0")


def make_interface(name, host):
    ip(f"link add {name}0 type veth peer name {name}1", f"addr add {host}/24 dev {name}0")
    ip(f"link set {name}0 up", f"link set {name}1 up")


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def sender(host, interface):
    sending = socket.socket(type=socket.SOCK_DGRAM)
    sending.bind((host, 0))
    sending.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(interface))
    return sending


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
        sender(FOREIGN_SENDER, HOSTS[31002]).sendto(b"foreign", ("239.255.11.1", 31002))


def play(config, capture):
    make_network()
    senders = {port: sender(host, host) for port, host in HOSTS.items()}
    with Instance(config) as instance:
        feed = instance.market["lab"]
        updates = feed.updates()

        def received():
            return sum(line["datagrams"] for line in instance.report("lab")["channels"][0]["lines"].values())

        send_foreign_traffic(senders)
        for sent, (_, destination, payload) in enumerate(read_datagrams(capture), 1):
            group, port = destination.split(":")
            senders[int(port)].sendto(payload, (group, int(port)))
            if sent % 100 == 0:
                wait_until(lambda sent=sent: received() >= sent)
        wait_until(lambda: received() >= sent and instance.report("lab")["channels"][0]["next_seq"] > 4334)
        books = [image_view(feed, image) for image in updates.poll()]
        affinity = psutil.Process(instance.pid("lab", "receiver")).cpu_affinity()
        print(json.dumps({"books": books, "sent": sent, "received": received(), "affinity": affinity}))


def remake_interface(config):
    """Line A's interface is deleted and made again. Prints how many restarts it took to hear the line."""
    make_network()
    with Instance(config) as instance:
        ip("link del a0")
        make_interface("a", HOSTS[31001])
        with sender(HOSTS[31001], HOSTS[31001]) as sending:

            def is_heard():
                sending.sendto(b"hello", ("239.255.10.1", 31001))
                return instance.report("lab")["channels"][0]["lines"]["a"]["datagrams"]

            wait_until(is_heard)
        print(instance.report("lab")["processes"]["receiver"]["restarts"])


if __name__ == "__main__":
    {"play": play, "remake": remake_interface}[sys.argv[1]](*map(Path, sys.argv[2:]))
