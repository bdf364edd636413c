"""The connection that both sides use, against a real server's logins, permissions and limits."""

import asyncio
import base64
import json
import os
import re
import signal

import nkeys
import psutil
import pytest
import trustme

from fh import Reason
from fh.config.settings import Secret
from fh.relay import connection as connections
from fh.relay import wire
from fh.relay.access import Access
from fh.relay.connection import Connection
from fh.sim.host import free_address
from fh.sim.nats import NatsServer
from tests.support.processes import PATIENCE
from tests.support.relay import MANUAL, require_nats


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def outcome(url, **keys):
    """The reason and the problem after one try."""

    async def attempt():
        connection = Connection(Access(servers=(url,), **keys), "test", lambda *_: [])
        await until(lambda: connection.reason != Reason.STARTING)
        found = connection.reason, connection.problem
        await connection.close()
        return found

    return asyncio.run(attempt())


@pytest.fixture
def serve(tmp_path, resources):
    require_nats()
    return lambda config: resources.enter_context(NatsServer(tmp_path, config))


def test_with_the_manuals_server_config_a_far_host_can_ask_and_cannot_publish_books(serve, tmp_path, monkeypatch):
    authority, ca_file = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca_file)
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "hub.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "hub.key")
    monkeypatch.setenv("RELAY_PASSWORD", "hunter2")
    monkeypatch.setenv("DESK_PASSWORD", "swordfish")
    config = re.search(r"```conf\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    server = serve(re.sub("listen:.*", "", config).replace("/etc/nats", str(tmp_path)))
    ask, books, heard = wire.ask_subject("prod.nasdaq"), wire.stream_subject("prod.nasdaq", 1), []

    def connect(user):
        access = Access(
            servers=(server.url,), ca_file=ca_file, user=user, password=Secret(env=f"{user.upper()}_PASSWORD")
        )
        return Connection(access, user, lambda _, data: heard.append(data) or ([(books, b"true")] * (user == "relay")))

    async def talk():
        relay, desk = connect("relay"), connect("desk")
        await until(lambda: relay.is_up and desk.is_up)
        await relay.listen_to({ask})
        await relay._client.flush()
        await desk.listen_to({books})
        await desk.send([(books, b"forged"), (ask, b"ask")])
        await until(lambda: b"true" in heard and desk.problem)
        assert (heard, "permissions violation for publish" in desk.problem) == ([b"ask", b"true"], True)
        await asyncio.gather(relay.close(), desk.close())

    asyncio.run(talk())
    reason, problem = outcome(server.url, ca_file=ca_file, user="desk", password=Secret("hunter2"))
    assert (reason, "hunter2" in problem) == (Reason.LOGIN_REFUSED, False)
    assert "certificate is not trusted" in outcome(server.url, user="desk", password=Secret("swordfish"))[1]


def test_a_token_and_that_tls_is_never_given_up(serve, tmp_path):
    server = serve("authorization { token: hunter2 }")
    (file := tmp_path / "token").write_text("hunter2\n")
    assert outcome(server.url, token=Secret(file=file)) == (Reason.NONE, "")
    assert outcome(server.url, token=Secret("other"))[0] == Reason.LOGIN_REFUSED
    assert "secure connection" in outcome(server.url.replace("nats:", "tls:"), token=Secret(file=file))[1]


def test_a_credentials_file(serve, tmp_path):
    def text(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    def jwt(issuer, subject, kind, **claims):
        names = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode()}
        parts = {"typ": "JWT", "alg": "ed25519-nkey"}, names | {"nats": {"type": kind, "version": 2, **claims}}
        signed = ".".join(text(json.dumps(part).encode()) for part in parts)
        return f"{signed}.{text(issuer.sign(signed.encode()))}"

    def credentials(key):
        user_jwt = jwt(account, user, "user", **unlimited)
        lines = ["-----BEGIN NATS USER JWT-----", user_jwt, "-----BEGIN USER NKEY SEED-----", key.seed.decode()]
        return Secret("\n".join(lines))

    prefixes = nkeys.PREFIX_BYTE_OPERATOR, nkeys.PREFIX_BYTE_ACCOUNT, nkeys.PREFIX_BYTE_USER, nkeys.PREFIX_BYTE_USER
    operator, account, user, stranger = (nkeys.from_seed(nkeys.encode_seed(os.urandom(32), each)) for each in prefixes)
    unlimited = {"subs": -1, "data": -1, "payload": -1}
    accounts = {account.public_key.decode(): jwt(operator, account, "account", limits=unlimited | {"conn": -1})}
    server = serve(
        f'operator: "{jwt(operator, operator, "operator")}"\nresolver: MEMORY\nresolver_preload: {json.dumps(accounts)}'
    )
    assert outcome(server.url, credentials=credentials(user)) == (Reason.NONE, "")
    assert outcome(server.url, credentials=credentials(stranger))[0] == Reason.LOGIN_REFUSED
    damaged = Secret(credentials(user).value[:-20])
    assert "seed" in outcome(server.url, credentials=damaged)[1]
    mistyped = Secret(credentials(user).value[:-56] + "Z" * 56)
    reason, problem = outcome(server.url, credentials=mistyped)
    assert (reason, "ZZZ" in problem) == (Reason.DISCONNECTED, False)


def test_a_subject_that_the_server_comes_to_allow_is_heard_and_the_problem_ends(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(connections, "RESUBSCRIBE_SECONDS", 0.02)
    monkeypatch.setattr(connections, "WARNING_SECONDS", 0.1)
    rules = 'authorization { users: [{ user: desk, password: x, permissions: { subscribe: "%s" } }] }'
    (included := tmp_path / "rules.conf").write_text(rules % "other")
    server, heard = serve("include rules.conf"), []

    async def talk():
        access = Access(servers=(server.url,), user="desk", password=Secret("x"))
        desk = Connection(access, "desk", lambda _, data: heard.append(data) or [])

        async def listen_until(condition):
            async with asyncio.timeout(PATIENCE):
                while not condition():
                    await desk.listen_to({"Books"})
                    await desk.send([("Books", b"")])
                    await asyncio.sleep(0.005)

        await listen_until(lambda: "permissions violation for subscription" in desk.problem)
        included.write_text(rules % "Books")
        server.process.send_signal(signal.SIGHUP)
        await listen_until(lambda: heard and not desk.problem)
        await desk.close()

    asyncio.run(talk())


def test_an_accounts_own_max_payload_is_kept_to(serve):
    server = serve("accounts { desk { users: [{ user: desk, password: x }], limits { max_payload: 4096 } } }")
    heard = []

    async def talk():
        access = Access(servers=(server.url,), user="desk", password=Secret("x"))
        desk = Connection(access, "desk", lambda _, data: heard.append(len(data)) or [])
        await until(lambda: desk.is_up)
        await desk._client.flush()
        assert desk.max_payload == 4096
        await desk.listen_to({"books"})
        await desk.send([("books", bytes(4097)), ("books", bytes(4096))])
        await until(lambda: heard)
        assert (heard, "over the server's max_payload" in desk.problem) == ([4096], True)
        await desk.close()

    asyncio.run(talk())


def test_a_server_that_cannot_be_reached_is_dialled_once_before_the_next(serve, monkeypatch):
    server, absent, dialled, dial = serve(""), free_address(), [], asyncio.open_connection
    monkeypatch.setattr(asyncio, "open_connection", lambda **keys: dialled.append(keys["port"]) or dial(**keys))

    async def talk():
        connection = Connection(Access(servers=(f"nats://{absent}", server.url)), "test", lambda *_: [])
        await until(lambda: connection.is_up)
        await connection.close()

    asyncio.run(talk())
    assert dialled == [absent.port, server.address.port]


def test_nothing_is_delivered_after_a_message_that_was_half_applied(serve):
    server, heard = serve(""), []

    async def talk():
        connection = Connection(Access(servers=(server.url,)), "test", lambda _, data: heard.append(data) or 1 / 0)
        await until(lambda: connection.is_up)
        await connection.listen_to({"books"})
        await connection.send([("books", b"first"), ("books", b"second")])
        await connection._client.flush()
        with pytest.raises(ZeroDivisionError):
            await until(lambda: not connection.is_up)
        await connection.close()

    asyncio.run(talk())
    assert heard == [b"first"]


def test_a_frozen_server_is_left_with_bytes_unsent_and_no_socket_or_task_behind(serve, monkeypatch):
    """It fails if a release of nats-py changes the private names that `_Client` uses."""
    monkeypatch.setattr(connections, "SEND_SECONDS", 0.002)
    server = serve("")

    async def talk():
        descriptors = psutil.Process().num_fds()
        connection = Connection(Access(servers=(server.url,)), "test", lambda *_: [])
        await until(lambda: connection.is_up)
        await connection.listen_to({"asks"})
        psutil.Process(server.process.pid).suspend()
        await connection.send([("books", bytes(1 << 20))] * 24)
        assert connection._client.pending_data_size
        async with asyncio.timeout(PATIENCE):
            await connection.close()
        await until(lambda: psutil.Process().num_fds() <= descriptors and len(asyncio.all_tasks()) == 1)

    asyncio.run(talk())


def test_the_lost_server_is_tried_last_and_only_a_member_found_by_address_borrows_its_name():
    one, two, three, hub = "tls://127.0.0.1:1", "tls://127.0.0.1:2", "tls://127.0.0.1:3", "tls://hub:1"
    after = connections._next_servers
    assert list(after([one, two], [two, three], one, None).items()) == [(two, None), (three, None), (one, None)]
    assert after([hub, two], [two, three, "tls://b:1"], hub, None) == {
        two: None,
        three: "hub",
        "tls://b:1": None,
        hub: None,
    }
    assert after([hub], [two], three, "hub") == {hub: None, two: "hub", three: "hub"}
