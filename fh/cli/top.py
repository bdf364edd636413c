"""`fh top`."""

import os
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import numpy as np
import typer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from fh.cli import render
from fh.cli.common import InstanceName, feeds_of
from fh.enums import State
from fh.errors import Error, Overrun
from fh.process.signals import Signals
from fh.reader.feed import Feed
from fh.reader.instances import attach_lightly
from fh.reader.market import Market
from fh.reader.report import market_report
from fh.reader.views import book_view

FRAME_SECONDS = 0.5
SAMPLE = 2048
MAX_LINES, MAX_PROBLEMS = 4, 2
KEYS = "q quit  f feed  n/p symbol"


def top(
    name: InstanceName,
    feed: Annotated[str | None, typer.Argument(metavar="[FEED]", help="Whose lines and book to show first.")] = None,
    symbol: Annotated[str | None, typer.Argument(metavar="[SYMBOL]")] = None,
) -> None:
    """Watch feeds, lines, rates, gaps, latency and a book. Off a terminal, prints one frame."""
    console, signals = Console(), Signals()
    with attach_lightly(name) as market:
        screen = _Screen(market, feeds_of(market, [feed] if feed else None)[0], symbol)
        if not console.is_terminal:
            time.sleep(FRAME_SECONDS)
            console.print(screen.draw(console.height))
            return
        with _keyboard() as keyboard, Live(console=console, screen=True, auto_refresh=False) as live:
            while not (signals.stopping or signals.reloading):  # SIGHUP: the terminal has gone
                live.update(screen.draw(console.height), refresh=True)
                if select.select(keyboard, [], [], FRAME_SECONDS)[0]:
                    key = os.read(keyboard[0], 1)
                    if key in (b"q", b""):
                        return
                    screen.press(key)


@contextmanager
def _keyboard() -> Iterator[list[int]]:
    if not sys.stdin.isatty():
        yield []
        return
    before = termios.tcgetattr(sys.stdin)
    tty.setcbreak(sys.stdin)
    try:
        yield [sys.stdin.fileno()]
    finally:
        with suppress(termios.error):
            termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, before)


class _Screen:
    def __init__(self, market: Market, feed: Feed, symbol: str | None) -> None:
        self._market = market
        self._feed = feed
        try:
            self._instrument = feed.book(symbol).instrument if symbol else 0
        except KeyError as error:
            raise Error(error.args[0]) from None
        self._updates = {name: each.updates() for name, each in market.items()}
        self._before = (time.monotonic(), market_report(market)["feeds"])

    def press(self, key: bytes) -> None:
        self._instrument += {b"n": 1, b"p": -1}.get(key, 0)
        if key == b"f":
            feeds = list(self._market.values())
            self._feed, self._instrument = feeds[(feeds.index(self._feed) + 1) % len(feeds)], 0

    def draw(self, height: int) -> RenderableType:
        reports = market_report(self._market)["feeds"]
        report = reports[self._feed.name]
        problems = [f"{name}: {problem}" for name, each in reports.items() for problem in each["problems"]]
        parts: list[RenderableType] = [
            Text.assemble((f"fh {self._market.name}", "bold"), f"   {time.strftime('%H:%M:%S')}   ", (KEYS, "dim")),
            self._feeds(reports),
            *(Text(problem, "red", no_wrap=True, overflow="ellipsis") for problem in problems[:MAX_PROBLEMS]),
            "",
        ]
        used = 4 + len(reports) + len(problems[:MAX_PROBLEMS])
        if report["channels"]:
            lines = render.lines_table(report, MAX_LINES)
            parts += [lines, ""]
            used += 3 + lines.row_count
        if report["instruments"]:
            symbol = self._feed.symbol(self._instrument % report["instruments"])
            parts.append(render.ladder(book_view(self._feed, symbol), max(1, min(report["depth"], height - used - 3))))
        return Group(*parts)

    def _feeds(self, reports: dict[str, Any]) -> Table:
        (then, earlier), now = self._before, time.monotonic()
        self._before = (now, reports)
        rows = render.table("feed", "state", "live", "not live", "msg/s", "gaps", "healed", "p50 µs", "p99 µs", left=2)
        for name, report in reports.items():
            rate = max(0, round((report["messages"] - earlier[name]["messages"]) / (now - then)))
            live = report["books_live"] if (report["heartbeat_age"] or 0) < 0.5 else 0
            listed = sum(report[f"books_{state}"] for state in render.STATE_STYLES)
            counts = (
                live,
                listed - live,
                rate,
                report["gaps"] + report["upstream_gaps"],
                report["snapshots"] + report["resyncs"],
            )
            label = Text(name, "reverse" if name == self._feed.name else "")
            rows.add_row(
                label, render.state_text(report["state"]), *(f"{count:,}" for count in counts), *self._latency(name)
            )
        return rows

    def _latency(self, name: str) -> list[str]:
        """From the kernel to the book, for a sample of the images since the last frame."""
        for _ in range(3):
            with suppress(Overrun):
                images = self._updates[name].poll(np.empty(SAMPLE, self._updates[name].dtype))
                self._updates[name] = self._market[name].updates()
                if len(images := images[images["state"] == State.LIVE]):
                    return [
                        f"{ns / 1000:,.1f}" for ns in np.percentile(images["ts_publish"] - images["ts_recv"], (50, 99))
                    ]
                break
        return ["", ""]
