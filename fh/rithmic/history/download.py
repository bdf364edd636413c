"""Replays bars from the history plant, whole.

The server cuts a replay in two ways. It may pause and give a key to resume with. Or it may stop early and claim
success, so every end is tested by asking again from the last second, whose rows must come back as they were.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from fh.enums import BarUnit
from fh.errors import Error
from fh.rithmic.connection.enquiry import Enquiry, Refused
from fh.rithmic.connection.framing import Malformed
from fh.rithmic.connection.requests import Refusal
from fh.rithmic.connection.schema import SECOND, Message, pb
from fh.rithmic.history.bars import close_time, size_fields, to_index
from fh.rithmic.settings import BarSize, Symbol

PATIENCE = 6  # timeouts: the server is slow to start on a wide window
OUTPUT_INHIBITED = "12"
CAP_ROWS = range(9_990, 10_011)
SINGLE_TRADES = BarSize(1, BarUnit.TRADE)

_Identity = tuple[int, int, int, float, float]  # starts with the time of the close


@dataclass(frozen=True)
class Window:
    contract: Symbol
    size: BarSize
    start: int  # seconds since the epoch; both ends are included
    end: int
    profile: bool = False

    def request(self, start: int) -> Message:
        fields = {
            **self.contract.fields,
            "start_index": to_index(self.size, start),
            "finish_index": to_index(self.size, self.end),
            "resume_bars": True,
        }
        if self.profile:
            return pb.RequestVolumeProfileMinuteBars(**fields, bar_type_period=self.size.period)
        kind = pb.RequestTimeBarReplay if self.size.timed else pb.RequestTickBarReplay
        return kind(**fields, **size_fields(self.size), direction=pb.FIRST, time_order=pb.FORWARDS)


def replay(enquiry: Enquiry, window: Window) -> Iterator[Message]:
    """Each bar once, oldest first. Raises if any is missing."""
    try:
        yield from (_time_bars if window.size.timed else _tick_bars)(enquiry, window)
    except Malformed as error:
        raise Error(f"the replay is malformed: {error}") from None
    except Refused as error:
        if error.code:
            raise
        raise Error(f"{error}; try a narrower window") from None


def _time_bars(enquiry: Enquiry, window: Window) -> Iterator[Message]:
    start, last = window.start, -1
    while True:
        before = previous = last
        for bar in _Page(enquiry, window, start).bars:
            second = close_time(window.size, bar) // SECOND
            if second > before:
                if second <= previous:
                    raise Malformed("its bars are out of order")
                last = previous = second
                yield bar
        if last == before or last >= window.end:
            return
        start = last


def _tick_bars(enquiry: Enquiry, window: Window) -> Iterator[Message]:
    """Many bars may close in one second, some of them alike, so a seam is joined by counting them."""
    size, start, was_capped = window.size, window.start, False
    seam: list[_Identity] = []  # the bars that closed in the second `start`
    while True:
        page = _Page(enquiry, window, start)
        repeated = len(seam)
        for expected in seam:
            bar = next((bar for bar in page.bars if close_time(size, bar) // SECOND >= start), None)
            if bar is None or _identity(size, bar) != expected:
                # Bars of several trades are counted off afresh from the new start. If the last page was
                # whole, the trades that it left over make two more at most.
                later = sum(close_time(size, bar) // SECOND > start for bar in page.bars)
                is_short = size == SINGLE_TRADES or was_capped or page.capped or later > 2
                if is_short or _fills_a_bar(enquiry, window, after=seam[-1][0]):
                    raise _cannot_join(start)
                return
        fresh = 0
        for bar in page.bars:
            second = close_time(size, bar) // SECOND
            if second < start and seam:
                raise Malformed("its bars are out of order")
            if second != start:
                start, seam = second, []
            seam.append(_identity(size, bar))
            fresh += 1
            yield bar
        was_capped = page.capped
        if not fresh:
            # Either that is all, or this one second holds more than the server will send.
            probe = repeated and size == SINGLE_TRADES and start < window.end
            if was_capped or (probe and next(_Page(enquiry, window, start + 1).bars, None) is not None):
                raise _cannot_join(start)
            return


def _identity(size: BarSize, bar: Message) -> _Identity:
    return close_time(size, bar), bar.num_trades, bar.volume, bar.open_price, bar.close_price


def _fills_a_bar(enquiry: Enquiry, window: Window, after: int) -> bool:
    """Whether the window's trades after that time are enough for another bar. For a range there is no telling."""
    if window.size.unit == BarUnit.RANGE:
        return False
    trades = _tick_bars(enquiry, replace(window, size=SINGLE_TRADES, start=after // SECOND))
    volumes = [trade.volume for trade in trades if close_time(SINGLE_TRADES, trade) > after]
    return (sum(volumes) if window.size.unit == BarUnit.VOLUME else len(volumes)) >= window.size.period


def _cannot_join(second: int) -> Error:
    return Error(
        f"the server cut the replay at second {second}, and the rest does not join it exactly: "
        "try a narrower window, or single trades (1t)"
    )


class _Page:
    """The bars of one request, resumed as often as the server pauses."""

    def __init__(self, enquiry: Enquiry, window: Window, start: int) -> None:
        self.capped = False  # known once `bars` has ended
        self.bars = self._read(enquiry, window, start)

    def _read(self, enquiry: Enquiry, window: Window, start: int) -> Iterator[Message]:
        def on_resumed(refusal: Refusal | None) -> None:
            if refusal is not None and refusal.code:
                raise Refused(refusal)

        rows = 0
        try:
            for frame in enquiry.ask(window.request(start), PATIENCE * enquiry.plant.timeout):
                if frame.HasField("marker") if window.size.timed else frame.data_bar_ssboe:
                    rows += 1
                    yield frame
                if frame.request_key and not frame.rp_code and not frame.rq_handler_rp_code:
                    enquiry.plant.request(pb.RequestResumeBars(request_key=frame.request_key), on_resumed)
            self.capped = rows in CAP_ROWS
        except Refused as error:
            if error.code != OUTPUT_INHIBITED or rows < 2:  # with no progress, asking again would look like the end
                raise
            self.capped = True
