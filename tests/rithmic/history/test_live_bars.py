from fh.config.settings import Secret
from fh.enums import Kind
from fh.rithmic.connection.schema import pb
from fh.sim.rithmic.history import HistoryPlant
from tests.rithmic.rig import CONTRACT, brief

BAR_KINDS = (Kind.BAR, Kind.BAR_RANGE, Kind.BAR_SETTLEMENT)
FIGURES = {
    **CONTRACT,
    "open_price": -1,
    "high_price": 4,
    "low_price": -2,
    "close_price": 3,
    "volume": 50,
    "bid_volume": 20,
    "ask_volume": 29,
    "num_trades": 7,
}


def history(rig, streams):
    def subscribed():
        peers = [peer for peer in rig.gateway.peers if isinstance(peer.plant, HistoryPlant) and not peer.closing]
        return peers and len(peers[0].plant.streams) == streams and peers[0]

    return rig.until(subscribed)


def test_every_figure_of_a_bar_reaches_readers(rig):
    rig = rig(bars=["9000m", "1d", "9000t"], manners={"refusals": {200: ("0",), 204: ("0",)}}).live()
    peer = history(rig, 0)
    rig.events()
    peer.send(pb.TimeBar(**FIGURES, type=pb.MINUTE_BAR, period="540000", marker=600))
    peer.send(pb.TimeBar(**FIGURES, type=2, period="9000", marker=660))
    peer.send(pb.TickBar(**FIGURES, type=1, type_specifier="9000", data_bar_ssboe=[1, 2], data_bar_usecs=[3, 4]))
    peer.send(pb.TimeBar(**FIGURES, type=3, period="1", marker=19700103, has_settlement_price=True, settlement_price=8))
    events = []
    rig.until(lambda: events.extend(rig.events(*BAR_KINDS)) or len(events) == 9)
    assert brief(events[:2], "kind", "price", "other_price", "size", "other_size") == [
        ("bar", "-1", "3", "50", "7"),
        ("bar_range", "-2", "4", "20", "29"),
    ]
    assert brief(events[:8:2], "code", "order_id", "ts_event", "other_id") == [
        ("minute", 9000, 600 * 10**9, None),
        ("minute", 9000, 660 * 10**9, None),
        ("trade", 9000, 2_000_004_000, 1_000_003_000),
        ("day", 1, 2 * 86_400 * 10**9, None),
    ]
    assert brief(events[8:], "kind", "price") == [("bar_settlement", "8")]


def test_losing_the_history_plant_shows_a_gap_and_leaves_the_books_alone(rig):
    rig = rig(bars=["1s", "1t"]).live()
    history(rig, 2).closing = True
    rig.events()
    assert rig.problem().startswith("no bars: ")
    history(rig, 2)
    rig.settle()
    assert brief(rig.events(Kind.GAP, Kind.STATE), "kind", "code") == [("gap", "bars")]
    assert rig.report["problems"] == []


def test_refused_bars_are_reported_and_asked_for_again(rig):
    rig = rig(bars=["5m"], manners={"refusals": {200: ("13", "permission denied")}})
    assert rig.problem() == "ESH7@CME: 5 minute bars were refused: permission denied (code 13)"
    rig.gateway.manners.refusals.clear()
    history(rig, 1)
    rig.until(lambda: not rig.report["problems"])


def test_bars_that_come_after_a_refusal_show_the_gap(rig):
    rig = rig(bars=["5m"], manners={"refusals": {200: ("13", "permission denied")}})
    rig.problem()
    rig.gateway.manners.refusals.clear()
    assert brief(rig.until(lambda: rig.events(Kind.GAP)), "code") == [("bars",)]


def test_a_bar_that_cannot_be_read_costs_only_itself(rig):
    rig = rig(bars=["9000t"]).live()
    history(rig, 1).send(pb.TickBar(**FIGURES, type=1, type_specifier="9000"))
    assert brief(rig.until(lambda: rig.events(Kind.GAP, *BAR_KINDS)), "code") == [("bars",)]
    assert (rig.report["malformed"], rig.report["problems"], rig.gateway.logins) == (1, [], 2)


def test_a_wrong_password_is_not_tried_on_the_history_plant_too(rig):
    rig = rig(bars=["1d"], client=lambda _: {"password": Secret("wrong")})
    assert "the login was refused" in rig.problem()
    rig.wait(50)
    assert [login.infra_type for login in rig.requests(pb.RequestLogin)] == [pb.RequestLogin.TICKER_PLANT]
