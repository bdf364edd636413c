"""The config's table for a relayed feed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from fh.config.accounts import check_accounts, check_group
from fh.config.settings import Capacities, FeedSettings, Secret, Settings
from fh.config.table import Invalid
from fh.layout import ACCOUNT_ROLE, NAME, feed_layout
from fh.relay.access import Access
from fh.relay.wire import MAX_SYMBOLS, SYMBOL_BYTES, Shape
from ringbuf import layout as segment_layout
from ringbuf.layout import Layout, Region

UNKNOWN_SHAPE = Shape(depth=10, max_instruments=1, max_orders=0, max_levels=0, holds="top")
DELAY = np.dtype([("nanoseconds", "i8")])  # from the origin's ring to this host's


class RelayFeed(FeedSettings, kw_only=True, frozen=True):
    source: ClassVar[str] = "relay"
    keys_taken_while_running: ClassVar[set[str]] = {"hours"}

    servers: Annotated[tuple[str, ...], Meta(min_length=1)]
    origin: Annotated[tuple[str, ...], Meta(min_length=1, max_length=16)] | str
    ca_file: Path | None = None
    user: str | None = None
    password: Secret | None = None
    token: Secret | None = None
    credentials: Secret | None = None
    timeout: Annotated[float, Meta(ge=0.3, le=60)] = 1.0
    accounts: tuple[str, ...] = ()
    accounts_group: str | None = None

    def __post_init__(self) -> None:
        self.access()
        check_accounts(self.accounts, self.accounts_group)
        for origin in self.origins:
            instance, _, feed = origin.partition(".")
            if not (NAME.fullmatch(instance) and NAME.fullmatch(feed)):
                raise Invalid("origin", f'expected an instance and its feed, such as "prod.nasdaq", got {origin!r}')
        if len(self.symbols) > MAX_SYMBOLS:
            raise Invalid("symbols", f"may name at most {MAX_SYMBOLS:,}: name underlyings, or take the whole feed")
        for symbol in self.symbols:
            if not 0 < len(symbol.encode()) <= SYMBOL_BYTES:
                raise Invalid("symbols", f"{symbol!r} is not 1 to {SYMBOL_BYTES} bytes")

    @property
    def origins(self) -> tuple[str, ...]:
        return (self.origin,) if isinstance(self.origin, str) else self.origin

    def access(self) -> Access:
        return Access(**{key: getattr(self, key) for key in Access.__struct_fields__})

    def check_secrets(self) -> None:
        self.access().check_secrets()
        check_group(self.accounts_group)

    def doubts(self) -> Iterator[tuple[str, str]]:
        yield from Settings.doubts(self)
        yield "max_delay", "has no effect here: the origin judges its vendor's delay, and `timeout` the relay's"

    def default_capacities(self) -> Capacities:
        return Capacities(UNKNOWN_SHAPE.depth, UNKNOWN_SHAPE.max_instruments, 0, 0)

    def in_effect(self) -> dict[str, Any]:
        """A capacity that is left out is the origin's, which no value spells out."""
        capacities = {key: getattr(self, key) for key in vars(self.capacities)}
        return super().in_effect() | capacities | {"origin": self.origins}

    def roles(self) -> dict[str, str]:
        account = {ACCOUNT_ROLE: "fh.relay.accounts.processes:receive"} if self.accounts else {}
        return {"session": "fh.relay.far.process:run", **account}

    def layout(self) -> Layout:
        """Until an origin has answered."""
        return self.layout_for(UNKNOWN_SHAPE)

    def may_have(self, layout: Layout) -> bool:
        return layout.facts.get("source") == self.source

    def layout_for(self, shape: Shape) -> Layout:
        """Whatever the config leaves out is as it is at the origin."""
        facts: dict[str, Any] = {"holds": shape.holds, "priority": shape.priority}
        facts |= {key: getattr(shape, key) for key in ("trade_side", "replayed") if getattr(shape, key)}
        layout = feed_layout(
            source=self.source,
            depth=self.depth if self.depth and (self.depth < shape.depth or shape is UNKNOWN_SHAPE) else shape.depth,
            instruments=self.max_instruments or shape.max_instruments,
            events=self.event_ring,
            updates=self.update_ring,
            max_orders=shape.max_orders and (self.max_orders or shape.max_orders),
            max_levels=(self.max_levels or shape.max_levels) if shape.holds == "levels" else 0,
            **facts,
        )
        delays = {"relay_delays": Region(segment_layout.Shape.RING, DELAY, 1 << 16)}
        return Layout(layout.version, layout.regions | delays, layout.facts)
