"""Ways in which a Citrius server may differ from another, and still keep to what is written of it."""

import random
from dataclasses import dataclass
from typing import Self

from fh.option_names import spellings


@dataclass(frozen=True)
class Manners:
    """The readings that a feed's `wire` table settles are taken from there."""

    heartbeat_is_last: bool = False
    unpadded_on_lines: bool = False
    unpadded_by_server: bool = False
    series_expire: bool = False  # each day has new options
    non_firm_quotes: bool = False  # of NBBO status 0
    resting_orders: tuple[int, ...] = (20, 60, 120)
    opens_full: bool = False
    replies_a_turn: int = 400
    answers_in_turn: bool = False
    error_ends_request: bool = False
    old_sizes: bool = False  # of descriptions and catalog entries; and a spare byte in the book status

    @classmethod
    def choose(cls, rng: random.Random) -> Self:
        is_huge = rng.random() < 0.03
        flags = {name: rng.random() < 0.4 for name, value in vars(cls()).items() if value is False}
        return cls(
            **flags | {"opens_full": is_huge},
            resting_orders=(20, 400) if is_huge else (5, 20, 60),
            replies_a_turn=rng.choice((10, 60, 400)),
        )


POLITE = Manners()


def spell(symbol: str, *, unpadded: bool) -> str:
    return spellings(symbol)[-1 if unpadded else 0]
