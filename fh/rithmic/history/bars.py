"""What live and replayed bars share: how the wire names a bar size, and when a bar opened and closed."""

from datetime import UTC, datetime
from typing import Any

from fh.enums import BarUnit
from fh.rithmic.connection.framing import Malformed
from fh.rithmic.connection.schema import SECOND, Message, pb
from fh.rithmic.settings import BarSize

BAR_TYPES = {
    BarUnit.SECOND: pb.SECOND_BAR,
    BarUnit.MINUTE: pb.MINUTE_BAR,
    BarUnit.DAY: pb.DAILY_BAR,
    BarUnit.WEEK: pb.WEEKLY_BAR,
    BarUnit.TRADE: pb.TICK_BAR,
    BarUnit.RANGE: pb.RANGE_BAR,
    BarUnit.VOLUME: pb.VOLUME_BAR,
}


def size_fields(size: BarSize) -> dict[str, Any]:
    """As a request names it."""
    if size.timed:
        return {"bar_type": BAR_TYPES[size.unit], "bar_type_period": size.period}
    return {"bar_type": BAR_TYPES[size.unit], "bar_sub_type": pb.REGULAR, "bar_type_specifier": str(size.period)}


def to_index(size: BarSize, second: int) -> int:
    """A time as a request's window and a bar's marker give it."""
    return int(f"{datetime.fromtimestamp(second, UTC):%Y%m%d}") if size.dated else second


def close_time(size: BarSize, bar: Message) -> int:
    """A daily or weekly bar has only a date, which becomes its midnight in UTC."""
    if not size.timed:
        return _tick_time(bar, -1)
    if not size.dated:
        return bar.marker * SECOND
    try:
        midnight = int(datetime.strptime(f"{bar.marker}Z", "%Y%m%d%z").timestamp())
    except ValueError:
        midnight = -1
    if not 0 <= midnight < 2**32:
        raise Malformed(f"a bar is dated {bar.marker}")
    return midnight * SECOND


def open_time(size: BarSize, bar: Message) -> int:
    """0 for a time bar. The first row of a replay claims to open with the window, so a lone trade uses its close."""
    return 0 if size.timed else _tick_time(bar, -1 if bar.num_trades == 1 else 0)


def _tick_time(bar: Message, index: int) -> int:
    if not bar.data_bar_ssboe:
        raise Malformed("a tick bar has no time")
    return bar.data_bar_ssboe[index] * SECOND + (bar.data_bar_usecs or [0])[index] * 1000
