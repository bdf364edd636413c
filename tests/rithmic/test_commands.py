import csv
import json
from datetime import UTC, datetime

import pyarrow.parquet
import pytest
from typer.testing import CliRunner

from fh.cli import app
from fh.errors import Error
from fh.rithmic.connection.schema import pb
from fh.rithmic.settings import BarSize
from fh.sim.rithmic import tape
from fh.sim.rithmic.replies import OK
from tests.rithmic.rig import ES
from tests.support.processes import command, refusal

START = 1_800_000_000
INHIBITED = ("12", "output inhibited")


def fh_rithmic(*arguments):
    return CliRunner().invoke(app, ["rithmic", *map(str, arguments)], catch_exceptions=False).stdout


def iso(second):
    return datetime.fromtimestamp(second, UTC).isoformat()


@pytest.fixture
def download(served, tmp_path):
    config, gateway = served

    def download(size, seconds, *options, symbol=ES, name="bars.csv", **manners):
        vars(gateway.manners).update(manners)
        window = ("--start", iso(START), "--end", iso(START + seconds))
        fh_rithmic("bars", config, symbol, tmp_path / name, "--size", size, *window, *options)
        if name.endswith(".parquet"):
            return pyarrow.parquet.read_table(tmp_path / name).to_pylist()
        return list(csv.DictReader((tmp_path / name).read_text().splitlines()))

    return download


@pytest.mark.parametrize(
    ("arguments", "field", "values"),
    [
        (["systems"], "system_name", ["Rithmic Test"]),
        (["systems"], "has_aggregated_quotes", [True]),
        (["gateways"], "gateway_name", ["Simulator"]),
        (["reference", ES], "min_qprice_change", [0.25]),
        (["auxiliary", ES], "settlement_method", ["Cash"]),
        (["front-month", "NQ@CME"], "trading_symbol", ["NQH7"]),
        (["front-month", "CL@NYMEX"], "trading_symbol", []),
        (["search", "H7", "--type", "future"], "symbol", ["ESH7", "NQH7"]),
        (["search", "H7", "--exchange", "CBOT"], "symbol", []),
        (["products"], "product_code", ["=1", "ES", "NQ"]),
        (["tick-table", "quarters"], "min_fprice_change", [25]),
        (["instruments", ES], "symbol", ["ESH7 C5000", "ESH7 P5000"]),
        (["instruments", ES, "--expiration", "19990101"], "symbol", []),
    ],
)
def test_lookups(served, arguments, field, values):
    lines = fh_rithmic(arguments[0], served[0], *arguments[1:], "--json").splitlines()
    assert [json.loads(line)[field] for line in lines] == values


@pytest.mark.parametrize("wide", [False, True])
def test_volume_at_price_in_either_width(served, wide):
    config, gateway = served
    gateway.manners.wide_sizes = wide
    gateway.contracts[ES].traded = {-250_000_000: 3, 10**9: 4}
    rows = map(json.loads, fh_rithmic("volume-at-price", config, ES, "--json").splitlines())
    assert list(rows) == [{"price": -0.25, "volume": 3}, {"price": 1, "volume": 4}]


def test_a_table_and_a_one_line_refusal_from_the_real_command(served):
    config, _ = served
    assert ["ESH7", "P5000", "CME"] in [
        line.split()[:3] for line in command("rithmic", "search", config, "ES").stdout.splitlines()
    ]
    assert refusal("rithmic", "reference", config, "NO@CME").endswith("reference data not available (code 7)")


def test_a_forced_logout_fails_the_request_that_is_waiting(served, monkeypatch):
    config, _ = served
    monkeypatch.setattr(
        "fh.sim.rithmic.ticker.TickerPlant._products", lambda plant, _: plant._peer.send(pb.ForcedLogout())
    )
    with pytest.raises(Error, match="forced a logout"):
        fh_rithmic("products", config)


@pytest.mark.parametrize(("cap", "pause", "seconds"), [(10_000, 4000, 3100), (23, 5, 40), (8, 8, 12)])
def test_no_trade_is_lost_or_doubled_at_a_seam(download, cap, pause, seconds):
    trades = [trade for second in range(START, START + seconds + 1) for trade in tape.trades_in("ESH7", second)]
    assert len(trades) > cap
    assert len(set(trades)) < len(trades)
    rows = download("1t", seconds, replay_cap=cap, replay_pause=pause)
    assert [(row["open_time"], row["close_time"], float(row["close"]), int(row["volume"])) for row in rows] == [
        (*[f"{iso(t.second)[:19]}.{t.microsecond:06}Z"] * 2, t.price, t.size) for t in trades
    ]


@pytest.mark.parametrize(("size", "length"), [("1s", 1), ("5m", 300), ("1d", 86_400)])
def test_no_time_bar_is_lost_or_doubled_at_a_seam(download, size, length):
    rows = download(size, 40 * length, name="bars.parquet", replay_cap=11, replay_pause=4)
    closes = range(START - START % length, START + 40 * length + 1, length)
    assert [row["close_time"].timestamp() for row in rows] == list(closes)
    assert [row["high"] for row in rows] == [max(t.price for t in tape.trades_in("ESH7", close)) for close in closes]


@pytest.mark.parametrize("wide", [False, True])
def test_a_volume_profile_has_a_row_for_each_price(download, wide):
    rows = download("1m", 1200, "--profile", replay_cap=7, replay_pause=3, wide_sizes=wide)
    assert [
        (float(row["profile_price"]), [int(row[f"profile_{s}_volume"]) for s in ("bid", "ask")]) for row in rows
    ] == [level for close in range(START, START + 1201, 60) for level in tape.profile("ESH7", close).items()]


@pytest.mark.parametrize("size", ["7t", "30v", "12r"])
def test_bars_of_many_trades_are_whole_across_pauses(download, size):
    expected = [bar["volume"] for _, bar in tape.bars("ESH7", BarSize.parse(size), START, START + 100)]
    assert [int(row["volume"]) for row in download(size, 100, replay_pause=6)] == expected


@pytest.mark.parametrize(("size", "cap"), [("7t", 10), ("1t", 2)])
def test_a_cut_that_cannot_be_joined_leaves_no_file(download, tmp_path, size, cap):
    with pytest.raises(Error, match="does not join it exactly"):
        download(size, 300, replay_cap=cap)
    assert [path.name for path in tmp_path.iterdir()] == ["config.toml"]


@pytest.mark.parametrize(("size", "code"), [("7t", OK), ("30v", OK), ("7t", INHIBITED), ("12r", INHIBITED)])
def test_a_cut_just_before_the_last_bar_is_not_taken_for_the_end(download, size, code):
    bars = list(tape.bars("ESH7", BarSize.parse(size), START, START + 100))
    with pytest.raises(Error, match="does not join it exactly"):
        download(size, 100, replay_cap=len(bars) - 1, replay_cap_code=code)


@pytest.mark.parametrize("size", ["1t", "1s"])
def test_a_cut_that_the_server_owns_up_to_is_joined(download, size):
    assert download(size, 40) == download(size, 40, name="cut.csv", replay_cap=23, replay_cap_code=INHIBITED)


def test_no_data_is_an_empty_file(download):
    assert download("9999t", 1) == download("9999t", 1, name="bars.parquet") == []


def test_a_replay_with_no_answer_times_out(download, monkeypatch):
    monkeypatch.setattr("fh.rithmic.history.download.PATIENCE", 0.1)
    with pytest.raises(Error, match=r"no answer within 0.2 s; try a narrower window"):
        download("1m", 60, refusals={202: ()})


def test_text_that_looks_like_a_formula_stays_text(download):
    assert {row["symbol"] for row in download("1s", 2, symbol="=1+1@CME")} == {"'=1+1@CME"}


@pytest.mark.parametrize(
    ("size", "seconds", "options", "complaint"),
    [
        ("1x", 1, {}, "not a bar size"),
        ("1s", -1, {}, "later than --end"),
        ("1s", 2**30, {}, "January 2038"),
        ("1s", 1, {"name": "bars.txt"}, "must end in .csv or .parquet"),
        ("1s", 1, {"name": "missing/bars.csv"}, "cannot write"),
        ("1s", 1, {"symbol": "ESH7"}, "not like ESH7@CME"),
    ],
)
def test_mistakes_are_found_before_logging_in(download, served, size, seconds, options, complaint):
    with pytest.raises(Error, match=complaint):
        download(size, seconds, **options)
    assert served[1].logins == 0
