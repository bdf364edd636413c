"""The resting orders of all books, by instrument and id.

Memory is reserved for the most that there may be, but the part in use follows the number that there have been,
which is what keeps it in the cache. Freed orders are reused first, and the chains are hashed linearly: the
table grows by splitting one bucket at a time, and so never stops to rehash.

The orders lie in the segment, where readers copy them with no lock. So an order never moves, and each row says at
which event it was filled: that is both its version and its place in the queue.
"""

import secrets

from cython import address, bint, cast, pointer, sizeof
from cython.cimports.fh.book.orders import BUCKETS_PER_ORDER, FIRST_BUCKETS, bucket_of, order_hash
from cython.cimports.fh.native_records import Order, Progress
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.ringbuf.native import address_of, fence_release

from fh.book.memory import allocate
from ringbuf.segment import Segment


class Orders:
    def __init__(self, segment: Segment) -> None:
        self.capacity = segment.layout.regions["resting"].count - 1
        self.segment = segment  # which keeps the rows mapped
        self.memory = allocate((FIRST_BUCKETS + BUCKETS_PER_ORDER * cast(uint64_t, self.capacity)) * sizeof(uint32_t))
        self.buckets = cast(pointer[uint32_t], address_of(self.memory))
        self.all = cast(pointer[Order], address_of(segment.region("resting")))
        self.extra = cast(pointer[uint64_t], address_of(segment.region("resting_extra")))
        self.progress = cast(pointer[Progress], address_of(segment.region("progress")))
        self.seed = secrets.randbits(64)  # so that no sequence of ids collides on every run
        self.used: int = 0
        self.reset()

    def reset(self) -> None:
        """Forget every order, and any that an earlier writer left."""
        rows: uint32_t = 0
        while rows < self.capacity and self.all[rows + 1].queued_at:
            rows += 1
        while rows:  # from the end, in case we are killed meanwhile
            self.all[rows].queued_at = 0
            rows -= 1
        if self.used:
            self.memory.fill(0)
        self.bucket_count = FIRST_BUCKETS
        self.mask = 2 * FIRST_BUCKETS - 1
        self.used = self.spare = self.highest_id = 0

    def insert(self, id: uint64_t, instrument: uint32_t) -> pointer[Order]:
        """There must be room, and no such order yet."""
        is_fresh: bint = self.spare == 0
        self.used += is_fresh
        number: uint32_t = self.used if is_fresh else self.spare
        order, bucket = self.all + number, bucket_of(self, id, instrument)
        if not is_fresh:
            self.spare = order.next
        order.queued_at = self.progress.applied
        fence_release()  # a reader who sees any of the new order must see that the row is new
        order.id, order.instrument, order.next = id, instrument, bucket[0]
        bucket[0] = number
        self.highest_id = max(self.highest_id, id)
        while self.bucket_count < BUCKETS_PER_ORDER * cast(uint64_t, self.used):
            self._split()
        return order

    def remove(self, link: pointer[uint32_t]) -> None:
        number: uint32_t = link[0]
        order = self.all + number
        link[0] = order.next
        order.mark, order.next = 0, self.spare
        self.spare = number

    def _split(self) -> None:
        """Add a bucket, and move into it its share of the one that has stood in for it."""
        new: uint64_t = self.bucket_count
        link = self.buckets + (new & self.mask >> 1)
        while link[0]:
            number: uint32_t = link[0]
            order = self.all + number
            if order_hash(self, order.id, order.instrument) & self.mask == new:
                link[0] = order.next
                order.next = self.buckets[new]
                self.buckets[new] = number
            else:
                link = address(order.next)
        self.bucket_count += 1
        if self.bucket_count > self.mask:
            self.mask = 2 * self.mask + 1
