"""The order and PnL plants, in situations that the simulation does not make."""

import copy
import logging

import msgspec
import pytest

import fh
from fh.config.settings import Secret
from fh.rithmic.account import fields, order_plant
from fh.rithmic.account.orders import final_state
from fh.rithmic.connection.framing import decode, encode
from fh.rithmic.connection.schema import pb
from fh.sim.market import Action
from fh.sim.rithmic.broker.broker import EXCHANGE, RITHMIC, BrokerManners
from fh.sim.rithmic.broker.check import holdings, rows_of
from fh.sim.rithmic.replies import DENIED, NO_DATA, OK
from tools.simulation.accounts import AccountRig, Follower

ES, PRICE = "ESH7@CME", 5000 * 10**9
ORDER = {"basket_id": "7", "symbol": "ESH7", "exchange": "CME", "transaction_type": "SS", "quantity": 3, "price": 10}


class Rig(AccountRig):
    """The market stands still."""

    def __init__(self, **keys):
        super().__init__(accounts=("ACCT-1", "ACCT-2"), **keys)
        self.venue.trading = False
        self.network.latency = 0
        self.account, self.other = self.accounts.values()
        self.sim = self.broker.accounts["ACCT-1"]

    def until(self, condition, seconds=10):
        deadline = self.now + seconds
        while not condition():
            assert self.now < deadline, self.problems
            self.step(0.1)
        return self

    def live(self):
        return self.until(lambda: self.account.live and self.other.live)

    def push(self, kind, **values):
        self.broker.on_push(kind(**self.sim.ids | values))
        self.step()

    def take(self, *sizes):
        self.broker.take(self.sim, ES, fh.Side.BID, PRICE, list(sizes), self.now)

    @property
    def problems(self):
        return self.ledgers.current().problems()

    @property
    def counters(self):
        return self.ledgers.current().counters()


@pytest.mark.parametrize(
    ("sent", "units"),
    [
        *(("49992.40", 49_992_400_000_000), ("-0.01", -10_000_000), ("9007199254.740993", 9_007_199_254_740_993_000)),
        *((text, fh.NO_PRICE) for text in ("", "n/a", "NaN", "sNaN", "-Infinity", "9223372037", "1e999999999")),
        *((0.1 + 0.2, 300_000_000), (8_765_432_109.87, 8_765_432_109_870_000_000), (float("nan"), fh.NO_PRICE)),
    ],
)
def test_money_is_exact_or_unknown(sent, units):
    field = "open_position_pnl" if isinstance(sent, str) else "day_pnl"
    assert fields.money(pb.InstrumentPnLPositionUpdate(**{field: sent}), field) == units


def test_an_id_that_is_not_text_can_be_sent_back():
    row = pb.ResponseAccountList.FromString(
        encode(pb.ResponseAccountList(fcm_id="??"), prefixed=False).replace(b"??", b"\xc3(")
    )
    assert pb.RequestShowOrders(**fields.ids(row)).fcm_id == "\ufffd("


def test_balance_and_limits_are_the_brokers():
    rig = Rig().live()
    rig.take(2)
    rig.push(pb.AccountRmsUpdates, auto_liq_threshold_current_value="97500.5")
    balance, (whole, product) = rig.account.balance(), rig.account.limits()
    assert [str(fh.to_decimal(balance[name])) for name in ("balance", "commission", "excess_buy_margin")] == [
        *("99995.97", "4.1", "None")
    ]
    assert whole[["max_long", "max_short", "loss_limit", "liquidation_level"]].item() == (
        *(50, 40, 2_500_100_000_000, 97_500_500_000_000),
    )
    assert (balance["currency"], product["product"], product["buy_margin"]) == (b"USD", b"ES", 500 * 10**9)


def test_an_account_is_live_without_its_limits_and_not_without_its_brackets():
    rig = Rig()
    rig.gateway.manners.refusals |= dict.fromkeys((304, 306, 3508, 340), DENIED)
    rig.until(lambda: rig.account.reason == fh.Reason.REFUSED)
    del rig.gateway.manners.refusals[340]
    assert rig.live().account.limits()[["product", "max_long"]].tolist() == [(b"", fh.NO_PRICE)]
    assert "ACCT-1: the order plant refused template 306: permission denied (code 13)" in rig.problems


def test_an_account_that_the_user_lacks_leaves_the_other_live_and_joins_when_it_is_given():
    rig = Rig()
    del rig.broker.accounts["ACCT-1"]
    rig.until(lambda: rig.other.live and rig.account.reason == fh.Reason.REFUSED)
    assert rig.problems == ["ACCT-1: the user has no such account: `fh rithmic check` lists them"]
    rig.broker.open_account("ACCT-1")
    assert rig.live().problems == []


def test_a_late_notification_revives_no_order_and_takes_back_no_fill():
    rig = Rig().live()
    stream = rig.account.updates()
    rig.push(EXCHANGE, **ORDER, notify_type="FILL", fill_id="f", fill_size=1, total_fill_size=1, total_unfilled_size=2)
    rig.push(RITHMIC, **ORDER, notify_type="OPEN", total_fill_size=0)
    assert rig.account.orders()[["side", "filled", "remaining"]].tolist() == [(fh.Side.ASK, 1, 2)]
    rig.push(EXCHANGE, **ORDER, notify_type="CANCEL")
    rig.push(RITHMIC, **ORDER, notify_type="MODIFIED")
    rig.push(RITHMIC, **ORDER | {"basket_id": "long gone"}, notify_type="CANCELLATION_FAILED")
    *_, last = iter(lambda: stream.get(0), None)
    assert (len(rig.account.orders()), last.removed, last.status, last.remaining) == (0, True, "cancelled", 0)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (EXCHANGE, ORDER | {"notify_type": "FILL", "fill_id": "f"}),  # as if its size were in a field that we lack
        (RITHMIC, ORDER | {"notify_type": "OPEN", "quantity": None}),
        (RITHMIC, ORDER | {"notify_type": "OPEN", "basket_id": "7" * 33}),
        (pb.InstrumentPnLPositionUpdate, {"symbol": "ESH7", "exchange": "CME", "open_position_pnl": "1"}),
    ],
)
def test_a_message_that_cannot_be_read_takes_only_its_account_out_of_live(kind, values):
    rig = Rig().live()
    rig.push(kind, **values)
    assert (rig.account.reason, rig.other.live, rig.counters["malformed"]) == (fh.Reason.MALFORMED, True, 1)
    rig.live()


def test_an_audits_replay_brings_back_no_order_though_its_fills_look_new():
    rig = Rig(audit_interval=11).live()
    rig.broker.manners.marks_replays = rig.broker.manners.lists_finished_orders = False
    rig.take(1, 1)
    rig.until(lambda: rig.counters["audits"] == 4, 20).step(1)
    stream = rig.account.updates()
    rig.until(lambda: rig.counters["audits"] == 8, 30)
    assert (stream.get(0), rig.counters["corrections"]) == (None, 0)


@pytest.mark.parametrize("code", [OK, NO_DATA])
def test_a_snapshot_with_no_frames_is_not_taken_for_a_flat_account(code):
    rig = Rig(audit_interval=1).live()
    rig.gateway.manners.refusals[402] = code
    rig.until(lambda: rig.account.reason == fh.Reason.NO_DATA)


def test_a_missed_fill_is_fetched_long_before_the_next_audit_is_due():
    rig = Rig(audit_interval=3600).live()
    follower, rig.broker.fills_to_lose = Follower(rig.account), 1
    rig.take(1, 2)
    rig.until(lambda: rig.account.reason == fh.Reason.GAP and rig.other.live).live()
    follower.read()
    assert (follower.fills, rig.counters["recovered_fills"]) == (rig.fills_of("ACCT-1"), 1)


def test_a_fill_that_moves_no_position_brings_the_audit_forward():
    rig = Rig(audit_interval=3600).live()
    rig.take(1)
    quiet_until = rig.now + 10
    assert rig.until(lambda: rig.now > quiet_until, 11).counters["audits"] == 2
    rig.gateway.broker_plants()[1].subscriptions.clear()
    rig.take(1)
    rig.until(lambda: rig.account.net(ES) == 2)


def test_pushes_that_fall_behind_make_the_account_stale_and_its_fills_still_come():
    rig = Rig().live()
    rig.take(1)
    follower = Follower(rig.account)
    for _ in range(15):
        rig.step(0.1)
        rig.broker.take(rig.sim, ES, fh.Side.BID, PRICE, [1], rig.now - 20)
    rig.step()
    follower.read()
    assert (rig.account.reason, follower.fills.total()) == (fh.Reason.DELAYED, 16)
    assert rig.until(lambda: rig.account.live, 30).account.net(ES) == 16


def test_an_audit_mends_a_subscription_that_has_died_in_silence():
    rig = Rig(audit_interval=1).live()
    for plant in rig.gateway.broker_plants():
        plant.subscriptions.clear()
    rig.take(1)
    rig.until(lambda: rig.account.net(ES) == 1 and rig.counters["corrections"])
    rig.until(lambda: rig.gateway.broker_plants()[1].subscriptions)
    rig.take(1)
    rig.step()
    assert holdings(rows_of(rig.account)) == rig.sim.expected()


def test_a_replay_that_is_cut_short_is_carried_on(monkeypatch):
    monkeypatch.setattr(order_plant, "REPLAY_CAP", 9)
    monkeypatch.setattr(order_plant, "SURELY_WHOLE", 7)
    rig = Rig()
    rig.broker.manners.cap, rig.broker.manners.lists_finished_orders = 10, False
    for _ in range(12):
        rig.take(1, 1, 1)
        rig.now += 1
    assert len(rig.live().account.fills()) == 36


def test_the_first_replay_goes_back_a_day_and_later_ones_to_the_last_that_ended():
    rig = Rig()
    for hours in (2, 23):
        rig.take(hours)
        rig.now += hours * 3600
    assert rig.live().account.fills()[["size", "recovered"]].tolist() == [(23, True)]
    rig.take(5)
    rig.now += 3 * 86_400
    rig.start()
    assert rig.live().account.fills()["size"].tolist() == [23, 5]


def test_another_accounts_fills_cannot_crowd_ours_out_of_a_replay(monkeypatch):
    monkeypatch.setattr(order_plant, "REPLAY_CAP", 9)
    monkeypatch.setattr(order_plant, "SURELY_WHOLE", 7)
    rig = Rig()
    rig.broker.manners = BrokerManners(cap=10, lists_finished_orders=False, replays_every_account=True)
    rig.broker.open_account("NOT-OURS")
    for _ in range(12):
        rig.broker.take(rig.broker.accounts["NOT-OURS"], ES, fh.Side.BID, PRICE, [1], rig.now)
        rig.now += 1
    rig.take(2)
    assert rig.live().account.fills()["size"].tolist() == [2]


@pytest.mark.parametrize("is_listed_twice", [False, True])
def test_an_orders_row_that_sums_its_fills_is_not_taken_for_one(is_listed_twice):
    rig = Rig(audit_interval=3600).live()
    rig.broker.fills_to_lose, push, rig.broker.on_push = 2, rig.broker.on_push, lambda _: None
    rig.take(1, 1)
    row = copy.deepcopy(rig.sim.fills[-1])
    row.is_snapshot, row.fill_size = True, row.total_fill_size
    push(row)
    if is_listed_twice:
        push(RITHMIC(**rig.sim.ids, basket_id=row.basket_id, is_snapshot=True, status="complete", total_fill_size=2))
    rig.until(lambda: rig.account.live and len(rig.account.fills()))
    assert rig.account.fills()["size"].tolist() == [1, 1]


def test_an_old_push_does_not_undo_the_snapshot_that_makes_good_a_lost_one():
    rig = Rig(audit_interval=1).live()
    rig.take(1)
    rig.broker._place(rig.sim, ES, Action(fh.Kind.ADD, 5, fh.Side.BID, PRICE, 3), rig.now)
    rig.step()
    rig.broker.on_push = lambda _: None
    rig.take(1)
    (order,) = rig.sim.working.values()
    order.price += 10**9
    rig.broker._tell(rig.sim, order, "MODIFIED", "MODIFY", rig.now)
    rig.until(lambda: holdings(rows_of(rig.account)) == rig.sim.expected(), 3)


def test_a_closed_position_does_not_keep_its_price_or_its_open_pnl():
    rig = Rig().live()
    rig.take(1)
    rig.push(pb.InstrumentPnLPositionUpdate, symbol="ESH7", exchange="CME", net_quantity=0)
    assert rig.account.positions()[["net", "average_price", "open_pnl"]].tolist() == [(0, fh.NO_PRICE, fh.NO_PRICE)]


def test_an_order_that_ends_partly_filled_is_not_called_filled():
    notice = EXCHANGE(**ORDER, notify_type="FILL", status="complete", total_fill_size=1)
    assert final_state("A", [notice]).status == "complete"


def test_an_audit_keeps_the_liquidation_level_and_a_new_connection_does_not():
    rig = Rig(audit_interval=1).live()
    rig.push(pb.AccountRmsUpdates, auto_liq_threshold_current_value="5")
    rig.until(lambda: rig.counters["audits"] >= 6)
    assert rig.account.limits()["liquidation_level"][0] == 5 * 10**9
    rig.gateway.peers[0].send(pb.Reject(rp_code=["3", "bad"]))
    rig.until(lambda: not rig.account.live).live()
    assert rig.account.limits()["liquidation_level"][0] == fh.NO_PRICE


@pytest.mark.parametrize("template", [308, 400])
def test_no_data_is_not_a_subscription(template):
    rig = Rig()
    rig.gateway.manners.refusals[template] = NO_DATA
    rig.until(lambda: rig.account.reason == fh.Reason.REFUSED)


def test_the_log_has_no_account_and_no_secret(caplog):
    caplog.set_level(logging.DEBUG)
    rig = Rig().live()
    rig.gateway.revoke("ACCT-1", rig.now + 1)
    rig.until(lambda: not rig.account.live).live()
    rig.gateway.peers[0].send(pb.Reject(rp_code=["3", "demo with hunter2 may not use ACCT-1"]))
    rig.until(lambda: not rig.account.live)
    assert "accounts[0] is stale (resubscribing)" in caplog.text
    assert "*** with *** may not use ***" in caplog.text
    assert "ACCT" not in caplog.text


def test_a_wrong_password_is_not_tried_on_the_pnl_plant_too():
    rig = Rig()
    rig.settings = msgspec.structs.replace(rig.settings, password=Secret("wrong"))
    rig.start()
    for _ in range(100):
        rig.step(0.5)
    assert [login.infra_type for login in map(decode, rig.gateway.requests)] == [pb.RequestLogin.ORDER_PLANT]
    assert rig.account.reason == fh.Reason.LOGIN_REFUSED
