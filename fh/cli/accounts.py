"""`fh accounts`: an ordinary reader of a feed's accounts."""

import sys
from decimal import Decimal
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from fh.accounts.entries import AccountState, Balance, Bracket, Entry, Fill, Position, RiskLimit, WorkingOrder, key_of
from fh.accounts.plain import plain
from fh.cli import render
from fh.cli.common import AsJson, FeedName, InstanceName, feed_of, print_json
from fh.errors import Error
from fh.reader.accounts.account import Account
from fh.reader.instances import attach_lightly

SECTIONS: dict[str, type[Entry]] = {
    "limits": RiskLimit,
    "positions": Position,
    "orders": WorkingOrder,
    "brackets": Bracket,
    "fills": Fill,
}
UNSHOWN = {"account", "ts_publish", "ts_event", "recovered"}


def accounts(
    name: InstanceName,
    feed: FeedName,
    account: Annotated[str | None, typer.Argument(metavar="[ACCOUNT]", help="Without one, all of them.")] = None,
    fills: Annotated[int, typer.Option(min=0, help="How many of the latest fills to print.")] = 10,
    as_json: AsJson = False,
    check: Annotated[bool, typer.Option("--check", help="Fail unless every one is live.")] = False,
) -> None:
    """Print each account's balance, limits, positions, working orders and fills."""
    with attach_lightly(name) as market:
        feed_of(market, feed)  # for its error
        found, ledger = market.accounts(feed), market._ledgers_of(feed).current()
        if account is not None and account not in found:
            raise Error(f"{feed} has no account {account}: it has {', '.join(found)}")
        views = {each: _view(found[each], fills) for each in found if account in (None, each)}
        report = {"accounts": views, "problems": ledger.problems(), **ledger.counters()}
    if as_json:
        print_json(report)
    else:
        _print(report)
    if check and (ailing := sum(view["state"] != "live" for view in views.values())):
        raise Error(f"{ailing} of {feed}'s accounts {'is' if ailing == 1 else 'are'} not live")


def _view(account: Account, fills: int) -> dict[str, Any]:
    """One that is not live has its state and no more, since an empty list would say that it is flat."""
    stream, entries = account.updates(snapshot=True), []
    while not isinstance(entry := stream.get(), AccountState):
        entries.append(entry)
    reason = None if entry.live else entry.reason.name.lower()
    view: dict[str, Any] = {"state": entry.state.name.lower(), "reason": reason}
    if entry.live:
        view["balance"] = plain(next((e for e in entries if isinstance(e, Balance)), Balance(account=account.name)))
        entries.sort(key=lambda each: (each.ts_event,) if isinstance(each, Fill) else (0, *map(str, key_of(each)[1:])))
        view |= {title: [plain(each) for each in entries if isinstance(each, kind)] for title, kind in SECTIONS.items()}
        view["fills"] = view["fills"][-fills:] if fills else []
    return view


def _print(report: dict[str, Any]) -> None:
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000)
    for name, view in report["accounts"].items():
        console.print(Text.assemble((name, "bold"), "  ", render.state_text(view["state"], view["reason"])))
        if "balance" in view:
            figures = {key: value for key, value in view["balance"].items() if _is_shown(key, value)}
            console.print(", ".join(f"{key} {_cell(value)}" for key, value in figures.items()))
        for title in SECTIONS:
            if rows := view.get(title):
                console.print(f"\n{title}", _table(rows, with_time=title == "fills"), sep="\n")
        console.print()
    for problem in report["problems"]:
        console.print(Text(f"problem: {problem}", "red"))


def _table(rows: list[dict[str, Any]], *, with_time: bool) -> Any:
    """Text first, and without the columns that are empty."""
    if with_time:
        rows = [{"time": render.utc(row["ts_event"])} | row for row in rows]
    shown = [key for key in rows[0] if any(_is_shown(key, row[key]) for row in rows)]
    words = [key for key in shown if isinstance(rows[0][key], str)]
    columns = words + [key for key in shown if key not in words]
    table = render.table(*columns, left=len(words))
    for row in rows:
        table.add_row(*(_cell(row[key]) for key in columns))
    return table


def _is_shown(key: str, value: object) -> bool:
    return key not in UNSHOWN and value is not None and value is not False and value != ""


def _cell(value: object) -> str:
    return "" if value is None else f"{value:f}" if isinstance(value, Decimal) else str(value)
