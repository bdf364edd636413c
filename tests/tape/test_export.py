import csv
from decimal import Decimal

import polars as pl
import pytest

from tests.support.citrius import NOON, SECOND
from tests.support.processes import command, refusal
from tests.tape.test_recording import Studio


@pytest.fixture
def tape(tmp_path):
    studio = Studio(tmp_path / "tape", symbols=("=SUM(A1)", "B"))
    studio.bid(-22_880, ts=NOON)
    studio.bid(13_250_000_000, instrument=1, ts=NOON + SECOND)
    studio.bid(2**63 - 2, instrument=1, ts=NOON + 2 * SECOND, size=2**63 - 1 - 7)
    studio.recorder.close()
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
