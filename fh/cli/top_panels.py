"""What `fh top` draws. A panel is given its number of rows, and keeps to it."""

import time

from rich.console import Group, RenderableType
from rich.layout import Layout
from rich.padding import Padding
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from fh.cli import render
from fh.enums import Side
from fh.monitor.activity import Activity
from fh.monitor.browser import Browser
from fh.reader.feed import Feed
from fh.reader.market import Market
from fh.reader.report import books_by_state, market_report
from fh.reader.trades import aggressors
from fh.reader.views import instrument_view
from fh.reader.why import explain_book
from fh.units import to_text

WIDE = 170  # columns, from which there are three of panels
KEYS = "/ search  ↑↓ move  tab not live  f feed  q quit"
SEARCH_KEYS = "enter keep  esc clear"
SIDES = {Side.BID: Text("buy", "green"), Side.ASK: Text("sell", "red")}


class View:
    """All that a frame is drawn from."""

    def __init__(self, market: Market, feed: Feed | None = None) -> None:
        """Without a `feed`, it opens on the first that is in trouble."""
        reports = market_report(market)["feeds"]
        ailing = [name for name, report in reports.items() if report["state"] != "live" and not report["closed"]]
        self.market = market
        self.browser = Browser(feed or market[[*ailing, *reports][0]])
        self.is_typing = False
        self.activities: dict[str, Activity] = {}
        self.refresh()

    def refresh(self) -> None:
        self.reports = market_report(self.market)["feeds"]
        for removed in self.activities.keys() - self.reports.keys():
            del self.activities[removed]
            self.market._let_go(removed)
        for name, report in self.reports.items():
            if name in self.activities:
                self.activities[name].update(report)
            else:
                self.activities[name] = Activity(self.market[name], report)
        if self.browser.feed.name not in self.reports:  # a reload has removed it
            self.browser = Browser(self.market[next(iter(self.reports))])
        self.browser.refresh()


def draw(view: View, width: int, height: int) -> RenderableType:
    problems = [f"{name}: {problem}" for name, each in view.reports.items() for problem in each["problems"]]
    shown = problems[: height // 12]
    if len(problems) > len(shown):
        shown = [f"{number}/{len(problems)} {problem}" for number, problem in enumerate(shown, 1)]
    feeds = _feeds(view, max(height // 4, 1), is_wide=width >= WIDE)
    head = Group(_title(view), feeds, *(_line(problem, "red") for problem in shown))
    used = 3 + feeds.row_count + len(shown)
    body = (_wide if width >= WIDE else _narrow)(view, width, max(height - used, 8))
    return _stack((head, used), (body, None))


def _narrow(view: View, width: int, rows: int) -> RenderableType:
    """The lines and a list share what the book can spare."""
    browser, panels = view.browser, []
    spare, lines = rows - 7, _count_lines(view)
    is_searching = not browser.is_among_not_live and (view.is_typing or browser.query)
    if is_searching or browser.is_among_not_live or len(browser.not_live):
        books = browser.found if is_searching else browser.not_live
        is_in_use = is_searching or browser.is_among_not_live
        size = max(min(len(books) + 3, spare if is_in_use or not lines else spare - 4), 4)
        panels.append(((_found if is_searching else _not_live)(browser, size - 1), size))
        spare -= size
    if lines and spare >= 3:
        size = min(lines + 2, spare, max(rows // 3, 6))
        panels.insert(0, (_lines(view, size - 1), size))
    rows -= sum(size for _, size in panels) + 1
    heading, ladder = _book(browser, rows, width * 23 // 40 - 2, "  ")
    gaps = min(len(view.activities[browser.feed.name].gaps) + 2, rows // 2)
    side = _stack((_trades(view, rows - gaps, of_book=True), None), (_gaps(view, gaps, is_brief=True), gaps))
    return _stack(*panels, (heading, 1), (_beside((ladder, 23), (side, 17)), None))


def _wide(view: View, width: int, rows: int) -> RenderableType:
    browser, half = view.browser, rows // 2
    book = min(view.reports[browser.feed.name]["depth"] + 2, half + half // 2)
    heading, ladder = _book(browser, book - 1, width // 4 - 2, "\n")
    its_trades = _panel("Its trades", _trades(view, rows - book - 3, of_book=True))
    trades = _panel(f"Trades on {browser.feed.name}", _trades(view, rows - half - 1, of_book=False))
    lines = min(_count_lines(view) + 3, rows // 3) if _count_lines(view) else 0
    not_live = (rows - lines) // 2
    third = [
        (_panel("Lines", _lines(view, lines - 2)), lines),
        (_not_live(browser, not_live - 1), not_live),
        (_gaps(view, rows - lines - not_live, is_brief=False), None),
    ]
    return _beside(
        (_stack((heading, 2), (ladder, book), (its_trades, None)), 5),
        (_stack((_found(browser, half - 1), half), (trades, None)), 7),
        (_stack(*third[not lines :]), 8),
    )


def _title(view: View) -> Text:
    search = f"/{view.browser.query}{'_' * view.is_typing}  " * bool(view.is_typing or view.browser.query)
    keys = SEARCH_KEYS if view.is_typing else KEYS
    title = (f"fh {view.market.name}", "bold"), f"  {_clock(time.time_ns())} UTC  ", (search, "yellow"), (keys, "dim")
    return Text.assemble(*title, no_wrap=True)


def _feeds(view: View, most: int, *, is_wide: bool) -> Table:
    names, chosen = list(view.reports), view.browser.feed.name
    first = max(names.index(chosen) + 1 - most, 0)
    heading = "feed" if len(names) <= most else f"{most} of {len(names)}"
    extras = ("source", "messages", "messages_lost", "connections") if is_wide else ()
    table = _table(heading, "state", "live", "not live", "msg/s", "gaps", "healed", "p50 µs", "p99 µs", *extras, left=2)
    for name in names[first:][:most]:
        report, activity = view.reports[name], view.activities[name]
        not_live = sum(report["reasons"].values())
        live = books_by_state(report)["live"]
        gaps = report["gaps"] + report["upstream_gaps"]
        healed = report["snapshots"] or report["resyncs"]  # a source that counts both would count each book twice
        table.add_row(
            Text(name, "reverse" if name == chosen else ""),
            render.state_text(report["state"], report["reason"] if is_wide or report["closed"] else None),
            *(f"{count:,.0f}" for count in (live, not_live, activity.rate, gaps, healed)),
            *([f"{ns / 1000:,.1f}" for ns in activity.latency] or ["", ""]),
            *(report[key] if key == "source" else f"{report[key]:,}" for key in extras),
        )
    return table


def _count_lines(view: View) -> int:
    return sum(len(channel["lines"]) for channel in view.reports[view.browser.feed.name]["channels"])


def _lines(view: View, rows: int) -> Table:
    return render.compact(render.lines_table(view.reports[view.browser.feed.name], max(rows - 1, 0)))


def _book(browser: Browser, rows: int, width: int, separator: str) -> tuple[RenderableType, RenderableType]:
    """Its heading, and its ladder in that many rows."""
    if not browser.mapping.count:
        return f"{browser.feed.name} has no books so far", ""
    book = instrument_view(browser.mapping, browser.chosen)
    ladder = render.levels_table(book, max(rows - 1, 1))
    if sum(2 + max(len(str(cell)) for cell in (each.header, *each.cells)) for each in ladder.columns) - 2 > width:
        ladder = render.levels_table(book, max(rows - 1, 1), with_orders=False)  # rather than lose a digit
    return render.book_heading(book, separator), render.compact(ladder)


def _found(browser: Browser, rows: int) -> RenderableType:
    table = _table("symbol", "state", "bid", "ask", "last", "volume", left=2)
    for instrument in browser.page(browser.found, rows - 2).tolist():
        book = instrument_view(browser.mapping, instrument)
        prices = (book[side][0][0] if book[side] else "" for side in ("bids", "asks"))
        label = _symbol(browser, instrument, is_active=not browser.is_among_not_live)
        table.add_row(label, render.state_text(book["state"]), *prices, book.get("last_price", ""), book["volume"])
    return _panel(f"{'Found' if browser.query else 'Books'}: {len(browser.found):,}", table)


def _not_live(browser: Browser, rows: int) -> RenderableType:
    table, page = _table("symbol", "reason", "since", "detail", left=4), browser.page(browser.not_live, rows - 2)
    table.columns[3].ratio, table.expand = 1, True
    mapping = browser.mapping
    for instrument, state in mapping.pick(mapping.images, page)[["instrument", "state"]].tolist():
        why = explain_book(mapping, instrument, state)
        cells = (why.reason.name.lower(), _clock(why.since), why.detail) if why.reason else ("", "", "it has healed")
        table.add_row(_symbol(browser, instrument, is_active=browser.is_among_not_live), *cells)
    return _panel(f"Not live on {browser.feed.name}: {len(browser.not_live):,}", table)


def _trades(view: View, rows: int, *, of_book: bool) -> Table:
    browser, mapping = view.browser, view.browser.mapping
    trades = view.activities[browser.feed.name].trades_in(mapping)
    trades = (trades[trades["instrument"] == browser.chosen] if of_book else trades)[::-1][: max(rows - 1, 0)]
    sides = aggressors(trades["kind"], trades["side"], mapping.segment.layout.facts.get("trade_side", ""))
    table = _table("traded", *["symbol"] * (not of_book), "side", "price", "size", left=2 if of_book else 3)
    for (ts, instrument, price, size), side in zip(
        trades[["ts_publish", "instrument", "price", "size"]].tolist(), sides.tolist(), strict=True
    ):
        terms = to_text(price) or "", to_text(size, mapping.size_decimals(instrument))
        table.add_row(_clock(ts), *[mapping.symbol(instrument)] * (not of_book), SIDES.get(side, ""), *terms)
    return table


def _gaps(view: View, rows: int, *, is_brief: bool) -> RenderableType:
    gaps = view.activities[view.browser.feed.name].gaps
    columns = ("time", "where", "messages", "channel", "first lost")[: 3 if is_brief else None]
    table = _table(*columns, left=2)
    table.show_header = not is_brief
    for gap in list(reversed(gaps))[: max(rows - 1 - table.show_header, 0)]:
        lost = f"{gap.messages:,}{' lost' * is_brief}" if gap.messages else ""
        cells = _clock(gap.ts), gap.origin, lost, "" if gap.channel is None else gap.channel, gap.first_lost or ""
        table.add_row(*map(str, cells[: len(columns)]))
    return _panel(f"Gaps on {view.browser.feed.name}" + ": none lately" * (not gaps), table)


def _symbol(browser: Browser, instrument: int, *, is_active: bool) -> Text:
    return Text(browser.mapping.symbol(instrument), "reverse" * (is_active and int(instrument) == browser.chosen))


def _clock(ts: int) -> str:
    return render.utc(ts).partition(" ")[2] if ts else ""


def _line(text: str, style: str = "") -> Text:
    return Text(text, style, no_wrap=True, overflow="ellipsis")


def _table(*columns: str, left: int) -> Table:
    return render.compact(render.table(*columns, left=left))


def _panel(title: str, table: Table) -> RenderableType:
    return Group(Rule(Text(title, "bold"), align="left", style="dim"), *[table] * bool(table.row_count))


def _stack(*panels: tuple[RenderableType, int | None]) -> Layout:
    """Each has its number of rows, or else the rest."""
    layout = Layout()
    layout.split_column(*(Layout(panel, size=size) for panel, size in panels))
    return layout


def _beside(*panels: tuple[RenderableType, int]) -> Layout:
    """Each has its share of the width."""
    layout = Layout()
    *others, (last, rest) = panels
    padded = (Layout(Padding(panel, (0, 2, 0, 0)), ratio=share) for panel, share in others)
    layout.split_row(*padded, Layout(last, ratio=rest))
    return layout
