"""The simulator for each source."""

from fh.config.loader import Config
from fh.errors import Error
from fh.sim.bo.venue import BoVenue
from fh.sim.citrius.venue import CitriusVenue
from fh.sim.host import free_address
from fh.sim.lightspeed import LightspeedVenue
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Plan, Venue

VENUES: dict[str, type[Venue]] = {
    "citrius": CitriusVenue,
    "lightspeed": LightspeedVenue,
    "bo": BoVenue,
    "rithmic": RithmicVenue,
}


def all_faults() -> dict[str, str]:
    return {name: effect for venue in VENUES.values() for name, effect in venue.FAULTS.items()}


def build_venues(config: Config, plan: Plan) -> list[Venue]:
    for fault in plan.faults:
        if fault not in all_faults():
            raise Error(f"there is no fault {fault}; choose from: all, {', '.join(all_faults())}")
    sources = dict.fromkeys(settings.source for settings in config.feeds.values())
    return [
        VENUES[source]({name: feed for name, feed in config.feeds.items() if feed.source == source}, plan)
        for source in sources
    ]


def demo_config(name: str) -> str:
    """A feed from every source, on free ports."""
    return f'name = "{name}"\n\n' + "\n".join(venue.demo_config(free_address) for venue in VENUES.values())
