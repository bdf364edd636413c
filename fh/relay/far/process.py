"""A relayed feed's one process."""

import asyncio
from contextlib import suppress

from fh.book.publisher import Publisher
from fh.layout import FORMAT_VERSION
from fh.process.worker import Worker
from fh.relay.clock import uptime
from fh.relay.connection import Connection
from fh.relay.far.receiver import Receiver
from fh.relay.settings import RelayFeed
from fh.relay.wire import Outgoing
from ringbuf.layout import Layout
from ringbuf.segment import Segment, SegmentError

TICK_SECONDS = 0.02
FIRST_ANSWER_SECONDS = 2.0


def run(worker: Worker) -> None:
    """New settings end it, and the supervisor starts it again with them."""
    asyncio.run(_run(worker))


async def _run(worker: Worker) -> None:
    settings = worker.settings
    assert isinstance(settings, RelayFeed)

    def move(publisher: Publisher, layout: Layout) -> Publisher:
        publisher.close()
        return worker.become_writer(layout)

    def on_message(subject: str, data: bytes) -> Outgoing:
        receiver.on_message(subject, data, uptime())
        return receiver.outgoing

    earlier = _earlier_layout(worker.segment_name)
    receiver = Receiver(settings, worker.become_writer(earlier), move)
    connection = Connection(settings.access(), worker.segment_name, on_message)
    worker.on_resync = receiver.ask_again
    worker.settle()
    # Readers attach after the first beat. They are spared a change of segment, if the origin answers soon.
    beats_from = uptime() + (0 if earlier else FIRST_ANSWER_SECONDS)
    try:
        while not worker.stopping and worker.settings is settings:
            receiver.on_connection(connection.reason, connection.problem)
            receiver.tick(now := uptime())
            if receiver.is_answered or now >= beats_from:
                receiver.mirror.beat()
            await connection.listen_to(receiver.subjects)
            await connection.send(receiver.outgoing)
            await asyncio.sleep(0 if settings.spins else TICK_SECONDS)
            while uptime() < now + TICK_SECONDS:
                await asyncio.sleep(0)
            worker.attend()
    finally:
        await connection.close()
        receiver.close()


def _earlier_layout(name: str) -> Layout | None:
    """A restarted writer carries on in the segment that its readers have."""
    with suppress(SegmentError), Segment.open(name, FORMAT_VERSION, populate=False) as segment:
        if "relay_delays" in segment.layout.regions:
            return segment.layout
    return None
