"""The `fh` command. Results go to stdout and logs to stderr.

Read this file first: it lists the commands. Each parses its arguments, and leaves the work to another package.
"""

import gc
import os
import signal
import sys
from typing import Annotated

import typer

from fh.cli.menu import Entry, Menu
from fh.errors import ConfigError, Error
from fh.process import logs
from fh.units import printable
from ringbuf.errors import SegmentError

COMMANDS = {
    "Try it": {
        "demo": Entry("demo:demo", "See a book go live, lose data and heal, with no account.", "demo", "demo --relay"),
        "sim": Entry("sim:sim", "Run simulated venues on loopback.", "sim configs/demo.toml --faults burst,failover"),
    },
    "Set up": {
        "check": Entry("run:check", "Validate a config without connecting to anything.", "check prod.toml"),
        "doctor": Entry("monitor:doctor", "Check this host, and print each fix.", "doctor prod.toml"),
    },
    "Run": {
        "run": Entry("run:run", "Run every feed in a config.", "run prod.toml"),
        "reload": Entry("run:reload", "Apply a running instance's config file.", "reload prod", "reload --dry-run"),
        "restart": Entry("run:restart", "Restart one feed, and leave the others alone.", "restart prod nasdaq"),
        "resync": Entry("run:resync", "Ask the vendor for one book again.", "resync prod nasdaq AAPL"),
        "relay": Entry("relay:relay", "Send an instance's feeds to other hosts.", "relay prod --server nats://hub"),
    },
    "Watch": {
        "top": Entry("top:top", "Watch feeds, lines, books and trades.", "top", "top prod nasdaq AAPL"),
        "status": Entry("inspect:status", "Print each feed's state, problems and counters.", "status prod --check"),
        "why": Entry("why:why", "Say why a book or a feed is not live.", "why prod nasdaq", "why prod nasdaq AAPL"),
        "book": Entry("inspect:book", "Print books as they are now.", "book prod nasdaq AAPL", "book nasdaq --json"),
        "accounts": Entry("accounts:accounts", "Print balances, positions, orders and fills.", "accounts prod cme"),
        "latency": Entry(
            "latency:latency",
            "Measure each hop, live or in a recording or a capture.",
            "latency prod --seconds 60 --json > before.json",
            "latency prod --seconds 60 --compare before.json",
            "latency tape --feed nasdaq --start 2026-12-18T14:30 --end 2026-12-18T14:35",
        ),
        "metrics": Entry("monitor:metrics", "Serve metrics to Prometheus.", "metrics prod --recording tape"),
    },
    "Record and replay": {
        "record": Entry("record:record", "Record an instance's feeds to files.", "record prod tape --keep-days 30"),
        "recordings": Entry("recordings:recordings", "List a recording's spans, holes and damage.", "recordings tape"),
        "replay": Entry(
            "replay:replay",
            "Play a recording or a capture.",
            "replay day.pcap --print events",
            "replay tape --publish yesterday --speed 10",
        ),
        "export": Entry(
            "export:export",
            "Write a recording or a capture as Parquet, CSV or DBN.",
            "export tape aapl.parquet --feed nasdaq --what trades --symbol AAPL",
        ),
        "decode": Entry("decode:decode", "Print each Citrius message in a capture.", "decode day.pcap"),
    },
    "Ask a vendor": {
        "catalog": Entry("catalog:catalog", "List what Citrius book servers offer.", "catalog prod.toml nasdaq AAPL"),
        "rithmic": Entry("rithmic:app", "Get connected to Rithmic, and ask it for data.", "rithmic check prod.toml"),
    },
}


class _Commands(Menu):
    groups = COMMANDS


app = typer.Typer(
    cls=_Commands,
    help="Market-data feeds as numpy books in shared memory.",
    epilog="`fh COMMAND --help` has a command's options, and an example.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version  # slow to import

        print(f"fh {version('feedhandler')}")
        raise typer.Exit


@app.callback()
def _begin(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """The command has been imported, so undo what __main__.py did for that time."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    if signal.getsignal(signal.SIGINT) is signal.SIG_DFL:
        signal.signal(signal.SIGINT, _interrupt)


def _interrupt(*_: object) -> None:
    """An extension or a finaliser that is interrupted would print that as an error of its own."""
    sys.excepthook, sys.unraisablehook = lambda *_: None, lambda _: None
    raise KeyboardInterrupt


def main() -> None:
    logs.configure("fh")
    try:
        app(prog_name="fh")
    except (Error, SegmentError, OSError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"fh: {printable(cause)}", file=sys.stderr)
        sys.exit(os.EX_CONFIG if isinstance(error, ConfigError) else 1)
