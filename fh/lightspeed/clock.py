"""Lightspeed's times are milliseconds on a New York wall clock, with no date. The time of arrival supplies it."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from cython import bint, cast, pointer, sizeof
from cython.cimports.fh.lightspeed.clock import HOUR_MS, READINGS, SKEW_MS
from cython.cimports.libc.stdint import INT64_MAX, int64_t
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate

EASTERN = ZoneInfo("America/New_York")


def to_stamp(seconds: float) -> int:
    """From seconds since the epoch."""
    local = datetime.fromtimestamp(seconds, EASTERN)
    return ((local.hour * 60 + local.minute) * 60 + local.second) * 1000 + local.microsecond // 1000


def _start_of(day: date, hour: int, fold: int) -> int:
    return int(datetime.combine(day, time(hour, fold=fold), EASTERN).timestamp()) * 1000


class EasternClock:
    def __init__(self) -> None:
        self.memory = allocate(24 * READINGS * sizeof(int64_t))
        self.hours = cast(pointer[int64_t], address_of(self.memory))
        self.now = self.day_start = self.day_end = 0

    def advance(self, ts_recv: int64_t) -> bint:
        """Returns whether New York has passed midnight since the last call."""
        self.now = ts_recv // 1_000_000
        if self.day_start <= self.now < self.day_end:
            return False
        is_new_day: bint = 0 < self.day_end <= self.now
        today = datetime.fromtimestamp(self.now // 1000, EASTERN).date()
        self.day_start, self.day_end = _start_of(today, 0, 0), _start_of(today + timedelta(1), 0, 0)
        for hour in range(24):
            for reading in range(READINGS):
                self.hours[hour * READINGS + reading] = _start_of(
                    today + timedelta(reading // 2 - 1), hour, reading % 2
                )
        return is_new_day

    def to_utc(self, stamp: int64_t, is_past: bint) -> int64_t:
        """The nearest moment at which the clock read so, in nanoseconds. 0 if it never does."""
        if not 0 <= stamp < 24 * HOUR_MS:
            return 0
        nearest: int64_t = 0
        least: int64_t = INT64_MAX
        for reading in range(READINGS):
            moment: int64_t = self.hours[stamp // HOUR_MS * READINGS + reading] + stamp % HOUR_MS
            distance: int64_t = max(moment - self.now, self.now - moment)
            if distance < least and not (is_past and moment > self.now + SKEW_MS):
                nearest, least = moment, distance
        return nearest * 1_000_000
