"""The commands that export an account's past."""

import time
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import ConfigPath
from fh.cli.menu import examples
from fh.cli.rithmic.common import Feed, Start, settings_in, to_second
from fh.errors import Error

app = typer.Typer()

Output = Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .csv or .parquet. Only you may read it.")]
End = Annotated[str | None, typer.Option(help="Up to, and not including, this one. Without it, all so far.")]
Accounts = Annotated[
    list[str] | None, typer.Option("--account", help="May be repeated. By default the feed's, or else all.")
]
FILLS_AHEAD_SECONDS = 3600  # in case our clock is slow
ORDERS_AHEAD_SECONDS = 4 * 86_400  # an order of Friday night may have Monday's date


@app.command(epilog=examples("rithmic fills prod.toml fills.csv --start 2026-12-01"))
def fills(
    config: ConfigPath, output: Output, start: Start, end: End = None, accounts: Accounts = None, feed: Feed = None
) -> None:
    """Export fills to a CSV or Parquet file."""
    from fh.tape.export.account_history import export_fills

    count = export_fills(settings_in(config, feed), accounts or (), _seconds(start, end, FILLS_AHEAD_SECONDS), output)
    print(f"wrote {count:,} fills to {output}")


@app.command(epilog=examples("rithmic orders prod.toml orders.csv --start 2026-12-01"))
def orders(
    config: ConfigPath, output: Output, start: Start, end: End = None, accounts: Accounts = None, feed: Feed = None
) -> None:
    """Export past orders to a CSV or Parquet file."""
    from fh.tape.export.account_history import export_orders

    count = export_orders(settings_in(config, feed), accounts or (), _seconds(start, end, ORDERS_AHEAD_SECONDS), output)
    print(f"wrote {count:,} orders to {output}")


def _seconds(start: str, end: str | None, ahead: int) -> range:
    seconds = range(to_second("--start", start), int(time.time()) + ahead if end is None else to_second("--end", end))
    if not seconds:
        raise Error("--start must be earlier than --end" if end else "--start is in the future")
    return seconds
