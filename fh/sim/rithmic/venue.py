"""All of a config's Rithmic feeds, and the faults that can befall them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, ClassVar

from fh.config.settings import Address
from fh.errors import Error
from fh.rithmic.settings import RithmicFeed
from fh.sim.market import Expected
from fh.sim.venue import Peer, Plan, Venue

if TYPE_CHECKING:
    from fh.sim.rithmic.contract import SimContract
    from fh.sim.rithmic.gateway import Gateway
    from fh.sim.rithmic.manners import Manners


class RithmicVenue(Venue):
    FAULTS: ClassVar[dict[str, str]] = {
        "rithmic-disconnect": "the gateway drops its connections",
        "rithmic-garbage": "a message is not protobuf",
        "rithmic-unknown": "an unknown template, an unknown field and an account update arrive",
        "rithmic-damage": "an order is added twice, and a batch of levels lacks its beginning",
        "rithmic-roll": "every product's front month rolls",
        "rithmic-lost-fill": "an account's next fill is not pushed",
        "rithmic-unreadable-order": "a notification names no order",
    }
    # `inject` also takes rithmic-silence and rithmic-forced-logout, which outlast a demo or a soak run.

    def __init__(self, feeds: dict[str, RithmicFeed], plan: Plan, manners: "Manners | None" = None) -> None:
        from fh.sim.rithmic.gateway import Gateway  # every command imports this module, and few need protobuf
        from fh.sim.rithmic.manners import Manners

        super().__init__(feeds, plan)
        self.gateways: dict[Address, Gateway] = {}
        for name, settings in feeds.items():
            if settings.secure:
                raise Error(f"feeds.{name}: the simulator has no certificate; use a ws:// url")
            fresh = Gateway(self.rng, self.violations, manners or Manners(), new_user=plan.new_user)
            gateway = self.gateways.setdefault(settings.address, fresh)
            gateway.on_change = partial(self._on_change, settings.book)
            gateway.serve(settings)

    @classmethod
    def demo_config(cls, free_address: Callable[[], Address]) -> str:
        return (
            f'[feeds.cme]\nsource = "rithmic"\nurl = "ws://{free_address()}"\nsystem = "Rithmic Test"\n'
            'user = "demo"\npassword = "demo"\nsymbols = ["ESH7@CME", "front:NQ@CME"]\nbook = "orders"\n'
            'bars = ["1s"]\nmax_instruments = 64\nmax_orders = 10_000\nmax_levels = 2000\n'
            "event_ring = 16384\nupdate_ring = 4096\n"
        )

    def gateway(self, feed: str) -> "Gateway":
        return self.gateways[self.feeds[feed].address]

    def listeners(self) -> dict[Address, Callable[[], Peer]]:
        """A feed's backups lead to the same market."""
        served = {address: self.gateway(name) for name, feed in self.feeds.items() for address in feed.gateways}
        return {address: partial(gateway.accept, address) for address, gateway in served.items()}

    def expected(self, feed: str) -> dict[str, Expected]:
        settings = self.feeds[feed]
        return {each.name: each.expected(settings.book) for each in self.gateway(feed).selected(settings.symbols)}

    def advance(self, now: float) -> Iterable[tuple[Address, bytes]]:
        count = self.due(now)
        for gateway in self.gateways.values():
            gateway.advance(count * len(gateway.feeds), now)
        self.requests = sum(gateway.request_count for gateway in self.gateways.values())
        return ()

    def inject(self, fault: str, now: float) -> None:
        for gateway in self.gateways.values():
            gateway.inject(fault.removeprefix("rithmic-"), now)

    def _on_change(self, book: str, contract: "SimContract") -> None:
        if self.on_book:
            self.on_book(contract.name, contract.expected(book))
