"""A hash map from (id, scope), with linear probing. It never grows, so it never stalls to rehash."""

import secrets

from cython import cast, pointer
from cython.cimports.fh.book.hashmap import Entry, mix
from cython.cimports.libc.stdint import uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.ringbuf.native import address_of, prefetch

from fh.book.memory import allocate


class HashMap:
    """The caller counts its entries, and always leaves a slot empty."""

    def __init__(self, slots: int, stride: int) -> None:
        self.memory = allocate(slots * stride)
        self.entries = address_of(self.memory)
        self.slots = slots
        self.stride = stride
        self.seed = secrets.randbits(64)  # so that no sequence of ids collides on every run

    def _home(self, id: uint64_t, scope: uint32_t) -> uint64_t:
        return ((mix(id + self.seed * (2 * cast(uint64_t, scope) + 1)) >> 32) * self.slots) >> 32

    def _after(self, slot: uint64_t) -> uint64_t:
        return slot + 1 if slot + 1 < self.slots else 0

    def at(self, slot: uint64_t) -> pointer[Entry]:
        return cast(pointer[Entry], self.entries + slot * self.stride)

    def warm(self, id: uint64_t, scope: uint32_t) -> None:
        entry = self.at(self._home(id, scope))
        prefetch(entry)
        prefetch(cast(pointer[uint8_t], entry) + self.stride)  # a probe or a removal looks at the next too

    def find(self, id: uint64_t, scope: uint32_t) -> pointer[Entry]:
        """The entry, or else an empty one with the key filled in: giving that a value inserts it."""
        slot = self._home(id, scope)
        entry = self.at(slot)
        while entry.value:
            if entry.id == id and entry.scope == scope:
                return entry
            slot = self._after(slot)
            entry = self.at(slot)
        entry.id = id
        entry.scope = scope
        return entry

    def remove(self, entry: pointer[Entry]) -> None:
        """Later entries move back into the hole, so there are no tombstones and other pointers go bad."""
        hole: uint64_t = (cast(pointer[uint8_t], entry) - self.entries) // self.stride
        slot = self._after(hole)
        while self.at(slot).value:
            home = self._home(self.at(slot).id, self.at(slot).scope)
            if home - hole - 1 >= slot - hole:  # unsigned: its home is not in (hole, slot]
                memcpy(self.at(hole), self.at(slot), self.stride)
                hole = slot
            slot = self._after(slot)
        self.at(hole).value = 0
