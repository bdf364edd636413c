import pytest

from fh.enums import Kind
from fh.rithmic.connection.schema import pb
from fh.sim.rithmic.replies import NO_DATA
from tests.rithmic.rig import ES, brief


def listed(rig):
    return {row["symbol"].decode() for row in rig.feed.instruments() if row["listed"]}


def test_the_front_month_is_followed_through_a_roll(rig):
    rig = rig(symbols=["front:ES@CME"], bars=["1s"]).live()
    rig.venue.inject("rithmic-roll", 0)
    rig.trade(100)
    rig.assert_right()
    assert (listed(rig), rig.book(ES)["state"]) == ({"ESM7@CME"}, "stale")
    marks = [event for event in rig.events(Kind.STATISTIC) if event["code"] == "front_month"]
    assert brief(marks, "symbol", "size") == [(ES, "1"), (ES, None), ("ESM7@CME", "1")]
    assert rig.peer.plant.bits[ES] == 0
    (history,) = (peer.plant for peer in rig.gateway.peers if peer is not rig.peer)
    rig.until(lambda: [symbol for symbol, _, _ in history.streams] == ["ESM7"])


def test_a_roll_that_does_not_name_its_product_is_asked_about(rig):
    rig = rig(symbols=["front:ES@CME", ES]).live()
    rig.gateway.fronts["ES", "CME"] = rig.gateway.list_contract("ESM7", "CME")
    rig.push(pb.FrontMonthContractUpdate(symbol="ESH7", exchange="CME", is_front_month_symbol=False))
    rig.assert_right()
    assert listed(rig) == {ES, "ESM7@CME"}


@pytest.mark.parametrize("code", [NO_DATA, ("7", "reference data not available")])
def test_a_front_month_that_is_not_known_yet_is_asked_for_again(rig, code):
    rig = rig(symbols=["front:ES@CME"], manners={"refusals": {113: code}})
    assert rig.problem().startswith("front:ES@CME: ")
    rig.gateway.manners.refusals.clear()
    rig.assert_right()
    assert rig.report["problems"] == []


@pytest.mark.parametrize("book", ["orders", "levels"])
def test_an_underlying_brings_its_contracts_and_takes_them_away(rig, book):
    rig = rig(symbols=["underlying:ESH7@CME", "underlying:NQH7@CME"], book=book)
    rig.trade(200)
    rig.assert_right()
    assert len(listed(rig)) == 4
    rig.ticker.set_symbols(["underlying:NQH7@CME"])
    rig.live()
    assert listed(rig) == {"NQH7 C5000@CME", "NQH7 P5000@CME"}
    assert rig.venue.violations == []


def test_an_unknown_symbol_is_reported_and_the_rest_are_live(rig):
    rig = rig(client=lambda _: {"symbols": (ES, "NOPE@CME")})
    rig.assert_right()
    assert rig.problem() == "NOPE@CME: the subscription failed: reference data not available (code 7)"
    rig.gateway.list_contract("NOPE", "CME")
    rig.until(lambda: listed(rig) == {ES, "NOPE@CME"})
    assert rig.book("NOPE@CME")["state"] == "live"


def test_a_contract_that_was_not_asked_for_is_only_counted(rig):
    rig = rig().live()
    assert rig.push(pb.OpenInterest(symbol="CLH7", exchange="NYMEX", open_interest=1)) == []
    assert (listed(rig), rig.report["unknown_books"]) == ({ES}, 1)


def test_a_front_month_that_rolled_while_we_were_away_is_not_live_again(rig):
    rig = rig(symbols=["front:ES@CME"], book="top", manners={"answer_seconds": 0.1}).live()
    rig.venue.inject("rithmic-disconnect", 0)
    rig.until(lambda: not rig.ticker.established)
    rig.venue.inject("rithmic-roll", 0)
    rig.events()
    rig.assert_right()
    assert [event["symbol"] for event in rig.events(Kind.STATE) if event["code"] == "live"] == ["ESM7@CME"]
