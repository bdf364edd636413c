import os
import shutil
import uuid
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from fh.sim import host
from fh.sim.host import free_address
from ringbuf import files
from tests.support.citrius import served_tables
from tests.support.network import own_network
from tests.support.processes import Instance, Simulator, require

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Each worker takes its own share of the ports, as one that is handed out may lie unbound for a while."""
    if worker := getattr(config, "workerinput", None):
        own, workers = int(worker["workerid"].removeprefix("gw")), worker["workercount"]
        host._handed_out.update(port for port in range(1 << 16) if port // 2 % workers != own)


def pytest_terminal_summary(terminalreporter):
    """A line for each reason to skip, where pytest's own summary has one for each place."""
    files = defaultdict(Counter)
    for report in terminalreporter.stats.get("skipped", ()):
        files[report.longrepr[2].removeprefix("Skipped: ")][report.nodeid.partition("::")[0]] += 1
    if files:
        terminalreporter.section("skipped", yellow=True)
    for reason, tests in sorted(files.items(), key=lambda each: -each[1].total()):
        place = next(iter(tests)) if len(tests) == 1 else f"{len(tests)} files"
        terminalreporter.line(f"{tests.total():4} in {place}: {reason}")


@pytest.fixture(scope="session")
def vectors():
    folder = Path(os.environ.get("FH_VECTORS", Path(__file__).parents[2] / "shared" / "vectors"))
    require(folder.is_dir(), f"the recordings of real traffic are not at {folder}; FH_VECTORS names their folder")
    return folder


@pytest.fixture
def name():
    """An instance name of this test's own. Its segments are removed afterwards."""
    name = f"test-{uuid.uuid4().hex[:8]}"
    yield name
    for segment in files.names(f"fh.{name}"):
        files.unlink(segment)  # even if a writer in this process has yet to be collected


@pytest.fixture
def write_config(name, tmp_path):
    def write(tables):
        path = tmp_path / "config.toml"
        path.write_text(f'name = "{name}"\n{tables}')
        return path

    return write


@pytest.fixture
def resources(name):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def network(resources):
    """A network namespace of this test's own. Nothing that is forked is in it, so do not use `run` or `command`."""
    require(shutil.which("ip"), "there is no `ip` command: install iproute2")
    try:
        resources.enter_context(own_network())
    except PermissionError:
        require(False, "network namespaces are not allowed here")


@pytest.fixture
def run(resources):
    """Starts `fh run` on a config, and waits until readers can attach. It is forked, unless given options for Popen."""
    return lambda config, **options: resources.enter_context(Instance(config, forked=True, **options))


@pytest.fixture
def simulate(resources):
    """Serves a config's feeds from simulated venues, in a thread."""
    return lambda config, **plan: resources.enter_context(Simulator(config, **plan))


@pytest.fixture
def trading(write_config, simulate, run):
    """A running instance whose one feed, `depth`, is live, and the simulator that it listens to."""
    config = write_config(served_tables(free_address()))
    venue, instance = simulate(config, rate=1000), run(config)
    venue.assert_right(instance.market["depth"])
    return instance, venue


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    """Like the instance of `trading`, but shared by a file's tests, which only read it."""
    config = tmp_path_factory.mktemp("steady") / "config.toml"
    config.write_text(f'name = "test-{uuid.uuid4().hex[:8]}"\n{served_tables(free_address())}')
    with Simulator(config, rate=1000) as venue, Instance(config, forked=True) as instance:
        venue.assert_right(instance.market["depth"])
        yield instance
