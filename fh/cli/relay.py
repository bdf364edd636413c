"""`fh relay`."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import Feeds, InstanceName, feeds_of
from fh.config.settings import Secret
from fh.config.table import Invalid
from fh.errors import ConfigError
from fh.reader.follower import check_accounts
from fh.reader.instances import attach
from fh.relay.access import Access

OPTIONS = {
    "servers": "--server",
    "ca_file": "--ca-file",
    "user": "--user",
    "password": "--password-file (or FH_RELAY_PASSWORD)",
    "token": "--token-file (or FH_RELAY_TOKEN)",
    "credentials": "--credentials-file",
}


def relay(
    name: InstanceName,
    server: Annotated[list[str], typer.Option(metavar="URL", help="A NATS server. May be repeated.")],
    feed: Feeds = None,
    ca_file: Annotated[Path | None, typer.Option(help="Use TLS, and trust only these certificates.")] = None,
    user: Annotated[str | None, typer.Option(help="Log in as this user.")] = None,
    password_file: Annotated[Path | None, typer.Option(help="Or set FH_RELAY_PASSWORD.")] = None,
    token_file: Annotated[Path | None, typer.Option(help="Or set FH_RELAY_TOKEN.")] = None,
    credentials_file: Annotated[Path | None, typer.Option(help="A NATS .creds file.")] = None,
    spin: Annotated[bool, typer.Option("--spin", help="Never sleep, which takes a core.")] = False,
    accounts_only: Annotated[
        bool, typer.Option("--accounts-only", help="Send their trading accounts. The books need another relay.")
    ] = False,
) -> None:
    """Send an instance's feeds through NATS to the hosts that ask for them, until SIGTERM or SIGINT."""
    from fh.relay.accounts.processes import send  # these need nats-py
    from fh.relay.origin.process import Relay

    try:
        access = Access(
            servers=tuple(server),
            ca_file=ca_file,
            user=user,
            password=_secret(password_file, "FH_RELAY_PASSWORD"),
            token=_secret(token_file, "FH_RELAY_TOKEN"),
            credentials=Secret(file=credentials_file) if credentials_file else None,
        )
        access.check_secrets()
    except Invalid as error:
        raise ConfigError(f"{OPTIONS[error.key]}: {error}") from None
    with attach(name) as market:
        feeds_of(market, feed)  # for its errors
        if accounts_only:
            check_accounts(market, feed or list(market))
            asyncio.run(send(market, feed, access))
        else:
            Relay(market, feed, spin=spin).run(access)


def _secret(file: Path | None, variable: str) -> Secret | None:
    return Secret(file=file) if file else Secret(env=variable) if variable in os.environ else None
