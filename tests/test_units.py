from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from fh.errors import Error
from fh.units import END_OF_TIME, to_nanoseconds, to_span
from tests.support.citrius import NOON


@pytest.mark.parametrize(
    ("moment", "after_noon"),
    [
        ("2026-12-18T12:00-05:00", 0),
        ("2026-12-18 17:00:00.000000001Z", 1),
        ("2026-12-18T17:00:00.0000015", 1500),
        (datetime(2026, 12, 18, 17, 0, 0, 2, UTC), 2000),
        (pd.Timestamp(NOON + 7, tz="America/New_York"), 7),
        (np.int64(NOON + 3), 3),
    ],
)
def test_a_time_keeps_its_nanoseconds(moment, after_noon):
    assert to_nanoseconds(moment) == NOON + after_noon


def test_a_span_may_be_open_and_not_backwards():
    assert to_span(None, "9999-01-01") == range(END_OF_TIME)
    with pytest.raises(Error, match="before the start"):
        to_span(2, 1)
