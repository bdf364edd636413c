"""An origin and a far host in two network namespaces, and the link between them cut."""

import fh
from fh.config.settings import Address
from fh.reader.report import feed_report
from fh.sim.nats import NatsServer
from tests.support.citrius import served_tables
from tests.support.network import ip, own_network
from tests.support.processes import FH, PATIENCE, Instance, background, wait_until
from tests.support.relay import Witness, far_table, require_nats, why

NEAR, FAR = "10.9.0.1", "10.9.0.2"


def test_a_partition_makes_the_far_books_stale_and_they_heal_with_no_wrong_image(
    network, name, write_config, simulate, resources, tmp_path
):
    require_nats()
    config = write_config(served_tables(Address("127.0.0.1", 9000)))
    venue, origin = simulate(config, rate=1000), resources.enter_context(Instance(config))
    table = far_table("depth", f"{name}.depth", [f"nats://{NEAR}:4222"])
    (config := tmp_path / "far.toml").write_text(f'name = "{name}-far"\n{table}')
    log = resources.enter_context((tmp_path / "log").open("a"))
    with own_network():
        ip(f"link add far0 type veth peer name near0 netns {origin.process.pid}")
        ip(f"addr add {FAR}/24 dev far0", "link set far0 up")
        resources.enter_context(background(*FH, "run", config, stderr=log))
    ip(f"addr add {NEAR}/24 dev near0", "link set near0 up")
    server = resources.enter_context(NatsServer(tmp_path, address=Address(NEAR, 4222)))
    resources.enter_context(background(*FH, "relay", name, "--server", server.url, stderr=log))
    far = resources.enter_context(fh.attach(f"{name}-far", timeout=PATIENCE))["depth"]
    venue.assert_right(far)
    symbol = far.symbol(0)
    with Witness(origin.market["depth"], far):
        ip(f"route add blackhole {FAR}/32")  # packets vanish, with no reset
        wait_until(lambda: why(far, symbol) == "relay_silent")
        wait_until(lambda: why(far, symbol) == "disconnected")
        ip(f"route del blackhole {FAR}/32")
        venue.assert_right(far)
    assert feed_report(far)["gaps"] >= 1
    assert "Traceback" not in (tmp_path / "log").read_text()
