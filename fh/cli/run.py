"""`fh run` and `fh check`, and the commands that change a running instance."""

import logging
from typing import Annotated

import typer

from fh.cli.common import ConfigPath, FeedName, InstanceName, book_of, feed_of
from fh.cli.names import complete_symbol
from fh.config import loader
from fh.config.accounts import ledger_bytes
from fh.reader.instances import attach_lightly
from fh.supervisor.control import Request, ask

log = logging.getLogger(__name__)

Timeout = Annotated[float, typer.Option(min=0, help="Seconds to wait.")]


def run(config: ConfigPath) -> None:
    """Run every feed in a config.

    It runs until SIGTERM or SIGINT. SIGHUP reloads the config.
    """
    from fh.supervisor.supervisor import Supervisor  # slow to import

    Supervisor(config).run()


def reload(
    name: InstanceName,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    timeout: Timeout = 80,
) -> None:
    """Apply a running instance's config file.

    It adds, removes and changes feeds, and leaves the others alone. It succeeds only once the config is in force.
    """
    _ask(name, Request("dry-run" if dry_run else "reload"), timeout)


def restart(name: InstanceName, feed: FeedName, timeout: Timeout = 80) -> None:
    """Restart one feed, with the settings that it has."""
    _ask(name, Request("restart", feed), timeout)


def resync(
    name: InstanceName,
    feed: FeedName,
    symbol: Annotated[str, typer.Argument(metavar="SYMBOL", help="One of its books.", autocompletion=complete_symbol)],
    timeout: Timeout = 80,
) -> None:
    """Ask the vendor for one book again.

    On Lightspeed and BO that takes a new connection, which interrupts the feed's other books.
    """
    with attach_lightly(name) as market:
        book = book_of(feed_of(market, feed), symbol)
    _ask(name, Request("resync", feed, book.symbol), timeout)


def _ask(name: str, request: Request, timeout: float) -> None:
    answer = ask(name, request, timeout)
    for warning in answer.warnings:
        log.warning("%s", warning)
    print(*answer.lines, sep="\n")


def check(config: ConfigPath) -> None:
    """Validate a config without connecting to anything."""
    loaded = loader.load(config)
    for warning in loaded.warnings:
        log.warning("%s", warning)
    print(f"{config} is valid: instance {loaded.name}")
    for name, settings in loaded.feeds.items():
        ledger = ledger_bytes(settings)
        if settings.source == "relay":
            accounts = f", and {ledger / 2**20:.0f} MiB of shared memory for its accounts" if ledger else ""
            print(f"  {name}: relay, with the depth and capacities of its origin unless they are given{accounts}")
            continue
        capacities, size = settings.capacities, settings.layout().size + ledger
        print(
            f"  {name}: {settings.source}, depth {capacities.depth}, up to {capacities.max_instruments:,} "
            f"instruments, {size / 2**20:.0f} MiB of shared memory"
        )
