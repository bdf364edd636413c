from typing import ClassVar

from fh.config.settings import Address, Capacities, FeedSettings


class TinyFeed(FeedSettings, kw_only=True, frozen=True):
    source: ClassVar[str] = "tiny"

    address: Address

    def default_capacities(self):
        return Capacities(depth=1, max_instruments=16, max_orders=0, max_levels=0)

    def roles(self):
        return {"session": "tests.tiny.session:run"}
