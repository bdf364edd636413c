import csv
from decimal import Decimal

import polars as pl
import pytest

from fh import Kind, Side
from tests.support.citrius import START, describe, trade
from tests.support.processes import command, refusal
from tests.support.tapes import Tape, capture


@pytest.fixture
def tape(tmp_path):
    with Tape(tmp_path / "tape", size_decimals=2, symbols=("=SUM(A1)", "B"), holds="top") as tape:
        bid = {"kind": Kind.BEST, "side": Side.BID, "mpid": b"=1+1"}
        tape.write(0, price=-22_880, size=150, **bid)
        tape.write(1, instrument=1, price=13_250_000_000, size=150, **bid)
        tape.write(2, instrument=1, price=2**63 - 2, size=2**63 - 1 - 7, **bid)
    return tmp_path / "tape"


def test_csv_has_plain_decimals_and_no_formula(tape, tmp_path):
    assert command("export", tape, tmp_path / "out.csv").returncode == 0
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    keys = ("symbol", "kind", "price", "size", "other_price", "mpid")
    assert [rows[0][key] for key in keys] == ["'=SUM(A1)", "best", "-0.00002288", "1.5", "", "'=1+1"]
    assert (rows[2]["price"], rows[2]["size"]) == ("9223372036.854775806", "92233720368547758")


def test_parquet_by_symbol_and_time(tape, tmp_path):
    options = (
        "--what",
        "updates",
        "--symbol",
        "B",
        "--start",
        "2026-12-18T12:00-05:00",
        "--end",
        "2026-12-18T17:00:02",
    )
    assert command("export", tape, tmp_path / "out.parquet", *options).returncode == 0
    columns = ("symbol", "state", "bid_price_0", "bid_size_0", "bid_price_1")
    assert pl.read_parquet(tmp_path / "out.parquet")[columns].rows() == [
        ("B", "live", Decimal("13.25"), Decimal("1.5"), None)
    ]


def test_mistakes_are_named_and_overwrite_nothing(tape, tmp_path):
    (out := tmp_path / "out.csv").write_text("precious")
    assert "no events for those symbols" in refusal("export", tape, out, "--symbol", "NOPE")
    assert "must end in .csv or .parquet" in refusal("export", tape, tmp_path / "out.xlsx")
    assert "is not a time" in refusal("export", tape, out, "--start", "noon")
    assert out.read_text() == "precious"


def test_a_captures_trades_with_its_holes_and_a_warning_of_each_doubt(tmp_path):
    path = capture(tmp_path, [START, describe("BRK B")], [trade(1)], [trade(2)], [trade(3, "10.5")], lose=2)
    done = command("export", path, tmp_path / "out.csv", "--what", "trades", "--symbol", "BRK B", "--symbol", "BRK.B")
    assert pl.read_csv(tmp_path / "out.csv")[["price", "lost"]].rows() == [(10, 0), (None, 1), (10.5, 0)]
    assert "no symbol BRK.B" in done.stderr
    assert "missing in 1 place(s), the first after 2026-12-18T17:00:00.000001000Z" in done.stderr
