"""What readers have yet to be shown: events that are not committed, and books whose images are due."""

from cython import cast, pointer, sizeof
from cython.cimports.fh.book.outbox import commit_events, publication_time
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import uint8_t, uint32_t
from cython.cimports.ringbuf.native import address_of
from cython.cimports.ringbuf.ring import RingWriter

from fh.book.memory import allocate
from ringbuf.segment import Segment


class Outbox:
    def __init__(self, segment: Segment, wall_clock: bool) -> None:
        self.events = RingWriter(segment, "events")
        self.memory = allocate(sizeof(Event) + (segment.layout.regions["books"].count + 1) * sizeof(uint32_t))
        self.context = cast(pointer[Event], address_of(self.memory))
        self.context.price = self.context.other_price = NO_PRICE
        self.queue = cast(pointer[uint32_t], self.context + 1)
        self.queued = 0
        self.wall_clock = wall_clock

    def draft(self, event: pointer[Event], kind: uint8_t, instrument: uint32_t) -> pointer[Event]:
        event[0] = self.context[0]
        event.kind = kind
        event.instrument = instrument
        return event

    def announce(self, event: pointer[Event]) -> None:
        if self.events.position - self.events.committed == self.events.slack:
            commit_events(self, publication_time(self))
        cast(pointer[Event], self.events.append())[0] = event[0]
