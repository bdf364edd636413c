"""The parts of the surface that lie below its names: arguments, choices, columns, regions and the keys of reports."""

import ast
import inspect
import json
import os
import re
import tempfile
from contextlib import ExitStack, closing
from enum import EnumType
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import msgspec
from typer.testing import CliRunner

import fh
from fh import layout
from fh.accounts.entries import KINDS
from fh.accounts.layout import accounts_layout
from fh.citrius.settings import BookServer, Wire
from fh.cli import app
from fh.cli.relay import OPTIONS
from fh.config.sources import SOURCES, settings_of
from fh.monitor.metrics import MarketCollector
from fh.process import gauge
from fh.process.instance import InstanceSegment
from fh.reader import chain, merged, whole_book
from fh.rithmic.account.agreements import Listed
from fh.rithmic.account.checkup import Step
from fh.sim.host import free_address
from fh.supervisor import control
from fh.tape.export import account_history
from ringbuf import files
from tests.accounts.support import Desk
from tests.released.scenes import FAR, RELEASE, account_entries
from tests.support.citrius import served_tables
from tests.support.processes import Simulator

KILLED = RELEASE.parent / "0.1.0/killed"


def of_calls():
    """Where each argument stands, unless it can only be named."""
    owners = {f"fh.{name}": getattr(fh, name) for name in fh.__all__} | {"fh.jit": fh.jit}
    calls = {name: owner for name, owner in owners.items() if inspect.isfunction(owner)}
    calls |= {f"fh.jit.{name}": inspect.unwrap(getattr(fh.jit, name)) for name in fh.jit.__all__ if name.islower()}
    for name, owner in owners.items():
        if inspect.isclass(owner):
            members = {key: value for key, value in vars(owner).items() if not key.startswith("_")}
            calls |= {f"{name}.{key}": value for key, value in members.items() if callable(value)}
            yield from (f"{name}[{place}] is {key}" for place, key in enumerate(getattr(owner, "_fields", ())))
    for name, call in calls.items():
        if inspect.isroutine(call):
            positional, named = _arguments(call)
            yield from (f"{name}({argument}=) at {place}" for place, argument in enumerate(positional))
            yield from (f"{name}({argument}=)" for argument in named)
    for kind in (fh.Event, fh.Trade, fh.Update):
        yield from (f"fh.{kind.__name__}.{key}" for key in dir(kind) if not key.startswith("_"))
    yield from (f"fh.Stream.{key}" for key in ("__iter__", "__aiter__", "__or__") if key in vars(fh.Stream))


def _arguments(call):
    """A compiled method has its signature only as the first line of its docstring."""
    if inspect.isfunction(call):
        found = inspect.getfullargspec(call)
        positional, named = found.args, found.kwonlyargs
    else:
        found = ast.parse(f"def {call.__doc__.splitlines()[0]}: ...").body[0].args
        positional, named = ([each.arg for each in group] for group in (found.args, found.kwonlyargs))
    return [name for name in positional if name != "self"], named


def of_choices(command, path):
    hints = get_type_hints(command.callback) if command.callback else {}
    for option in command.params:
        yield from (f"{path} {option.opts[0]} {word}" for word in _words(hints.get(option.name)))
    for name, child in getattr(command, "commands", {}).items():
        yield from of_choices(child, f"{path} {name}")


def of_tables():
    """The words that a key of the config may be, and the columns of what is handed out."""
    tables = {source: settings_of(source) for source in SOURCES} | {"book_servers": BookServer, "wire": Wire}
    for name, table in tables.items():
        for field in msgspec.structs.fields(table):
            yield from (f"config {name}.{field.name} = {word!r}" for word in _words(field.type))
    yield from (f"environment {name}" for name in re.findall(r"FH_\w+", str(OPTIONS)))
    columns = {
        "fh.Book.orders": whole_book.ORDER.names,
        "fh.Book.levels": whole_book.LEVEL.names,
        "fh.MergedLevels.levels": merged.LEVEL.names,
        "fh.Feed.chain": chain.CHAIN.names,
        "$ fh rithmic fills": account_history.FILLS,
        "$ fh rithmic orders": account_history.ORDERS,
    }
    yield from (f"{name} column {column}" for name, names in columns.items() for column in names)
    for what in ("events", "updates", "trades", "bars"):
        schema = fh.read_batches(RELEASE / "recording", what).schema
        yield from (f"fh.read {what} column {field.name}: {field.type}" for field in schema)


def _words(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    if isinstance(annotation, EnumType):
        return [member.value for member in annotation]
    return [word for part in get_args(annotation) for word in _words(part)]


def of_segments():
    """A feed's has a shape of its own on a far host, with one region more."""
    segments = {
        "instance": layout.instance_layout([], 1),
        "feed": FAR.layout(),
        "ledger": accounts_layout(),
        "gauge": gauge.LAYOUT,
        "control": control.LAYOUT,
    }
    for segment, shape in segments.items():
        prefix = f"format {shape.version} {segment}"
        yield from (f"{prefix} fact {fact}" for fact in shape.facts)
        for name, region in shape.regions.items():
            yield f"{prefix}.{name}: {region.shape.name.lower()}"
            if segment != "feed" or name in ("standing", "faults", "relay_delays"):  # the rest are in records.py
                for field, (kind, offset) in region.dtype.fields.items():
                    yield f"{prefix}.{name}.{field}: {kind.base.str[1:]} x {kind.itemsize} at {offset}"
    yield from (f"format {layout.FORMAT_VERSION} ledger kind {kind.__name__} = {n}" for n, kind in enumerate(KINDS))
    for letter in (control.Request, control.Answer):
        yield from (f"control {letter.__name__}.{key}" for key in letter.__struct_fields__)
    yield from (f"control action {word}" for word in _words(control.Request.__annotations__["action"]))


def of_reports():
    name = f"test-surface-{os.getpid()}"
    with ExitStack() as resources:
        resources.callback(lambda: [files.unlink(segment) for segment in files.names(f"fh.{name}")])
        folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        instance = resources.enter_context(closing(InstanceSegment(name, ["feed"], 1)))
        instance.list_processes([("feed", "receiver", os.getpid(), 0)])
        instance.beat()
        desk = Desk(name, resources)
        desk.go_live(*account_entries()[:-1])
        desk.publish(account_entries()[-1])
        desk.books.publisher.states.set_stale(0, fh.Reason.GAP)
        desk.books.publisher.flush()
        (config := folder / "config.toml").write_text(f'name = "{name}"\n{served_tables(free_address())}')
        resources.enter_context(Simulator(config, rate=1))

        status, recording = _printed("status", name, "--json")[0], RELEASE / "recording"
        (accounts,) = _printed("accounts", name, "feed", "A", "--json")
        (survey,) = _printed("recordings", KILLED / "ecn", "--json")
        (latency,) = _printed("latency", recording, "--compare", recording, "--json")
        compared = latency["compared"]["feed"]
        reports = {
            "instance": dict.fromkeys(status),
            "status.processes": status["feeds"]["feed"]["processes"]["receiver"],
            "why.book": _printed("why", name, "feed", "ES", "--json"),
            "why.feed": _printed("why", name, "feed", "--json"),
            "accounts": accounts | {"accounts": list(accounts["accounts"].values())},
            "recordings": survey | {"feeds": list(survey["feeds"].values())},
            "latency.run": dict.fromkeys(latency),
            "latency.compared": {part: dict.fromkeys(next(iter(pairs.values()))) for part, pairs in compared.items()},
            "replay.events": _printed("replay", KILLED, "--print", "events"),
            "catalog": _printed("catalog", config, "--json"),
            "catalog.symbols": _printed("catalog", config, "depth", "--json"),
            "rithmic.check": dict.fromkeys(Step._fields),
            "rithmic.agreements": dict.fromkeys(Listed._fields),
        }
        (folder / "feed").mkdir()
        families = list(MarketCollector(name, folder).collect())
    yield from (line for path, report in reports.items() for line in _keys(f"json {path}", report))
    for sample in (family.samples[0] for family in families):
        yield f"metric {sample.name} {sorted(sample.labels.keys() - {'name', 'feed'})}"


def _printed(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return [json.loads(line) for line in result.stdout.splitlines()]


def _keys(path, value):
    for each in value if isinstance(value, list) else [value]:
        for key, inner in each.items() if isinstance(each, dict) else ():
            yield f"{path}.{key}"
            yield from _keys(f"{path}.{key}", inner)
