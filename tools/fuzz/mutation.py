"""Ways to damage bytes and values, and what must hold of books whatever came."""

import random
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

import fh

EDGES = (b"\0", b"\xff", b"\x7f\xff", b"\x80\0", b"\0" * 8, b"\xff" * 8, b"|", b"\n", b"-", b".", b"9" * 20)
NUMBERS = (0, 1, 2, 3, -1, 255, 1001, 65_536, 2**27 + 1, 2**31, 2**32 - 1, 2**32, 2**63 - 1, 2**64 - 1, -(2**63))
FLOATS = (0.0, -1.0, 0.5, 1e12, 1e300, float("inf"), float("nan"))
TEXTS = ("", "A", "B", "top", "levels", "orders", "ts_event", "\0", "a\nb", "\x1b[2J", "é" * 40, "x" * 49, "y" * 600)
ODD_VALUES: tuple[Any, ...] = (None, True, 1, 1.5, "x", [], {}, [[]])

T = TypeVar("T")
Outcomes = Iterator[str]  # a target yields a word or two for each input, which say how far it got


def pick(rng: random.Random, choices: Sequence[T]) -> T:
    """Several times faster than `rng.choice`."""
    return choices[int(rng.random() * len(choices))]


def mutate(rng: random.Random, original: bytes, *, start: int = 0, resize: bool = True) -> bytes:
    data, chance = bytearray(original), rng.random
    for _ in range(pick(rng, (1, 1, 1, 2, 3, 8))):
        room, choice = len(data) - start, chance()
        at = start + int(chance() * room) if room > 0 else start
        if choice < 0.35 and room > 0:
            data[at] ^= 1 << int(8 * chance())
        elif choice < 0.45 and room > 0:
            data[at] = (data[at] + pick(rng, (1, -1, 2, -2, 4, -4))) % 256
        elif choice < 0.85 or not resize:
            patch = pick(rng, EDGES) if choice < 0.7 else rng.randbytes(1 + int(4 * chance()))
            data[at : at + len(patch)] = patch[: max(0, len(data) - at)]
        elif choice < 0.9:
            del data[at:]
        elif choice < 0.95:
            del data[at : at + rng.randint(1, 8)]
        else:
            data[at:at] = pick(rng, (*EDGES, data[rng.randrange(at + 1) : at]))
    return bytes(data)


def mutate_value(rng: random.Random, value: Any) -> Any:
    """A copy with one part changed. Encoded again, it gets past the syntax that stops most damaged bytes."""
    choice = rng.random()
    if choice < 0.03 or value is None:
        return pick(rng, ODD_VALUES)
    if isinstance(value, dict | list) and value:
        copy = value.copy()
        key: Any = pick(rng, list(value) if isinstance(value, dict) else range(len(value)))
        if choice < 0.08:
            del copy[key]
        elif choice < 0.2 and isinstance(copy, list):
            copy.append(copy[key])
        else:
            copy[key] = mutate_value(rng, copy[key])
        return copy
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return pick(rng, NUMBERS) if choice < 0.6 else min(max(value + pick(rng, (1, -1)), -(2**63)), 2**64 - 1)
    if isinstance(value, float):
        return pick(rng, FLOATS) if choice < 0.6 else value + rng.uniform(-2, 2)
    if isinstance(value, bytes):
        return mutate(rng, value, resize=choice < 0.15)
    if isinstance(value, str):
        return pick(rng, TEXTS) if choice < 0.6 else mutate(rng, value.encode()).decode(errors="ignore")
    return [pick(rng, TEXTS)]


def check_sound(feed: fh.Feed) -> None:
    """Levels are packed, best first and never empty, whatever their state."""
    books = feed.books()
    for side, better in (("bid", np.greater), ("ask", np.less)):
        prices, sizes = books[f"{side}_price"], books[f"{side}_size"]
        assert (sizes >= 0).all() and ((sizes == 0) == (prices == fh.NO_PRICE)).all()
        assert ((better(prices[:, :-1], prices[:, 1:]) & (sizes[:, :-1] > 0)) | (sizes[:, 1:] == 0)).all()
