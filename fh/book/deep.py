"""The levels far from the touch: a treap per side of each book, all drawn from one pool.

Node 0 stands for none. A node's priority is a hash of its number, which keeps every operation logarithmic
in whatever order the prices come.
"""

from cython import NULL, address, bint, cast, pointer, sizeof
from cython.cimports.fh.book.deep import Level, Node
from cython.cimports.fh.book.hashmap import mix
from cython.cimports.libc.stdint import int64_t, uint32_t
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate


class DeepLevels:
    def __init__(self, capacity: int) -> None:
        self.memory = allocate((capacity + 1) * sizeof(Node))
        self.nodes = cast(pointer[Node], address_of(self.memory))
        self.capacity = capacity
        self.used = 0
        self.spare = 0  # released nodes, chained through `worse`

    def _toward(self, node: uint32_t, key: int64_t) -> pointer[uint32_t]:
        if key < self.nodes[node].level.key:
            return address(self.nodes[node].worse)
        return address(self.nodes[node].better)

    def _release(self, node: uint32_t) -> None:
        self.nodes[node].worse = self.spare
        self.spare = node

    def find(self, root: uint32_t, key: int64_t) -> pointer[Level]:
        while root and self.nodes[root].level.key != key:
            root = self._toward(root, key)[0]
        return address(self.nodes[root].level) if root else NULL

    def best(self, root: uint32_t) -> pointer[Level]:
        while self.nodes[root].better:
            root = self.nodes[root].better
        return address(self.nodes[root].level)

    def insert(self, root: pointer[uint32_t], level: pointer[Level]) -> bint:
        """False if the pool is empty."""
        new: uint32_t = self.spare
        if new:
            self.spare = self.nodes[new].worse
        elif self.used < self.capacity:
            self.used += 1
            new = self.used
        else:
            return False
        while root[0] and mix(root[0]) > mix(new):
            root = self._toward(root[0], level.key)
        # The new node takes this subtree's place, and splits it by price.
        rest: uint32_t = root[0]
        root[0] = new
        self.nodes[new].level = level[0]
        worse = address(self.nodes[new].worse)
        better = address(self.nodes[new].better)
        while rest:
            onward = self._toward(rest, level.key)
            if self.nodes[rest].level.key < level.key:
                worse[0] = rest
                worse = onward
            else:
                better[0] = rest
                better = onward
            rest = onward[0]
        worse[0] = better[0] = 0
        return True

    def remove(self, root: pointer[uint32_t], key: int64_t) -> None:
        while self.nodes[root[0]].level.key != key:
            root = self._toward(root[0], key)
        worse: uint32_t = self.nodes[root[0]].worse
        better: uint32_t = self.nodes[root[0]].better
        self._release(root[0])
        while worse and better:
            if mix(worse) > mix(better):
                root[0] = worse
                root = address(self.nodes[worse].better)
                worse = root[0]
            else:
                root[0] = better
                root = address(self.nodes[better].worse)
                better = root[0]
        root[0] = worse | better

    def clear(self, root: uint32_t) -> None:
        if root:
            self.clear(self.nodes[root].worse)
            self.clear(self.nodes[root].better)
            self._release(root)
