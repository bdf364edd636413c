"""`fh record` and `fh export`."""

import logging
import time
from contextlib import ExitStack, closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import InstanceName, feeds_of, progress_bar
from fh.process.notify import Notifier
from fh.process.signals import Signals
from fh.reader.instances import attach
from fh.units import to_nanoseconds

log = logging.getLogger(__name__)

NAP_SECONDS = 0.002


class Stream(StrEnum):
    EVENTS = "events"
    UPDATES = "updates"


def record(
    name: InstanceName,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Each feed gets a folder in it.")],
    feed: Annotated[list[str] | None, typer.Option(help="Only this feed. May be repeated.")] = None,
    rotate_seconds: Annotated[float, typer.Option(min=0.1, help="Begin new files this often.")] = 3600,
    rotate_mib: Annotated[int, typer.Option(min=1, help="Or when they reach this size.")] = 1024,
) -> None:
    """Record events and book updates to Arrow files, until SIGTERM or SIGINT."""
    from fh.tape.recording.recorder import Recorder  # needs pyarrow

    signals, notifier = Signals(), Notifier()
    with attach(name) as market, ExitStack() as stack:
        recorders = [
            stack.enter_context(closing(Recorder(each, folder, rotate_seconds, rotate_mib << 20)))
            for each in feeds_of(market, feed)
        ]
        log.info("recording to %s", folder)
        notifier.send("READY=1")
        while not signals.stopping:
            notifier.pat_watchdog()
            if not max(recorder.step() for recorder in recorders):
                time.sleep(NAP_SECONDS)
    log.info("recorded %d events", sum(recorder.recorded for recorder in recorders))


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

    first, last = (to_nanoseconds(start) if start else 0), (to_nanoseconds(end) if end else 2**63 - 1)
    times = range(*(min(max(ts, 0), 2**63 - 1) for ts in (first, last)))
    parts = find_parts(recording, feed)
    with progress_bar("exporting", lambda: sum(part.progress for part in parts) / len(parts)) as tick:
        rows = write_table(parts, what, output, symbol or [], times, tick)
    log.info("wrote %d rows to %s", rows, output)
