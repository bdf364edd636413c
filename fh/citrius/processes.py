"""The main loops of a Citrius feed's two processes."""

import select
import socket
import time
from contextlib import ExitStack, closing, suppress
from functools import partial

from fh.citrius.book_server import receiver_link
from fh.citrius.multicast.engine import Engine
from fh.citrius.multicast.receiver import Receiver
from fh.citrius.multicast.sockets import LineSockets
from fh.citrius.multicast.xdp.ports import Ports
from fh.citrius.recovery.requests import NEVER, Recovery
from fh.citrius.recovery.selection import Selection
from fh.citrius.settings import Channel, CitriusFeed
from fh.process.worker import PULSE_SECONDS, Worker
from fh.session.loop import Loop
from fh.session.retry.store import RetryStore

LONGEST_RUN = 86_400.0
LINE_RETRY_SECONDS = 0.5


def run_receiver(worker: Worker) -> None:
    settings = worker.settings
    assert isinstance(settings, CitriusFeed)
    session = worker.link
    with closing(worker.become_writer()) as publisher, closing(LineSockets()) as sockets, ExitStack() as stack:
        engine = Engine(settings, publisher)
        watched = [*worker.controls, sockets.fileno()]
        receiver = Receiver(engine, watched + ([session.fileno()] if session else []), spin=settings.spins)
        ports = stack.enter_context(closing(Ports(settings.xdp, receiver, partial(engine.report, "xdp"))))
        receiver.watch(ports.fileno())
        watched.append(ports.fileno())

        def listen(channels: list[Channel]) -> None:
            engine.set_channels(channels)
            sockets.open(settings, channels)
            for number, line in sockets.lines.items():
                publisher.segment.region("lines")["receive_buffer"][number] = line.receive_buffer
            receiver.listen(
                {number: line.socket for number, line in sockets.lines.items()}, with_xdp=bool(settings.xdp)
            )
            follow_lines(set())

        def follow_lines(removed: set[int]) -> None:
            ports.follow(sockets.lines, removed)
            engine.report("lines", sockets.problems())
            for number, line in sockets.lines.items():
                receiver.set_down(number, bool(line.fault))

        def send(packet: bytes) -> None:
            assert session is not None
            with suppress(BlockingIOError):  # the session is away, and its return will void every request
                session.send(packet, socket.MSG_DONTWAIT)

        recovery = Recovery(settings, engine, send, listen, receiver.look) if session else None
        if recovery is None:
            listen(list(settings.lines))
        selection = Selection(settings, engine, recovery)
        worker.on_resync = lambda symbol: selection.ask_again(symbol, time.time_ns())
        worker.settle()
        controls = select.poll()
        for fd in watched:
            controls.register(fd, select.POLLIN)
        pause, attended_at = 0.0, 0.0
        while not worker.stopping:
            receiver.run(min(pause, LINE_RETRY_SECONDS if sockets.is_waiting else LONGEST_RUN))
            ready = dict(controls.poll(0))
            if ready:
                worker.attend()
                assert isinstance(worker.settings, CitriusFeed)
                selection.change(worker.settings, time.monotonic())
            if sockets.fileno() in ready or (
                sockets.is_waiting and time.monotonic() - attended_at >= LINE_RETRY_SECONDS
            ):
                attended_at = time.monotonic()
                follow_lines(sockets.attend())
            if ports.fileno() in ready:
                ports.share()
            pause = NEVER
            if recovery and session:
                packet = _next_packet(session)
                if packet:
                    recovery.on_packet(packet, time.monotonic(), time.time_ns())
                pause = recovery.step(time.monotonic())
                if packet:
                    pause = 0  # more are likely to be waiting
            pause = min(pause, ports.tend(time.monotonic()))
            if selection.step(time.time_ns()):
                pause = 0
            else:
                worker.confirm_settings()


def run_session(worker: Worker) -> None:
    receiver = worker.link
    assert isinstance(worker.settings, CitriusFeed) and receiver is not None

    def send(packet: bytes) -> None:
        """Waiting here for a busy receiver leaves the rest in TCP's buffers, which slows the server."""
        while not worker.stopping:
            with suppress(BlockingIOError):
                receiver.send(packet, socket.MSG_DONTWAIT)
                return
            select.select([], [receiver], [], PULSE_SECONDS)
            worker.pulse()

    def take_requests() -> None:
        while packet := _next_packet(receiver):
            client.on_packet(packet)

    client = receiver_link.LinkedClient(worker.settings, send)
    store = RetryStore(worker.retry_segment)
    worker.on_opening = store.hurry
    with Loop([client], store=store) as loop:
        loop.watch(receiver.fileno(), take_requests)
        for fd in worker.controls:
            loop.watch(fd, worker.attend)
        while not worker.stopping:
            worker.pulse()
            loop.turn()


def _next_packet(end: socket.socket) -> bytes:
    try:
        return end.recv(receiver_link.MAX_PACKET_BYTES, socket.MSG_DONTWAIT)
    except BlockingIOError:
        return b""
