import msgspec
import pytest

from tests.rithmic.rig import Rig, settings_of, table


@pytest.fixture
def rig(write_config, resources):
    """Keys are the feed's. `client` changes those that only the feed sees, and not the gateway."""

    def build(*, manners=(), client=lambda settings: {}, wrap=None, **keys):
        served = settings_of(write_config(table(**keys)))
        return resources.enter_context(Rig(served, msgspec.structs.replace(served, **client(served)), wrap, manners))

    return build


@pytest.fixture
def served(write_config, simulate):
    """A config, and the gateway that serves it from a thread. The market stands still."""
    config = write_config(table(symbols=["ESH7@CME", "=1+1@CME", "front:NQ@CME", "underlying:ESH7@CME"], timeout=2))
    with simulate(config).venue("cme") as venue:
        venue.trading = False
        gateway = venue.gateway("cme")
    yield config, gateway
    assert gateway.violations == []
