"""`fh export`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import progress_bar
from fh.config.settings import MAX_DEPTH
from fh.errors import Error
from fh.units import to_span

log = logging.getLogger(__name__)


class What(StrEnum):
    EVENTS = "events"
    UPDATES = "updates"
    TRADES = "trades"
    BARS = "bars"


def export(
    paths: Annotated[list[Path], typer.Argument(metavar="SOURCE...", help="A recording, or Citrius captures.")],
    output: Annotated[Path, typer.Argument(metavar="OUTPUT", help="A .parquet, .csv, .dbn or .dbn.zst file.")],
    feed: Annotated[str | None, typer.Option(help="Which feed, if it has several.")] = None,
    what: Annotated[What, typer.Option(help="Which records.")] = What.EVENTS,
    symbol: Annotated[list[str] | None, typer.Option(help="Only this symbol. May be repeated.")] = None,
    start: Annotated[
        str | None, typer.Option(help="From this time of publication, in ISO 8601; UTC unless it says.")
    ] = None,
    end: Annotated[str | None, typer.Option(help="Up to, and not including, this one.")] = None,
    config: Annotated[Path | None, typer.Option(help="Take a capture's lines and settings from this config.")] = None,
    depth: Annotated[int | None, typer.Option(min=1, max=MAX_DEPTH, help="Levels on each side, for updates.")] = None,
    no_sequence: Annotated[
        bool, typer.Option("--no-sequence", help="For DBN: write 0 in place of the venue's message numbers.")
    ] = False,
) -> None:
    """Write a recording or a capture as a table with exact decimal prices, or in Databento's DBN."""
    is_dbn = output.name.lower().endswith((".dbn", ".dbn.zst"))
    if not is_dbn and output.suffix.lower() not in (".csv", ".parquet"):
        raise Error(f"{output}: the name must end in .csv or .parquet, or in .dbn or .dbn.zst")
    from fh.tape.export import table  # needs pyarrow
    from fh.tape.export.query import Query

    done = 0.0

    def on_progress(fraction: float) -> None:
        nonlocal done
        done = fraction
        tick()

    symbols = tuple(symbol) if symbol else None
    query = Query(tuple(paths), what.value, feed, symbols, to_span(start, end), config, depth, on_progress)
    with progress_bar("exporting", lambda: done) as tick:
        if is_dbn:
            from fh.tape.export import dbn  # needs databento-dbn

            rows = dbn.export(query, output, with_sequence=not no_sequence)
        else:
            rows = table.export(query, output)
    log.info("wrote %d rows to %s", rows, output)
