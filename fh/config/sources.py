"""The vendors. Each is named as text, so that the config's code depends on none of them."""

import pkgutil
from typing import NamedTuple

from fh.config.settings import FeedSettings


class Source(NamedTuple):
    settings: str  # the `module:class` of its FeedSettings
    simulator: str | None  # and of its Venue


SOURCES = {
    "citrius": Source("fh.citrius.settings:CitriusFeed", "fh.sim.citrius.venue:CitriusVenue"),
    "lightspeed": Source("fh.lightspeed.settings:LightspeedFeed", "fh.sim.lightspeed.venue:LightspeedVenue"),
    "bo": Source("fh.bo.settings:BoFeed", "fh.sim.bo.venue:BoVenue"),
    "rithmic": Source("fh.rithmic.settings:RithmicFeed", "fh.sim.rithmic.venue:RithmicVenue"),
    "relay": Source("fh.relay.settings:RelayFeed", None),
}


def settings_of(source: str) -> type[FeedSettings]:
    return pkgutil.resolve_name(SOURCES[source].settings)
