"""Readers join a real day at random moments, while its writer runs flat out, laps them, and is killed."""

import random
import select
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path

import pytest

import fh
from fh import Kind, Side
from fh.citrius.wire import messages as m
from fh.layout import FORMAT_VERSION
from fh.sim.citrius.listings import new_listing
from fh.sim.citrius.manners import POLITE
from ringbuf.segment import Segment
from tests.support.captures import capture_of, decode_capture
from tests.support.citrius import NOON, SOURCE, START, describe
from tests.support.processes import background, wait_until
from tests.support.queues import Queues

KINDS = {message.name: kind for message, kind in m.ORDER_KINDS.items()} | {m.CLEAR.name: Kind.CLEAR}
SIDES = {m.WireSide.BUY: Side.BID, m.WireSide.SELL: Side.ASK}


@contextmanager
def writer(name, capture, event_ring):
    arguments = "-m", "tests.support.queues", f"fh.{name}.day", capture, event_ring, 1
    with background(sys.executable, *arguments, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as process:
        assert process.stdout.readline() == "ready\n"
        yield process


def made_up_day(folder, rng):
    listing = new_listing("ACME", 1, "depth", rng, POLITE)
    messages = [START, describe(), *(listing.step(NOON + n) for n in range(4000))]
    blocks = [(1, m.pack_block(SOURCE, seq, 0, [message])) for seq, message in enumerate(messages, 1)]
    return capture_of(folder / "day.pcap", blocks)


def reference(capture):
    """The book after each message, from the wire alone."""
    book, messages = Queues(), {each["seq"]: each for each in decode_capture(capture) if each["name"] in KINDS}
    for seq, message in sorted(messages.items()):
        fields = message["fields"]
        price = int(Decimal(fields.get("price", 0)) * 10**9)
        terms = SIDES.get(fields.get("side")), price, fields.get("size", 0), fields.get("new_order_id")
        book.apply(KINDS[message["name"]], fields.get("order_id"), *terms)
        yield seq, book


class Follower:
    """Builds the book from a stream, and gives it with its number once an event has followed a snapshot."""

    def __init__(self, market):
        self.stream, self.book, self.seq, self.live = market.events(snapshot=True), Queues(), None, False

    def read(self, limit):
        for _ in range(limit):
            if (event := self.stream.get(0)) is None:
                return
            self.book.follow(event)
            if event.kind == Kind.STATE:
                self.live = event.live
            elif event.kind <= Kind.CLEAR:
                self.seq = None if event.kind == Kind.CLEAR or event.flags & fh.Flag.SNAPSHOT else event.seq


@pytest.mark.parametrize(("day", "event_ring"), [("es", 4096), ("arl", 1024), ("made up", 1024)])
def test_every_reader_has_the_reference_books_queues(request, tmp_path, name, day, event_ring):
    rng = random.Random(1)
    capture = made_up_day(tmp_path, rng) if day == "made up" else request.getfixturevalue("vectors") / f"{day}.pcap.gz"
    streamed, fetched = defaultdict(list), []
    market = veteran = None
    for is_killed in (True, False):
        with writer(name, capture, event_ring) as process:
            market = market or fh.Market(name, {"day": fh.Feed("day", Segment.open(f"fh.{name}.day", FORMAT_VERSION))})
            feed, veteran = market["day"], veteran or Follower(market)
            symbol = wait_until(lambda feed=feed: feed.instruments()["symbol"].tolist())[0]
            old_handle, next_seq = feed.book(symbol), feed._mapping.segment.region("channels")["next_seq"]
            end = time.monotonic() + (0.6 if is_killed else 30)
            while time.monotonic() < end and not select.select([process.stdout], [], [], rng.random() / 100)[0]:
                for follower in (veteran, Follower(market)) if is_killed else (Follower(market),):
                    follower.read(20_000)
                    if follower.live and follower.seq:
                        streamed[follower.seq].append(follower.book.rows())
                with suppress(fh.NotLive):
                    before = int(next_seq[0])
                    orders = rng.choice((old_handle, feed.book(symbol))).orders()
                    fetched.append((before - 20, int(next_seq[0]) + 255, orders.tolist()))
            if is_killed:
                process.kill()
                process.wait()
                veteran.read(10**6)
                assert not veteran.live
                with pytest.raises(fh.NotLive, match="writer_died"):
                    old_handle.orders()
            else:
                veteran.read(10**6)
                last = old_handle.orders().tolist()
    assert (veteran.live, veteran.book.rows(), veteran.stream.skipped > 0) == (True, last, True)
    assert fetched and streamed
    for seq, book in reference(capture):
        assert all(rows == book.rows() for rows in streamed.pop(seq, ())), seq
        fetched = [each for each in fetched if not (seq >= each[0] and book.has_rows(each[2]))]
        assert all(seq <= final for _, final, _ in fetched)
    assert (book.rows(), dict(streamed), fetched) == (last, {}, [])
