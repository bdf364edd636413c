"""The ring benchmarks on Aeron IPC, with its embedded driver. It runs in a Python of its own, and prints JSON."""

import json
import multiprocessing
import os
import statistics
import sys
import time

import pyaeron

STREAM, PAYLOAD = 10, bytes(128)


def write(folder: str, cpu: int, samples: int, period_ns: int, results: multiprocessing.Queue) -> None:
    os.sched_setaffinity(0, {cpu})
    with pyaeron.Aeron(dir=folder) as aeron:
        publication = aeron.add_exclusive_publication(pyaeron.IPC_CHANNEL, STREAM)
        publication.await_connected()
        offer, clock, sent = publication.offer, time.perf_counter_ns, []
        due = clock() + 200_000_000
        while len(sent) < samples:
            due += period_ns
            while clock() < due:
                pass
            began = clock()
            if offer(PAYLOAD):
                sent.append(began)
        results.put(sent)


def latency(aeron: pyaeron.Aeron, writer_cpu: int, samples: int, period_ns: int) -> float:
    poll, clock, seen = aeron.add_subscription(pyaeron.IPC_CHANNEL, STREAM).poll, time.perf_counter_ns, []
    spawning = multiprocessing.get_context("spawn")
    results = spawning.Queue()
    writer = spawning.Process(target=write, args=(aeron.dir, writer_cpu, samples, period_ns, results))
    writer.start()

    def on_fragment(_buffer: object, _header: object) -> None:
        seen.append(clock())

    while len(seen) < samples:
        for _ in range(1000):
            poll(on_fragment)
    sent = results.get()
    writer.join()
    return statistics.median(after - before for before, after in zip(sent, seen, strict=True)) / 1000


def rate(aeron: pyaeron.Aeron) -> float:
    poll = aeron.add_subscription(pyaeron.IPC_CHANNEL, STREAM + 1).poll
    publication = aeron.add_exclusive_publication(pyaeron.IPC_CHANNEL, STREAM + 1)
    publication.await_connected()

    def on_fragment(_buffer: object, _header: object) -> None:
        pass

    rates = []
    for _ in range(5):
        left = written = sum(bool(publication.offer(PAYLOAD)) for _ in range(100_000))
        began = time.perf_counter()
        while left:
            left -= poll(on_fragment, 256)
        rates.append(written / (time.perf_counter() - began))
    return statistics.median(rates)


if __name__ == "__main__":
    reader_cpu, *arguments = map(int, sys.argv[1:])
    with pyaeron.Aeron(embedded=True) as client:
        os.sched_setaffinity(0, {reader_cpu})
        microseconds = latency(client, *arguments)
        print(json.dumps({"rate": rate(client), "latency": microseconds, "from_call": microseconds}))
