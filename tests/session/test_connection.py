import os
import random
import select
import selectors
import socket
import ssl
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import trustme

from fh.config.settings import Address
from fh.session.connection import MAX_BEHIND_NS, READ_BYTES, Connection
from fh.session.lifecycle import Lifecycle
from fh.session.loop import Loop
from fh.session.protocol import Endpoint, Session, SessionError
from fh.session.retry.logins import LoginPolicy, Retry
from tests.support.processes import wait_until


class Probe(Session):
    def __init__(self, server, logs_in=True, idle=None, refusal=None):
        super().__init__([Endpoint(Address(*server.getsockname()), local_host="127.0.0.1")], timeout=0.2)
        self.server, self.logs_in, self.idle, self.refusal = server, logs_in, idle, refusal
        self.connects, self.errors, self.received = 0, [], b""

    def idle_limit(self):
        return self.idle

    def on_connect(self, now):
        self.connects += 1
        self.established = self.logs_in and not self.refusal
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


@pytest.mark.parametrize(
    ("options", "words"), [({"logs_in": False}, "login did not finish"), ({"idle": 0.05}, "silent")]
)
def test_a_server_that_says_nothing_is_left_and_tried_again(server, options, words):
    probe = Probe(server, **options)
    with Loop([probe]) as loop:
        turn_until(loop, lambda: probe.connects == 2)
    assert words in probe.errors[0]


@pytest.mark.parametrize("retry", [Retry.EVICTED, Retry.CREDENTIALS])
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


class Listener(Probe):
    """Is thrown out by the word "logout"."""

    def __init__(self, server, tls):
        super().__init__(server)
        self.endpoints, self.timeout, self.retries = [Endpoint(Address(*server.getsockname()), tls=tls)], 5, []

    def on_data(self, data, ts_recv, now):
        super().on_data(data, ts_recv, now)
        if data.endswith(b"logout"):
            raise SessionError("logged out", Retry.EVICTED)

    def on_disconnect(self, error):
        self.retries.append(error.retry)


class Link(ExitStack):
    """A connection whose clock, steps and reads are the test's, and the server's end of it."""

    def __init__(self, server, secure):
        super().__init__()
        self._server, self._serving, trusting = server, None, None
        if secure:
            authority, trusting = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self._serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(self._serving)
            authority.configure_trust(trusting)
        server.settimeout(5)
        self.session = Listener(server, trusting)
        self.selector = self.enter_context(selectors.DefaultSelector())
        self.connection = Connection(Lifecycle(self.session, LoginPolicy()), self.selector)
        self.callback(self.connection.close)

    def connect(self, now=0.0):
        connects = self.session.connects
        with ThreadPoolExecutor() as pool:
            accepted = pool.submit(self._accept)
            wait_until(lambda: self.connection.step(now) or self.session.connects > connects)
        self.peer = self.enter_context(accepted.result())
        return self

    def send(self, data, now=0.0):
        self.peer.sendall(data)
        self.read(now)

    def read(self, now=0.0):
        assert self.selector.select(5)
        self.connection.read(now)

    def reset(self):
        self.peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.peer.close()
        self.wait_for(select.POLLHUP)

    def wait_for(self, event):
        poll = select.poll()
        poll.register(*self.selector.get_map(), event)
        assert poll.poll(5000)

    def _accept(self):
        peer = self._server.accept()[0]
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer.settimeout(5)
        return self._serving.wrap_socket(peer, server_side=True) if self._serving else peer


@pytest.mark.parametrize(("lasted", "forgiven"), [(600, False), (86_400, True)])
def test_only_a_long_session_resets_the_long_backoff(server, monkeypatch, lasted, forgiven):
    monkeypatch.setattr(random, "uniform", lambda low, high: high)
    with Link(server, secure=False) as link:
        now = 0
        for _ in range(3):
            now += 1800 + lasted
            link.connect(now - lasted).send(b"logout", now)
        link.connection.step(now + 121)
        assert bool(select.select([server], [], [], 5 if forgiven else 0.1)[0]) == forgiven


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("sending", [False, True])
def test_last_words_are_heard_before_a_reset(server, secure, sending):
    with Link(server, secure) as link:
        link.connect().peer.sendall(b"logout")
        link.reset()
        if sending:
            link.session.outgoing += b"heartbeat"
            link.connection.step(0)
        link.connection.read(0)
        assert link.session.retries == [Retry.EVICTED]


@pytest.mark.parametrize("secure", [False, True])
def test_a_reset_that_a_send_finds_still_ends_the_connection(server, secure):
    with Link(server, secure) as link:
        link.connect().reset()
        link.session.outgoing += b"heartbeat"
        link.connection.step(0)
        link.connection.read(0)
        assert link.session.retries == [Retry.SOON]


@pytest.mark.parametrize(("words", "retry"), [(b"hello", Retry.SOON), (b"logout", Retry.EVICTED)])
def test_a_broken_tls_record_ends_the_connection_after_those_before_it(server, words, retry):
    with Link(server, secure=True) as link:
        link.connect().peer.sendall(words)
        os.write(link.peer.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
        link.peer.close()
        link.wait_for(select.POLLRDHUP)
        link.read()
        assert (link.session.received, link.session.retries) == (words, [retry])


def test_a_tls_backlog_is_behind_until_it_is_read_and_leaves_nothing_inside_the_library(server, monkeypatch):
    clock = [1]
    monkeypatch.setattr(time, "time_ns", lambda: clock[0])
    monkeypatch.setattr("fh.session.connection.READ_BYTES", 1 << 14)  # the least that holds any record
    records = [bytes([n]) * 10_000 for n in range(5)]
    with Link(server, secure=True) as link:
        link.connect()
        for record in records:
            link.peer.sendall(record)
        link.peer.shutdown(socket.SHUT_WR)
        link.wait_for(select.POLLRDHUP)
        behind = []
        for _ in range(3):
            link.read()
            behind.append((len(link.session.received), link.connection.behind))
            clock[0] += MAX_BEHIND_NS + 1
        assert behind == [(20_000, False), (40_000, True), (50_000, False)]
        assert link.session.received == b"".join(records)


def test_a_spinning_loop_sleeps_while_its_dialling_thread_needs_the_cpu(server, monkeypatch):
    answered, connect = threading.Event(), socket.create_connection
    monkeypatch.setattr(socket, "create_connection", lambda *arguments: answered.wait(30) and connect(*arguments))
    probe, waits = Probe(server), []
    with Loop([probe], spin=True) as loop:
        wait = loop._selector.select
        monkeypatch.setattr(loop._selector, "select", lambda seconds: waits.append(seconds) or wait(seconds))
        loop.turn()
        loop.turn()
        answered.set()
        turn_until(loop, lambda: probe.connects)
        loop.turn()
    assert [seconds > 0 for seconds in waits] == [False, *[True] * (len(waits) - 2), False]
