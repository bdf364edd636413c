"""The ways in which real gateways may differ."""

from dataclasses import dataclass, field
from typing import Any, Literal

from fh.sim.rithmic.replies import OK


@dataclass
class Manners:
    numbered: bool = True  # depth by order has sequence numbers
    wide_sizes: bool = False  # sizes come only in the 64-bit fields
    snapshot_number: Literal["own", "last", "next"] = "own"  # the book's last update's, or the gateway's last or next
    splits_events: bool = False  # an aggressor is added in one update, crossing the book, and trades in the next
    previous_price: Literal["none", "true", "other"] = "none"  # prev_depth_price may not mean what we think
    ends_events: bool = False  # with template 161
    stored_book: Literal["whole", "by side", "batch"] = "whole"  # a batch of levels passes for a change
    stored_book_seconds: float = 0  # it comes this long after the subscription, and after changes
    answer_seconds: float = 0  # the ticker plant serves requests in turn, and takes this long over each
    row_seconds: float = 0  # and this long over each level of a snapshot
    answers_heartbeats: bool = True
    opening_steps: int = 100  # of each contract's flow, before anybody sees it
    heartbeat_interval: float = 60.0
    replay_cap: int = 10_000  # a replay ends here as if it were whole, even with resume_bars
    replay_cap_code: tuple[str, ...] = OK  # unless this owns up to the cut
    replay_pause: int = 4_000  # after this many rows, it waits to be resumed
    refusals: dict[int, tuple[str, ...]] = field(default_factory=dict)  # by template; () is no answer at all

    def sized(self, **sizes: Any) -> dict[str, Any]:
        return {f"{name}_64" if self.wide_sizes else name: size for name, size in sizes.items()}
