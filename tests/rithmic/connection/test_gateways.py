"""Gateways that are slow, large, quiet or unwilling."""

import pytest

from fh.rithmic.connection import requests
from fh.rithmic.connection.schema import pb
from fh.sim.rithmic import ticker as simulated
from tests.rithmic.rig import ES

BACKUP = "ws://127.0.0.1:2"
DENIED = ("13", "permission denied")


def test_the_login_has_the_template_version_of_the_config(rig):
    assert [login.template_version for login in rig(template_version="3.9").live().requests(pb.RequestLogin)] == ["3.9"]


@pytest.mark.parametrize("trouble", ["down", "refusing"])
def test_a_backup_is_used_and_its_refusal_does_not_stop_the_first_being_tried(rig, trouble):
    rig = rig(backup_urls=[BACKUP])
    first, backup = rig.network.listeners
    (rig.network.down_until if trouble == "down" else rig.gateway.refused_until)[first] = rig.now + 5
    assert rig.live().peer.address == backup
    rig.gateway.refused_until[backup] = rig.now + 1e6
    rig.venue.inject("rithmic-disconnect", 0)
    rig.wait(125)
    assert (rig.report["state"], rig.peer.address) == ("live", first)


def test_code_13_after_a_login_has_worked_is_tried_every_two_minutes_at_most(rig):
    rig = rig(bars=["1d"]).live()
    rig.gateway.manners.refusals[10] = DENIED
    rig.venue.inject("rithmic-disconnect", 0)
    rig.wait(600)
    assert rig.book()["reason"] == "login_refused"
    rig.gateway.manners.refusals.clear()
    rig.wait(121)
    assert (rig.report["state"], rig.report["problems"]) == ("live", [])


def test_a_gateway_that_only_returns_errors_is_left(rig):
    rig = rig(backup_urls=[BACKUP], manners={"refusals": {100: ("9", "not now")}})
    rig.step = 0.2
    rig.until(lambda: rig.gateway.logins == 2)
    assert rig.peer.address.port == 2


def test_a_gateway_that_refuses_one_symbol_is_kept_and_asked_ever_more_slowly(rig):
    rig = rig(book="top", client=lambda _: {"symbols": (ES, "NOPE@CME")})
    rig.wait(300)
    asked = [each for each in rig.requests(pb.RequestReferenceData) if each.symbol == "NOPE"]
    assert 9 <= len(asked) <= 17
    assert (rig.gateway.logins, rig.report["state"], rig.book("NOPE@CME")["reason"]) == (1, "live", "refused")


@pytest.mark.parametrize("book", ["orders", "levels"])
def test_hundreds_of_subscriptions_that_are_served_in_turn_are_each_asked_for_once(rig, book):
    symbols = [f"S{number}@CME" for number in range(200)]
    rig = rig(book=book, symbols=symbols, max_instruments=200, audit_interval=3600, manners={"answer_seconds": 0.5})
    rig.wait(1)
    assert rig.gateway.request_count <= requests.WINDOW + 2
    rig.step = 2
    rig.assert_right()
    assert (rig.gateway.request_count, rig.gateway.logins) == (200 * (4 if book == "orders" else 2), 1)


def test_pongs_keep_a_gateway_that_answers_no_heartbeats(rig):
    rig = rig(manners={"answers_heartbeats": False}, book="top")
    rig.wait(60)
    assert (rig.gateway.logins, rig.report["state"]) == (1, "live")


@pytest.mark.parametrize(("mode", "logins"), [("Open", 2), ("Closed", 1)])
def test_heartbeats_that_stop_being_answered_matter_only_while_a_market_is_open(rig, mode, logins):
    rig = rig(book="top").live()
    rig.push(pb.MarketMode(symbol="ESH7", exchange="CME", market_mode=mode))
    rig.gateway.manners.answers_heartbeats = False
    rig.wait(60)
    assert rig.gateway.logins == logins


def test_the_slots_of_rolled_contracts_are_freed_in_a_new_segment(rig):
    rig = rig(symbols=[ES, "front:NQ@CME"], max_instruments=2).live()
    rig.venue.inject("rithmic-roll", 0)
    rig.wait(1)
    assert (rig.ticker.books, rig.ticker.served) == ({ES: 0, "NQM7@CME": 1}, {ES, "NQM7@CME"})


@pytest.mark.parametrize(("expiration", "carried"), [("20200101", "C6000"), ("20990101", "C5000")])
def test_an_underlyings_expired_contracts_make_room_for_new_ones(rig, monkeypatch, expiration, carried):
    monkeypatch.setattr(simulated, "EXPIRATION", expiration)
    rig = rig(symbols=["underlying:ESH7@CME"], max_instruments=2, book="top")
    rig.assert_right()
    rig.gateway.list_contract("ESH7 C6000", "CME").underlying = "ESH7"
    rig.peer.send(pb.MarketMode(symbol="ESH7 C6000", exchange="CME", market_mode="Open"))
    rig.wait(10)
    assert min(rig.ticker.served) == f"ESH7 {carried}@CME"
    assert rig.gateway.logins == (2 if carried == "C6000" else 1)


def test_a_new_contract_of_an_underlying_does_not_walk_the_others(rig, monkeypatch):
    rig = rig(symbols=["underlying:ESH7@CME"], max_instruments=64, book="top").live()
    added, add_symbol = [], rig.ticker.add_symbol
    monkeypatch.setattr(rig.ticker, "add_symbol", lambda name: (added.append(name), add_symbol(name)))
    rig.push(*(pb.OpenInterest(symbol=f"O{number}", exchange="CME") for number in range(50)))
    assert added == [f"O{number}@CME" for number in range(50)]


def test_a_lost_connection_is_reported_among_more_problems_than_fit(rig):
    rig = rig(max_instruments=200, client=lambda _: {"symbols": tuple(f"N{number}@CME" for number in range(200))})
    rig.wait(0.4)
    rig.network.down_until[rig.peer.address] = rig.now + 60
    rig.venue.inject("rithmic-disconnect", 0)
    rig.wait(1)
    assert "connection refused" in rig.problem()
