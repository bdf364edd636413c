"""`fh run` and `fh check`."""

from fh import config as configs
from fh.cli.common import ConfigPath
from fh.supervisor.supervisor import Supervisor


def run(config: ConfigPath) -> None:
    """Run every feed in a config, until SIGTERM or SIGINT. SIGHUP rereads the symbol lists."""
    Supervisor(config).run()


def check(config: ConfigPath) -> None:
    """Validate a config without connecting to anything."""
    loaded = configs.load(config)
    print(f"{config} is valid: instance {loaded.name}")
    for name, settings in loaded.feeds.items():
        capacities = settings.capacities
        print(
            f"  {name}: {settings.source}, depth {capacities.depth}, up to {capacities.max_instruments:,} "
            f"instruments, {settings.layout().size / 2**20:.0f} MiB of shared memory"
        )
