import random
import socket
import time

import pytest

from fh.session.backoff import Backoff
from fh.session.connection import READ_BYTES
from fh.session.loop import Loop
from fh.session.protocol import Endpoint, Retry, Session, SessionError
from fh.settings import Address
from tests.support.processes import wait_until


class Probe(Session):
    def __init__(self, server, logs_in=True, idle=None, refusal=None):
        super().__init__(timeout=0.2)
        self.server, self.logs_in, self.idle, self.refusal = server, logs_in, idle, refusal
        self.connects, self.errors, self.received = 0, [], b""

    def endpoint(self):
        return Endpoint(Address(*self.server.getsockname()), local_host="127.0.0.1")

    def idle_limit(self):
        return self.idle

    def on_connect(self, now):
        self.connects += 1
        self.established = self.logs_in
        if self.refusal:
            raise SessionError("refused", self.refusal)

    def on_data(self, data, ts_recv, now):
        self.received += data

    def on_disconnect(self, error):
        self.errors.append(str(error))

    def on_stop(self):
        self.outgoing += b"goodbye"


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


def turn_until(loop, condition):
    wait_until(lambda: (loop.turn(), condition())[1])


def test_backoff_doubles_with_jitter_up_to_its_limit():
    backoff = Backoff(1, 8, random.Random(0))
    delays = [backoff.delay() for _ in range(6)]
    assert all(limit / 2 <= delay <= limit for delay, limit in zip(delays, (1, 2, 4, 8, 8, 8), strict=True))
    assert len(set(delays[3:])) == 3
    backoff.reset()
    assert backoff.delay() <= 1


@pytest.mark.parametrize(
    ("options", "words"), [({"logs_in": False}, "login did not finish"), ({"idle": 0.05}, "silent")]
)
def test_a_server_that_says_nothing_is_left_and_tried_again(server, options, words):
    probe = Probe(server, **options)
    with Loop([probe]) as loop:
        turn_until(loop, lambda: probe.connects == 2)
    assert words in probe.errors[0]


@pytest.mark.parametrize("retry", [Retry.LATER, Retry.NEVER])
def test_some_refusals_are_not_tried_again_soon(server, retry):
    refused, witness = Probe(server, refusal=retry), Probe(server, refusal=Retry.SOON)
    with Loop([refused, witness]) as loop:
        turn_until(loop, lambda: witness.connects == 3)
    assert refused.connects == 1


def test_a_late_read_that_exactly_empties_the_socket_leaves_us_up_to_date(server):
    probe = Probe(server)
    with Loop([probe]) as loop:
        turn_until(loop, lambda: probe.connects)
        with server.accept()[0] as peer:
            peer.sendall(bytes(READ_BYTES))
            sent_at = time.monotonic()
            wait_until(lambda: time.monotonic() - sent_at > 0.15)
            turn_until(loop, lambda: len(probe.received) == READ_BYTES)
            wait_until(loop.turn)


def test_the_goodbye_arrives_even_with_data_unread(server):
    probe = Probe(server)
    with Loop([probe]) as loop:
        turn_until(loop, lambda: probe.connects)
        peer = server.accept()[0]
        peer.sendall(b"unread")
    with peer:
        assert (peer.recv(100), peer.recv(100)) == (b"goodbye", b"")
