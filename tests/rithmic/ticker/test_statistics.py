import pytest

from fh.enums import PriceBand
from fh.records import NO_PRICE
from fh.rithmic.connection.schema import pb
from tests.rithmic.rig import CONTRACT, ES, brief


@pytest.fixture
def live(rig):
    return rig().live()


def test_only_a_new_trade_is_a_trade(live):
    trade = {**CONTRACT, "trade_price": -4.25, "trade_size": 3}
    events = live.push(
        pb.LastTrade(**trade, presence_bits=9, volume=100, is_snapshot=True),
        pb.LastTrade(**trade, presence_bits=16, vwap=1.5),
        pb.LastTrade(**trade, presence_bits=9, volume=103, aggressor=pb.SELL),
        pb.LastTrade(**trade, presence_bits=1, trade_size_64=2**40, ssboe=10, usecs=42, source_ssboe=9, source_usecs=5),
    )
    assert brief(events, "kind", "code", "side", "price", "size", "flags") == [
        ("statistic", "last", None, "-4.25", "3", "snapshot"),
        ("statistic", "volume", None, None, "100", "snapshot"),
        ("statistic", "vwap", None, "1.5", None, None),
        ("trade", None, "ask", "-4.25", "3", None),
        ("statistic", "volume", None, None, "103", None),
        ("trade", None, None, "-4.25", str(2**40), None),
    ]
    assert brief(events[-1:], "ts_vendor_recv", "ts_event") == [(10_000_042_000, 9_000_005_000)]
    assert live.book()["volume"] == "103"
    live.push(pb.LastTrade(**CONTRACT, clear_bits=25))
    assert (live.book()["volume"], live.book().keys() & {"last_price", "vwap"}) == ("0", set())


@pytest.mark.parametrize(
    ("kind", "figures"),
    [
        (pb.LastTrade, {2: ("net_change", "net_change"), 4: ("percent_change", "percent_change")}),
        (pb.TradeStatistics, {1: ("open_price", "open"), 2: ("high_price", "high"), 4: ("low_price", "low")}),
        (pb.QuoteStatistics, {1: ("highest_bid_price", "highest_bid"), 2: ("lowest_ask_price", "lowest_ask")}),
        (pb.IndicatorPrices, {1: ("opening_indicator",) * 2, 2: ("closing_indicator",) * 2}),
        (pb.EndOfDayPrices, {1: ("close_price", "close"), 2: ("settlement_price", "settlement")}),
        (pb.EndOfDayPrices, {4: ("projected_settlement_price", "projected_settlement")}),
        (pb.EndOfDayPrices, {8: ("adjusted_close_price", "adjusted_close")}),
    ],
)
def test_each_price_is_set_and_cleared_by_its_own_bit(live, kind, figures):
    prices = {field: -bit for bit, (field, _) in figures.items()}
    for bit, (_, code) in figures.items():
        events = live.push(kind(**CONTRACT, **prices, presence_bits=bit), kind(**CONTRACT, **prices, clear_bits=bit))
        assert brief(events, "code", "price") == [(code, str(-bit)), (code, None)]


def test_the_other_figures(live):
    settlement = {"settlement_price": 5, "settlement_date": "20270301", "settlement_price_type": "final"}
    events = live.push(
        pb.OrderPriceLimits(**CONTRACT, presence_bits=3, low_price_limit=-1, high_price_limit=9),
        pb.OrderPriceLimits(**CONTRACT, clear_bits=1),
        pb.OpenInterest(**CONTRACT, open_interest=12),
        pb.OpenInterest(**CONTRACT, open_interest=12, should_clear=True),
        pb.OpenInterest(**CONTRACT, open_interest=2**63),
        pb.SymbolMarginRate(**CONTRACT, margin_rate=1234.5),
        pb.EndOfDayPrices(**CONTRACT, **settlement, presence_bits=2),
        pb.MarketMode(**CONTRACT, market_mode="Pre-Open", trade_date="2027-03-02"),
    )
    assert brief(events, "code", "price", "other_price", "size", "other_size") == [
        ("published", "-1", "9", None, None),
        ("published", "-1", None, None, None),
        ("open_interest", None, None, "12", None),
        ("open_interest", None, None, None, None),
        ("margin_rate", "1234.5", None, None, None),
        ("settlement", "5", None, "20270301", "1"),
        ("pre_open", None, None, None, None),
        ("trade_date", None, None, "20270302", None),
    ]
    assert live.report["out_of_range"] == 1


def test_a_halt_and_its_reason_show_until_the_market_opens(live):
    live.push(pb.MarketMode(**CONTRACT, market_mode="Halted", halt_reason="News\n"))
    assert live.book()["trading_status"] == "halted"
    assert live.report["problems"] == [f"{ES}: the market is Halted (News\\n)"]
    live.push(pb.MarketMode(**CONTRACT, market_mode="Open"))
    assert (live.book()["trading_status"], live.report["problems"]) == ("trading", [])


def status(rig):
    return rig.feed.book(ES).status()


def test_a_message_sets_only_what_it_carries(live):
    live.push(pb.MarketMode(**CONTRACT, market_mode="Halted"), pb.LastTrade(**CONTRACT, presence_bits=8, volume=7))
    empty = (
        pb.MarketMode(**CONTRACT, market_mode=""),
        pb.OpenInterest(**CONTRACT),
        pb.LastTrade(**CONTRACT, presence_bits=8),
    )
    assert live.push(*empty) == []
    assert (live.book()["trading_status"], status(live)["open_interest"], status(live)["volume"]) == ("halted", 1000, 7)


def test_limits_that_are_withdrawn_or_from_an_earlier_subscription_are_gone(live):
    both = pb.OrderPriceLimits(**CONTRACT, presence_bits=3, low_price_limit=1, high_price_limit=9)
    live.push(both, pb.OrderPriceLimits(**CONTRACT, clear_bits=3))
    assert status(live)["price_band"] == PriceBand.UNDEFINED
    live.push(both)
    live.ticker.set_symbols([])
    live.ticker.set_symbols([ES])
    live.live().push(pb.OrderPriceLimits(**CONTRACT, presence_bits=1, high_price_limit=8))
    assert (status(live)["lower_band"], status(live)["upper_band"]) == (NO_PRICE, 8 * 10**9)


def reconnect(rig):
    rig.venue.inject("rithmic-disconnect", 0)
    rig.until(lambda: rig.report["connections"] == 2)


@pytest.mark.parametrize(
    "miss",
    [
        reconnect,
        lambda rig: (rig.ticker.set_symbols([]), rig.ticker.set_symbols([ES])),
        lambda rig: rig.push(pb.LastTrade(**CONTRACT, presence_bits=1, trade_price=1, trade_size=-1)),
        lambda rig: rig.push(pb.LastTrade(**CONTRACT, presence_bits=1, trade_price=9e99, trade_size=1)),
    ],
)
def test_missed_trades_leave_a_mark_until_the_next_trade_date(live, miss):
    assert not status(live)["partial"]
    miss(live)
    live.live().push(
        pb.MarketMode(**CONTRACT, trade_date="20270301"),
        pb.EndOfDayPrices(**CONTRACT, presence_bits=3, close_price=4, settlement_price=5),
    )
    live.trade(50)
    live.venue.trading = False
    assert status(live)["partial"]
    live.push(pb.MarketMode(**CONTRACT, trade_date="20270302"))
    fields = ("partial", "volume", "previous_close", "settlement")
    assert [status(live)[field] for field in fields] == [0, 0, 4 * 10**9, 5 * 10**9]


def test_a_close_from_before_the_trade_date_is_the_previous_close(live):
    close = pb.EndOfDayPrices(**CONTRACT, presence_bits=1, close_price=4, close_date="20270301")
    live.push(pb.MarketMode(**CONTRACT, trade_date="20270302"), close)
    assert status(live)["previous_close"] == 4 * 10**9
