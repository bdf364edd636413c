"""`fh top`: the command, its keys, and what they have chosen."""

import os
import re
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live

from fh.cli.common import InstanceName, book_of, feed_of
from fh.cli.names import complete_feed, complete_symbol
from fh.cli.top_panels import View, draw
from fh.monitor.browser import Browser
from fh.process.signals import Signals
from fh.reader.instances import attach_lightly

FRAME_SECONDS = 0.5
KEY = re.compile(r"\x1b[\[O][0-9;]*[A-Za-z~]|.", re.DOTALL)
ESCAPE, ERASERS = "\x1b", ("\x7f", "\b")
ARROWS = {"\x1b[A": -1, "\x1bOA": -1, "\x1b[B": 1, "\x1bOB": 1, "\x1b[5~": -20, "\x1b[6~": 20}


def top(
    name: InstanceName,
    feed: Annotated[
        str | None,
        typer.Argument(metavar="[FEED]", help="Whose lines and books to show first.", autocompletion=complete_feed),
    ] = None,
    symbol: Annotated[
        str | None, typer.Argument(metavar="[SYMBOL]", help="The book to show first.", autocompletion=complete_symbol)
    ] = None,
) -> None:
    """Watch feeds, lines, books, trades and gaps, and the books that are not live. Off a terminal, prints one frame."""
    console, signals = Console(markup=False, emoji=False, highlight=False), Signals()
    with attach_lightly(name) as market:
        view = View(market, feed_of(market, feed) if feed else None)
        if symbol and not view.browser.choose(symbol):
            view.browser.chosen = book_of(view.browser.feed, symbol).instrument
        if not console.is_terminal:
            time.sleep(FRAME_SECONDS)
            view.refresh()
            console.print(draw(view, *console.size))
            return
        with _keyboard() as keyboard, Live(console=console, screen=True, auto_refresh=False) as live:
            due_at = time.monotonic() + FRAME_SECONDS
            while not (signals.stopping or signals.reloading):  # SIGHUP: the terminal has gone
                if time.monotonic() >= due_at:
                    view.refresh()
                    due_at = time.monotonic() + FRAME_SECONDS
                live.update(draw(view, *console.size), refresh=True)
                if select.select(keyboard, [], [], max(due_at - time.monotonic(), 0))[0]:
                    typed = os.read(keyboard[0], 1024)
                    if not typed or not press(view, typed.decode(errors="ignore")):
                        return


def press(view: View, typed: str) -> bool:
    """Returns whether to go on. What is typed ahead is searched for once."""
    query = view.browser.query
    for key in KEY.findall(typed):
        if view.is_typing and (key in ERASERS or key.isprintable()):
            query = query[:-1] if key in ERASERS else query + key
            continue
        if query != view.browser.query:
            view.browser.search(query)
        if key == "q":
            return False
        _obey(view, key)
        query = view.browser.query
    if query != view.browser.query:
        view.browser.search(query)
    return True


def _obey(view: View, key: str) -> None:
    browser = view.browser
    if key in ("/", ESCAPE):
        browser.search("")
        view.is_typing = key == "/"
    elif key in ("\n", "\r"):
        view.is_typing = False
    elif key == "\t":
        browser.is_among_not_live, view.is_typing = not browser.is_among_not_live, False
        browser.move(0)
    elif key == "f":
        feeds = list(view.reports)
        view.browser = Browser(view.market[feeds[(feeds.index(browser.feed.name) + 1) % len(feeds)]])
    elif rows := (ARROWS | {"n": 1, "p": -1}).get(key):
        browser.move(rows)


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
