"""The relay's loop, which watches the rings and lets nats-py have its turns."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor

from fh.process.gauge import Gauge
from fh.process.notify import Notifier
from fh.process.signals import Signals
from fh.reader.market import Market
from fh.relay import wire
from fh.relay.access import Access
from fh.relay.connection import Connection
from fh.relay.origin.selector import WatchingSelector
from fh.relay.origin.sender import Sender

log = logging.getLogger(__name__)

TEND_SECONDS = 0.02


class Relay:
    def __init__(self, market: Market, chosen: list[str] | None, *, spin: bool = False) -> None:
        """With none `chosen` it sends every feed, as reloads add and remove them."""
        self._market, self._chosen = market, chosen
        self._selector = WatchingSelector(spin=spin)
        self._senders: dict[str, Sender] = {}
        self._gauges: dict[str, Gauge] = {}
        self._thread = ThreadPoolExecutor(1, "snapshots")

    def run(self, access: Access) -> None:
        """Until SIGTERM or SIGINT."""
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(self._selector)) as runner:
            runner.run(self._run(access))

    async def _run(self, access: Access) -> None:
        signals, notifier = Signals(), Notifier()
        connection = Connection(access, f"fh relay {self._market.name}", self._on_ask)
        notifier.send("READY=1")
        try:
            while not signals.stopping:
                notifier.pat_watchdog()
                await self._tend(connection)
                if any(sender.streams for sender in self._senders.values()):
                    await self._send_until(connection, time.monotonic() + TEND_SECONDS)
                else:
                    await asyncio.sleep(TEND_SECONDS)
        finally:
            for name in list(self._senders):
                await self._drop(connection, name)
            await connection.close()
            self._thread.shutdown(cancel_futures=True)

    def _on_ask(self, subject: str, data: bytes) -> wire.Outgoing:
        if (sender := self._senders.get(subject.rpartition(".")[2])) is None:
            return []
        sender.on_ask(data, time.monotonic())
        return sender.outgoing

    async def _tend(self, connection: Connection) -> None:
        present = [name for name in self._market if not self._chosen or name in self._chosen]
        for name in self._senders.keys() - present:
            await self._drop(connection, name)
            self._market._let_go(name)
            log.info("%s has been removed", name)
        for name in present:
            if name not in self._senders:
                self._senders[name] = Sender(f"{self._market.name}.{name}", self._market[name], self._thread)
                self._gauges[name] = Gauge(self._market.name, name, "relay")
                log.info("relaying %s", name)
            sender, now = self._senders[name], time.monotonic()
            if connection.is_up:
                sender.set_max_payload(connection.max_payload)
            sender.step(now)
            as_of = min((stream.as_of for stream in sender.streams.values()), default=now)
            self._gauges[name].set(
                as_of=as_of if connection.is_up else None, streams=len(sender.streams), laps=sender.laps
            )
            await connection.send(sender.outgoing)
        await connection.listen_to({wire.ask_subject(sender.origin) for sender in self._senders.values()})

    async def _drop(self, connection: Connection, name: str) -> None:
        self._gauges.pop(name).close()
        (sender := self._senders.pop(name)).close()
        await connection.send(sender.outgoing)

    async def _send_until(self, connection: Connection, deadline: float) -> None:
        senders = list(self._senders.values())

        def is_due() -> bool:
            for sender in senders:
                if sender.has_work:
                    return True
            return time.monotonic() >= deadline

        while True:
            await self._selector.until(is_due)
            if (now := time.monotonic()) >= deadline:
                return
            self._selector.note_activity()
            for sender in senders:
                if sender.has_work:
                    sender.step(now)
                    await connection.send(sender.outgoing)
