import gc
import itertools
import random
from pathlib import Path

import pytest

from fh import Reason
from fh.config.settings import Address
from fh.session.lifecycle import Lifecycle
from fh.session.protocol import Endpoint, Session, SessionError
from fh.session.retry.backoff import Backoff, RetryQueue, Schedule
from fh.session.retry.logins import LoginPolicy, Retry
from fh.session.retry.store import RetryStore
from fh.session.retry.window import RequestWindow

HOUR = 3600


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)


class Client(Session):
    def __init__(self, ports):
        super().__init__([Endpoint(Address("127.0.0.1", port)) for port in ports], timeout=5)
        self.errors = []

    def on_connect(self, now):
        pass

    def on_disconnect(self, error):
        self.errors.append(error)


def dial_for(seconds, lifecycle, answer, start=0.0):
    """`answer(port, now)` is a Retry, or None for a login that works and is then cut. Returns each attempt."""
    attempts = []
    for now in (start + step / 4 for step in range(int(4 * seconds))):
        if endpoint := lifecycle.next_endpoint(now):
            attempts.append((endpoint.address.port, now))
            lifecycle.connected(now)
            retry = answer(endpoint.address.port, now)
            lifecycle.session.established = retry is None
            lifecycle.dropped(SessionError("no", retry or Retry.SOON), now)
    return attempts


def gaps(attempts):
    return [later - earlier for (_, earlier), (_, later) in itertools.pairwise(attempts)]


def test_backoff_doubles_with_jitter_up_to_its_limit():
    backoff = Backoff(1, 8)
    delays = [backoff.delay() for _ in range(6)]
    assert all(limit / 2 <= delay <= limit for delay, limit in zip(delays, (1, 2, 4, 8, 8, 8), strict=True))
    assert len(set(delays[3:])) == 3
    backoff.reset()
    assert backoff.delay() <= 1


def test_credentials_that_have_never_worked_are_tried_once_at_each_address():
    lifecycle = Lifecycle(Client([1, 2]), LoginPolicy())
    assert [port for port, _ in dial_for(HOUR, lifecycle, lambda *_: Retry.CREDENTIALS)] == [1, 2]
    first, second = lifecycle.session.errors
    assert "will try again" in str(first) and "not trying again" in str(second)
    assert second.reason is Reason.LOGIN_REFUSED


@pytest.mark.parametrize("retry", [Retry.CREDENTIALS, Retry.MAYBE_CREDENTIALS, Retry.LATER])
def test_after_a_login_has_worked_no_refusal_is_waited_out_for_over_two_minutes(retry):
    attempts = dial_for(HOUR, Lifecycle(Client([1]), LoginPolicy()), lambda _, now: retry if now else None)
    assert 60 < max(gaps(attempts)) <= 120.25 and attempts[-1][1] > HOUR - 121 and len(attempts) < 60


def test_a_backups_refusal_leaves_the_primary_to_be_tried():
    answers = {1: Retry.SOON, 2: Retry.CREDENTIALS}
    ports = [port for port, _ in dial_for(60, Lifecycle(Client([1, 2]), LoginPolicy()), lambda port, _: answers[port])]
    assert ports[:2] == [1, 2] and set(ports[2:]) == {1} and len(ports) > 8


def test_a_login_at_one_address_lifts_anothers_final_refusal():
    answers = {1: Retry.CREDENTIALS, 2: None}
    attempts = dial_for(125, Lifecycle(Client([1, 2]), LoginPolicy()), lambda port, _: answers[port])
    assert [port for port, _ in attempts].count(1) >= 2


def test_an_eviction_holds_for_every_address():
    attempts = dial_for(59, Lifecycle(Client([1, 2]), LoginPolicy()), lambda *_: Retry.EVICTED)
    assert attempts == [(1, 0)]


def test_a_wait_outlives_its_process_and_the_next_says_why(name):
    def process():
        store = RetryStore(f"fh.{name}.feed.session")
        return store, Lifecycle(Client([1]), store.policy(0))

    store, lifecycle = process()
    assert len(dial_for(1, lifecycle, lambda *_: Retry.MAYBE_CREDENTIALS)) == 1
    store._segment.close()
    store, lifecycle = process()
    assert dial_for(50, lifecycle, lambda *_: None, start=1) == []
    assert [str(error) for error in lifecycle.session.errors] == ["127.0.0.1:1: no; will try again"]
    assert dial_for(70, lifecycle, lambda *_: None, start=51)


def test_a_store_that_is_dropped_is_unmapped_at_once(name):
    gc.disable()
    try:
        RetryStore(f"fh.{name}.feed.session").forgive()
        assert name not in Path("/proc/self/maps").read_text()
    finally:
        gc.enable()


def test_a_process_that_dies_at_each_login_dials_ever_less_often():
    saved, attempts = [b""], 0
    for step in range(600):
        lifecycle = Lifecycle(Client([1]), LoginPolicy(saved[-1], saved.append))
        attempts += lifecycle.next_endpoint(step / 10) is not None
    assert 6 < attempts < 20


def test_a_queue_doubles_each_keys_wait_apart_and_forgives_a_calm_one():
    queue = RetryQueue(Schedule(1, 8), calm=20)
    now = 0
    for longest in (1, 2, 4, 8, 8):
        queue.add("bad", now)
        assert queue.take_due(now + longest / 2 - 0.01) == []
        now += longest
        assert queue.take_due(now) == ["bad"]
    for key in ("new", "cancelled", "bad"):
        queue.add(key, now)
    queue.cancel("cancelled", now)
    assert (queue.take_due(now + 1), queue.take_due(now + 8)) == (["new"], ["bad"])
    queue.add("bad", now + 30)
    assert queue.take_due(now + 31) == ["bad"]


def test_a_server_that_answers_in_turn_times_nothing_out():
    window = RequestWindow(size=3, timeout=1)
    for key in "abc":
        window.sent(key, 0)
    assert not window.has_room
    window.progress("a", 0.9)
    assert window.take_expired(1.8) == []
    window.close("a", 1.8)
    assert (window.take_expired(2.7), window.has_room) == ([], True)
    assert window.take_expired(2.9) == ["b", "c"]


def test_a_request_that_was_passed_over_expires_while_later_ones_are_answered():
    window = RequestWindow(size=3, timeout=1)
    for key in "abc":
        window.sent(key, 0)
    window.close("b", 0.9)
    assert (window.take_expired(1.1), list(window)) == (["a"], ["c"])


def test_an_address_that_only_redirects_is_not_held_to_have_failed():
    policy = LoginPolicy()
    for now in range(20):
        policy.dialling("logon", now)
        policy.failed("logon", Retry.NOW, "redirected", now)
    policy.dialling("logon", 20)
    policy.failed("logon", Retry.SOON, "reset", 20)
    assert policy.ready_at("logon") <= 20.1
