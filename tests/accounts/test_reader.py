import asyncio
import grp
import os
import stat
import threading
import time
from contextlib import suppress

import pytest

import fh
from fh.accounts.entries import removal_of
from fh.accounts.layout import FILLS_KEPT, JOURNAL_LENGTH, TABLES
from fh.book.accounts import TableFull
from fh.errors import ConfigError
from fh.reader.accounts import ledger
from fh.reader.tap import Tap
from ringbuf import files
from ringbuf.ring import MAX_SLACK
from tests.accounts.support import Desk, brief, fill, order, position, told
from tests.support.processes import PATIENCE, require, wait_until

READS = ("balance", "limits", "positions", "orders", "brackets", "fills")


def test_nothing_can_be_read_until_the_account_is_live(desk):
    for read in [*(getattr(desk.account, name) for name in READS), lambda: desk.account.net("ES")]:
        with pytest.raises(fh.NotLive, match=r"stale \(starting\)"):
            read()
    desk.go_live(position(-2, "NQ"), position(3), fh.Balance(account="A", balance=100_000_070_000_000))
    desk.go_live(position(9, account="B"), account="B")
    assert desk.account.positions()[["symbol", "net"]].tolist() == [(b"ES", 3), (b"NQ", -2)]
    assert (desk.account.net("NQ"), desk.account.net("CLH7@NYMEX")) == (-2, 0)
    frame = fh.to_polars(desk.account.balance())
    assert (frame["balance"][0], frame["cash"][0], fh.to_polars(desk.account.positions())["net"][0]) == (
        100000.07,
        None,
        3,
    )


def test_a_position_is_not_taken_for_flat_because_of_how_it_is_named(desk):
    desk.go_live(position(3, "ESH7@CME"))
    assert desk.account.net(desk.account.positions()["symbol"][0]) == 3
    for name in ("ESH7", "front:ES@CME"):
        with pytest.raises(ValueError, match="does not name a contract"):
            desk.account.net(name)


def test_a_removed_row_leaves_the_others_whole(desk):
    desk.go_live(*map(order, "123"))
    desk.publish(removal_of(order("1")), order("3", size=7), order("4"), removal_of(order("4")))
    assert desk.account.orders()[["order_id", "size"]].tolist() == [(b"2", 0), (b"3", 7)]


def test_a_stream_is_told_what_changed_while_the_account_was_stale(desk):
    desk.go_live(position(1), position(2, "NQ"), position(3, "CL"))
    stream = desk.account.updates()
    desk.publish(position(4), position(5, account="B"))
    desk.lose_connection()
    desk.publish(fill(1))
    assert told(stream) == ["ES 4", "disconnected", "fill 1"]
    desk.go_live(position(5), position(3, "CL"))
    assert told(stream) == ["NQ 0 removed", "ES 5", "live"]
    assert told(desk.account.updates(snapshot=True)) == ["fill 1", "ES 5", "CL 3", "live"]


def test_a_frozen_writers_account_is_stale_until_it_beats_again(desk):
    desk.go_live(position(1))
    stream, header = desk.account.updates(), desk.publisher.segment.header
    assert desk.account.live
    for_ever, header["heartbeat"] = header["heartbeat"].copy(), time.monotonic_ns() - 10**9
    assert (told(stream), desk.account.reason) == (["writer_frozen"], fh.Reason.WRITER_FROZEN)
    assert not desk.account.live
    desk.publish(position(2))
    assert told(stream) == []
    header["heartbeat"] = for_ever
    assert told(stream) == ["ES 2", "live"]


@pytest.mark.parametrize("keeps_segment", [True, False])
def test_a_fill_comes_once_across_a_restart(desk, keeps_segment):
    desk.go_live()
    desk.publish(fill(1))
    stream = desk.account.updates()
    desk.publish(fill(2))
    desk.publisher.close()
    if not keeps_segment:
        files.unlink(desk.publisher.segment.name)
    desk.start()
    desk.publish(fill(1), fill(2), fill(3))
    desk.go_live()
    wait_until(lambda: desk.account.live)
    assert told(stream) == ["fill 2", "writer_stopped", "fill 3", "live"]
    assert desk.account.fills()["fill_id"].tolist() == [b"1", b"2", b"3"]


def test_a_writer_that_dies_in_the_midst_of_a_change_shows_none_of_it_and_loses_no_fill(desk, monkeypatch):
    desk.go_live(position(1))
    stream = desk.account.updates()
    monkeypatch.setattr(type(desk.publisher._tables[fh.Position]), "put", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        desk.publish(fill(1), position(2))
    monkeypatch.undo()
    desk.publisher.close()
    assert (desk.account.live, told(stream)) == (False, ["fill 1", "writer_stopped"])
    desk.start()
    desk.publish(fill(1))
    desk.go_live(position(2))
    assert told(stream) == ["ES 2", "live"]


@pytest.mark.parametrize("resumes", [True, False])
def test_a_stream_gives_none_of_a_large_change_until_all_of_it_is_written(desk, resumes):
    desk.go_live(position(1))
    stream, journal = desk.account.updates(), desk.publisher._journal
    positions = [position(1, str(number)) for number in range(2 * MAX_SLACK)]

    class Halting:
        written = property(lambda _: journal.written)

        def write(self, records):
            journal.write(records[:MAX_SLACK])
            assert told(stream) == []
            if not resumes:
                raise InterruptedError
            journal.write(records[MAX_SLACK:])

    desk.publisher._journal = Halting()
    with suppress(InterruptedError):
        desk.publish(*positions)
    if not resumes:
        desk.publisher.close()
    assert told(stream) == (list(map(brief, positions)) if resumes else ["writer_stopped"])


def test_an_account_that_leaves_the_config_goes_stale_though_the_segment_stays(desk):
    desk.go_live(position(1))
    stream = desk.account.updates()
    desk.publisher.segment.close()
    desk.start(accounts=("B",))
    assert (told(stream), desk.account.reason) == (["removed"], fh.Reason.REMOVED)


def test_a_lapped_stream_catches_up_and_says_if_fills_are_lost(desk):
    desk.go_live(position(0, "NQ"))
    stream = desk.account.updates()
    desk.publish(fill(0), removal_of(position(0, "NQ")), *map(position, range(JOURNAL_LENGTH)))
    assert told(stream) == ["fill 0", "NQ 0 removed", f"ES {JOURNAL_LENGTH - 1}"]
    assert stream.skipped
    desk.publish(*(fill(number, "B") for number in range(FILLS_KEPT)), fill(1))
    with pytest.raises(fh.Overrun):
        stream.get(0)
    assert told(stream) == ["fill 1"]


def test_a_copy_is_of_one_moment(desk):
    """Each flush moves a contract from one position to another, while a second thread reads."""
    desk.go_live(position(0), position(0, "NQ"))
    totals, finished = set(), threading.Event()

    def read():
        while not finished.is_set():
            totals.add(int(desk.account.positions()["net"].sum()))

    table = desk.publisher._tables[fh.Position]
    put, reader = table.put, threading.Thread(target=read)
    table.put = lambda *row: (put(*row), time.sleep(0.001))
    reader.start()
    for net in range(20):
        desk.publish(position(net), position(-net, "NQ"))
    wait_until(lambda: totals)
    finished.set()
    reader.join()
    assert totals == {0}


def test_a_full_table_refuses_a_row_until_one_goes(desk):
    desk.go_live(*(position(1, str(number)) for number in range(TABLES[fh.Position][1])))
    with pytest.raises(TableFull, match="only 4,096 positions"):
        desk.publish(position(1))
    desk.publish(removal_of(position(1, "0")), position(1))
    assert desk.account.net("ES") == 1


def test_joined_streams_come_in_order_and_can_be_awaited(desk):
    desk.go_live()
    stream = desk.market.updates() | desk.account.updates()
    desk.bid(1)
    desk.publish(fill(1))
    desk.bid(2)
    assert told(stream) == ["bid 1", "fill 1", "bid 2"]

    async def wait():
        asyncio.get_running_loop().call_later(0.01, desk.publish, fill(2))
        async with asyncio.timeout(PATIENCE):
            return await anext(stream)

    assert brief(asyncio.run(wait())) == "fill 2"


def test_an_absent_writer_is_not_looked_for_at_each_record_of_a_book(desk, monkeypatch):
    monkeypatch.setattr(ledger, "RETRY_NS", PATIENCE * 10**9)
    stream = desk.market.updates() | desk.account.updates()
    desk.publisher.close(fh.Reason.CLOSED)
    assert told(stream)[-1] == "closed"
    monkeypatch.setattr(ledger.Ledgers, "current", lambda _: pytest.fail("it was looked for"))
    desk.bid(5)
    assert told(stream) == ["bid 5"]


def test_a_joined_stream_gains_the_feeds_that_its_parts_do(desk):
    part = desk.account.updates()
    joined = part | desk.account.updates()
    part._add(Tap(desk.market["feed"], "updates", None, None, False, time.time_ns))
    desk.bid(1)
    assert told(joined) == ["bid 1"]


def test_queue_ahead_needs_the_orders_id_side_and_price_in_the_book(name, resources):
    desk = Desk(name, resources)
    for order_id, size in ((7, 5), (8, 6), (9, 1)):
        desk.books.add(order_id, price=10, size=size)
    ids = {"resting": ("9", 10), "first": ("7", 10), "elsewhere": ("9", 11), "padded": ("09", 10), "unsent": ("", 10)}
    desk.go_live(*(order(key, exchange_order_id=theirs, price=price) for key, (theirs, price) in ids.items()))
    assert [desk.account.queue_ahead(key) for key in (*ids, "gone")] == [11, 0, None, None, None, None]
    desk.books.freeze()
    with pytest.raises(fh.NotLive):
        desk.account.queue_ahead(b"resting")


def test_only_the_owner_and_the_accounts_group_may_read(desk):
    def access():
        status = (files.DIRECTORY / desk.publisher.segment.name).stat()
        return stat.S_IMODE(status.st_mode), status.st_gid, status.st_ino

    mode, _, first_file = access()
    assert mode == 0o600
    desk.publisher.close()
    with pytest.raises(ConfigError, match="there is no group no-such-group"):
        desk.start(group="no-such-group")
    groups = [
        g for g in grp.getgrall() if g.gr_gid != os.getegid() and (g.gr_gid in os.getgroups() or not os.geteuid())
    ]
    require(groups, "this user has only one group")
    desk.start(group=groups[0].gr_name)
    assert access()[:2] == (0o640, groups[0].gr_gid)
    assert access()[2] != first_file


def test_a_feed_without_accounts_says_what_to_set(desk):
    files.unlink(desk.publisher.segment.name)
    with pytest.raises(fh.Error, match="feed has no accounts: set `accounts`"):
        fh.Market(desk.name, {"feed": desk.market["feed"]}).accounts("feed")
