import random
from collections import Counter
from functools import partial

import pytest
from msgspec.structs import replace

import fh
from fh.accounts.layout import accounts_layout
from fh.book.accounts import AccountPublisher
from fh.reader.accounts.account import Account
from fh.reader.accounts.ledger import Ledgers
from fh.reader.follower import Follower
from fh.relay.accounts import wire
from fh.relay.accounts.receiver import FAILOVER_SECONDS, Receiver
from fh.relay.accounts.sender import Sender
from fh.relay.settings import RelayFeed
from fh.sim.nats import NatsServer
from fh.sim.rithmic.broker.check import holdings, rows_of
from ringbuf.segment import Segment
from tests.accounts.support import fill, once_live, position, told
from tests.rithmic.rig import table
from tests.support.processes import forked, wait_until
from tests.support.relay import far_table, require_nats
from tools.fuzz.mutation import mutate

MAX_PAYLOAD, STEP = 1024, 0.05


class Link:
    """Both sides in memory. `harm` turns each message into those that arrive."""

    def __init__(self, desk, accounts=("A",), origin="desk.feed", **keys):
        self.desk, self.now, self.sent = desk, 0.0, []
        self.harm = lambda data: [data]
        self.settings = RelayFeed(servers=("nats://127.0.0.1",), origin=origin, accounts=accounts, **keys)
        self.segment = Segment.private(accounts_layout())
        self.restart_relay()
        self.restart_far_host()
        self.ledgers = Ledgers(self.segment)
        self.account = Account("A", self.ledgers, desk.market["feed"], lambda: 0)

    def restart_relay(self):
        self.sender = Sender("desk.feed", partial(Follower, self.desk.market, "feed"))

    def restart_far_host(self):
        self.receiver = Receiver(self.settings, AccountPublisher(self.segment, self.settings.accounts))

    def step_far_host(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            for _, ask in self.receiver.tick(self.now, fh.Reason.NONE, ""):
                for data in self.harm(ask):
                    self.sender.on_ask(data, self.now)

    def step(self, count=1):
        for _ in range(count):
            self.step_far_host(STEP)
            for subject, news in self.sender.step(self.now, MAX_PAYLOAD):
                assert len(news) <= MAX_PAYLOAD
                self.sent.append(news)
                for data in self.harm(news) if subject in self.receiver.subjects else ():
                    self.receiver.on_message(data, self.now)
        return self


@pytest.mark.parametrize("seed", range(3))
def test_through_faults_a_live_account_is_the_origins_of_under_a_second_ago_and_each_fill_comes_once(desk, seed):
    rng, link, history, held = random.Random(seed), Link(desk), [], []
    random.seed(seed)
    stream, given, cut_until, checks = link.account.updates(), Counter(), 0, 0

    def harm(data):
        if link.now < cut_until:
            return []
        held.append(data)
        return rng.choices(([data], [], [data, data], [data, rng.choice(held)]), (60, 1, 1, 1))[0]

    link.harm = harm
    for number in range(300):
        desk.publish(*[fill(number)] * (rng.random() < 0.2))
        desk.go_live(position(number), position(-number, f"X{number // 20}"))
        history.append(desk.account.positions()[["symbol", "net"]].tolist())
        if rng.random() < 0.02:
            cut_until = link.now + rng.choice((0.3, 2))
        elif rng.random() < 0.03:
            rng.choice((link.restart_relay, link.restart_far_host, desk.lose_connection))()
        if link.step().account.live:
            checks += 1
            assert link.account.positions()[["symbol", "net"]].tolist() in history[-round(1 / STEP) - 2 :]
        given.update(word for word in told(stream) if word.startswith("fill"))
    link.harm = lambda data: [data]
    desk.go_live(position(1))
    given.update(word for word in told(stream) + (link.step(240) and told(stream)) if word.startswith("fill"))
    assert (link.account.net("ES"), len(link.account.positions()), checks > 20) == (1, 1, True)
    assert given == Counter(f"fill {number.decode()}" for number in desk.account.fills()["fill_id"])


def test_only_the_accounts_asked_for_are_sent_and_one_that_is_not_there_is_named(desk):
    desk.go_live(position(1))
    desk.go_live(position(2, "SECRET", "B"), account="B")
    link = Link(desk, ("A", "C")).step(2)
    assert link.account.net("ES") == 1
    assert b"SECRET" not in b"".join(link.sent)
    assert link.ledgers.current().problems() == ["C: desk.feed has no such account"]


def test_news_that_keeps_coming_late_leaves_the_account_stale(desk):
    desk.go_live(position(1))
    link, queue = Link(desk).step(2), []
    deliver, link.receiver.on_message = link.receiver.on_message, lambda data, _: queue.append(data)
    for number in range(40):
        desk.publish(position(number))
        if link.step() and number % 10 == 0:
            deliver(queue.pop(0), link.now)
    assert link.account.reason == fh.Reason.RELAY_SILENT
    for data in queue:
        deliver(data, link.now)
    assert link.account.net("ES") == 39


def test_a_step_back_of_the_origins_clock_does_not_leave_an_earlier_position_live(desk):
    desk.go_live(position(1))
    link = Link(desk).step(2)
    for net, ts in ((2, 2000), (3, 1000)):
        desk.publisher.put(position(net))
        desk.publisher.flush(ts)
    assert link.step().account.net("ES") == 3


def test_a_relay_that_takes_longer_than_the_timeout_to_restate_is_waited_for(desk):
    desk.go_live(position(1))
    link = Link(desk)
    for _ in range(2):
        link.step_far_host(1.5)
        assert link.account.reason == fh.Reason.RELAY_SILENT
        assert "no origin answers" in link.ledgers.current().problems()[0]
        assert link.step(6).account.net("ES") == 1
    assert {wire.decode(news, wire.News).attempt for news in link.sent} == {0}


def test_far_hosts_that_join_together_take_turns(desk):
    sender = Link(desk).sender
    for far_host in range(3):
        sender.on_ask(wire.encode(wire.Want(wire.VERSION, far_host, 0, 0, ("A",))), 0)
    answered = [{subject for subject, _ in sender.step(0, MAX_PAYLOAD)} for _ in range(3)]
    assert answered == [{wire.news_subject("desk.feed", far_host)} for far_host in range(3)]


def test_an_origin_whose_news_keeps_coming_late_is_left_for_the_next(desk):
    desk.go_live(position(1))
    link, asked = Link(desk, origin=("desk.feed", "other.feed")).step(2), set()
    while link.now < 1 + FAILOVER_SECONDS + 0.5:
        link.now += STEP
        for subject, ask in link.receiver.tick(link.now, fh.Reason.NONE, ""):
            asked.add(subject)
            link.sender.on_ask(wire.encode(replace(wire.decode(ask, wire.Want), asked_at=0)), link.now)
        for _, news in link.sender.step(link.now, MAX_PAYLOAD):
            link.receiver.on_message(news, link.now)
    assert wire.ask_subject("other.feed") in asked


def test_a_long_timeout_does_not_let_the_relay_forget_the_far_host(desk):
    link = Link(desk, timeout=60)
    desk.go_live(position(1))
    link.step(round(8 / STEP))
    desk.go_live(position(2))
    assert link.step(2).account.net("ES") == 2


def test_damaged_messages_crash_neither_side(desk):
    rng, link = random.Random(0), Link(desk)
    link.harm = lambda data: [mutate(rng, data) if rng.random() < 0.3 else data]
    for number in range(200):
        desk.publish(fill(number % 3))
        desk.go_live(position(number))
        link.step()
        told(link.account.updates(snapshot=True))
    assert link.ledgers.current().counters()["malformed"]


def test_the_subjects_are_outside_those_of_the_books():
    for subject in (wire.ask_subject("a.b"), wire.news_subject("a.b", 1)):
        assert not subject.startswith(("fh.ask.", "fh.data."))


def test_a_far_host_has_the_account_only_from_a_relay_that_was_asked_for_it(
    name, write_config, simulate, run, resources, tmp_path
):
    require_nats()
    server, config = resources.enter_context(NatsServer(tmp_path)), write_config(table(accounts=["SIM1"]))
    simulator = simulate(config, rate=300)
    run(config)
    resources.enter_context(forked("relay", name, "--server", server.url))
    tables = far_table("cme", f"{name}.cme", [server.url], 'accounts = ["SIM1"]')
    (tmp_path / "far.toml").write_text(f'name = "{name}-far"\n{tables}')
    far = run(tmp_path / "far.toml").market
    account = far.accounts("cme")["SIM1"]
    wait_until(lambda: far["cme"].state == fh.State.LIVE and account.reason == fh.Reason.RELAY_SILENT)
    with forked("relay", name, "--server", server.url, "--accounts-only"):
        wait_until(lambda: account.live)
        with simulator.venue("cme") as venue:
            venue.trading = False
            expected = venue.gateway("cme").broker.accounts["SIM1"].expected()
        wait_until(lambda: holdings(once_live(rows_of, account)) == expected)
    wait_until(lambda: account.reason == fh.Reason.RELAY_SILENT)
