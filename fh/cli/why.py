"""`fh why`."""

from typing import Annotated, Any

import typer

from fh.cli.common import AsJson, FeedName, InstanceName, feed_of, print_json
from fh.cli.names import complete_symbol
from fh.enums import Reason, State
from fh.errors import Error
from fh.reader import reasons
from fh.reader.feed import Feed
from fh.reader.instances import attach_lightly
from fh.reader.why import Why, explain_book, explain_feed, explain_group, group_books, notices_about

MAX_NAMED = 5


def why(
    name: InstanceName,
    feed: FeedName,
    symbol: Annotated[
        str | None,
        typer.Argument(metavar="[SYMBOL]", help="Without one, the books by reason.", autocompletion=complete_symbol),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say why a book or a feed is not live, since when, what is being done about it, and what would help."""
    with attach_lightly(name) as market:
        chosen = feed_of(market, feed)
        facts, lines = _of_feed(chosen) if symbol is None else _of_book(chosen, symbol)
    if as_json:
        print_json(facts)
    else:
        print(*lines, sep="\n")


def _of_book(feed: Feed, symbol: str) -> tuple[dict[str, Any], list[str]]:
    try:
        book = feed.book(symbol)
    except KeyError as error:
        said = [f"The source says: {notice}." for notice in notices_about(feed._current(), symbol)]
        if not said and (cause := feed.why()):
            said = [f"The feed is {_state(feed.state, cause)}: {cause}"]
        raise Error(" ".join([error.args[0] if error.args[0].endswith("?") else f"{error.args[0]}.", *said])) from None
    state = book.top().state
    cause = None if state == State.LIVE else explain_book(book._mapping, book.instrument, state)
    line = f"{book.symbol} is {_state(state, cause)}" + (f": {cause}" if cause else ".")
    return {"feed": feed.name, "symbol": book.symbol, "state": state.name.lower(), **_plain(cause)}, [line]


def _of_feed(feed: Feed) -> tuple[dict[str, Any], list[str]]:
    state, mapping = feed.state, feed._current()
    cause = None if state == State.LIVE else explain_feed(mapping)
    is_running = not reasons.of_writer(mapping).reason
    groups = group_books(mapping) if is_running else {}
    live = int(mapping.segment.region("counters")["books_live"][0]) * is_running
    heading = f"{feed.name} is {_state(state, cause)}"
    if cause and cause.reason not in groups:
        lines = [f"{heading}: {cause}"]
    else:
        lines = [f"{heading}, with {_books(live)} live."]
    if outage := not cause and reasons.outage(mapping):
        lines += [f"A book that is lost could not be had again, as its server is not connected: {outage}."]
    by_reason = []
    for reason, books in groups.items():
        example, symbols = explain_group(mapping, reason, books), list(map(mapping.symbol, books[:MAX_NAMED].tolist()))
        by_reason.append({**_plain(example), "books": len(books), "symbols": symbols})
        more = f" and {len(books) - MAX_NAMED:,} more" if len(books) > MAX_NAMED else ""
        lines += ["", f"{reason.name.lower()}, {_books(len(books))}: {', '.join(symbols)}{more}"]
        lines += [f"  {symbols[0]}: {example}"]
    facts = {"feed": feed.name, "state": state.name.lower(), **_plain(cause), "books_live": live, "groups": by_reason}
    return facts, lines


def _state(state: State, cause: Why | None) -> str:
    return state.name.lower() + (f" ({cause.reason.name.lower()})" if cause else "")


def _books(count: int) -> str:
    return f"{count:,} book{'s' * (count != 1)}"


def _plain(cause: Why | None) -> dict[str, Any]:
    """What is absent is null."""
    fields = (cause or Why(Reason.NONE, 0, "", "", 0, ""))._asdict()
    return {
        key: (value.name.lower() if isinstance(value, Reason) else value) if value else None
        for key, value in fields.items()
    }
