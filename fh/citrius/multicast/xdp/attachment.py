"""What is attached to one interface: the program, its maps, the frames, and a socket for each queue and seat.

A queue takes only one set of frames, and an interface only one program, so feeds must share them. The first feed makes
them all, and hands every descriptor to any that asks. Each feed can do the same for the next, and the kernel frees
everything when the last has gone.
"""

import ctypes
import errno
import mmap
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from fh.citrius.multicast.xdp import bpf
from fh.citrius.multicast.xdp.driver import receive_queues
from fh.citrius.multicast.xdp.program import FRAME_BYTES, ROUTE, ROUTE_KEY, SEATS, program
from fh.errors import Error
from fh.layout import MAX_CHANNELS
from ringbuf.mapping import map_file

AF_XDP, SOL_XDP = 44, 283
MMAP_OFFSETS, RX_RING, UMEM_REGISTER, FILL_RING, COMPLETION_RING = 1, 2, 4, 5, 6
SHARED_UMEM, COPY = 1, 2
FILL_RING_OFFSET = 1 << 32

RING_FRAMES = 4096  # the most that can wait for one feed, on one queue
QUEUE_FRAMES = (SEATS + 1) * RING_FRAMES  # so that the driver has some though every feed is frozen
QUEUE_BYTES = QUEUE_FRAMES * FRAME_BYTES
MAX_QUEUES = 8
VERSION = b"1"  # of all that feeds must agree on in order to share
PATIENCE_SECONDS = 2.0

CAPABILITIES = "it needs CAP_NET_RAW, CAP_NET_ADMIN and CAP_BPF, as in systemd/xdp.conf"
FIXES = {
    errno.EPERM: CAPABILITIES,
    errno.EACCES: "this kernel's verifier may need CAP_PERFMON too",
    errno.EAFNOSUPPORT: "the kernel lacks CONFIG_XDP_SOCKETS, or the unit forbids AF_XDP",
    errno.ENOBUFS: "raise `ulimit -l`",
    errno.EBUSY: "something else has an XDP program or socket there, or the kernel is older than 6.4",
    errno.EEXIST: "something else has an XDP program there",
    errno.EOPNOTSUPP: 'the driver has no XDP of its own: set xdp = "generic"',
    errno.EINVAL: "the MTU may be too large for the driver's XDP, or the kernel older than 6.4",
    errno.ERANGE: "the MTU is too large for the driver's XDP",
}

_libc = ctypes.CDLL(None, use_errno=True)


@contextmanager
def explained(interface: str, step: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        fix = f" ({FIXES[error.errno]})" if error.errno in FIXES else ""
        raise Error(f"cannot use AF_XDP on {interface}: {step}: {error.strerror or error}{fix}") from None


def map_frames(fd: int) -> np.ndarray:
    """A row for each queue, on huge pages where the kernel allows."""
    return map_file(fd, os.fstat(fd).st_size - SEATS, writable=True, populate=True).reshape(-1, QUEUE_BYTES)


def map_ring(owner: socket.socket, ring: int) -> list[np.ndarray]:
    """A ring's producer, consumer and entries, as words."""
    is_fill = ring == FILL_RING
    offsets = struct.unpack_from("QQQ", owner.getsockopt(SOL_XDP, MMAP_OFFSETS, 128), 64 * is_fill)
    size = offsets[2] + (8 * QUEUE_FRAMES if is_fill else 16 * RING_FRAMES)
    memory = np.frombuffer(mmap.mmap(owner.fileno(), size, offset=FILL_RING_OFFSET * is_fill), np.uint8)
    return [*(memory[at : at + 4].view(np.uint32) for at in offsets[:2]), memory[offsets[2] :].view(np.uint64)]


class Attachment:
    """Call `share` when it is readable."""

    def __init__(self, index: int, name: str, mode: str) -> None:
        self._index, self._name, self._mode = index, name, mode
        address, deadline = f"\0fh.xdp.{index}", time.monotonic() + PATIENCE_SECONDS  # each network has its own names
        while not (descriptors := self._make_or_ask(address)):
            if time.monotonic() > deadline:
                raise Error(f"cannot use AF_XDP on {name}: the feed that has it does not answer")
            time.sleep(0.01)
        self._descriptors = descriptors
        door, _link, self.routes, self.frames, *sockets = descriptors
        self._door = socket.socket(fileno=door)
        self._door.setblocking(False)
        self._sockets = [socket.socket(AF_XDP, socket.SOCK_RAW, 0, fd) for fd in sockets]
        self.queues = [self._sockets[first : first + SEATS] for first in range(0, len(sockets), SEATS)]

    def fileno(self) -> int:
        return self._door.fileno()

    def share(self) -> None:
        with suppress(OSError):  # another feed has answered, or the one that asked has gone
            visitor, _ = self._door.accept()
            with visitor:
                if _user_of(visitor) == os.geteuid():
                    socket.send_fds(visitor, [VERSION + self._mode.encode()], self._descriptors)

    def close(self) -> None:
        for fd in self._descriptors[1:4]:
            os.close(fd)
        for each in (*self._sockets, self._door):
            each.close()

    def _make_or_ask(self, address: str) -> list[int]:
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as door:
            try:
                door.bind(address)
            except OSError:
                return self._ask(door, address)
            door.listen()
            made = self._make()
            return [door.detach(), *made]

    def _ask(self, door: socket.socket, address: str) -> list[int]:
        door.settimeout(PATIENCE_SECONDS)
        try:
            door.connect(address)
            if (user := _user_of(door)) != os.geteuid():
                raise Error(f"cannot use AF_XDP on {self._name}: user {user} has it, and only one user's feeds share")
            terms, descriptors, flags, _ = socket.recv_fds(door, 64, 4 + MAX_QUEUES * SEATS, socket.MSG_CMSG_CLOEXEC)
        except OSError:  # its last holder has just gone
            return []
        if descriptors and (terms != VERSION + self._mode.encode() or flags & socket.MSG_CTRUNC):
            for fd in descriptors:  # or they would keep the program attached
                os.close(fd)
            cause = "raise `ulimit -n`" if flags & socket.MSG_CTRUNC else "a feed has it in another mode or release"
            raise Error(f"cannot use AF_XDP on {self._name}: {cause}")
        return descriptors

    def _make(self) -> list[int]:
        queues = receive_queues(self._name)
        if queues > MAX_QUEUES:
            fix = f"ethtool -L {self._name} combined {MAX_QUEUES}"
            raise Error(f"cannot use AF_XDP on {self._name}: it has {queues} queues; run `{fix}`, or fewer")
        with ExitStack() as stack:

            def held(fd: int) -> int:
                stack.callback(os.close, fd)
                return fd

            with explained(self._name, "opening its sockets"):
                frames = held(os.memfd_create("fh-xdp"))
                os.posix_fallocate(frames, 0, queues * QUEUE_BYTES + SEATS)  # and a byte for each seat
                by_queue = enumerate(map_frames(frames))
                sockets = [each.fileno() for queue, own in by_queue for each in self._open_queue(queue, own, stack)]
            with explained(self._name, "loading the program"):
                routes = held(bpf.create_map(bpf.HASH_MAP, ROUTE_KEY.size, ROUTE.size, 2 * MAX_CHANNELS * SEATS))
                by_seat = held(bpf.create_map(bpf.SOCKET_MAP, 4, 4, len(sockets)))
                for number, fd in enumerate(sockets):
                    bpf.insert(by_seat, struct.pack("I", number), struct.pack("I", fd))
                loaded = held(bpf.load_xdp(program(routes, by_seat), "fh"))
            with explained(self._name, "attaching the program"):
                link = held(bpf.attach_xdp(loaded, self._index, self._mode))
            return [os.dup(fd) for fd in (link, routes, frames, *sockets)]

    def _open_queue(self, queue: int, memory: np.ndarray, stack: ExitStack) -> list[socket.socket]:
        first, *others = sockets = [stack.enter_context(socket.socket(AF_XDP, socket.SOCK_RAW)) for _ in range(SEATS)]
        first.setsockopt(SOL_XDP, UMEM_REGISTER, struct.pack("QQII8x", memory.ctypes.data, QUEUE_BYTES, FRAME_BYTES, 0))
        first.setsockopt(SOL_XDP, FILL_RING, QUEUE_FRAMES)
        first.setsockopt(SOL_XDP, COMPLETION_RING, 1)  # required, though nothing is ever sent
        producer, _, entries = map_ring(first, FILL_RING)
        entries[:] = np.arange(QUEUE_FRAMES) * FRAME_BYTES
        producer[0] = QUEUE_FRAMES
        for each in sockets:
            each.setsockopt(SOL_XDP, RX_RING, RING_FRAMES)
        flags = COPY if self._mode == "generic" else 0  # or else zero-copy, if the driver has it
        deadline = time.monotonic() + PATIENCE_SECONDS
        # The kernel frees a queue a little after its last holder has died.
        while (failure := self._bind(first, queue, flags, 0)) == errno.EBUSY and time.monotonic() < deadline:
            time.sleep(0.01)
        for each in others:
            failure = failure or self._bind(each, queue, SHARED_UMEM, first.fileno())
        if failure:
            raise OSError(failure, os.strerror(failure))
        return sockets

    def _bind(self, each: socket.socket, queue: int, flags: int, shared: int) -> int:
        """Returns the errno."""
        address = struct.pack("HHIII", AF_XDP, flags, self._index, queue, shared)
        return _libc.bind(each.fileno(), address, len(address)) and ctypes.get_errno()


def _user_of(peer: socket.socket) -> int:
    return struct.unpack("3I", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1]
