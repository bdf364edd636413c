"""`fh export`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import progress_bar
from fh.units import to_span

log = logging.getLogger(__name__)


class Stream(StrEnum):
    EVENTS = "events"
    UPDATES = "updates"


def export(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A folder that `fh record` wrote.")],
    output: Annotated[Path, typer.Argument(metavar="OUTPUT", help="A .parquet or .csv file.")],
    feed: Annotated[str | None, typer.Option(help="Which feed, if it has several.")] = None,
    what: Annotated[Stream, typer.Option(help="Which records.")] = Stream.EVENTS,
    symbol: Annotated[list[str] | None, typer.Option(help="Only this symbol. May be repeated.")] = None,
    start: Annotated[
        str | None, typer.Option(help="From this time of publication, in ISO 8601; UTC unless it says.")
    ] = None,
    end: Annotated[str | None, typer.Option(help="Up to, and not including, this one.")] = None,
) -> None:
    """Write part of a recording as a table, with exact decimal prices."""
    from fh.tape.export.table import export as write_table  # needs pyarrow
    from fh.tape.recording.files import find_parts

    times = to_span(start, end)
    parts = find_parts(recording, feed)
    with progress_bar("exporting", lambda: sum(part.progress for part in parts) / len(parts)) as tick:
        rows = write_table(parts, what, output, symbol or [], times, tick)
    log.info("wrote %d rows to %s", rows, output)
