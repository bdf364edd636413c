"""Finds network interfaces, and hears from the kernel when one of ours changes."""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Collection
from contextlib import suppress

import psutil

from fh.errors import Error

RTMGRP_LINK = 1
RTM_DELLINK, RTM_NEWROUTE, RTM_GETROUTE = 17, 24, 26
RTA_DST, RTA_OIF = 1, 4
SIOCGIFFLAGS, IFF_RUNNING = 0x8913, 0x40
SO_ATTACH_FILTER = 26
AT_INDEX = 20  # in a link message
BPF_LOAD, BPF_JUMP_IF_EQUAL, BPF_RETURN = 0x20, 0x15, 0x06


class LinkChanges:
    """Readable when a watched interface changes. The kernel filters out the rest, which cost the receiver nothing."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
        self.watch(())
        self._socket.bind((0, RTMGRP_LINK))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def watch(self, indexes: Collection[int]) -> None:
        self._indexes = set(indexes)
        program = [(BPF_LOAD, 0, 0, AT_INDEX)]
        for index in indexes:
            program += [(BPF_JUMP_IF_EQUAL, 0, 1, socket.htonl(index)), (BPF_RETURN, 0, 0, 0xFFFF)]
        program.append((BPF_RETURN, 0, 0, 0))
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
        self._socket.setsockopt(
            socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
        )

    def take_removed(self) -> set[int]:
        """The interfaces that have been removed, and with that have lost their groups, even if they are back."""
        removed: set[int] = set()
        while True:
            try:
                kind, family, index = struct.unpack_from("4xH10xB3xi", self._socket.recv(AT_INDEX + 4))
            except BlockingIOError:
                return removed
            except OSError:  # some messages were lost
                removed |= self._indexes
                continue
            if (kind, family) == (RTM_DELLINK, socket.AF_UNSPEC):  # a bridge sends the same when it lets a port go
                removed.add(index)


def interface_name(interface: str) -> str:
    """Of an interface given by name, or by one of its addresses."""
    with suppress(OSError):
        socket.if_nametoindex(interface)
        return interface
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        socket.inet_pton(socket.AF_INET, interface)
        probe.bind((interface, 0))  # far quicker than listing every interface, which we do only if this works
        for name, addresses in psutil.net_if_addrs().items():
            if any(address.address == interface for address in addresses):
                return name
    raise Error(f"there is no interface {interface}")


def route_to(host: str) -> int:
    """The index of the interface by which the kernel would reach a host or group."""
    request = struct.pack("BB10xHH4s", socket.AF_INET, 32, 8, RTA_DST, socket.inet_aton(host))
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(struct.pack("IHH8x", 16 + len(request), RTM_GETROUTE, 1) + request)
        reply = kernel.recv(4096)
    at = 28 if struct.unpack_from("4xH", reply)[0] == RTM_NEWROUTE else len(reply)
    while at < len(reply):
        size, kind = struct.unpack_from("HH", reply, at)
        if kind == RTA_OIF:
            return struct.unpack_from("i", reply, at + 4)[0]
        at += (size + 3) & ~3
    raise Error("there is no route to the group: set interface_a and interface_b")


def has_carrier(any_socket: socket.socket, index: int) -> bool:
    reply = fcntl.ioctl(any_socket, SIOCGIFFLAGS, struct.pack("16s24x", socket.if_indextoname(index).encode()))
    return bool(struct.unpack_from("16xH", reply)[0] & IFF_RUNNING)
