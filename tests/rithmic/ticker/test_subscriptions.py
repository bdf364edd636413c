"""Subscriptions that are not granted, bring no book, or do not end when asked to."""

import pytest

from fh.rithmic.connection.schema import pb
from fh.sim.rithmic.contract import UPDATES, SimContract
from fh.sim.rithmic.replies import NO_DATA
from fh.sim.rithmic.ticker import TickerPlant
from tests.rithmic.rig import CONTRACT, ES

Levels = pb.OrderBook
DAMAGE = Levels(**CONTRACT, update_type=Levels.END)
DELTA = Levels(**CONTRACT, update_type=Levels.SOLO, presence_bits=1, bid_price=[5], bid_size=[1])
CLEAR = Levels(**CONTRACT, update_type=Levels.CLEAR_ORDER_BOOK)
ONE_SIDE = pb.BestBidOffer(**CONTRACT, presence_bits=1, bid_price=5, bid_size=1)


def subscriptions(rig):
    return [request for request in rig.requests(pb.RequestMarketDataUpdate) if request.request == pb.SUBSCRIBE]


def withhold_books(monkeypatch, instead=()):
    stored_state, books = SimContract.stored_state, UPDATES.BBO | UPDATES.ORDER_BOOK

    def without_books(contract, now):
        yield from (push for push in stored_state(contract, now) if not push[0] & books)
        yield from ((books, message) for message in instead)

    monkeypatch.setattr(SimContract, "stored_state", without_books)


@pytest.fixture
def late(monkeypatch):
    """Unsubscribing takes effect at once. Its answers are held here, as calls that send them."""
    held, change = [], TickerPlant._change

    def hold(plant, table, key, request, bits):
        if request.request == pb.SUBSCRIBE:
            return change(plant, table, key, request, bits)
        table[key] = table.get(key, 0) & ~bits
        held.append(lambda: plant._peer.reply(request))
        return False

    monkeypatch.setattr(TickerPlant, "_change", hold)
    return held


def answer(rig, held):
    """After the feed has had every chance to go ahead without the answers."""
    for _ in range(3):
        rig.chores()
        rig.settle()
    for send in held:
        send()


@pytest.mark.parametrize(("book", "template"), [("orders", 100), ("orders", 117), ("levels", 100), ("top", 100)])
def test_no_data_does_not_grant_a_subscription(rig, book, template):
    rig = rig(book=book, manners={"refusals": {template: NO_DATA, 115: NO_DATA}})
    assert rig.problem().endswith("no data (code 7)")
    assert (rig.book()["state"], rig.report["snapshots"]) == ("stale", 0)
    rig.gateway.manners.refusals.clear()
    rig.assert_right()


@pytest.mark.parametrize(("keys", "template"), [({"symbols": ["underlying:ESH7@CME"]}, 105), ({"bars": ["5m"]}, 200)])
def test_no_data_does_not_grant_an_underlying_or_bars(rig, keys, template):
    rig = rig(**keys, manners={"refusals": {template: NO_DATA}})
    assert rig.problem().endswith("no data (code 7)")
    rig.gateway.manners.refusals.clear()
    rig.until(lambda: not rig.report["problems"])
    rig.assert_right()


def test_a_late_answer_to_an_unsubscribe_does_not_cost_the_new_image(rig, late):
    rig = rig(book="levels").live()
    rig.push(DAMAGE)
    rig.until(lambda: late)
    rig.push(DELTA)
    assert rig.book()["state"] == "syncing"
    answer(rig, late)
    rig.assert_right()
    assert (rig.report["connections"], rig.report["resyncs"]) == (1, 1)


@pytest.mark.parametrize("book", ["orders", "levels", "top"])
def test_a_contract_that_is_added_back_waits_for_its_old_subscription_to_end(rig, late, book):
    rig = rig(book=book).live()
    rig.ticker.set_symbols([])
    rig.ticker.set_symbols([ES])
    rig.until(lambda: late)
    answer(rig, [])
    assert (rig.book()["state"], len(subscriptions(rig))) == ("syncing", 1)
    answer(rig, late)
    rig.trade(50)
    rig.assert_right()
    assert rig.report["resyncs"] == 0


def test_late_answers_do_not_hide_the_contracts_of_an_underlying(rig, late):
    rig = rig(symbols=["underlying:ESH7@CME", "underlying:NQH7@CME"], book="top")
    rig.assert_right()
    rig.ticker.set_symbols(["underlying:NQH7@CME"])
    rig.until(lambda: len(late) == 6)
    answer(rig, late[:2])  # the underlyings', and not yet their contracts'
    answer(rig, late[2:])
    rig.until(lambda: rig.report["books_live"] == 2)
    assert rig.book("NQH7 C5000@CME")["state"] == "live"


@pytest.mark.parametrize("reply", [(), ("9", "not now")], ids=["unanswered", "refused"])
def test_levels_that_cannot_be_stopped_cost_only_their_own_book(rig, reply):
    rig = rig(book="levels", timeout=0.2, first_levels_are_whole=True, symbols=[ES, "NQH7@CME"]).live()
    rig.gateway.manners.refusals[100] = reply
    rig.push(DAMAGE)
    rig.until(lambda: len(subscriptions(rig)) == 3)
    rig.push(DELTA)
    assert (rig.book()["state"] != "live", rig.book("NQH7@CME")["state"]) == (True, "live")
    rig.gateway.manners.refusals.clear()
    rig.until(lambda: rig.book()["state"] == "live")
    assert (rig.report["connections"], rig.report["snapshots"]) == (1, 3)


def test_a_refusal_to_end_what_the_server_has_ended_is_harmless(rig):
    rig = rig(book="levels").live()
    rig.gateway.manners.refusals[100] = NO_DATA
    rig.push(Levels(**CONTRACT, update_type=Levels.NO_BOOK))
    rig.until(lambda: len(subscriptions(rig)) == 2)
    assert rig.report["connections"] == 1


@pytest.mark.parametrize(
    ("book", "sent"), [("levels", []), ("levels", [CLEAR]), ("top", []), ("top", [ONE_SIDE])], ids=range(4)
)
def test_a_book_that_never_comes_is_reported_and_asked_for_again(rig, monkeypatch, book, sent):
    with monkeypatch.context() as patch:
        withhold_books(patch, sent)
        rig = rig(book=book, timeout=0.3)
        assert rig.problem() == f"{ES}: subscribed, but no whole book came within 0.3 s; it may be unquoted"
        assert rig.book()["state"] == "syncing"
    rig.assert_right()
    rig.until(lambda: not rig.report["problems"])
    assert rig.report["connections"] == 1


def test_many_unquoted_contracts_share_a_line_and_take_turns(rig, monkeypatch):
    withhold_books(monkeypatch)
    others = [f"O{number}@CME" for number in range(11)]
    rig = rig(book="levels", symbols=[ES, *others], timeout=0.3)
    rig.until(lambda: "9 more" in "".join(rig.report["problems"]))
    (line,) = rig.report["problems"]
    assert line.startswith(f"{ES}, O0@CME, O1@CME and 9 more: ")
    times = [rig.until(lambda n=n: rig.report["resyncs"] >= n and rig.ticker.now) for n in (2, 6)]
    assert times[1] - times[0] >= 0.39
    rig.ticker.set_symbols([ES])
    rig.until(lambda: rig.report["problems"][0].startswith(f"{ES}: "))
    rig.until(lambda: rig.push(CLEAR, DELTA) and rig.book()["state"] == "live")


def test_an_unquoted_contract_is_asked_for_ever_more_slowly(rig, monkeypatch):
    withhold_books(monkeypatch)
    rig = rig(book="top", timeout=0.15)
    times = [rig.until(lambda n=n: len(subscriptions(rig)) == n and rig.ticker.now) for n in (2, 3)]
    assert times[1] - times[0] >= 0.3


def test_refused_bars_are_not_reported_once_the_contract_is_dropped(rig):
    rig = rig(bars=["5m"], client=lambda _: {"symbols": (ES, "NOPE@CME")})
    rig.until(lambda: any("bars were refused" in line for line in rig.report["problems"]))
    rig.ticker.set_symbols([ES])
    assert rig.report["problems"] == []


def test_bars_that_are_refused_after_the_contract_is_dropped_are_not_reported(rig):
    rig = rig(bars=["5m"], manners={"refusals": {200: ()}}).live()
    (request,) = rig.until(lambda: rig.requests(pb.RequestTimeBarUpdate))
    (history,) = (peer for peer in rig.gateway.peers if not isinstance(peer.plant, TickerPlant))
    rig.ticker.set_symbols([])
    history.reply(request, ("13", "permission denied"))
    history.send(pb.Envelope(template_id=358))
    rig.until(lambda: rig.report["unknown_messages"])
    assert rig.report["problems"] == []


def test_a_halt_is_not_reported_for_a_contract_that_was_dropped_while_disconnected(rig):
    rig = rig(symbols=[ES, "NQH7@CME"]).live()
    rig.push(pb.MarketMode(**CONTRACT, market_mode="Halted"))
    assert rig.report["problems"] == [f"{ES}: the market is Halted"]
    rig.venue.inject("rithmic-disconnect", 0)
    rig.until(lambda: not rig.ticker.established)
    rig.ticker.set_symbols(["NQH7@CME"])
    assert rig.live().report["problems"] == []
