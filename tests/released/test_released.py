"""What users may depend on. Lines are added to surface.txt, and files to this folder; none is changed or removed.

To add what is new: python -m tests.released.test_released
"""

import inspect
from enum import Enum
from pathlib import Path

import msgspec
import typer

import fh
from fh import layout, records
from fh.accounts.entries import KINDS
from fh.citrius.settings import BookServer, Channel, Wire
from fh.cli import app
from fh.config.hours import Hours
from fh.config.sources import SOURCES, settings_of
from fh.monitor import metrics
from fh.monitor.histograms import HopCollector
from fh.monitor.latency import Latencies
from fh.monitor.profile import Moment
from fh.process.gauge import Reading
from fh.reader.views import book_view
from fh.tape.replay.market import Replay
from ringbuf.layout import ENTRY, HEADER
from tests.released import details
from tests.support.citrius import add, started

HERE = Path(__file__).parent


def python_names():
    for name, value in [(name, getattr(fh, name)) for name in fh.__all__] + [("replay()", Replay)]:
        yield f"fh.{name}" + (f" = {value}" if isinstance(value, int) else "")
        if inspect.isfunction(value):
            yield from (f"fh.{name}({argument}=)" for argument in inspect.signature(value).parameters)
        elif inspect.isclass(value) and issubclass(value, Enum):
            yield from (f"fh.{name}.{key} = {member.value}" for key, member in value.__members__.items())
        elif inspect.isclass(value):
            yield from (f"fh.{name}.{key}" for key in vars(value) if not key.startswith("_"))


def account_fields():
    yield from (f"fh.{kind.__name__}.{name}" for kind in KINDS for name in kind.__struct_fields__)


def attributes():
    feed = started().feed
    for value in (feed, feed.book("ACME"), fh.Market("", {}), fh.Overrun(0)):
        yield from (f"fh.{type(value).__name__}.{key}" for key in getattr(value, "__dict__", ()) if key[0] != "_")


def record_layouts():
    dtypes = {name: dtype for name, dtype in vars(records).items() if hasattr(dtype, "fields")}
    for name, dtype in (dtypes | {"HEADER": HEADER, "ENTRY": ENTRY, "IMAGE": records.image_dtype(3)}).items():
        for field, (kind, offset) in dtype.fields.items():
            if not field.startswith("reserved"):
                place = f"{kind.base.str[1:]} x {kind.itemsize} at {offset}"
                yield f"format {layout.FORMAT_VERSION} {name}.{field}: {place}"


def commands(command, path):
    yield path
    yield from (f"{path} {flag}" for option in command.params for flag in option.opts if flag.startswith("-"))
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


def surface():
    yield from python_names()
    yield from attributes()
    yield from account_fields()
    yield from (f"fh.jit.{name}" for name in fh.jit.__all__)
    yield from (f"fh.jit.Top.{name}" for name in fh.jit.Top._fields)
    yield from (f"fh.Update.{name}" for name in ("feed", "symbol", "size_decimals") if hasattr(fh.Update, name))
    yield from record_layouts()
    yield from commands(typer.main.get_command(app), "$ fh")
    for name, table in (
        {source: settings_of(source) for source in SOURCES}
        | {"book_servers": BookServer, "lines": Channel, "wire": Wire, "hours": Hours}
    ).items():
        yield from (f"config {name}.{field.name}" for field in msgspec.structs.fields(table))
    rig = started()
    meter = Latencies(rig.feed)
    rig.send(add(1))
    meter.poll()
    latency = meter.report()
    report = rig.report | {"processes": {"receiver": {"restarts": 0}}}
    for name, keys in (
        ("book", rig.book()),
        ("status", report),
        ("channel", report["channels"][0]),
        ("line", rig.line(0)),
        ("latency", latency),
        ("latency.hops", latency["hops"]),
        ("latency.hop", latency["hops"]["kernel_to_publish"]),
        ("latency.peaks", latency["peaks"]),
        ("latency.peak", latency["peaks"]["1s"]),
        ("latency.worst", Moment._fields),
        ("latency.by_burst", latency["by_burst"][0]),
        ("latency.over_time", latency["over_time"][0]),
    ):
        yield from (f"json {name}.{key}" for key in keys)
    followers = [each for role in ("recorder", "relay") for each in metrics._follower(role, Reading(True, 0, 0, 0))]
    yield from (f"metric fh_{name} {sorted(labels)}" for name, _, labels, _ in [*metrics._feed(report), *followers])
    yield from (f"metric {family.name} ({family.type})" for family in HopCollector("").collect())
    yield from details.of_calls()
    yield from details.of_choices(typer.main.get_command(app), "$ fh")
    yield from details.of_tables()
    yield from details.of_segments()
    yield from details.of_reports()


def test_nothing_is_lost_from_the_public_surface_or_added_by_accident():
    assert set(surface()) == set((HERE / "surface.txt").read_text().splitlines())


def test_a_recording_of_version_1_opens_whole():
    market = fh.replay(HERE / "recording")
    feed = market["lab"]
    events = feed.events()
    list(market.steps())
    book = book_view(feed, "ACME")
    assert (book["state"], book["volume"], events.backlog) == ("live", "42", 3)
    assert (book["bids"], book["asks"]) == ([["10.01", "70", 1]], [["10.05", "100", 1]])


if __name__ == "__main__":
    pinned = (HERE / "surface.txt").read_text().splitlines()
    (HERE / "surface.txt").write_text("\n".join(dict.fromkeys([*pinned, *surface()])) + "\n")
