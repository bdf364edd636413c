"""The loops of both sides."""

import asyncio
import logging
import time
from functools import partial

from fh.process.notify import Notifier
from fh.process.signals import Signals
from fh.process.worker import Worker
from fh.reader.follower import Follower
from fh.reader.market import Market
from fh.relay.access import Access
from fh.relay.accounts import wire
from fh.relay.accounts.receiver import Receiver
from fh.relay.accounts.sender import Sender
from fh.relay.clock import uptime
from fh.relay.connection import Connection
from fh.relay.settings import RelayFeed
from fh.relay.wire import Outgoing

log = logging.getLogger(__name__)

POLL_SECONDS, TICK_SECONDS = 0.001, 0.02


async def send(market: Market, chosen: list[str] | None, access: Access) -> None:
    """Until SIGTERM or SIGINT. With none `chosen`, the accounts of every feed, as reloads add them."""
    senders: dict[str, Sender] = {}  # by subject

    def on_ask(subject: str, data: bytes) -> Outgoing:
        senders[subject].on_ask(data, time.monotonic())
        return []

    signals, notifier = Signals(), Notifier()
    connection = Connection(access, f"fh relay {market.name} accounts", on_ask)
    notifier.send("READY=1")
    log.info("relaying accounts, and no books")
    try:
        while not signals.stopping:
            notifier.pat_watchdog()
            for feed in chosen or market:
                origin = f"{market.name}.{feed}"
                senders.setdefault(wire.ask_subject(origin), Sender(origin, partial(Follower, market, feed)))
            await connection.listen_to(set(senders))
            for _ in range(round(TICK_SECONDS / POLL_SECONDS)):
                for sender in senders.values():
                    await connection.send(sender.step(time.monotonic(), connection.max_payload))
                await asyncio.sleep(POLL_SECONDS)
    finally:
        await connection.close()


def receive(worker: Worker) -> None:
    """It returns if its segment is removed, and so is started again with a new one."""
    asyncio.run(_receive(worker))


async def _receive(worker: Worker) -> None:
    settings = worker.settings
    assert isinstance(settings, RelayFeed)

    def on_message(_subject: str, data: bytes) -> Outgoing:
        receiver.on_message(data, uptime())
        return []

    with worker.publishing_accounts(settings.accounts, settings.accounts_group) as publisher:
        receiver = Receiver(settings, publisher)
        connection = Connection(settings.access(), publisher.segment.name, on_message)
        try:
            while not (worker.stopping or publisher.segment.unlinked):
                await connection.listen_to(receiver.subjects)
                asks = receiver.tick(uptime(), connection.reason, connection.problem)
                publisher.beat()
                worker.pulse()
                await connection.send(asks)
                await asyncio.sleep(TICK_SECONDS)
                worker.attend()
                worker.confirm_settings()  # only the symbols can have changed, and they are not ours
        finally:
            await connection.close()
