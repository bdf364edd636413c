"""The config's table for a BO feed."""

import re
from typing import Annotated, ClassVar

from msgspec import Meta

from fh.bo.wire import ByteOrder
from fh.config.settings import Address, Capacities, FeedSettings, Seconds, Secret
from fh.config.table import Invalid

MAX_INT = 2**31 - 1
CREDENTIAL_BYTES = 6
SYMBOL_BYTES = 24


class BoFeed(FeedSettings, kw_only=True, frozen=True):
    source: ClassVar[str] = "bo"

    address: Address
    account: Annotated[int, Meta(ge=0, le=MAX_INT)]
    user: str
    key: Secret
    two_factor: Secret = Secret()
    byte_order: ByteOrder = "little"
    timeout: Seconds = 5.0
    idle_timeout: Seconds = 30.0
    snapshot_pause: Seconds = 0.25
    snapshot_limit: Seconds = 2.0
    resync_on_jump: bool = False

    def __post_init__(self) -> None:
        if not self.symbols:
            raise Invalid("symbols", 'is missing: name the instruments, such as ["BTCUSD"]')
        for symbol in self.symbols:
            _check_text("symbols", symbol, SYMBOL_BYTES)
        _check_text("user", self.user, CREDENTIAL_BYTES)
        if self.snapshot_limit < self.snapshot_pause:
            raise Invalid("snapshot_limit", f"must be at least snapshot_pause, which is {self.snapshot_pause:g}")

    def check_secret(self, key: str, value: str) -> None:
        if key == "key" and not (re.fullmatch(r"[0-9]{1,10}", value) and int(value) <= MAX_INT):
            raise Invalid(key, f"must be a whole number from 0 to {MAX_INT}")
        if key == "two_factor" and not (value.isascii() and len(value) <= CREDENTIAL_BYTES):
            raise Invalid(key, f"must be at most {CREDENTIAL_BYTES} ASCII characters")

    def default_capacities(self) -> Capacities:
        return Capacities(depth=10, max_instruments=1024, max_orders=0, max_levels=1_000_000)

    def roles(self) -> dict[str, str]:
        return {"session": "fh.bo.process:run"}


def _check_text(key: str, text: str, longest: int) -> None:
    if not (0 < len(text) <= longest and text.isascii() and text.isprintable()):
        raise Invalid(key, f"{text!r} is not 1 to {longest} printable ASCII characters")
