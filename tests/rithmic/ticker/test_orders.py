import pytest

import fh
from fh.enums import Kind, Side
from fh.rithmic.connection.schema import pb
from fh.rithmic.ticker import orders
from fh.sim.market import Action, Order
from fh.sim.rithmic.contract import BY_ORDER, TICK
from tests.rithmic.rig import CONTRACT, ES, brief
from tests.support.books import read_json_lines, shown
from tests.support.captures import decode_capture

NEW, CHANGE, DELETE = 1, 2, 3
SIDES = {2: Side.BID, 3: Side.ASK}
KINDS = {"order_add": Kind.ADD, "order_modify": Kind.MODIFY, "order_delete": Kind.DELETE}


@pytest.fixture(autouse=True)
def short_overlap(monkeypatch):
    monkeypatch.setattr(orders, "OVERLAP_SECONDS", 0.2)


def update(kind, order_id, price=100.0, size=1, side=pb.BUY, priority=1, seq=None, **fields):
    return pb.DepthByOrder(
        **CONTRACT,
        **{"depth_size": [size]} | fields,
        sequence_number=seq,
        update_type=[kind],
        transaction_type=[side],
        depth_price=[price],
        depth_order_priority=[priority],
        exchange_order_id=[order_id],
    )


def asking(rig, **keys):
    """A feed, and its request for a snapshot, which the gateway leaves for the test to answer."""
    rig = rig(manners={"refusals": {115: ()}}, **keys)
    (request,) = rig.until(lambda: rig.requests(pb.RequestDepthByOrderSnapshot))
    return rig, request


def snapshot_of_two_moments(rig, **keys):
    rig, request = asking(rig, **keys)
    for seq in (10, 20):
        level = {"depth_side": pb.BUY, "depth_price": seq, "exchange_order_id": [str(seq)], "depth_size": [1]}
        rig.peer.row(request, **level, sequence_number=seq)
    rig.peer.reply(request)
    return rig


def join(rig, before=(), levels=(), seq=None, **keys):
    """Send updates, and then answer the feed's request with these bids."""
    rig, request = asking(rig, **keys)
    for message in before:
        rig.peer.send(message)
    for price, sizes in levels:
        level = {"depth_price": price, "exchange_order_id": list(sizes), "depth_size": list(sizes.values())}
        rig.peer.row(request, **level, depth_side=pb.BUY, sequence_number=seq)
    rig.settle()
    assert rig.book()["state"] == "syncing"
    rig.peer.reply(request, ("0",) if levels else ("7", "no data"))
    rig.until(lambda: rig.book()["state"] != "syncing")
    return rig


@pytest.fixture(scope="module")
def es_flow(vectors):
    return [(KINDS[m["name"]], m["fields"]) for m in decode_capture(vectors / "es.pcap.gz") if m["name"] in KINDS]


@pytest.mark.parametrize("numbered", [True, False])
def test_a_real_day_of_es_joined_in_mid_stream(rig, vectors, es_flow, numbered):
    rig = rig(manners={"refusals": {115: ()}, "numbered": numbered, "wide_sizes": not numbered})
    contract = rig.gateway.contracts[ES]
    contract.book.orders.clear()

    def play(first, last):
        for seq, (kind, fields) in enumerate(es_flow[first:last], first + 1):
            held = contract.book.orders.get(fields["order_id"])
            side = held.side if held else SIDES[fields["side"]]
            price = int(fields["price"] * 10**9) if "price" in fields else held.price
            contract.book.apply(action := Action(kind, fields["order_id"], side, price, fields.get("size", 0)))
            if rig.gateway.tickers():
                rig.gateway.push(contract, [(BY_ORDER, contract.order_update(action, 3 * seq, 1e9))])

    play(0, 30_000)
    (request,) = rig.until(lambda: rig.requests(pb.RequestDepthByOrderSnapshot))
    play(30_000, 31_000)
    snapshot = contract.order_snapshot()
    play(31_000, 32_000)
    rig.peer.rows(request, snapshot)
    play(32_000, None)
    rig.settle()
    assert [shown(rig.book()) | {"symbol": "ESH4"}] == read_json_lines(vectors / "es.final.jsonl")
    assert (rig.book()["state"], rig.report["snapshots"], rig.report["resyncs"]) == ("live", 1, 0)


def test_updates_that_the_snapshot_holds_are_dropped_whenever_they_come(rig):
    rig = join(rig, [update(NEW, "1", size=9, seq=5)], [(100, {"1": 4})], seq=10)
    rig.push(update(CHANGE, "1", size=4, seq=10), update(NEW, "2", seq=17))
    assert (rig.book()["state"], rig.book()["bids"], rig.book()["seq"]) == ("live", [["100", "5", 2]], 17)


def test_without_numbers_an_overlap_is_tolerated_and_later_damage_is_not(rig):
    overlap = [update(NEW, "1", size=9), update(DELETE, "gone"), update(CHANGE, "3", 99), update(CHANGE, "1", size=4)]
    rig = join(rig, overlap, [(100, {"1": 4})])
    assert (rig.book()["state"], rig.book()["bids"]) == ("live", [["100", "4", 1], ["99", "1", 1]])
    joined = rig.ticker.now
    rig.until(lambda: rig.ticker.now > joined + orders.OVERLAP_SECONDS)
    rig.push(update(CHANGE, "gone"))
    assert (rig.book()["state"], rig.report["unknown_orders"]) == ("stale", 1)


def test_ids_that_look_alike_are_different_orders(rig):
    ids = ["7", "07", " 7", "+7", "\N{ARABIC-INDIC DIGIT SEVEN}", "0", "x" * 99, str(2**63), str(2**64 + 7)]
    rig = join(rig)
    added = rig.push(*(update(NEW, order_id, size=2**n) for n, order_id in enumerate(ids)))
    numbers = [event["order_id"] for event in added]
    assert (numbers[0], len(set(numbers))) == (7, len(ids))
    trade = pb.LastTrade(**CONTRACT, presence_bits=1, trade_price=100, trade_size=2, exchange_order_id="07")
    assert brief(rig.push(trade, update(DELETE, "07")), "order_id", "size") == [(numbers[1], "2")] * 2
    assert rig.book()["bids"] == [["100", str(2 ** len(ids) - 3), len(ids) - 1]]


def test_changes_carry_priority_and_times_and_may_go_below_zero(rig):
    times = {"ssboe": 5, "usecs": 7, "source_ssboe": 4, "source_usecs": 1, "source_nsecs": 1002}
    rig = join(rig)
    events = rig.push(
        update(NEW, "1", -37.63, size=1, depth_size_64=[2**33], **times),
        update(CHANGE, "1", -37.63, size=2),
        update(CHANGE, "1", -0.01, size=2, priority=8),
    )
    assert brief(events, "kind", "price", "size", "other_id", "flags") == [
        ("add", "-37.63", str(2**33), 1, None),
        ("modify", "-37.63", "2", 1, "kept_priority"),
        ("modify", "-0.01", "2", 8, "lost_priority"),
    ]
    assert brief(events[:1], "ts_vendor_recv", "ts_event") == [(5_000_007_000, 4_000_001_002)]
    rig.push(update(CHANGE, "1", 3, side=pb.SELL), update(NEW, "2", 9e99, side=pb.SELL))
    assert (rig.book()["bids"], rig.book()["asks"], rig.report["out_of_range"]) == ([], [["3", "1", 1]], 1)


@pytest.mark.parametrize(
    ("damage", "counter", "reason"),
    [
        (update(NEW, "1", seq=12), "duplicate_orders", "duplicate_order"),
        (update(CHANGE, "9", seq=12), "unknown_orders", "unknown_order"),
        (update(NEW, "9", seq=3), "sequence_jumps", "new_source"),
        (update(NEW, "9", seq=12, depth_size=[1, 2]), "malformed", "malformed"),
        (update(NEW, "9", seq=12, size=-1), "out_of_range", "malformed"),
        (update(NEW, "9", seq=12, depth_size_64=[2**63]), "out_of_range", "malformed"),
        (update(NEW, "", seq=12), "invalid_orders", "invalid_order"),
    ],
)
def test_damage_leaves_live_at_once_and_heals(rig, damage, counter, reason):
    rig = join(rig, [update(NEW, "2", seq=11)], [(100, {"1": 4})], seq=10)
    rig.gateway.manners.refusals.clear()
    assert brief(rig.push(damage)[:1], "kind", "code") == [("state", "stale")]
    assert (rig.report[counter], rig.book()["reason"]) == (1, reason)
    rig.assert_right()


def test_a_snapshot_older_than_updates_that_went_by_is_refused(rig):
    rig = rig().live()
    rig.push(update(CHANGE, "unknown", seq=10_000))
    rig.until(lambda: rig.report["snapshots_too_old"])
    assert rig.book()["state"] != "live"
    rig.gateway.contracts[ES].seq = 10_000
    rig.assert_right()


def test_a_full_book_is_never_live_and_retries_ever_more_slowly(rig):
    rig = rig(max_orders=5)
    times = [rig.until(lambda n=n: rig.report["resyncs"] == n and rig.ticker.now) for n in (1, 2, 3)]
    assert times[1] - times[0] >= 0.1
    assert times[2] - times[1] >= 0.2
    assert (rig.report["snapshots"], rig.report["orders_full"], rig.book()["reason"]) == (0, 3, "orders_full")


def test_an_audit_passes_a_busy_book_and_finds_a_silent_loss(rig):
    rig = rig(audit_interval=0.1, manners={"numbered": False})
    rig.venue.trading = True
    rig.until(lambda: rig.report["audits"] >= 2)
    assert rig.report["resyncs"] == 0
    rig.venue.trading = False
    rig.gateway.contracts[ES].book.orders[10**9] = Order(Side.BID, 10**9, 1)
    rig.until(lambda: rig.report["audits_failed"])
    assert (rig.feed.state, rig.book()["reason"]) == (fh.State.STALE, "audit_failed")
    rig.assert_right()


def test_a_snapshot_that_never_comes_is_asked_for_again(rig):
    rig = rig(manners={"refusals": {115: ()}}, timeout=0.4)
    assert rig.problem() == f"{ES}: the snapshot failed: no answer within 0.4 s"
    rig.gateway.manners.refusals.clear()
    rig.assert_right()


def live_tops(updates):
    images = (image for image in updates.poll() if image["state"] == fh.State.LIVE)
    return [(fh.to_float(image["bid_price"][0]), fh.to_float(image["ask_price"][0])) for image in images]


@pytest.fixture(params=[True, None], ids=["numbered", "unnumbered"])
def market(rig, request):
    """99 bid, and offered at 101 and 103. `seq` numbers the next event, if events have numbers."""
    rig = join(rig, levels=[(99, {"1": 1})], seq=request.param and 10)
    rig.push(*(update(NEW, str(price), price, side=pb.SELL, seq=request.param and price) for price in (101, 103)))
    rig.seq = request.param and 200
    return rig


def test_an_event_is_shown_whole_though_its_updates_come_in_separate_reads(market):
    updates = market.feed.updates()
    assert market.push(update(NEW, "9", 102, seq=market.seq)) == []
    market.network.stalled_until = market.now + 3
    market.wait(2)
    market.push(update(DELETE, "101", seq=market.seq))
    assert live_tops(updates) == [(102, 103)]


def test_the_updates_of_one_event_in_one_read_are_one_image(market):
    updates = market.feed.updates()
    market.push(update(DELETE, "1", seq=market.seq), update(NEW, "2", 98, seq=market.seq))
    assert live_tops(updates) == [(98, 101)]


def test_a_book_that_really_is_crossed_is_shown_after_a_moment_and_then_without_delay(market):
    updates = market.feed.updates()
    market.push(update(NEW, "9", 102, seq=market.seq))
    market.wait(2 * orders.CROSSED_SECONDS)
    market.push(update(NEW, "8", 104, seq=market.seq))
    assert live_tops(updates) == [(102, 101), (104, 101)]


def test_a_snapshot_from_the_middle_of_an_event_waits_for_the_rest(rig):
    rig, request = asking(rig)
    updates = rig.feed.updates()
    for side, price in ((pb.BUY, 102), (pb.SELL, 101), (pb.SELL, 103)):
        level = {"depth_side": side, "depth_price": price, "exchange_order_id": [str(price)], "depth_size": [1]}
        rig.peer.row(request, **level, sequence_number=10)
    rig.peer.reply(request)
    rig.settle()
    rig.push(update(DELETE, "101", seq=10))
    assert (live_tops(updates), rig.report["resyncs"]) == ([(102, 103)], 0)


def test_levels_from_different_moments_are_not_live_until_the_updates_have_caught_up(rig):
    rig = snapshot_of_two_moments(rig)
    rig.push(update(DELETE, "10", seq=15))
    assert rig.book()["state"] == "syncing"
    rig.push(update(NEW, "20", 20, seq=20))
    assert (rig.book()["state"], rig.book()["bids"]) == ("live", [["20", "1", 1]])


def test_a_delete_of_an_unknown_order_is_counted_and_brings_the_audit_forward(rig):
    rig = rig(audit_interval=600).live()
    rig.gateway.delete_unknown_order(rig.gateway.contracts[ES], rig.now)
    rig.wait(3)
    assert [rig.report[key] for key in ("unknown_deletes", "audits", "resyncs", "state")] == [1, 1, 0, "live"]


def test_an_empty_snapshot_of_a_contract_that_the_server_does_not_know_is_not_a_book(rig):
    rig = rig(manners={"refusals": {14: ("7", "reference data not available"), 115: ("7", "no data")}})
    assert rig.problem().startswith(f"{ES}: the server has no orders for it, and may not know it")
    assert (rig.book()["reason"], rig.report["snapshots"]) == ("refused", 0)
    del rig.gateway.manners.refusals[14]
    rig.live()
    assert rig.book()["bids"] == []


def test_an_order_that_moves_to_a_price_that_does_not_fit_takes_its_book_out_of_live(rig):
    rig = join(rig, levels=[(100, {"1": 4})])
    rig.push(update(CHANGE, "1", 9e99))
    assert (rig.book()["reason"], rig.book()["bids"]) == ("price_out_of_range", [])
    rig.push(update(CHANGE, "1", 98))
    assert (rig.book()["state"], rig.book()["bids"], rig.report["resyncs"]) == ("live", [["98", "1", 1]], 0)


def test_queues_follow_the_servers_priorities(rig):
    rig = join(rig)
    for order_id, priority in (("1", 30), ("2", 10), ("3", 20)):
        rig.peer.send(update(NEW, order_id, priority=priority))
    rig.peer.send(update(CHANGE, "2", size=9, priority=10))
    rig.peer.send(update(CHANGE, "3", priority=40))
    book = rig.feed.book(ES)
    rig.until(lambda: book.top().live and book.top().bid_size == 11)
    rig.settle()
    assert (book.orders()["order_id"].tolist(), book.queue_ahead(3)) == ([2, 1, 3], 10)


def test_a_doubt_from_the_event_that_completes_a_join_outlasts_it(rig):
    rig = snapshot_of_two_moments(rig, audit_interval=600)
    rig.push(update(DELETE, "unknown", seq=21))
    rig.wait(2)
    assert len(rig.requests(pb.RequestDepthByOrderSnapshot)) == 2


def test_a_snapshot_with_a_size_that_does_not_fit_is_not_a_book(rig):
    rig, request = asking(rig)
    level = {"depth_side": pb.BUY, "depth_price": 1, "exchange_order_id": ["1"], "depth_size_64": [2**64 - 1]}
    rig.peer.rows(request, [level])
    rig.settle()
    assert (rig.book()["reason"], rig.report["out_of_range"], rig.report["snapshots"]) == ("malformed", 1, 0)


def previously(price, flag=True):
    return {"prev_depth_price": [price], "prev_depth_price_flag": [flag]}


@pytest.mark.parametrize(
    ("message", "mismatches"),
    [
        (update(CHANGE, "1", 98, **previously(100)), 0),
        (update(CHANGE, "1", 98, **previously(99, flag=False)), 0),
        (update(CHANGE, "1", 98, prev_depth_price=[99]), 0),
        (update(NEW, "2", 98, **previously(99)), 0),
        (update(CHANGE, "1", 98, **previously(99)), 1),
        (update(DELETE, "1", **previously(float("nan"))), 1),
    ],
)
def test_a_previous_price_is_disputed_only_if_it_is_flagged_and_not_ours(rig, message, mismatches):
    rig = join(rig, levels=[(100, {"1": 4})])
    rig.wait(2 * orders.OVERLAP_SECONDS)
    rig.push(message)
    assert (rig.report["price_mismatches"], rig.book()["state"]) == (mismatches, "live")


def test_a_previous_price_is_not_disputed_while_the_updates_overlap_the_snapshot(rig):
    rig = join(rig, [update(CHANGE, "1", 100, **previously(99))], [(100, {"1": 4})])
    assert (rig.report["price_mismatches"], rig.book()["state"]) == (0, "live")


@pytest.mark.parametrize(("meaning", "is_disputed"), [("true", False), ("other", True)])
def test_previous_prices_of_another_meaning_cost_only_audits(rig, meaning, is_disputed):
    rig = rig(audit_interval=600, manners={"previous_price": meaning}).live()
    rig.trade(200)
    rig.venue.trading = False
    rig.wait(3)
    assert (rig.report["price_mismatches"] > 0, rig.report["audits"] > 0) == (is_disputed, is_disputed)
    assert rig.report["resyncs"] == 0
    rig.assert_right()


def test_a_disputed_price_brings_forward_the_audit_that_finds_what_else_was_lost(rig):
    rig = rig(audit_interval=600, manners={"previous_price": "true"}).live()
    contract = rig.gateway.contracts[ES]
    (moved, order), (gone, _) = list(contract.book.orders.items())[:2]
    del contract.book.orders[gone]
    move = Action(Kind.MODIFY, moved, order.side, order.price + (TICK if order.side == Side.ASK else -TICK), order.size)
    contract.book.apply(move)
    contract.order_update(move, contract.seq + 1, rig.now)  # lost, as the delete was
    rig.push(contract.order_update(move, contract.seq + 1, rig.now))
    rig.wait(3)
    assert (rig.report["price_mismatches"], rig.report["audits_failed"]) == (1, 1)
    rig.assert_right()


@pytest.mark.parametrize(
    ("damage", "detail"),
    [
        (update(NEW, "1", seq=12), "a second order 1 at seq 12"),
        (update(CHANGE, "9", seq=12), "unknown order 9 at seq 12"),
        (update(CHANGE, "text", seq=12), "an update changed an order that is not in the book"),
    ],
)
def test_why_names_the_order_that_damaged_a_book(rig, damage, detail):
    rig = join(rig, levels=[(100, {"1": 4})], seq=10)
    rig.push(damage)
    assert rig.feed.book(ES).why().detail == detail
