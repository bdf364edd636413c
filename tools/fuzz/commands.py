"""Damages an operator's requests, and the config that they make the supervisor read again."""

import os
import random
import re
import tempfile
import tomllib
from contextlib import closing
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from unittest.mock import patch

import msgspec
import numpy as np

from fh.config import hours, loader
from fh.config.sources import SOURCES, settings_of
from fh.layout import FORMAT_VERSION, control_segment
from fh.sim.host import free_address
from fh.sim.vendors import demo_config
from fh.supervisor.commands import Commands
from fh.supervisor.control import LAYOUT, Answer, Control, Request
from fh.supervisor.feed import FeedProcesses
from ringbuf.files import DIRECTORY
from ringbuf.segment import Segment
from ringbuf.table import Table
from tools.fuzz.mutation import Outcomes, mutate, mutate_value, pick

SECRET = "hunter2hunter2"
HOURS = 'hours = { zone = "America/Chicago", open = ["Sun-Thu 17:00-16:00", "2027-11-25 17:00-12:15"] }'
KEYS = sorted({key for source in SOURCES for key in settings_of(source).__struct_fields__})
# Copying the real row would take most of the time.
SHORT_ANSWER = replace(LAYOUT.regions["answer"], dtype=np.dtype([("id", "i8"), ("json", "S8192")]))
CONFIG_SHARE = 0.1
DRY_RUN = msgspec.json.encode(Request("dry-run"))
LETTERS = [
    msgspec.json.encode(Request("resync", "nasdaq", "AAPL")),
    b'{"action":"restart","feed":"\\u00e9\\n\xc3\xa9"}',
    b'{"action":"dry-run","later":' + b"[" * 4000,
]


def commands(rng: random.Random) -> Outcomes:
    """Each is answered, in one line if it is refused. No process is started, so a config is only ever tried dry."""
    name = f"fuzz-{os.getpid()}"
    text = demo_config(name).replace('password = "demo"', f'password = "{SECRET}"')
    text += f'\n[feeds.far]\nsource = "relay"\nservers = ["nats://{free_address()}"]\norigin = "a.b"\n{HOURS}\n'
    with (
        patch("fh.supervisor.control.LAYOUT", replace(LAYOUT, regions=LAYOUT.regions | {"answer": SHORT_ANSWER})),
        patch.object(msgspec.structs, "fields", cache(msgspec.structs.fields)),
        patch.object(hours, "available_timezones", cache(hours.available_timezones)),
        tempfile.TemporaryDirectory(dir=DIRECTORY) as folder,
        closing(Control(name)) as control,
        Segment.open(control_segment(name), FORMAT_VERSION, writable=True) as segment,
    ):
        (path := Path(folder, "config.toml")).write_text(text)
        config = loader.load(path)
        with closing(FeedProcesses(name, "nasdaq", config.feeds["nasdaq"])) as feed:
            supervisor = Commands(path, config, {"nasdaq": feed})
            requests, answers = Table(segment, "request"), Table(segment, "answer")
            for number in count(1):
                is_of_config = rng.random() < CONFIG_SHARE
                if is_of_config:
                    path.write_bytes(_damaged_config(rng, text))
                requests.write(0, (number, DRY_RUN if is_of_config else _damaged_request(rng)))
                if request := control.take():
                    control.answer(_finish(supervisor, request))
                verdict = "refused" if _checked_answer(answers, number).error else "accepted"
                yield f"config {verdict}" if is_of_config else "request read" if request else "request refused"


def _damaged_request(rng: random.Random) -> bytes:
    if rng.random() < 0.4:
        return mutate(rng, pick(rng, LETTERS))
    return msgspec.json.encode(mutate_value(rng, {"action": "resync", "feed": "nasdaq", "symbol": "AAPL"}))


def _damaged_config(rng: random.Random, text: str) -> bytes:
    """One table or two of it, as reading them all would mostly repeat what is sound."""
    name, *tables = re.split(r"(?m)^(?=\[feeds\.\w+\])", text)
    part = name + "".join(rng.sample(tables, pick(rng, (1, 1, 2))))
    if rng.random() < 0.4:
        return mutate(rng, part.encode())
    line = pick(rng, list(re.finditer(r"(?m)^(\w+) = (.+)$", part)))
    key = pick(rng, KEYS) if rng.random() < 0.3 else None
    value = mutate_value(rng, pick(rng, (1, 1.0, "", [])) if key else tomllib.loads(line[0])[line[1]])
    changed = (f"{line[0]}\n{key}" if key else line[1]) + f" = {_toml(value)}"
    return (part[: line.start()] + changed + part[line.end() :]).encode()


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else msgspec.json.encode(value).decode()


def _finish(supervisor: Commands, request: Request) -> Answer:
    try:
        next(supervisor.carry_out(request))
    except StopIteration as end:
        return end.value
    raise AssertionError(f"{request} waits, with no process to wait for")


def _checked_answer(answers: Table, number: int) -> Answer:
    row = answers.read(0)
    assert row is not None and row["id"] == number, "there is no answer"
    answer = msgspec.json.decode(row["json"], type=Answer)
    assert bool(answer.lines) != bool(answer.error) and answer.error.isprintable(), answer
    assert "could not be checked" not in answer.error, answer
    assert SECRET.encode() not in row["json"], answer
    return answer
