"""A strategy's loop over a replay, beside Databento's client iterating the same events from a file."""

import struct
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import databento
import numpy as np

import fh
from fh.citrius.wire import messages as m
from fh.tape.recording.recorder import Recorder
from tools.bench.flow import Flow
from tools.bench.measure import Figure, check, medians
from tools.bench.packing import SENT, SOURCE
from tools.bench.rigs import engine_rig
from tools.bench.streams import as_dbn

EVENTS = 600_000
RECORDED_AT_ONCE = 200


def write_capture(path: Path, datagrams: list[bytes]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, 65535, 101))
        for number, payload in enumerate(datagrams):
            head = struct.pack(">BxH5xB6x4s4H", 0x45, 28 + len(payload), 17, b"\xef\1\2\3", 1, 1, 8 + len(payload), 0)
            sizes = (len(head) + len(payload),) * 2
            file.write(
                struct.pack("<4I", *divmod(1_800_000_000 * 10**9 + number * 20_000, 10**9), *sizes) + head + payload
            )


def write_recording(folder: Path, datagrams: list[bytes]) -> None:
    with engine_rig(max_orders=100_000) as (engine, feed), closing(Recorder(feed, folder, 3600, 1 << 40)) as recorder:
        for number, datagram in enumerate(datagrams):
            engine.receive(0, datagram, time.time_ns())
            if number % RECORDED_AT_ONCE == 0:
                engine.publisher.beat()
                while recorder.step():
                    pass


def rate(records: Iterator, count: int) -> float:
    began, read = time.perf_counter(), 0
    for record in records:
        _ = record.order_id, record.price, record.size
        read += 1
    check(read >= count, "the number of events")
    return read / (time.perf_counter() - began)


def one_to_a_datagram(flow: Flow) -> list[bytes]:
    """As real feeds mostly send them."""
    datagrams = []
    for batch in (flow.opening(), flow.citrius(0)):
        for _, offset, size, _ in batch.index.tolist():
            block = batch.data[offset : offset + size].tobytes()
            for message in m.split_block(block):
                datagrams.append(m.pack_block(SOURCE, len(datagrams) + 1, SENT, [message]))
    return datagrams


def measure() -> Iterator[Figure]:
    """Opening a replay is not timed; reading and decompressing its files is. Nothing is pinned."""
    datagrams = one_to_a_datagram(Flow(20, 10_000, EVENTS))
    with tempfile.TemporaryDirectory() as name:
        capture, recording, file = (Path(name, each) for each in ("day.pcap", "tape", "day.dbn"))
        write_capture(capture, datagrams)
        write_recording(recording, datagrams)
        with fh.replay(capture) as market:
            cursor = market["replay"].events()
            while market._play(1 << 20):
                pass
            file.write_bytes(as_dbn(np.concatenate([cursor.poll() for _ in iter(lambda: cursor.backlog, 0)])))
        from_capture, from_recording, peer = medians(
            lambda: rate(fh.replay(capture).events(), EVENTS),
            lambda: rate(fh.replay(recording).events(), EVENTS),
            lambda: rate(iter(databento.DBNStore.from_file(file)), EVENTS),
        )
    yield Figure("replay_rate", min(from_capture, from_recording), "events/s", peer, "DBNStore", at_least=0.6)
    yield Figure("replay_capture", from_capture, "events/s", peer, "DBNStore")
    yield Figure("replay_recording", from_recording, "events/s", peer, "DBNStore")
