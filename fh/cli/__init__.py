"""The `fh` command. Results go to stdout and logs to stderr.

Read this file first: it lists the commands. Each parses its arguments, and leaves the work to another package.
"""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from fh.cli import catalog, decode, demo, export, inspect, monitor, record, recordings, replay, rithmic, run, sim, top
from fh.errors import ConfigError, Error
from fh.process import logs
from fh.units import printable
from ringbuf.segment import SegmentError

app = typer.Typer(
    help="Market-data feeds as numpy books in shared memory.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
COMMANDS = (
    demo.demo,
    run.run,
    run.reload,
    run.check,
    monitor.doctor,
    top.top,
    inspect.book,
    inspect.status,
    monitor.latency,
    monitor.metrics,
    catalog.catalog,
    record.record,
    recordings.recordings,
    export.export,
    replay.replay,
    decode.decode,
    sim.sim,
)
for command in COMMANDS:
    app.command()(command)
app.add_typer(rithmic.app, name="rithmic")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fh {version('feedhandler')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    logs.configure("fh")
    try:
        app(prog_name="fh")
    except (Error, SegmentError, OSError) as error:
        print(f"fh: {printable(str(error))}", file=sys.stderr)
        sys.exit(os.EX_CONFIG if isinstance(error, ConfigError) else 1)
