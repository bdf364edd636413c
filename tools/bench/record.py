"""`fh record` beside a pinned receiver, on a core that it shares with the sender."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from fh.reader.report import feed_report
from fh.sim.host import free_address
from fh.tape.recording.files import find_parts
from tools.bench.flow import Flow
from tools.bench.measure import READER_CPU, WRITER_CPU, Figure, check, pinned
from tools.bench.rigs import NAME, connected, handler, lab_feed, send, wait_for

OFFERED, SECONDS = 1_050_000, 8


def measure() -> Iterator[Figure]:
    """The flow of book_many at depth 1, with its updates recorded too."""
    flow = Flow(2000, 500_000, OFFERED * SECONDS)
    datagrams, a, b = flow.citrius(0), free_address(), free_address()
    with (
        tempfile.TemporaryDirectory() as folder,
        handler(lab_feed(a, b, f"cpu = {WRITER_CPU}\ndepth = 1")) as market,
        connected(a) as one,
        connected(b) as other,
        pinned(READER_CPU),
    ):
        feed = market["feed"]
        seq = send([one, other], flow.opening(), 1, OFFERED)
        wait_for(lambda: feed_report(feed)["books_live"] == len(flow.names), "the symbols")
        with subprocess.Popen(
            [sys.executable, "-m", "fh", "record", NAME, folder], stderr=subprocess.DEVNULL
        ) as recorder:
            try:
                wait_for(lambda: list(Path(folder).glob("*/*.updates.arrows")), "the recorder")
                began = time.perf_counter()
                seq = send([one, other], datagrams, seq, OFFERED)
                wait_for(lambda: feed_report(feed)["channels"][0]["next_seq"] == seq, "the last message", 5)
                seconds = time.perf_counter() - began
            finally:
                recorder.terminate()
        flow.check(feed)
        parts = find_parts(Path(folder))
        holes = sum(
            batch["lost"].to_numpy().sum()
            for part in parts
            for ring in ("events", "updates")
            for batch in part.batches(ring)
        )
        recorded = sum(len(batch) for part in parts for batch in part.batches("events"))
        check(holes == 0 and recorded == datagrams.messages, f"the recorder lost {holes} records")
    yield Figure("record_rate", recorded / seconds, "events/s", at_least=1e6)
