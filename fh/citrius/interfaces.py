"""Joins multicast groups, and joins them again on an interface that has been made anew, as when a bond restarts."""

import socket
import struct
from collections import defaultdict
from contextlib import suppress
from ipaddress import IPv4Address

import psutil

from fh.citrius.settings import Line
from fh.errors import Error

MCAST_JOIN_GROUP = 42
MCAST_JOIN_SOURCE_GROUP = 46
LINK_AND_ADDRESS_CHANGES = 0x11  # RTMGRP_LINK and RTMGRP_IPV4_IFADDR


class Groups:
    """Call `attend` when it is readable."""

    def __init__(self) -> None:
        self._changes = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
        self._changes.bind((0, LINK_AND_ADDRESS_CHANGES))
        self._members: dict[str, list[tuple[socket.socket, Line]]] = defaultdict(list)
        self._indexes: dict[str, int] = {}

    def fileno(self) -> int:
        return self._changes.fileno()

    def close(self) -> None:
        self._changes.close()

    def join(self, member: socket.socket, line: Line) -> None:
        if not IPv4Address(line.address.host).is_multicast:
            return
        if line.interface:
            self._members[line.interface].append((member, line))
            if line.interface not in self._indexes:
                self._indexes[line.interface] = _index(line.interface)
        _join(member, line, self._indexes.get(line.interface or "", 0))

    def attend(self) -> None:
        with suppress(OSError):  # it is enough to know that something has changed
            while True:
                self._changes.recv(1)
        for interface, members in self._members.items():
            try:
                index = _index(interface)
            except (Error, OSError):
                continue  # it is not back yet
            if index != self._indexes[interface]:
                self._indexes[interface] = index
                for member, line in members:
                    try:
                        _join(member, line, index)
                    except OSError as error:
                        raise Error(f"cannot join {line.address} again on {interface}: {error.strerror}") from None


def interface_name(interface: str) -> str:
    """Of an interface given by name, or by one of its addresses."""
    known = psutil.net_if_addrs()
    for name, addresses in known.items():
        if interface == name or any(address.address == interface for address in addresses):
            return name
    raise Error(f"there is no interface {interface}; this host has {', '.join(known)}")


def _index(interface: str) -> int:
    return socket.if_nametoindex(interface_name(interface))


def _join(member: socket.socket, line: Line, index: int) -> None:
    request = struct.pack("I4x", index) + _sockaddr(line.address.host)
    if line.sender is None:
        member.setsockopt(socket.IPPROTO_IP, MCAST_JOIN_GROUP, request)
    else:
        member.setsockopt(socket.IPPROTO_IP, MCAST_JOIN_SOURCE_GROUP, request + _sockaddr(str(line.sender)))


def _sockaddr(host: str) -> bytes:
    return struct.pack("H2x4s120x", socket.AF_INET, socket.inet_aton(host))
