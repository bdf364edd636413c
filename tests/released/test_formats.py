"""Files and messages that each release made, which every later one must read whole.

0.1.0/killed is a recording of every source, cut off in mid-batch. killed.jsonl is what that release replayed from it.
0.2.0 has a recording, a feed's segment and its ledger, and the two conversations of a relay, made from scenes.py.
"""

import json
import shutil
from datetime import timedelta
from decimal import Decimal

import databento
import msgspec
import pytest
import zstandard

import fh
from fh import Side
from fh.book.accounts import AccountPublisher
from fh.book.publisher import Publisher
from fh.cli.export import export
from fh.layout import FORMAT_VERSION
from fh.reader.views import event_view, image_view
from fh.relay import wire
from fh.relay.accounts import wire as accounts_wire
from fh.relay.accounts.receiver import Receiver as AccountsReceiver
from fh.relay.far.receiver import Receiver
from fh.tape.recording.names import TIME_FORMAT, time_of
from fh.tape.recording.survey import Survey
from fh.units import END_OF_TIME
from ringbuf import files
from ringbuf.segment import Segment
from tests.released.scenes import DOLLAR, FAR, NOON, RELEASE, account_entries, relayed
from tests.support.books import Writer, drain
from tests.support.tapes import Tape

FIRST = RELEASE.parent / "0.1.0"
ORDERS = [
    (1, Side.BID, 10 * DOLLAR, 70),
    (2, Side.BID, 10 * DOLLAR, 200),
    (5, Side.BID, 10 * DOLLAR, 7),
    (4, Side.ASK, 11 * DOLLAR, 400),
]


def assert_traded(feed):
    book = feed.book("ES")
    top = book.top()
    assert (top.live, top.bid, top.bid_size, top.ask, top.ask_size, top.seq) == (True, 10, 277, 11, 400, 7)
    assert (book.orders().tolist(), book.status()["volume"]) == (ORDERS, 30)


def assert_whole(account):
    *entries, state = drain(account.updates(snapshot=True))
    assert {msgspec.structs.replace(entry, ts_publish=0) for entry in entries} == set(account_entries())
    assert state.live


def conversation(name):
    lines = (line.split() for line in (RELEASE / name).read_text().splitlines())
    return [(float(now), subject, bytes.fromhex(data)) for now, subject, data in lines]


@pytest.mark.parametrize("name", ["nasdaq", "ecn", "crypto", "cme"])
def test_a_killed_recording_of_the_first_release_gives_all_that_it_gave_then(name):
    seen = [json.loads(line) for line in (FIRST / "killed.jsonl").read_text().splitlines()]
    with fh.replay(FIRST / "killed", feed=name) as market:
        feed = market[name]
        cursors = {"events": (feed.events(), event_view), "updates": (feed.updates(), image_view)}
        list(market.steps())
        played = {what: [view(feed, row) for row in cursor.poll()] for what, (cursor, view) in cursors.items()}
    for what, rows in played.items():
        then = [row for *place, row in seen if place == [name, what]]
        assert [row for row in rows if row in then] == then != []
        lost = fh.read(FIRST / "killed", what, feed=name, allow_holes=True)["lost"].to_pylist()
        assert lost == [0] * len(then) + [-1]


def test_a_recording_with_orders_seals_and_accounts_opens_whole():
    with fh.replay(RELEASE / "recording") as market:
        assert market["feed"].book("ES").orders()["size"].tolist() == [100, 200, 300, 400]
        list(market.steps())
        assert_traded(market["feed"])
        assert_whole(market.accounts("feed")["A"])
    trades = fh.read(RELEASE / "recording").select(["symbol", "price", "size", "side", "seq"]).to_pylist()
    assert trades == [{"symbol": "ES", "price": Decimal(10), "size": Decimal(30), "side": "ask", "seq": 5}]
    report = Survey(RELEASE / "recording").report()["feeds"]["feed"]
    assert ([span["parts"] for span in report["spans"]], report["holes"], report["damage"]) == ([2], [], [])


def test_its_seals_are_still_checked(tmp_path):
    path = max(shutil.copytree(RELEASE / "recording", tmp_path / "tape").glob("*/*.events.arrows"))
    data = bytearray(path.read_bytes())
    data[-16] ^= 1
    path.write_bytes(data)
    with pytest.raises(fh.Incomplete):
        fh.read(tmp_path / "tape")


def test_its_export_is_dbn_of_version_3(tmp_path):
    export([RELEASE / "recording"], tmp_path / "out.dbn")
    assert (tmp_path / "out.dbn").read_bytes()[:4] == b"DBN\3"
    records = databento.DBNStore.from_file(tmp_path / "out.dbn").to_ndarray()
    assert b"".join(records["action"]) == b"RAAAATFCAC"
    assert records["size"].tolist() == [0, 100, 200, 300, 400, 30, 30, 30, 7, 300]


@pytest.mark.parametrize("days", [-1, 1], ids=["upgraded", "taken back"])
def test_parts_of_the_first_release_do_not_cost_a_later_one_its_orders(tmp_path, days):
    with Tape(tmp_path, symbols=["ES"], name="lab", resting=[7], depth=1) as tape:
        tape.add(8, 1)
    began = time_of(min(tmp_path.glob("lab/*")).name.partition(".")[0])
    for path in (RELEASE.parent / "recording/lab").iterdir():
        stem = (began + timedelta(days)).strftime(TIME_FORMAT)
        shutil.copy(path, tmp_path / "lab" / f"{stem}.{path.name.partition('.')[2]}")
    with fh.replay(tmp_path) as market:
        events = list(market.events(snapshot=True))
    assert [event.order_id for event in events if (event.symbol, event.kind) == ("ES", fh.Kind.ADD)][-2:] == [7, 8]
    assert any(event.symbol == "ACME" for event in events)


def test_a_feeds_segment_and_its_ledger_are_read_as_they_were_written(name):
    for stored, segment in (("feed", f"fh.{name}.feed"), ("ledger", f"fh.{name}.feed.ledger")):
        (files.DIRECTORY / segment).write_bytes(zstandard.decompress((RELEASE / f"{stored}.segment.zst").read_bytes()))
    with fh.Market(name, {"feed": fh.Feed("feed", Segment.open(f"fh.{name}.feed", FORMAT_VERSION))}) as market:
        assert_traded(market["feed"])
        assert_whole(market.accounts("feed")["A"])


def test_a_far_host_follows_a_relay_of_version_1():
    def move(_publisher, layout):
        return Publisher(Segment.private(layout), wall_clock=False)

    receiver, asks = Receiver(FAR, move(None, FAR.layout()), move), []
    for now, subject, data in conversation("relay.txt"):
        if subject == wire.ask_subject(FAR.origin):
            asks.append(data)
        else:
            receiver.on_message(subject, data, now)
        receiver.tick(now)
    feed = fh.Feed("far", receiver.mirror.publisher.segment)
    assert_traded(feed)
    assert (feed.book("NQ").why().reason, feed.book("ES").read()["ts_event"]) == (fh.Reason.GAP, NOON + 7)
    assert [type(wire.decode(data)[1]) for data in asks[:3]] == [wire.Join, wire.Join, wire.Fetch]


def test_both_sides_still_say_what_a_host_of_version_1_expects():
    """A message may gain fields. Times and ids differ from run to run."""

    def by_kind(messages):
        found = {}
        for _, subject, data in messages:
            id, message = wire.decode(data)
            if isinstance(message, wire.Batch):
                assert subject == wire.stream_subject(FAR.origin, id)
                said = (data[:8], data[16:24], data[40:]) if len(data) > 48 else None
                found.setdefault("Batch", []).extend([said] if said else [])
            else:
                fields = msgspec.msgpack.decode(data[16:]) | {"head": data[:8], "subject": subject.split(".")[:5]}
                found.setdefault((fields["type"], fields.get("index")), fields)
        return found

    then, now = by_kind(conversation("relay.txt")), by_kind(relayed())
    assert now.pop("Batch") == then.pop("Batch")
    assert wire.encode(0, wire.Refusal(then.pop(("Refusal", None))["why"])) == conversation("relay.txt")[-1][2]
    for kind, fields in then.items():
        for name, value in fields.items():
            assert type(now[kind][name]) is type(value)
            assert now[kind][name] == value or name in ("asked_at", "answered_at", "stream")


def test_a_far_host_takes_accounts_from_a_relay_of_version_1(name, resources):
    (now, asked_on, want), *news = conversation("relay_accounts.txt")
    publisher = AccountPublisher.create(f"fh.{name}.feed.ledger", FAR.accounts)
    resources.callback(publisher.segment.close)
    receiver = AccountsReceiver(FAR, publisher)
    ((subject, ours),) = receiver.tick(now, fh.Reason.NONE, "")
    theirs = msgspec.msgpack.decode(want)
    assert (subject, (msgspec.msgpack.decode(ours) | {"far_host": theirs["far_host"]})) == (asked_on, theirs)
    assert accounts_wire.decode(want, accounts_wire.Want).accounts == ("A",)
    for _, subject, data in news:
        assert subject == accounts_wire.news_subject(FAR.origin, theirs["far_host"])
        assert accounts_wire.encode(accounts_wire.decode(data, accounts_wire.News)) == data
        receiver.on_message(data, now)
    publisher.segment.header["heartbeat"] = END_OF_TIME
    books = Writer(name)
    resources.callback(books.segment.close)
    with fh.Market(name, {"feed": books.feed()}) as market:
        assert_whole(market.accounts("feed")["A"])
