import logging
import signal
import ssl

import pytest
import trustme

import fh
from fh.config.settings import Secret
from fh.enums import Kind
from fh.rithmic.connection.schema import pb
from fh.sim.host import free_address
from fh.sim.venue import Peer
from tests.rithmic.rig import ES, TlsPeer, brief, table
from tests.support.processes import json_lines, wait_until


def assert_stays_away(rig):
    """The shortest of the long waits is a minute."""
    logins = rig.gateway.logins
    rig.wait(55)
    assert (rig.gateway.logins, rig.feed.state) == (logins, fh.State.STALE)


def test_a_real_process_follows_its_config_and_logs_out(write_config, simulate, run):
    def configure(*symbols):
        return write_config(table(url=url, symbols=list(symbols), bars=["1s"]))

    url = f"ws://{free_address()}"
    simulator = simulate(configure(ES, "NQH7@CME"))
    instance = run(configure(ES))
    feed = instance.market["cme"]
    wait_until(lambda: feed.state == fh.State.LIVE)
    events = feed.events("oldest")
    configure(ES, "NQH7@CME")
    instance.process.send_signal(signal.SIGHUP)
    simulator.assert_right(feed)
    wait_until(lambda: (events.poll()["kind"] == Kind.BAR).any())
    assert json_lines("book", instance.name, "cme", ES, "--json")[0]["tick_size"] == "0.25"
    configure("NQH7@CME")
    instance.process.send_signal(signal.SIGHUP)
    wait_until(lambda: feed.instruments()["listed"].tolist() == [0, 1])
    assert (feed.book(ES).top().state, instance.report("cme")["connections"]) == (fh.State.STALE, 1)
    assert instance.stop() == 0
    with simulator.venue("cme") as venue:
        gateway = venue.gateway("cme")
    wait_until(lambda: gateway.logouts == 2)
    assert gateway.violations == []
    assert "hunter2" not in instance.log


@pytest.mark.parametrize("framing", ["prefixed", "bare"])
def test_each_framing(rig, framing):
    rig = rig(framing=framing)
    rig.assert_right()
    assert {payload[0] == 0 for payload in rig.gateway.requests} == {framing == "prefixed"}


def test_the_password_is_not_logged_at_debug_level(rig, caplog):
    caplog.set_level(logging.DEBUG)
    rig().live()
    assert {record.name.split(".")[0] for record in caplog.records} == {"fh"}
    assert "hunter2" not in caplog.text


def test_a_refused_login_names_its_causes_and_sends_nothing_more(rig):
    rig = rig(client=lambda _: {"password": Secret("wrong")})
    problem = rig.problem()
    for part in ("permission denied (code 13)", "password", "live or test", "app_name", "agreement"):
        assert part in problem
    assert len(rig.gateway.requests) == 1
    assert_stays_away(rig)


def test_a_refusal_cannot_show_the_password_or_forge_a_line(rig):
    problem = rig(manners={"refusals": {10: ("5", "bad hunter2\n\x1b[2J")}}).problem()
    assert "bad ***\\n\\x1b[2J (code 5)" in problem


def test_being_told_that_we_are_not_logged_in_ends_the_connection(rig):
    rig = rig().live()
    rig.peer.send(pb.Reject(user_msg=["1"], rp_code=["1034", "invalid operation before login."]))
    assert "invalid operation before login" in rig.problem()
    assert rig.feed.state == fh.State.STALE
    rig.assert_right()


def test_a_reject_takes_the_place_of_a_reply(rig):
    rig = rig(manners={"refusals": {117: ()}})
    (request,) = rig.until(lambda: rig.requests(pb.RequestDepthByOrderUpdates))
    rig.peer.send(pb.Reject(user_msg=request.user_msg, rp_code=["9", "not now"]))
    assert rig.problem() == f"{ES}: depth by order was refused: not now (code 9)"
    rig.gateway.manners.refusals.clear()
    rig.assert_right()
    assert rig.report["connections"] == 1


def test_a_reply_of_the_wrong_template_is_skipped(rig):
    rig = rig(manners={"refusals": {115: ()}})
    (request,) = rig.until(lambda: rig.requests(pb.RequestDepthByOrderSnapshot))
    rig.push(pb.ResponseHeartbeat(user_msg=request.user_msg, rp_code=["0"]))
    assert (rig.book()["state"], rig.report["unknown_messages"]) == ("syncing", 1)


def test_a_forced_logout_does_not_start_a_fight(rig):
    rig = rig(bars=["1s"]).live()
    rig.until(lambda: rig.gateway.logins == 2)
    rig.venue.inject("rithmic-forced-logout", 0)
    rig.until(lambda: len(rig.report["problems"]) == 2)
    assert all("logged in elsewhere" in problem for problem in rig.report["problems"])
    assert_stays_away(rig)


@pytest.mark.parametrize("fault", ["disconnect", "garbage", "silence"])
def test_a_lost_session_shows_its_hole_and_renews_its_subscriptions(rig, fault):
    rig = rig(timeout=0.5 if fault == "silence" else 10).live()
    rig.events()
    rig.venue.inject(f"rithmic-{fault}", 0)
    rig.until(lambda: rig.report["connections"] == 2)
    rig.trade(100)
    rig.assert_right()
    story = brief(rig.events(Kind.STATE, Kind.GAP), "code")
    assert story == [("stale",), ("syncing",), ("connection",), ("live",)]
    assert rig.report["problems"] == []


def test_heartbeats_keep_to_the_servers_interval(rig):
    rig = rig(manners={"heartbeat_interval": 0.3}, timeout=600).live()
    rig.until(lambda: len(rig.requests(pb.RequestHeartbeat)) > 4)
    assert (rig.venue.violations, rig.report["connections"]) == ([], 1)


def test_unknown_templates_and_fields_are_counted_and_skipped(rig):
    rig = rig().live()
    rig.venue.inject("rithmic-unknown", 0)
    rig.push(pb.DepthByOrderEndEvent(symbol=["ESH7"], exchange=["CME"]))
    report = rig.report
    assert (report["unknown_messages"], report["unknown_fields"], report["state"]) == (1, 1, "live")


class Deaf(Peer):
    def on_data(self, data, now):
        pass


class NotFound(Peer):
    def on_data(self, data, now):
        self.outgoing += b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"


@pytest.mark.parametrize(("peer", "complaint"), [(Deaf, "did not finish within 0.2 s"), (NotFound, "HTTP 404")])
def test_a_failed_handshake_is_reported_and_tried_again(rig, peer, complaint):
    rig = rig(timeout=0.2, wrap=lambda _: peer())
    assert complaint in rig.problem()
    rig.until(lambda: len(rig.gateway.peers) > 1)


@pytest.mark.parametrize(
    ("host", "trusted", "complaint"),
    [("127.0.0.1", True, None), ("127.0.0.1", False, "verify failed"), ("other.invalid", True, "mismatch")],
)
def test_tls_is_verified(rig, tmp_path, host, trusted, complaint):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(host).configure_cert(context)
    authority.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    rig = rig(
        client=lambda served: {"url": f"wss://{served.address}", "ca_file": ca_file if trusted else None},
        wrap=lambda inner: TlsPeer(inner, context),
    )
    if complaint:
        assert complaint in rig.problem()
        assert rig.gateway.logins == 0
    else:
        rig.trade(200)
        rig.assert_right()


@pytest.mark.parametrize("book", ["orders", "levels", "top"])
def test_books_end_right_after_every_fault(rig, book):
    rig = rig(book=book, symbols=[ES, "front:NQ@CME"], manners={"wide_sizes": book != "orders"}).live()
    for fault in rig.venue.FAULTS:
        rig.venue.inject(fault, 0)
        rig.trade(50)
        rig.assert_right()


@pytest.mark.parametrize("template", [10, 100])
def test_no_refusal_shows_the_user_or_the_password_in_any_case(rig, template):
    assert "*** with *** (code 5)" in rig(manners={"refusals": {template: ("5", "Demo with HUNTER2")}}).problem()


def test_a_reason_for_closing_does_not_show_the_password(rig):
    rig = rig().live()
    rig.peer.socket.protocol.send_close(1008, "bad hunter2")
    rig.peer.socket.drain()
    assert rig.problem().endswith("bad ***; will try again")


def test_a_password_file_that_was_emptied_is_not_sent(rig, tmp_path):
    (path := tmp_path / "password").write_text("")
    rig = rig(client=lambda _: {"password": Secret(file=path)})
    assert "password: is empty" in rig.problem()
    assert rig.gateway.logins == 0
    path.write_text("hunter2")
    rig.assert_right()
