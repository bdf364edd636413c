"""A hash map from (id, scope), with linear probing. It never grows, so it never stalls to rehash."""

import secrets

from cython import cast, pointer, sizeof
from cython.cimports.fh.book.hashmap import Entry, hash_of
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.ringbuf.native import address_of, prefetch

from fh.book.memory import allocate


class HashMap:
    """The caller counts its entries, and always leaves a slot empty."""

    def __init__(self, slots: int) -> None:
        self.memory = allocate(slots * sizeof(Entry))
        self.entries = cast(pointer[Entry], address_of(self.memory))
        self.slots = slots
        self.seed = secrets.randbits(64)  # so that no sequence of ids collides on every run

    def _home(self, id: uint64_t, scope: uint32_t) -> uint64_t:
        return cast(uint32_t, hash_of(id, scope, self.seed)) * self.slots >> 32

    def _after(self, slot: uint64_t) -> uint64_t:
        return slot + 1 if slot + 1 < self.slots else 0

    def warm(self, id: uint64_t, scope: uint32_t) -> None:
        prefetch(self.entries + self._home(id, scope))

    def find(self, id: uint64_t, scope: uint32_t) -> pointer[Entry]:
        """The entry, or else an empty one with the key filled in: giving that a value inserts it."""
        slot = self._home(id, scope)
        entry = self.entries + slot
        while entry.value:
            if entry.id == id and entry.scope == scope:
                return entry
            slot = self._after(slot)
            entry = self.entries + slot
        entry.id = id
        entry.scope = scope
        return entry

    def remove(self, entry: pointer[Entry]) -> None:
        """Later entries move back into the hole, so there are no tombstones and other pointers go bad."""
        hole: uint64_t = entry - self.entries
        slot = self._after(hole)
        while self.entries[slot].value:
            home = self._home(self.entries[slot].id, self.entries[slot].scope)
            if home - hole - 1 >= slot - hole:  # unsigned: its home is not in (hole, slot]
                self.entries[hole] = self.entries[slot]
                hole = slot
            slot = self._after(slot)
        self.entries[hole].value = 0
