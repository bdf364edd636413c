"""Arguments and output that commands share."""

import json
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import typer

from fh.config import Config
from fh.errors import Error
from fh.settings import FeedSettings

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.")]
InstanceName = Annotated[str, typer.Argument(metavar="NAME", help="The `name` in the config of a running instance.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def print_json(value: object) -> None:
    print(json.dumps(value, default=_plain_decimal))


def _plain_decimal(value: Decimal) -> str:
    return f"{value.normalize():f}"


def pick_feed(config: Config, name: str | None, source: str) -> FeedSettings:
    """The named feed, or the config's only one from that source."""
    names = [feed for feed, settings in config.feeds.items() if settings.source == source]
    if name in names or (name is None and len(names) == 1):
        return config.feeds[name or names[0]]
    if not names:
        raise Error(f"the config has no {source} feed")
    raise Error(f"name one of the config's {source} feeds: {', '.join(names)}")
