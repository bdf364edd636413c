"""Publishes recorded records as they were, where a source would have had its books make them."""

import numpy as np
from cython import cast, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.constants import NO_INSTRUMENT
from cython.cimports.fh.native_records import Event, ImageHead, Status
from cython.cimports.fh.reader.arrays import data_of, import_array
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy

import_array()


class Player:
    """Arrays must be contiguous, of the segment's dtypes, and name only instruments that it has."""

    def __init__(self, publisher: Publisher) -> None:
        self.publisher = publisher

    def play(self, events: np.ndarray, images: np.ndarray) -> None:
        """The records of one moment."""
        publisher = self.publisher
        for index in range(len(events)):
            event = cast(pointer[Event], data_of(events)) + index
            publisher.update_status(event, index)
            if event.kind in (r.KIND_INSTRUMENT, r.KIND_UNLISTED) and event.instrument != NO_INSTRUMENT:
                publisher.symbols.store_listed(event.instrument, event.kind == r.KIND_INSTRUMENT)
            elif event.kind == r.KIND_STATE and event.instrument != NO_INSTRUMENT:
                publisher.books.all[event.instrument].reason = event.properties
        for index in range(len(images)):
            self._show(cast(pointer[ImageHead], data_of(images) + index * publisher.images.record_bytes))
        publisher.updates.commit()
        for index in range(len(events)):
            memcpy(publisher.events.append(), data_of(events) + index * sizeof(Event), sizeof(Event))
        publisher.events.commit()

    def set_statuses(self, statuses: np.ndarray) -> None:
        status = cast(pointer[Status], data_of(statuses))
        for _ in range(len(statuses)):
            memcpy(self.publisher.statuses.begin(status.instrument), status, sizeof(Status))
            self.publisher.status(status.instrument).position = self.publisher.events.position
            self.publisher.statuses.end(status.instrument)
            status += 1

    def register(self, symbol: bytes, size_decimals: int) -> int:
        """It is listed only when the recording says so."""
        was_listed = self.publisher.symbols.is_listed(symbol, len(symbol))
        number = self.publisher.symbols.register(symbol, len(symbol), 0, size_decimals)
        if number != NO_INSTRUMENT:
            self.publisher.books.all[number].reason *= was_listed  # until the recording gives one
            self.publisher.symbols.store_listed(number, was_listed)
        return number

    def forget(self) -> None:
        """What follows is not known to continue what went before."""
        self.publisher.set_all_stale(r.REASON_NOT_RECORDED)
        for instrument in range(self.publisher.counters.instruments):
            self.publisher.symbols.store_listed(instrument, False)

    def _show(self, image: pointer[ImageHead]) -> None:
        image.state = min(image.state, r.STATE_LIVE)
        book = self.publisher.books.all + image.instrument
        self.publisher.context.ts_recv = image.ts_publish
        self.publisher.states.store(image.instrument, image.state, book.reason or r.REASON_UNKNOWN)
        size: int64_t = self.publisher.images.record_bytes
        memcpy(self.publisher.updates.append(), image, size)
        memcpy(self.publisher.images.begin(image.instrument), image, size)
        self.publisher.images.end(image.instrument)
