import csv
import json
import re
import stat
from decimal import Decimal
from types import SimpleNamespace

import pyarrow.parquet
import pytest
from typer.testing import CliRunner

import fh
from fh.accounts.layout import accounts_layout
from fh.cli import app
from fh.config import loader
from fh.monitor.doctor import Doctor
from fh.rithmic.account import agreements, history
from fh.rithmic.connection.schema import pb
from fh.sim.rithmic import repository
from fh.sim.rithmic.broker.account import SimAccount
from fh.sim.rithmic.broker.broker import User
from fh.sim.rithmic.replies import NO_DATA
from fh.supervisor import changes
from tests.monitor.test_doctor import FakeHost
from tests.rithmic.rig import ES, table
from tests.support.processes import refusal

NOON = 1_797_595_200  # 2026-12-18


@pytest.fixture
def gateway(write_config, simulate):
    """`gateway.run` gives a command's output, and its error if any."""
    config = write_config(table(accounts=["SIM1"], symbols=[ES, "CLH7@NYMEX"]))
    with simulate(config).venue("cme") as venue:
        venue.trading = False
        gateway = venue.gateway("cme")

        gateway.broker.accounts["SIM1"] = SimAccount("SIM1")  # without what it has traded so far

    def run(name, *arguments, typed=""):
        result = CliRunner().invoke(app, ["rithmic", name, str(config), *map(str, arguments)], input=typed)
        assert result.exception is None or isinstance(result.exception, fh.Error), result.exception
        return result.stdout, str(result.exception or "")

    gateway.run, gateway.config = run, config
    yield gateway
    assert gateway.violations == []


def failures(gateway):
    output, error = gateway.run("check", "--json")
    failed = [step for step in map(json.loads, output.splitlines()) if step["outcome"] == "FAILED"]
    assert bool(error) == bool(failed)
    return [f"{step['name']}: {step['finding']} -> {step['remedy']}" for step in failed]


@pytest.mark.parametrize(
    ("right", "wrong", "finding", "logins"),
    [
        ("Rithmic Test", "Rithmic 01", "system: ws://127.0.0.1", 0),
        ("hunter2", "hunter3", "(code 13) -> check user and password", 2),
        ("SIM1", "SIM2", "accounts: there is no SIM2: the user has SIM1", 4),
    ],
)
def test_check_names_a_wrong_setting_and_spares_the_logins(gateway, right, wrong, finding, logins):
    gateway.config.write_text(gateway.config.read_text().replace(right, wrong))
    (failure,) = failures(gateway)
    assert finding in failure
    assert "hunter" not in failure
    assert gateway.logins == logins


def test_check_finds_an_exchange_that_the_user_is_not_entitled_to(gateway):
    assert failures(gateway) == []
    gateway.broker.user.denied_exchanges.add("NYMEX")
    assert failures(gateway) == ["entitlements: NYMEX: depth disabled -> ask the broker for NYMEX market data"]


@pytest.mark.parametrize("typed", ["", "y\n", "yes\n", "accept\n", "accept sim-data\n"])
def test_nothing_is_accepted_without_the_very_words(gateway, typed):
    gateway.broker.user = User()
    output, error = gateway.run("accept", "sim-terms", "--capacity", "professional", typed=typed)
    assert "They bind nobody to anything." in output
    assert error == "nothing was signed, since you did not type: accept sim-terms"
    assert gateway.broker.user.accepted == {}


def test_an_agreement_is_listed_accepted_and_certified(gateway):
    gateway.broker.user = user = User()
    certify = ("certify", "sim-data", "--capacity", "non-professional")
    assert "accept it first" in gateway.run(*certify, typed="certify sim-data\n")[1]
    gateway.run("accept", "sim-data", "--capacity", "professional", typed="accept sim-data\n")
    assert user.accepted == {"sim-data": "Professional"}
    assert gateway.run(*certify, typed="certify sim-data\n")[1] == ""
    assert user.accepted == {"sim-data": "Non-Professional"}
    listed = map(json.loads, gateway.run("agreements", "--json")[0].splitlines())
    assert {row["id"]: row["accepted"] for row in listed} == {"sim-terms": False, "sim-data": True}


def test_an_agreement_that_cannot_be_shown_cannot_be_accepted_and_none_can_hide_a_line(gateway, monkeypatch, tmp_path):
    gateway.broker.user = User()
    monkeypatch.setitem(repository.AGREEMENTS, "pdf", ("A PDF", "%PDF-1.7"))
    monkeypatch.setitem(repository.AGREEMENTS, "sly", ("Sly", "You owe us.\x1b[2K\nNothing."))
    assert "cannot be shown here" in gateway.run("accept", "pdf", "--capacity", "professional", typed="accept pdf\n")[1]
    assert gateway.broker.user.accepted == {}
    gateway.run("agreement", "pdf", "--output", tmp_path / "terms.pdf")
    assert (tmp_path / "terms.pdf").read_text() == "%PDF-1.7"
    assert gateway.run("agreement", "sly")[0] == "Sly\n\nYou owe us.\\x1b[2K\nNothing.\n"
    assert "no text for absent" in gateway.run("agreement", "absent")[1]


def test_a_refused_conformance_login_ends_at_once_and_points_to_the_check(gateway):
    gateway.broker.user = User()
    assert refusal("rithmic", "conformance", gateway.config).endswith("`fh rithmic check CONFIG` tells which")
    assert gateway.logins == 1


def test_an_agreement_in_html_is_shown_as_text():
    html = b"<style>p {}</style><h1>Terms</h1><p>Pay &lt;all&gt;\n fees.<br>Now."
    enquiry = SimpleNamespace(ask=lambda _: [pb.ResponseShowAgreement(agreement=b"%PDF", agreement_html=html)])
    assert agreements.fetch(enquiry, "x").text == "Terms\nPay <all> fees.\nNow."


def test_history_is_exported_whole_exact_and_private(gateway, monkeypatch, tmp_path):
    monkeypatch.setattr(history, "REPLAY_CAP", 4)
    broker, gateway.broker.manners.cap = gateway.broker, 5
    for hours in range(0, 48, 6):
        broker.take(broker.accounts["SIM1"], ES, fh.Side.ASK, 5_000_100_000_000, [1, 2], NOON + hours * 3600)
    assert gateway.run("fills", tmp_path / "f.parquet", "--start", "2026-12-18", "--end", "2026-12-20")[1] == ""
    fills = pyarrow.parquet.read_table(tmp_path / "f.parquet").to_pylist()
    assert [row["fill_id"] for row in fills] == [fill.fill_id for fill in broker.accounts["SIM1"].fills][:12]
    assert {(row["side"], row["price"]) for row in fills} == {("sell", Decimal("5000.1"))}
    assert stat.S_IMODE((tmp_path / "f.parquet").stat().st_mode) == 0o600

    gateway.run("orders", tmp_path / "o.csv", "--start", "2026-12-19", "--end", "2026-12-20")
    orders = list(csv.DictReader((tmp_path / "o.csv").read_text().splitlines()))
    assert [(o["date"], o["status"], o["filled"], o["price"]) for o in orders] == [
        ("20261219", "filled", "3", "5000.1")
    ] * 4
    assert "no account X" in gateway.run("orders", tmp_path / "x.csv", "--start", "2026-12-19", "--account", "X")[1]
    assert not (tmp_path / "x.csv").exists()


def test_an_export_has_the_fills_that_the_history_has_yet_to_list(gateway, tmp_path):
    gateway.broker.take(gateway.broker.accounts["SIM1"], ES, fh.Side.ASK, 10**9, [1, 2], NOON)
    gateway.manners.refusals[3512] = NO_DATA
    gateway.run("fills", tmp_path / "f.csv", "--start", "2026-12-18", "--end", "2026-12-19")
    assert [row["size"] for row in csv.DictReader((tmp_path / "f.csv").read_text().splitlines())] == ["1", "2"]


def test_the_accounts_memory_is_counted_by_check_doctor_and_a_reload(write_config, monkeypatch, tmp_path):
    def look(**keys):
        path = write_config(table(**keys))
        config, output = loader.load(path), CliRunner().invoke(app, ["check", str(path)]).stdout
        findings = str(list(Doctor(FakeHost(tmp_path / "root", {}), config).findings()))
        return config, int(re.search(r"(\d+) MiB of", output)[1]), int(re.search(r"(\d+) MiB needed", findings)[1])

    (without, *less), (with_them, *more) = look(), look(accounts=["A"])
    assert [b - a for a, b in zip(less, more, strict=True)] == pytest.approx(
        [accounts_layout().size / 2**20] * 2, abs=1
    )
    monkeypatch.setattr(changes.files, "free_bytes", lambda: 1 << 20)
    changes.check_host(with_them, with_them)
    with pytest.raises(fh.Error, match="its new segment needs"):
        changes.check_host(without, with_them)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"accounts": ["A", "A"]}, r"accounts\[1\]: is named twice"),
        ({"accounts": [""]}, r"accounts\[0\]: expected an account's id"),
        ({"accounts_group": "root"}, "accounts_group: has no use unless accounts is set"),
        ({"accounts": ["A"], "accounts_group": "no-such-group"}, "accounts_group: this host has no group"),
    ],
)
def test_a_wrong_key_is_named(write_config, keys, complaint):
    with pytest.raises(fh.Error, match=complaint):
        loader.load(write_config(table(**keys)))
