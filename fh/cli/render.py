"""Books and counters as tables for a terminal."""

from datetime import timedelta
from itertools import zip_longest
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from fh.reader.report import books_by_state
from fh.units import EPOCH

STATE_STYLES = {"live": "bold green", "syncing": "bold yellow", "stale": "bold red"}
FACTS = {"last_price": "last", "volume": "volume", "trading_status": "status"}
HEADLINE = (
    "pid",
    "state",
    "source",
    "depth",
    "generation",
    "heartbeat_age",
    "instruments",
    "messages",
    "events",
    "updates",
)


def utc(ts: int, decimals: int = 0) -> str:
    """The date and the time, with that many decimals of a second."""
    return f"{EPOCH + timedelta(microseconds=ts // 1000):%Y-%m-%d %H:%M:%S.%f}"[: 20 + decimals].rstrip(".")


def state_text(state: str, reason: str | None = None) -> Text:
    return Text(f"{state} ({reason})" if reason else state, STATE_STYLES.get(state, ""))


def table(*columns: str, left: int = 0) -> Table:
    """The first `left` columns are text, and the rest are numbers."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, column in enumerate(columns):
        result.add_column(column, justify="left" if index < left else "right", overflow="fold")
    return result


def compact(table: Table) -> Table:
    """For a screen: with no rule, and one line to a row."""
    table.box, table.header_style, table.padding = None, "dim", (0, 2, 0, 0)
    for column in table.columns:
        column.no_wrap, column.overflow = True, "ellipsis"
    return table


def ladder(book: dict[str, Any], depth: int | None = None) -> RenderableType:
    """A `book_view`, bids beside asks. With `depth`, in exactly that many rows."""
    return Group(book_heading(book), levels_table(book, depth))


def book_heading(book: dict[str, Any], separator: str = "  ") -> Text:
    facts = separator + "  ".join(f"{label} {book[key]}" for key, label in FACTS.items() if key in book)
    return Text.assemble((book["symbol"], "bold"), "  ", state_text(book["state"], book["reason"]), facts)


def levels_table(book: dict[str, Any], depth: int | None, *, with_orders: bool = True) -> Table:
    places = max((len(level[0].partition(".")[2]) for level in book["bids"] + book["asks"]), default=0)

    def cells(level: list[Any] | None) -> list[str]:
        if level is None:
            return ["", "", ""]
        whole, _, fraction = level[0].partition(".")
        return [f"{whole}.{fraction:0<{places}}".rstrip("."), level[1], str(level[2] or "")]

    shown = 3 if with_orders else 2  # columns on each side
    rows = table(*("orders", "size", "bid")[-shown:], *("ask", "size", "orders")[:shown])
    rows.columns[shown - 1].style, rows.columns[shown].style = "green", "red"
    for bid, ask, _ in list(zip_longest(book["bids"], book["asks"], range(depth or 0)))[:depth]:
        rows.add_row(*reversed(cells(bid)[:shown]), *cells(ask)[:shown])
    return rows


def lines_table(report: dict[str, Any], limit: int | None = None) -> Table:
    """With a `limit`, the lines in most trouble are the ones shown."""
    lines = {
        f"{n}{side.upper()}": line
        for n, channel in enumerate(report["channels"])
        for side, line in channel["lines"].items()
    }
    faults = {name: "down" if line["down"] else "silent" if line["silent"] else "" for name, line in lines.items()}
    shown = sorted(lines, key=lambda name: (not faults[name], -lines[name]["lost"]))[:limit]
    rows = table("line", "address", "datagrams", "wins", "lost", "dropped", "lag µs", left=2)
    for name, line in lines.items():
        if name in shown:
            counts = (f"{line[key]:,}" for key in ("datagrams", "wins", "lost", "kernel_drops"))
            lag = f"{line['lag_total_ns'] / line['lag_count'] / 1000:.1f}" if line["lag_count"] else ""
            rows.add_row(name, line["address"], *counts, faults[name] or lag, style="red" if faults[name] else "")
    return rows


def feed_status(name: str, report: dict[str, Any]) -> RenderableType:
    """A `feed_report`, less the counters that are zero."""
    books = ", ".join(f"{count:,} {state}" for state, count in books_by_state(report).items())
    counted = {
        key: value
        for key, value in report.items()
        if type(value) is int and value and key not in HEADLINE and not key.startswith("books_")
    }
    state = state_text(report["state"], report["reason"])
    parts: list[RenderableType] = [
        Text.assemble((name, "bold"), "  ", state, f"  {report['source']}, pid {report['pid']}"),
        Text(f"books: {books}; messages: {report['messages']:,}"),
    ]
    if report["reasons"]:
        parts.append(Text("not live: " + ", ".join(f"{n:,} {reason}" for reason, n in report["reasons"].items())))
    if counted:
        parts.append(Text(", ".join(f"{key} {value:,}" for key, value in counted.items())))
    parts += [Text(f"problem: {problem}", "red") for problem in report["problems"]]
    if any(channel["lines"] for channel in report["channels"]):
        parts.append(lines_table(report))
    return Group(*parts, "")
