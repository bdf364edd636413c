import os
import sys
from pathlib import Path

from fh.config.sources import SOURCES, Source
from fh.sim.host import free_address
from tests.support import processes
from tests.support.processes import wait_until

TINY = Source("tests.tiny.settings:TinyFeed", "tests.tiny.simulator:TinyVenue")


def test_a_package_a_simulator_and_one_line_make_a_source(monkeypatch, write_config, simulate, run):
    monkeypatch.setitem(SOURCES, "tiny", TINY)
    registered = f"from fh.config.sources import *; SOURCES['tiny'] = {TINY}; from fh.cli import main; main()"
    monkeypatch.setattr(processes, "FH", (sys.executable, "-c", registered))
    config = write_config(f'[feeds.small]\nsource = "tiny"\naddress = "{free_address()}"\nsymbols = ["A", "B"]\n')
    venue, instance = simulate(config), run(config, env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])})
    feed = instance.market["small"]
    venue.assert_right(feed)
    venue.inject("small", "hang-up")
    wait_until(lambda: instance.report("small")["connections"] == 2)
    venue.assert_right(feed)
