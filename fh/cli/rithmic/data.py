"""The commands that ask for reference data and bars."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from fh.cli.common import AsJson, ConfigPath, progress_bar
from fh.cli.menu import examples
from fh.cli.rithmic.common import Feed, Start, sendable, settings_in, show, to_second
from fh.enums import BarUnit
from fh.errors import Error
from fh.rithmic.settings import BarSize, Symbol

T = TypeVar("T")

app = typer.Typer()

Contract = Annotated[str, typer.Argument(metavar="SYMBOL", help="Such as ESH7@CME.")]
Exchange = Annotated[str | None, typer.Option(callback=sendable, help="Only on this exchange.")]


@app.command(epilog=examples("rithmic systems prod.toml"))
def systems(config: ConfigPath, feed: Feed = None, as_json: AsJson = False) -> None:
    """List the systems behind the gateway. Needs no login."""
    from fh.rithmic.ticker import lookups

    show(lookups.systems(settings_in(config, feed, logs_in=False)), as_json)


@app.command(epilog=examples("rithmic gateways prod.toml"))
def gateways(config: ConfigPath, feed: Feed = None, as_json: AsJson = False) -> None:
    """List the system's gateways. Needs no login."""
    from fh.rithmic.ticker import lookups

    show(lookups.gateways(settings_in(config, feed, logs_in=False)), as_json)


@app.command(epilog=examples("rithmic reference prod.toml ESH7@CME"))
def reference(config: ConfigPath, symbol: Contract, feed: Feed = None, as_json: AsJson = False) -> None:
    """Show a contract's reference data."""
    from fh.rithmic.ticker import lookups

    show(lookups.reference(settings_in(config, feed), _contract(symbol)), as_json)


@app.command(epilog=examples("rithmic auxiliary prod.toml ESH7@CME"))
def auxiliary(config: ConfigPath, symbol: Contract, feed: Feed = None, as_json: AsJson = False) -> None:
    """Show a contract's notice, trading and delivery dates."""
    from fh.rithmic.ticker import lookups

    show(lookups.auxiliary(settings_in(config, feed), _contract(symbol)), as_json)


@app.command(epilog=examples("rithmic front-month prod.toml ES@CME"))
def front_month(
    config: ConfigPath,
    product: Annotated[str, typer.Argument(metavar="PRODUCT", help="Such as ES@CME.")],
    feed: Feed = None,
    as_json: AsJson = False,
) -> None:
    """Show a product's front month."""
    from fh.rithmic.ticker import lookups

    show(lookups.front_month(settings_in(config, feed), _contract(product)), as_json)


@app.command(epilog=examples("rithmic search prod.toml ES --exchange CME --type future"))
def search(
    config: ConfigPath,
    text: Annotated[str, typer.Argument(metavar="TEXT", callback=sendable, help="A part of a symbol.")],
    exchange: Exchange = None,
    instrument_type: Annotated[str | None, typer.Option("--type", help="Such as future or future_option.")] = None,
    feed: Feed = None,
    as_json: AsJson = False,
) -> None:
    """Search for symbols."""
    from fh.rithmic.ticker import lookups

    show(lookups.search(settings_in(config, feed), text, exchange, instrument_type), as_json)


@app.command(epilog=examples("rithmic products prod.toml --exchange CME"))
def products(config: ConfigPath, exchange: Exchange = None, feed: Feed = None, as_json: AsJson = False) -> None:
    """List product codes."""
    from fh.rithmic.ticker import lookups

    show(lookups.products(settings_in(config, feed), exchange), as_json)


@app.command(epilog=examples("rithmic tick-table prod.toml 4"))
def tick_table(
    config: ConfigPath,
    tick_size_type: Annotated[
        str, typer.Argument(metavar="TYPE", callback=sendable, help="A tick_size_type from `reference`.")
    ],
    feed: Feed = None,
    as_json: AsJson = False,
) -> None:
    """Show the tick size in each range of prices."""
    from fh.rithmic.ticker import lookups

    show(lookups.tick_table(settings_in(config, feed), tick_size_type), as_json)


@app.command(epilog=examples("rithmic instruments prod.toml ESH7@CME --expiration 20270319"))
def instruments(
    config: ConfigPath,
    underlying: Contract,
    expiration: Annotated[str, typer.Option(callback=sendable, help="Only this one, such as 20270319.")] = "",
    feed: Feed = None,
    as_json: AsJson = False,
) -> None:
    """List the instruments on an underlying."""
    from fh.rithmic.ticker import lookups

    symbol = _contract(underlying)._replace(expiration=expiration.replace("-", ""))
    show(lookups.instruments(settings_in(config, feed), symbol), as_json)


@app.command(epilog=examples("rithmic volume-at-price prod.toml ESH7@CME"))
def volume_at_price(config: ConfigPath, symbol: Contract, feed: Feed = None, as_json: AsJson = False) -> None:
    """Show how much of a contract has traded at each price."""
    from fh.rithmic.ticker import lookups

    show(lookups.volume_at_price(settings_in(config, feed), _contract(symbol)), as_json)


@app.command(epilog=examples("rithmic bars prod.toml ESH7@CME es.parquet --start 2027-01-04"))
def bars(
    config: ConfigPath,
    symbol: Contract,
    output: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .csv or .parquet.")],
    start: Start,
    end: Annotated[str | None, typer.Option(help="Likewise. Without it, the last whole second.")] = None,
    size: Annotated[str, typer.Option(help="30s, 5m, 1d, 1w; or 100t (trades), 500v (volume), 4r (range).")] = "1m",
    profile: Annotated[bool, typer.Option("--profile", help="Minute bars with the volume at each price.")] = False,
    feed: Feed = None,
) -> None:
    """Download bars to a CSV or Parquet file."""
    from fh.rithmic.connection.enquiry import connect
    from fh.rithmic.connection.schema import SECOND, pb
    from fh.rithmic.history.bars import close_time
    from fh.rithmic.history.download import Window, replay
    from fh.tape.export.bars import export

    settings = settings_in(config, feed)
    last = int(time.time()) - 1 if end is None else to_second("--end", end)
    window = Window(_contract(symbol), _parsed(BarSize.parse, size), to_second("--start", start), last, profile)
    if window.start > window.end:
        raise Error("--start is later than --end")
    if profile and window.size.unit != BarUnit.MINUTE:
        raise Error("--profile needs a --size in minutes, such as 5m")
    count = 0

    def download() -> Iterator[Any]:
        nonlocal count
        done = 0.0
        with (
            connect(settings, pb.RequestLogin.HISTORY_PLANT) as enquiry,
            progress_bar("downloading", lambda: done) as tick,
        ):
            for bar in replay(enquiry, window):
                done = (close_time(window.size, bar) // SECOND - window.start) / max(1, window.end - window.start)
                tick()
                count += 1
                yield bar

    export(output, window, download())
    print(f"wrote {count:,} bars to {output}")


def _parsed(parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise Error(str(error)) from None


def _contract(text: str) -> Symbol:
    symbol = _parsed(Symbol.parse, text)
    if symbol.scope:
        raise Error(f"{symbol.scope}: is only for a config's symbols; write {symbol.symbol}@{symbol.exchange}")
    return symbol
