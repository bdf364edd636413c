import os
import pty
import select
import subprocess
import termios
import tracemalloc

import pytest
from rich.console import Console

import fh
from fh import GapOrigin, Kind, Reason, Side
from fh.cli.top import press
from fh.cli.top_panels import View, draw
from fh.monitor import activity
from tests.support.books import Writer
from tests.support.citrius import NOON
from tests.support.processes import FH, background, command, refusal, wait_until

SYMBOLS = ("MSFT", "XAAPL", "AAPL  270115C00190000", "AAPL", "AAPL  270115P00190000", "[red]\x1b")
UP, DOWN = "\x1b[A", "\x1b[B"


@pytest.fixture
def writer(name):
    writer = Writer(name, SYMBOLS)
    writer.publisher.begin(NOON)
    yield writer
    writer.die()


def frame(view, width=80, height=24):
    """Its lines, each with single spaces between its words."""
    view.refresh()
    console = Console(width=width, height=height, markup=False)
    with console.capture() as capture:
        console.print(draw(view, width, height))
    lines = capture.get().splitlines()
    assert len(lines) == height and max(map(len, lines)) <= width and "\x1b" not in "".join(lines)
    return "\n".join(" ".join(line.split()) for line in lines)


def chosen(view):
    return view.browser.mapping.symbol(view.browser.chosen)


def test_it_fits_a_small_terminal(steady, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")
    lines = command("top", steady.name, "depth", "MSFT").stdout.splitlines()
    assert len(lines) <= 24
    assert {"depth", "0A", "1B", "MSFT"} <= {line.split()[0] for line in lines if line.strip()}
    assert "did you mean AAPL?" in refusal("top", steady.name, "depth", "APPL")


def test_on_a_terminal_it_takes_keys_and_leaves_it_as_it_was(steady):
    ours, theirs = pty.openpty()
    before, shown = termios.tcgetattr(theirs), bytearray()

    def shows(text):
        if select.select([ours], [], [], 0)[0]:
            shown.extend(os.read(ours, 1 << 16))
        return text in shown

    options = {"stdin": theirs, "stdout": theirs, "stderr": subprocess.PIPE, "env": os.environ | {"TERM": "xterm"}}
    with background(*FH, "top", steady.name, **options) as top:
        wait_until(lambda: shows(b"q quit"))
        os.write(ours, b"/q")
        wait_until(lambda: shows(b"Found: 0"))
        os.write(ours, b"\nq")
        wait_until(lambda: shows(b"\x1b[?1049l"))
        assert (top.wait(30), top.stderr.read(), termios.tcgetattr(theirs)) == (0, "", before)
    for fd in (ours, theirs):
        os.close(fd)


def test_a_search_finds_each_word_anywhere_and_prefers_the_exact_symbol(writer):
    view = View(writer.market())
    for keys, found, symbol in (
        ("/aap", [1, 2, 3, 4], SYMBOLS[2]),
        ("l", [1, 2, 3, 4], "AAPL"),
        (" 270115p", [4], SYMBOLS[4]),
        ("\x7f", [2, 4], SYMBOLS[2]),
        (f"\n{DOWN}n", [2, 4], SYMBOLS[4]),
        ("/red", [5], "[red]\\x1b"),
        ("é", [], "[red]\\x1b"),
        (f"\x1b{UP}", [0, 1, 2, 3, 4, 5], SYMBOLS[4]),
    ):
        assert press(view, keys)
        assert (view.browser.found.tolist(), chosen(view)) == (found, symbol)
        assert symbol.split()[-1] in frame(view)
    press(view, "/MS")
    writer.publisher.symbols.add(b"MSTR")
    assert "Found: 2" in frame(view)
    assert press(view, "q") and not press(view, "\nq")


@pytest.mark.parametrize("size", [(80, 24), (200, 50)])
def test_it_lists_the_books_that_are_not_live_and_the_latest_trades_and_gaps(writer, size):
    writer.write(Kind.TRADE, side=Side.ASK, price=1_500_000_000, size=7)
    writer.write(Kind.GAP, fh.NO_INSTRUMENT, code=GapOrigin.LINES, size=1234)
    view = View(writer.market())
    writer.write(Kind.DELETE, 3, order_id=424242, seq=3)
    writer.publisher.unlist(1, Reason.UNLISTED)
    writer.publisher.unlist(4, Reason.REFUSED)
    writer.write(Kind.TRADE, side=Side.BID, price=2_000_000_000, size=8)
    shown = frame(view, *size)
    assert "AAPL unknown_order 17:00:00 unknown order 424242 at" in shown
    assert "Not live on feed: 2" in shown and "270115P00190000 refused" in shown
    assert shown.index("17:00:00 buy 2 8") < shown.index("17:00:00 sell 1.5 7")
    assert "17:00:00 lines 1,234" in shown
    assert [press(view, key) and chosen(view) for key in ("\t", DOWN, DOWN)] == ["AAPL", SYMBOLS[4], SYMBOLS[4]]
    writer.freeze()
    assert "MSFT writer_frozen" in frame(view, 200, 50)


@pytest.mark.parametrize("size", [(1, 1), (30, 8), (170, 12), (120, 70)])
def test_any_terminal_will_do_with_books_or_without(writer, name, size):
    bare = Writer(f"{name}-bare", ())
    view = View(fh.Market("test", {"a": writer.feed("a"), "b": bare.feed("b")}))
    for keys in ("", f"\t{DOWN}/x", "\nf", "\t"):
        press(view, keys)
        assert frame(view, *size)
    bare.die()


def test_long_sizes_cost_the_ladder_no_digit(writer):
    for side, price in ((Side.BID, 68_000_120_000_000), (Side.ASK, 68_000_130_000_000)):
        writer.add(side, price, 1_234_567_891, side)
    assert "1234567891 68000.12 68000.13 1234567891" in frame(View(writer.market()))


def test_it_keeps_to_its_symbol_when_the_numbers_change(writer):
    writer.write(Kind.TRADE, 1, price=10**9, size=777)
    view = View(writer.market())
    press(view, "/AAPL\n")
    writer.publisher.renew()
    assert "has no books so far" in frame(view)
    for symbol in (b"IBM", b"AAPL"):
        writer.publisher.symbols.add(symbol)
        assert "777" not in frame(view, 200, 50)
    assert (view.browser.chosen, view.browser.found.tolist()) == (1, [1])


def test_it_follows_a_reload_and_lets_go_of_a_removed_feed(writer):
    market = fh.Market("test", {"old": writer.feed("old")})
    view, old = View(market), market["old"]
    market._feeds = {"new": writer.feed("new")}
    market._known |= market._feeds
    press(view, "f")
    assert draw(view, 80, 24)
    assert "Gaps on new" in frame(view) and old._mapping.closed


def test_a_gap_among_more_events_than_it_reads_is_still_shown(writer, monkeypatch):
    monkeypatch.setattr(activity, "EVENTS_READ", 16)
    view = View(writer.market())
    writer.publisher.count("upstream_gaps")
    for kind in (Kind.GAP, *[Kind.TRADE] * 16):
        writer.write(kind)
    assert "1 unread" in frame(view)


def test_it_makes_no_object_for_each_series(name):
    writer = Writer(name, (f"S{number}" for number in range(50_000)), instruments=50_000, depth=1, holds="top")
    writer.publisher.set_all_stale(Reason.GAP)
    view = View(writer.market())
    tracemalloc.start()
    press(view, "/s4\n\t")
    assert "Not live on feed: 50,000" in frame(view, 200, 50)
    objects = len(tracemalloc.take_snapshot().traces)
    tracemalloc.stop()
    assert objects < 25_000
    writer.die()


def test_a_book_that_was_asked_for_again_has_healed_once(writer):
    for counter in ("resyncs", "snapshots"):
        writer.publisher.count(counter)
    assert "feed live 6 0 0 0 1\n" in frame(View(writer.market()))
