"""Arguments and output that the commands of `fh rithmic` share."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from fh.cli import render
from fh.cli.common import print_json
from fh.config import loader
from fh.config.table import Invalid
from fh.errors import ConfigError, Error
from fh.rithmic.settings import RithmicFeed
from fh.units import to_nanoseconds


def sendable(text: str | None) -> str | None:
    if text and not text.isprintable():
        raise Error(f"{text!r} is not printable text")
    return text


Feed = Annotated[str | None, typer.Option(help="Which of the config's Rithmic feeds, if it has several.")]
Start = Annotated[str, typer.Option(help="An ISO date or time, in UTC unless it has an offset.")]


def settings_in(config: Path, feed: str | None, *, logs_in: bool = True) -> RithmicFeed:
    """Only this feed's secrets need to be at hand."""
    _, settings = loader.load(config, check_secrets=False).pick(RithmicFeed, feed)
    if logs_in:
        try:
            settings.check_secrets()
        except Invalid as error:
            raise ConfigError(f"{config}: {error.key}: {error}") from None
    return settings


def to_second(option: str, text: str) -> int:
    try:
        second = to_nanoseconds(text) // 10**9
    except Error as error:
        raise Error(f"{option}: {error}") from None
    if not 0 <= second < 2**31:
        raise Error(f"{option}: Rithmic's times run from 1970 to January 2038")
    return second


def show(rows: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        for row in rows:
            print_json(row)
        return
    if not rows:
        print("no data", file=sys.stderr)
        return
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[str(row.get(column, "")) for column in columns] for row in rows]
    if len(rows) == 1:  # one record of many fields reads better down the page
        columns, cells = ["field", "value"], [list(pair) for pair in zip(columns, cells[0], strict=True)]
    table = render.table(*columns, left=len(columns))
    for line in cells:
        table.add_row(*line)
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000).print(table)
