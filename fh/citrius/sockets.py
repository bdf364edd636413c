"""Opens the lines' UDP sockets."""

import errno
import logging
import socket
from ipaddress import IPv4Address

from fh.citrius.groups import Groups
from fh.citrius.settings import Channel, CitriusFeed
from fh.errors import Error
from fh.settings import Address

log = logging.getLogger(__name__)

# Linux options that the socket module does not name.
SO_RCVBUFFORCE = 33
SO_TIMESTAMPNS = 35
SO_TIMESTAMPING = 37
STAMP_IN_NIC_AND_KERNEL = 0x5C  # SOF_TIMESTAMPING_: RX_HARDWARE, RX_SOFTWARE, SOFTWARE and RAW_HARDWARE
SO_BUSY_POLL = 46
IP_MULTICAST_ALL = 49

MENDS = {
    errno.EADDRINUSE: "another process has that port",
    errno.EADDRNOTAVAIL: "no interface of this host has that address",
    errno.ENODEV: "there is no route to the group: set interface_a and interface_b",
    errno.ENOBUFS: "raise net.ipv4.igmp_max_memberships or net.core.optmem_max",
    errno.EPERM: "busy_poll_us needs CAP_NET_ADMIN",
    errno.EMFILE: "raise `ulimit -n`",
}


def open_lines(settings: CitriusFeed, channels: list[Channel], groups: Groups) -> dict[int, socket.socket]:
    """A socket for each line, by line number."""
    sockets = {}
    for number, channel in enumerate(channels):
        for side, name in enumerate("ab"):
            if line := settings.line(channel, name):
                try:
                    sockets[2 * number + side] = _open(settings, line.address)
                    groups.join(sockets[2 * number + side], line)
                except OSError as error:
                    mend = f" ({MENDS[error.errno]})" if error.errno in MENDS else ""
                    raise Error(f"cannot listen on {line.address}: {error.strerror}{mend}") from None
    granted = min(map(receive_buffer, sockets.values()))
    if granted < settings.receive_buffer_bytes:
        log.warning(
            "receive buffers are %d bytes, so a burst may overflow them: sysctl net.core.rmem_max=%d",
            granted,
            settings.receive_buffer_bytes,
        )
    return sockets


def receive_buffer(line: socket.socket) -> int:
    return line.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2  # Linux reports double


def _open(settings: CitriusFeed, address: Address) -> socket.socket:
    line = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    if settings.timestamps == "hardware":
        line.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPING, STAMP_IN_NIC_AND_KERNEL)
    else:
        line.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    try:
        line.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, settings.receive_buffer_bytes)
    except PermissionError:
        line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, settings.receive_buffer_bytes)
    if settings.busy_poll_us:
        line.setsockopt(socket.SOL_SOCKET, SO_BUSY_POLL, settings.busy_poll_us)
    if not IPv4Address(address.host).is_multicast:
        line.bind((address.host, address.port))
        return line
    line.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    # Bound to the group, and deaf to others' memberships, it hears only this group on this interface.
    line.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
    line.bind((address.host, address.port))
    return line
