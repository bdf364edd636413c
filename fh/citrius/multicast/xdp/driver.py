"""What an interface's driver says of itself, as ethtool would ask it."""

import fcntl
import socket
import struct
from contextlib import suppress

import numpy as np

SIOCETHTOOL, ETHTOOL_GDRVINFO, ETHTOOL_GCHANNELS = 0x8946, 0x03, 0x3C
VIRTUAL_DRIVERS = (b"veth", b"virtio_net", b"tun", b"bridge")


def _ask_driver(interface: str, command: int) -> np.ndarray:
    """The words of an ethtool reply, which are zero if the driver has no answer."""
    words = np.array([command, *[0] * 63], np.uint32)
    with socket.socket(type=socket.SOCK_DGRAM) as probe, suppress(OSError):
        fcntl.ioctl(probe, SIOCETHTOOL, struct.pack("16sP16x", interface.encode(), words.ctypes.data))
    return words


def receive_queues(interface: str) -> int:
    receiving, _sending, _other, combined = _ask_driver(interface, ETHTOOL_GCHANNELS)[5:9].tolist()
    return max(1, receiving + combined)


def is_virtual(interface: str) -> bool:
    return interface == "lo" or _ask_driver(interface, ETHTOOL_GDRVINFO)[1:9].tobytes().rstrip(b"\0") in VIRTUAL_DRIVERS
