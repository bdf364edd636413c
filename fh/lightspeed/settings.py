"""The config's table for a Lightspeed feed."""

import re
from typing import ClassVar, Literal

from fh.config.settings import Address, Capacities, FeedSettings, Seconds, Secret
from fh.config.table import Invalid
from fh.enums import Participant

ECNS = {
    "ARCA": Participant.NYSE_ARCA,
    "BATS": Participant.CBOE_BZX,
    "EDGA": Participant.CBOE_EDGA,
    "EDGX": Participant.CBOE_EDGX,
    "INET": Participant.NASDAQ,
}


class LightspeedFeed(FeedSettings, kw_only=True, frozen=True):
    source: ClassVar[str] = "lightspeed"
    priority_field: ClassVar[str] = "ts_event"
    trade_side: ClassVar[str] = "resting"

    address: Address
    user: Secret
    password: Secret
    imbalances: tuple[Literal["ARCA", "INET"], ...] = ()
    timeout: Seconds = 5.0
    idle_timeout: Seconds = 30.0

    def __post_init__(self) -> None:
        if not self.symbols:
            raise Invalid("symbols", 'is missing: name the books, such as ["AAPL@INET"]')
        for symbol in self.symbols:
            ticker, ecn = split_symbol(symbol)
            if ecn not in ECNS:
                raise Invalid("symbols", f"{symbol!r} must end in @ and one of {', '.join(ECNS)}")
            if not re.fullmatch(r"[!-{}~]{1,43}", ticker):
                rule = "1 to 43 ASCII characters, with no | or line break, and _ for a space"
                raise Invalid("symbols", f"{symbol!r} must have a ticker of {rule}")

    def check_secret(self, key: str, value: str) -> None:
        if not re.fullmatch(r"[ -{}~]+", value):
            raise Invalid(key, "must be printable ASCII, not empty, and with no | or line break")

    def default_capacities(self) -> Capacities:
        # Every symbol with an imbalance takes an instrument.
        return Capacities(depth=10, max_instruments=32_768, max_orders=2_000_000, max_levels=1_000_000)

    def roles(self) -> dict[str, str]:
        return {"session": "fh.lightspeed.process:run"}


def split_symbol(symbol: str) -> tuple[str, str]:
    """The ticker and the ECN."""
    ticker, _, ecn = symbol.rpartition("@")
    return ticker, ecn
