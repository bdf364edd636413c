"""Ways to damage bytes, and what must hold of books whatever came."""

import random

import numpy as np

import fh

EDGES = (b"\0", b"\xff", b"\x7f\xff", b"\x80\0", b"\0" * 8, b"\xff" * 8, b"|", b"\n", b"-", b".", b"9" * 20)


def mutate(rng: random.Random, original: bytes, *, start: int = 0, resize: bool = True) -> bytes:
    data = bytearray(original)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        at, choice = rng.randrange(start, max(len(data), start + 1)), rng.random()
        if choice < 0.45 and at < len(data):
            data[at] ^= 1 << rng.randrange(8)
        elif choice < 0.85 or not resize:
            patch = (rng.choice(EDGES) if choice < 0.7 else rng.randbytes(rng.randint(1, 4)))[: max(0, len(data) - at)]
            data[at : at + len(patch)] = patch
        elif choice < 0.9:
            del data[at:]
        elif choice < 0.95:
            del data[at : at + rng.randint(1, 8)]
        else:
            data[at:at] = rng.choice((*EDGES, data[rng.randrange(at + 1) : at]))
    return bytes(data)


def check_sound(feed: fh.Feed) -> None:
    """Levels are packed, best first and never empty, whatever their state."""
    books = feed.books()
    for side, better in (("bid", np.greater), ("ask", np.less)):
        prices, sizes = books[f"{side}_price"], books[f"{side}_size"]
        assert (sizes >= 0).all() and ((sizes == 0) == (prices == fh.NO_PRICE)).all()
        assert ((better(prices[:, :-1], prices[:, 1:]) & (sizes[:, :-1] > 0)) | (sizes[:, 1:] == 0)).all()
