"""Rithmic's order and PnL plants, the publisher and the reader, against a broker whose manners the seed chooses.

Every run checks that
1. whenever nothing is on its way, a live account is exactly the broker's, as arrays and as its streams have told it;
2. a stream gives no fill twice and none that is not the broker's, and in the end has given every one;
3. an account leaves live only for a fault of its own or of a connection, and always with a reason;
4. every account is live and right within `HEALING_SECONDS` of the last fault, and dials and requests are bounded.
"""

import math
import random
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

from fh.accounts.entries import AccountState, Entry, Fill, Row, key_of
from fh.accounts.layout import accounts_layout
from fh.book.accounts import AccountPublisher
from fh.config.settings import Secret
from fh.enums import Reason
from fh.reader.accounts.account import Account
from fh.reader.accounts.ledger import Ledgers
from fh.reader.feed import Feed
from fh.rithmic.account.desk import Desk
from fh.rithmic.account.order_plant import OrderPlant
from fh.rithmic.account.pnl_plant import PnlPlant
from fh.rithmic.settings import RithmicFeed
from fh.session.lifecycle import Lifecycle
from fh.session.retry.logins import LoginPolicy
from fh.sim.rithmic.broker.broker import BrokerManners
from fh.sim.rithmic.broker.check import holdings, rows_of
from fh.sim.rithmic.manners import Manners
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Plan
from ringbuf.segment import Segment
from tools.simulation import WrongBook
from tools.simulation.network import Network, NetworkFaults, Wire
from tools.simulation.sessions import EPOCH, FEED, RateLimit

HEALING_SECONDS, MAX_DIALS, MAX_REQUESTS = 200, 80, 1000
GRACE_SECONDS = 3.0  # for the end of a fault to reach the session
BRACKET_SECONDS = 5.0  # they are asked for when they change, which waits for a round to end
SHORT_STEP, LONG_STEP = 0.05, 1.0


class Killed(BaseException):
    pass


class Follower:
    """A strategy that knows only what its stream has told it."""

    def __init__(self, account: Account) -> None:
        self.rows: dict[object, Row] = {}
        self.fills: Counter[tuple[str, int, int]] = Counter()
        self.is_live = False
        self._stream = account.updates(snapshot=True)

    def read(self) -> list[Entry]:
        entries = list(iter(partial(self._stream.get, 0), None))
        for entry in entries:
            if isinstance(entry, AccountState):
                self.is_live = entry.live
            elif isinstance(entry, Fill):
                self.fills[entry.fill_id, entry.price, entry.size] += 1
            elif entry.removed:
                del self.rows[key_of(entry)]
            else:
                self.rows[key_of(entry)] = entry
        return entries


class AccountRig:
    """The account's process and its broker, on a simulated clock and with no faults."""

    def __init__(self, seed: int = 0, rate: float = 20, **keys: object) -> None:
        random.seed(seed)  # the jitter of every wait
        self.rng, self.now = random.Random(seed), EPOCH
        login = {"url": "ws://127.0.0.1:1", "system": "Test", "user": Secret("demo"), "password": Secret("hunter2")}
        room = {"max_instruments": 4, "max_levels": 100, "event_ring": 16, "update_ring": 16}
        self.settings = RithmicFeed(**login | room | {"symbols": ("ESH7@CME", "CLH7@NYMEX"), "accounts": ("A",)} | keys)
        self.venue = RithmicVenue({FEED: self.settings}, Plan(seed, rate), Manners(opening_steps=5))
        self.gateway = self.venue.gateway(FEED)
        self.broker = self.gateway.broker
        self.network = Network(self.rng, self.venue.listeners())
        self.segment = Segment.private(accounts_layout())
        self.wires: list[Wire] = []
        self._policies: dict[int, bytes] = {}
        self.start()
        self.ledgers, feed = Ledgers(self.segment), Feed(FEED, Segment.private(self.settings.layout()))
        self.accounts = {name: Account(name, self.ledgers, feed, lambda: 0) for name in self.settings.accounts}

    def start(self) -> None:
        """Or kill, and start again: the segment and the saved policies are all that is left."""
        for wire in self.wires:
            wire.abandon()
        self.publisher = AccountPublisher(self.segment, self.settings.accounts)
        desk = Desk(self.publisher)
        self.wires = []
        for number, plant in enumerate((OrderPlant(self.settings, desk), PnlPlant(self.settings, desk))):
            policy = LoginPolicy(self._policies.get(number, b""), partial(self._policies.__setitem__, number))
            self.wires.append(Wire(Lifecycle(plant, policy), self.network, lambda: None))

    def step(self, seconds: float = SHORT_STEP) -> None:
        self.now += seconds
        deque(self.venue.advance(self.now), 0)
        for wire in self.wires:
            wire.step(self.now)
        if self.venue.violations:
            raise WrongBook(f"the session broke the protocol: {self.venue.violations[0]}")

    def fills_of(self, account: str) -> Counter[tuple[str, int, int]]:
        fills = self.broker.accounts[account].fills
        return Counter((fill.fill_id, round(fill.fill_price * 1e9), fill.fill_size) for fill in fills)


class AccountSimulation(AccountRig, NetworkFaults):
    def __init__(self, seed: int) -> None:
        rng = random.Random(-seed - 1)
        accounts, interval = rng.choice((("A",), ("A", "B"))), rng.choice((5, 60))
        backups = rng.choice(((), ("ws://127.0.0.1:2",)))
        super().__init__(seed, rng.choice((3, 10)), accounts=accounts, audit_interval=interval, backup_urls=backups)
        self.broker.activity = 0.15
        self.broker.manners = BrokerManners(
            marks_replays=rng.random() < 0.5,
            replays_every_account=rng.random() < 0.5,
            lists_orders_as=rng.choice(("351", "352", "both")),
            lists_finished_orders=rng.random() < 0.5,
            exchange_first=rng.random() < 0.5,
            snapshot_seconds=rng.choice((0, 0, 0.3, 1.5)),
        )
        self.counts: Counter[str] = Counter()
        self.followers = {name: Follower(account) for name, account in self.accounts.items()}
        self.idlers = {name: Follower(account) for name, account in self.accounts.items()}  # which seldom read
        self.faulty_until: dict[str | None, float] = defaultdict(float)  # by account; None is for all
        self.blind_until, self.has_lost_fill = 0.0, False  # the wire cannot show these faults at once
        self.may_evict = True  # a second eviction would be waited out for longer
        self._brackets = dict.fromkeys(accounts, (set(), EPOCH))  # and when they last changed
        self._dials, self._requests = RateLimit("dials", MAX_DIALS), RateLimit("requests", MAX_REQUESTS)

    def run(self) -> Counter[str]:
        rng = self.rng
        faulty_seconds = rng.choices((8, 20, 70), (5, 4, 1))[0]
        interval = faulty_seconds / rng.choice((1, 3, 6))
        while self.now < EPOCH + faulty_seconds:
            self.step()
            if rng.random() < SHORT_STEP / interval:
                self.survive(rng.choice(self.disturbances()))
        self.venue.trading, self.broker.fills_to_lose = False, 0
        calm_from = max(self.now, self.blind_until, *self.faulty_until.values())
        while (problem := self.unhealed()) or self.now < calm_from:
            if self.now > calm_from + HEALING_SECONDS:
                raise WrongBook(f"not healed: {problem}")
            is_busy = self.now - max(wire.active_at for wire in self.wires) < 0.2
            self.step(SHORT_STEP if is_busy else LONG_STEP)
        self.counts.update(most_dials=self._dials.peak, most_requests=self._requests.peak)
        self.counts.update(most_healing_seconds=math.ceil(self.now - calm_from))
        self.counts.update(fills=sum(follower.fills.total() for follower in self.followers.values()))
        return self.counts

    def step(self, seconds: float = SHORT_STEP) -> None:
        to_lose = self.broker.fills_to_lose
        self.survive(partial(super().step, seconds))
        self.has_lost_fill |= self.broker.fills_to_lose < to_lose
        self._dials.check(self.network.dials, self.now)
        self._requests.check(self.venue.requests, self.now)
        for name, follower in self.followers.items():
            was_live, entries = follower.is_live, follower.read()
            for state in (entry for entry in entries if isinstance(entry, AccountState)):
                if was_live and not state.live:
                    self._check_excuse(state)
                was_live = state.live
            if any(isinstance(entry, Fill) for entry in entries) and (extra := follower.fills - self.fills_of(name)):
                raise WrongBook(f"{name} was given fills that it did not have, or twice: {extra}")
            self._check_holdings(name)

    def survive(self, work: Callable[[], object]) -> None:
        try:
            work()
        except Killed:
            self.restart()

    def unhealed(self) -> str | None:
        for name, account in self.accounts.items():
            self.idlers[name].read()
            if not account.live:
                return f"{name} is not live: {account.reason.name}"
            for follower in (self.followers[name], self.idlers[name]):
                if follower.fills != self.fills_of(name):
                    return f"{name}'s fills differ"
                if holdings(follower.rows.values()) != self.broker.accounts[name].expected():
                    return f"{name}'s stream has not told the truth"
        return None

    def _check_excuse(self, state: AccountState) -> None:
        self.counts[f"left_{state.reason.name.lower()}"] += 1
        is_excused = self.now <= max(self.faulty_until[None], self.faulty_until[state.account]) + GRACE_SECONDS
        is_excused |= state.reason == Reason.GAP and self.has_lost_fill
        if not is_excused or state.reason in (Reason.NONE, Reason.UNKNOWN):
            raise WrongBook(f"{state.account} left live with no fault of its own: {state.reason.name}")

    def _check_holdings(self, name: str) -> None:
        expected, follower = self.broker.accounts[name].expected(), self.followers[name]
        if expected.brackets != self._brackets[name][0]:
            self._brackets[name] = expected.brackets, self.now
        is_settled = self.now > self.blind_until and all(wire.is_drained for wire in self.wires)
        if not (is_settled and follower.is_live):
            return
        told = holdings(follower.rows.values())
        if self.rng.random() < 0.05 and holdings(rows_of(self.accounts[name])) != told:
            raise WrongBook(f"{name}'s arrays are not what its stream has told")
        if self.now < max(self._brackets[name][1], self.network.stalled_until) + BRACKET_SECONDS:
            told = told._replace(brackets=expected.brackets)
        if self.has_lost_fill:  # `unhealed` sees to it
            told = told._replace(orders=expected.orders)
        elif follower.fills.total() != len(self.broker.accounts[name].fills):
            raise WrongBook(f"{name} is live, and lacks a fill")
        if told != expected:
            raise WrongBook(f"{name} is live, and has {told} in place of {expected}")
        self.counts["live_checks"] += 1

    # Faults

    def disturbances(self) -> list[Callable[[], object]]:
        return [
            *(self.cut, self.cut, self.stall, self.take_address_down, self.restart, self.die_in_flush),
            *(self.move_to_new_segment, self.evict, self.revoke, self.garble, self.read_idlers),
            *(partial(self.strike, fault) for fault in ("disconnect", "garbage", "silence")),
            *(partial(self.gateway.inject, fault, self.now) for fault in ("unknown", "lost-fill")),
        ]

    def note_fault(self, account: str | None, until: float) -> None:
        self.faulty_until[account] = max(self.faulty_until[account], until, self.network.stalled_until)
        self.counts["faults"] += 1

    def stall(self) -> None:
        super().stall()
        if self.blind_until > self.now:  # the timeout that finds a silence runs from the end of the stall
            self.note_fault(None, self.network.stalled_until + self.settings.timeout)
            self.blind_until = max(self.blind_until, self.faulty_until[None])

    def restart(self) -> None:
        self.note_fault(None, self.now)
        self.start()

    def die_in_flush(self) -> None:
        """With the tables and the fills written, and the journal not."""

        def die(_: object) -> None:
            raise Killed

        self.publisher._journal = SimpleNamespace(write=die, written=self.publisher._journal.written)

    def move_to_new_segment(self) -> None:
        """As when `fh run` is stopped and started: nothing is left, and the day's fills are all fetched again."""
        self.segment.renew({})
        self._policies.clear()
        self.restart()

    def strike(self, fault: str) -> None:
        until = max(self.now, self.network.stalled_until) + self.settings.timeout * (fault == "silence")
        self.note_fault(None, until)
        if fault == "silence":
            self.blind_until = until + GRACE_SECONDS
        self.gateway.inject(fault, self.now)

    def evict(self) -> None:
        if self.may_evict:
            self.may_evict = False
            self.strike("forced-logout")

    def revoke(self) -> None:
        account, until = self.rng.choice(self.settings.accounts), self.now + self.rng.choice((1, 10, 100))
        self.note_fault(account, until)
        self.gateway.revoke(account, until)

    def garble(self) -> None:
        self.note_fault(self.broker.garble(), self.now)

    def read_idlers(self) -> None:
        for idler in self.idlers.values():
            idler.read()


def run(seed: int) -> Counter[str]:
    return AccountSimulation(seed).run()
