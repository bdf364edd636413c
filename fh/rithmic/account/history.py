"""The order plant's past, for the commands that export it."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from fh.accounts.entries import Fill, WorkingOrder
from fh.accounts.statement import Statement
from fh.errors import Error
from fh.rithmic.account import fields
from fh.rithmic.account.order_plant import REPLAY_CAP, account_list
from fh.rithmic.account.orders import final_state, is_fill
from fh.rithmic.connection.enquiry import Enquiry
from fh.rithmic.connection.schema import SECOND, Message, pb

WINDOW_SECONDS = 30 * 86_400  # a much wider one may be answered with no data
PATIENCE = 60.0

Ids = dict[str, str]
Source = Callable[[Enquiry, Ids, range], list[Message]]  # of fills, which may be other accounts' too


def accounts_of(enquiry: Enquiry) -> dict[str, Ids]:
    """All that the user has, each as a request names it."""
    *_, login = enquiry.ask(pb.RequestLoginInfo())
    return {
        fields.text(row, "account_id", 1000): fields.ids(row)
        for row in enquiry.ask(pb.RequestAccountList(**account_list(login)))
        if row.account_id
    }


def choose(enquiry: Enquiry, wanted: Sequence[str]) -> list[Ids]:
    """Those wanted, or else all."""
    accounts = accounts_of(enquiry)
    for account in wanted:
        if account not in accounts:
            raise Error(f"the user has no account {account}: it has {', '.join(accounts) or 'none'}")
    return [accounts[account] for account in dict.fromkeys(wanted or accounts)]


def fills(enquiry: Enquiry, ids: Ids, seconds: range) -> Iterator[Fill]:
    """Oldest first. Each window takes in the next one's first second, in case the server leaves out a last.

    The history may lack the current day, so a replay gives whatever follows its newest fill.
    """
    seen, newest = Statement(ids["account_id"]), seconds.start

    def new_in(source: Source, window: range) -> list[Fill]:
        found = _whole(partial(source, enquiry, ids), window)
        ours = (fields.fill(row, ids["account_id"]) for row in found if row.account_id in ("", ids["account_id"]))
        ordered = sorted(ours, key=lambda fill: fill.ts_event)
        return [fill for fill in ordered if fill.ts_event // SECOND != seconds.stop and seen.apply(fill)]

    for first in seconds[::WINDOW_SECONDS]:
        for fill in new_in(_history, range(first, min(first + WINDOW_SECONDS, seconds.stop))):
            newest = max(newest, fill.ts_event // SECOND)
            yield fill
    if rest := range(max(newest, seconds.stop - WINDOW_SECONDS), seconds.stop):
        yield from (fill for fill in new_in(_replay, rest) if fill.ts_event // SECOND in rest)


def orders(enquiry: Enquiry, ids: Ids, seconds: range) -> Iterator[tuple[str, WorkingOrder]]:
    """Each as it last stood on each of the broker's dates in that span, with the date."""
    first, last = (time.strftime("%Y%m%d", time.gmtime(second)) for second in (seconds[0], seconds[-1]))
    dates = {date for frame in enquiry.ask(pb.RequestShowOrderHistoryDates()) for date in frame.date}
    for date in sorted(date for date in map(str, dates) if first <= date <= last):
        by_order: dict[str, list[Message]] = {}
        for notice in _notices(enquiry, pb.RequestShowOrderHistorySummary(**ids, date=date)):
            if notice.account_id == ids["account_id"]:
                by_order.setdefault(notice.basket_id, []).append(notice)
        found = [final_state(ids["account_id"], notices) for notices in by_order.values()]
        yield from ((date, order) for order in sorted(found, key=lambda order: order.ts_event))


def _whole(fetch: Callable[[range], list[Message]], seconds: range) -> list[Message]:
    """An answer that is as long as the server allows may lack either end, so its halves are asked for instead."""
    if len(rows := fetch(seconds)) < REPLAY_CAP:
        return rows
    if len(seconds) == 1:
        raise Error("more fills share one second than the server will give")
    half = len(seconds) // 2
    return _whole(fetch, seconds[:half]) + _whole(fetch, seconds[half:])


def _history(enquiry: Enquiry, ids: Ids, seconds: range) -> list[Message]:
    window = {"index_format": "ssboe", "start_index": seconds.start, "finish_index": seconds.stop}
    request = pb.RequestShowFillHistory(**ids, **window, max_record_count=REPLAY_CAP + 1)
    return [row for row in enquiry.ask(request, PATIENCE) if row.rq_handler_rp_code or row.basket_id]


def _replay(enquiry: Enquiry, ids: Ids, seconds: range) -> list[Message]:
    request = pb.RequestReplayExecutions(**ids, start_index=seconds.start, finish_index=seconds.stop)
    return list(filter(is_fill, _notices(enquiry, request)))


def _notices(enquiry: Enquiry, request: Message) -> list[Message]:
    """They come as pushes, before the answer."""
    notices: list[Message] = []
    enquiry.plant.handlers |= dict.fromkeys((pb.RithmicOrderNotification, pb.ExchangeOrderNotification), notices.append)
    list(enquiry.ask(request, PATIENCE))
    return notices
