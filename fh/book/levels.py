"""Price levels. The best `width` of each side are a sorted array, where nearly all of the work falls.

Every deep level is worse than every near one, and while there are deep levels the array stays half full.
"""

from cython import NULL, address, bint, cast, pointer, sizeof
from cython.cimports.fh.book.deep import DeepLevels, Level
from cython.cimports.fh.book.levels import HIDDEN, NO_ROOM, Ladder, merge
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memmove
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate


class Levels:
    def __init__(self, ladders: int, width: int, deep_levels: int) -> None:
        self.memory = allocate(ladders * width * sizeof(Level))
        self.near = cast(pointer[Level], address_of(self.memory))
        self.width = width
        self.deep = DeepLevels(deep_levels)

    def attach(self, ladder: pointer[Ladder], number: uint64_t) -> None:
        ladder.near = self.near + number * self.width

    def change(self, ladder: pointer[Ladder], change: pointer[Level], absolute: bint) -> int64_t:
        """Add to a level, or set it. Returns its rank from the best, or HIDDEN, or NO_ROOM."""
        near = ladder.near
        index: int64_t = cast(int64_t, ladder.count) - 1
        while index >= 0 and near[index].key > change.key:
            index -= 1
        rank: int64_t = ladder.count - 1 - index
        if index >= 0 and near[index].key == change.key:
            if absolute and near[index].size == change.size and near[index].orders == change.orders:
                return HIDDEN
            merge(near + index, change, absolute)
            if near[index].size == 0:
                self._remove(ladder, index)
            return rank
        if index < 0 and (ladder.deep or ladder.count == self.width):
            return self._change_deep(ladder, change, absolute)
        return self._insert(ladder, index + 1, change) if change.size else HIDDEN

    def clear(self, ladder: pointer[Ladder]) -> None:
        self.deep.clear(ladder.deep)
        ladder.count = ladder.deep = 0

    def _insert(self, ladder: pointer[Ladder], index: int64_t, level: pointer[Level]) -> int64_t:
        near = ladder.near
        rank: int64_t = ladder.count - index
        if ladder.count < self.width:
            memmove(near + index + 1, near + index, rank * sizeof(Level))
            ladder.count += 1
        elif self.deep.insert(address(ladder.deep), near):
            index -= 1
            memmove(near, near + 1, index * sizeof(Level))
        else:
            return NO_ROOM
        near[index] = level[0]
        return rank

    def _remove(self, ladder: pointer[Ladder], index: int64_t) -> None:
        near = ladder.near
        if ladder.deep and ladder.count <= self.width // 2:
            memmove(near + 1, near, index * sizeof(Level))
            near[0] = self.deep.best(ladder.deep)[0]
            self.deep.remove(address(ladder.deep), near[0].key)
        else:
            ladder.count -= 1
            memmove(near + index, near + index + 1, (ladder.count - index) * sizeof(Level))

    def _change_deep(self, ladder: pointer[Ladder], change: pointer[Level], absolute: bint) -> int64_t:
        level = self.deep.find(ladder.deep, change.key)
        if level == NULL:
            return HIDDEN if change.size == 0 or self.deep.insert(address(ladder.deep), change) else NO_ROOM
        merge(level, change, absolute)
        if level.size == 0:
            self.deep.remove(address(ladder.deep), change.key)
        return HIDDEN
