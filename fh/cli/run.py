"""`fh run`, `fh reload` and `fh check`."""

from typing import Annotated

import typer

from fh.cli.common import ConfigPath, InstanceName
from fh.config import loader
from fh.supervisor.reload import request as request_reload
from fh.supervisor.supervisor import Supervisor


def run(config: ConfigPath) -> None:
    """Run every feed in a config, until SIGTERM or SIGINT. SIGHUP rereads the symbol lists."""
    Supervisor(config).run()


def reload(name: InstanceName, timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait.")] = 80) -> None:
    """Apply a running instance's config file. Succeeds only once it is in force."""
    request_reload(name, timeout)


def check(config: ConfigPath) -> None:
    """Validate a config without connecting to anything."""
    loaded = loader.load(config)
    print(f"{config} is valid: instance {loaded.name}")
    for name, settings in loaded.feeds.items():
        capacities = settings.capacities
        print(
            f"  {name}: {settings.source}, depth {capacities.depth}, up to {capacities.max_instruments:,} "
            f"instruments, {settings.layout().size / 2**20:.0f} MiB of shared memory"
        )
