"""Publishes recorded records as they were, where a source would have had its books make them."""

import numpy as np
from cython import cast, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.publisher import Publisher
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
            publisher.update_status(cast(pointer[Event], data_of(events)) + index)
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
            self.publisher.statuses.end(status.instrument)
            status += 1

    def register(self, symbol: bytes, size_decimals: int) -> int:
        return self.publisher.register(symbol, len(symbol), 0, size_decimals)

    def _show(self, image: pointer[ImageHead]) -> None:
        image.state = min(image.state, r.STATE_LIVE)
        self.publisher.store_state(image.instrument, image.state)
        size: int64_t = self.publisher.images.record_bytes
        memcpy(self.publisher.updates.append(), image, size)
        memcpy(self.publisher.images.begin(image.instrument), image, size)
        self.publisher.images.end(image.instrument)
