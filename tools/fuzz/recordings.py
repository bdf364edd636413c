"""A recording's files and its records, damaged as no checksum would let them be. The first release's have none."""

import itertools
import random
import re
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import msgspec
import numpy as np

import fh
from fh.tape.recording.accounts import AccountTape, read_batches
from fh.tape.recording.columns import to_records
from fh.tape.recording.files import Part, find_parts
from fh.tape.recording.names import ACCOUNTS, END, files_of
from fh.tape.recording.streams import SEAL, SEAL_FORMAT, _crc
from fh.tape.recording.survey import Survey
from fh.tape.replay.player import Player
from fh.tape.replay.recording_track import RecordingTrack
from fh.units import END_OF_TIME
from ringbuf.files import DIRECTORY
from tests.accounts.support import fill, position
from tests.support.books import private_feed
from tests.support.citrius import NOON, add, delete, started, trade
from tests.support.tapes import Tape
from tools.fuzz.mutation import Outcomes, mutate, mutate_value, pick

RECORDS = 100  # in each replay
WHOLE_SHARE = 0.005
FIRST_RELEASE = Path(__file__).parents[2] / "tests/released/recording/lab"
FACTS = re.compile(rb'\{"version":.*?\}')
NAMES = {number: (b"S%d" % number, 0) for number in range(4)}


def records(rng: random.Random) -> Outcomes:
    rig = started("S0", "S1")
    for number in range(100):
        rig.send(add(number, str(1 + number % 9), book_id=1 + number % 2), trade())
        if number >= 4:
            rig.send(delete(number - 4, 1 + number % 2))
    recorded = rig.feed.events("oldest").poll(), rig.feed.updates("oldest").poll()

    def damaged(records: np.ndarray) -> list[np.ndarray]:
        first = rng.randrange(len(records))
        rows = (records[(first + number) % len(records)].tobytes() for number in range(RECORDS // 2))
        found = np.frombuffer(b"".join(mutate(rng, row, resize=False) for row in rows), records.dtype).copy()
        found["instrument"] %= len(NAMES) if rng.random() < 0.9 else 2**32 - 1
        found["ts_publish"] = NOON + np.arange(len(found)) // 3
        return [found]

    def script(track: RecordingTrack) -> Iterator:
        track.renumber(NAMES, len(NAMES))
        yield NOON, partial(track.load, *map(damaged, recorded))

    for holds in itertools.cycle(("orders", "levels", "top")):
        publisher, feed = private_feed(depth=rig.settings.capacities.depth, holds=holds)
        with suppress(fh.Error):
            player = Player([track := RecordingTrack(publisher, script)], END_OF_TIME)
            while player.play(RECORDS):
                pass
        feed.books(), feed.events("oldest").poll()
        yield from itertools.repeat("played" if track.next_ts >= END_OF_TIME else "refused part way", RECORDS)


def files(rng: random.Random) -> Outcomes:
    """One file of a part is damaged, and read. Now and then the whole is also replayed, surveyed and exported."""
    with tempfile.TemporaryDirectory(dir=DIRECTORY) as top:
        folders = [shutil.copytree(FIRST_RELEASE, Path(top, "first")), _record(Path(top, "latest"), rng)]
        parts = [find_parts(folder)[0] for folder in folders]
        originals = [(part, path, path.read_bytes()) for part in parts for path in files_of(part.stem)]
        while True:
            part, path, original = pick(rng, originals)
            for _ in range(20):
                path.write_bytes(_damaged_file(rng, original))
                outcome = "refused"
                with suppress(fh.Error):
                    outcome = _read(Part(part.stem, part.facts), path.suffixes[0][1:], rng)
                if rng.random() < WHOLE_SHARE:
                    with suppress(fh.Error):
                        pick(rng, (_replay, _replay, _survey, _export))(path.parent)
                yield outcome
            path.write_bytes(original)


def _record(folder: Path, rng: random.Random) -> Path:
    with Tape(folder, resting=(1, 2), depth=2, max_orders=100, max_levels=100) as tape:
        tape.add(3, 1)
        tape.write(2, fh.Kind.TRADE, side=fh.Side.BID, price=3, size=rng.randrange(1, 9))
    part = find_parts(folder)[0]
    entries = [fill(1), position(1), fh.AccountState(account="A", state=fh.State.LIVE)]
    follower: Any = SimpleNamespace(restate=lambda: entries, poll=list)
    with closing(AccountTape(follower)) as accounts:
        accounts.begin(part.path(ACCOUNTS), msgspec.json.encode(part.facts))
    return folder


def _damaged_file(rng: random.Random, original: bytes) -> bytes:
    """Most are sealed again, so that the damage reaches Arrow and what is built on it."""
    choice = rng.random()
    if choice < 0.1 and (found := FACTS.search(original)):
        facts = msgspec.json.encode(mutate_value(rng, msgspec.json.decode(found[0]) | {"follows": ""}))
        short = facts.replace(b',"ended_at":0', b"").ljust(len(found[0]))[: len(found[0])]
        data = bytearray(original[: found.start()] + short + original[found.end() :])
    else:
        data = bytearray(mutate(rng, original, resize=choice > 0.7))
    for seal in SEAL.finditer(original) if choice < 0.8 and len(data) == len(original) else ():
        offset, length = int(seal[1], 16), int(seal[2], 16)
        crc = _crc(data[seal.start() - offset :][:length], offset)
        data[seal.start() : seal.end()] = SEAL_FORMAT % (offset, length, crc)
    return bytes(data)


def _read(part: Part, stream: str, rng: random.Random) -> str:
    if stream == END:
        return "whole" if part.ended_at() else "damage reported"
    if stream == ACCOUNTS:
        return "damage reported" if None in list(read_batches(part)) else "whole"
    for batch in part.batches(stream):
        if rng.random() < 0.1:
            to_records(batch, part.dtype(stream))
    return "damage reported" if part.is_damaged else "whole"


def _replay(folder: Path) -> None:
    with fh.replay(folder) as market:
        deque(market.steps(), 0)


def _survey(folder: Path) -> None:
    Survey(folder).report()


def _export(folder: Path) -> None:
    fh.read(folder, "events"), fh.read(folder, "updates"), fh.read(folder, "trades")
