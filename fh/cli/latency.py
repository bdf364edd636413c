"""`fh latency`."""

import logging
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from itertools import combinations
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any, NamedTuple

import typer
from rich.console import Console

from fh.cli import latency_tables
from fh.cli.common import AsJson, Feeds, feeds_of, print_json, progress_bar
from fh.cli.names import complete_instance, only_instance
from fh.errors import Error
from fh.layout import NAME
from fh.monitor import comparison
from fh.monitor.hops import ORDER, OUR_HOP
from fh.monitor.latency import Latencies, listen, play
from fh.monitor.plot import plot_percentiles
from fh.monitor.profile import Hop, Profile
from fh.process.signals import Signals
from fh.reader.instances import attach, running
from fh.tape.replay.capture import CaptureSource
from fh.tape.replay.market import Replay
from fh.tape.replay.sources import open_sources
from fh.units import to_span

log = logging.getLogger(__name__)

SECONDS = 10
HOPS = {f"{start}_to_{end}" for start, end in combinations(ORDER, 2)}


class Run(NamedTuple):
    reports: dict[str, Any]  # by feed
    profiles: dict[str, Profile]  # a saved report has none


def latency(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME|SOURCE",
            help="A running instance, by default the only one; a recording; captures; or with --compare, a .json.",
            autocompletion=complete_instance,
        ),
    ] = None,
    feed: Feeds = None,
    seconds: Annotated[
        float | None, typer.Option(min=0.1, help=f"How long to listen to an instance: {SECONDS} unless given.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="In files, from this time: ISO 8601, UTC unless it says.")] = None,
    end: Annotated[str | None, typer.Option(help="Up to, and not including, this one.")] = None,
    config: Annotated[Path | None, typer.Option(help="Take a capture's lines and settings from this config.")] = None,
    hop: Annotated[str | None, typer.Option(help="The hop to show by burst and over time, in place of ours.")] = None,
    worst: Annotated[int, typer.Option(min=0, max=100, help="How many of each hop's worst moments to list.")] = 3,
    compare: Annotated[
        Path | None, typer.Option(help="An earlier run: what --json printed, a recording or a capture.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Also draw the percentiles, to a .png or .svg file.")] = None,
    as_json: AsJson = False,
) -> None:
    """Measure each hop from the exchange to this reader, and line A against line B, with the worst moments, peak
    rates, and latency by burst and over time. On a running instance it spins, so give it a core."""
    words = sources or [only_instance()]
    name, paths, profile = " ".join(words), list(map(Path, words)), partial(Profile, hop, worst)
    is_live = bool(NAME.fullmatch(name)) and (name in running() or not paths[0].exists())
    if is_live and (start or end or config):
        raise Error(f"--start, --end and --config are for files, and {name} is taken as an instance's name")
    if hop and hop not in HOPS:
        raise Error(f"--hop must be two of {', '.join(ORDER)}, in that order, such as {OUR_HOP}")
    if not is_live and seconds:
        raise Error("--seconds is for a running instance: choose from files with --start and --end")
    earlier = None
    if compare:  # first, so that a mistake in it does not waste a run
        earlier = _saved(compare, feed) or _read([compare], feed, profile, to_span(None, None), config)
    if is_live:
        run = _listen(name, feed, profile, seconds or SECONDS)
    else:
        run = _saved(Path(name), feed) or _read(paths, feed, profile, to_span(start, end), config)
    if not run.profiles and (plot or not earlier):
        raise Error(f"{name} is a saved report, which can only be compared with another run by --compare")
    changes = comparison.compare(earlier.reports, run.reports) if earlier else {}
    console = Console(width=None if sys.stdout.isatty() else 1000)
    if as_json:
        print_json({"name": name, "feeds": run.reports} | ({"compared": changes} if changes else {}))
    elif changes:
        console.print(*(latency_tables.changes(*each, str(compare)) for each in changes.items()))
    else:
        console.print(*(latency_tables.report(*each) for each in run.reports.items()))
    if plot is not None:
        _plot(run.profiles, name, plot)


def _listen(name: str, feeds: list[str] | None, profile: Callable[[], Profile], seconds: float) -> Run:
    signals = Signals()
    with attach(name) as market:
        meters = {each.name: Latencies(each, profile()) for each in feeds_of(market, feeds)}
        began = time.monotonic()
        with progress_bar("listening", lambda: (time.monotonic() - began) / seconds) as tick:
            listen(meters.values(), seconds, lambda: signals.stopping, tick)
        for feed in meters:
            if why := market[feed].why():
                log.warning("%s is not live, so its figures may be of part of the run: %s", feed, why)
        return _run_of(meters)


def _read(
    paths: list[Path], feeds: list[str] | None, profile: Callable[[], Profile], span: range, config: Path | None
) -> Run:
    wanted: Iterable[str | None] = dict.fromkeys(feeds) if feeds else [None]
    sources = [source for feed in wanted for source in open_sources(paths, config, feed, None, span)]
    is_captured = isinstance(sources[0], CaptureSource)
    with closing(Replay(sources, span)) as replay:
        meters = {name: Latencies(feed, profile(), is_captured=is_captured) for name, feed in replay.items()}
        with progress_bar("reading", lambda: fmean(each.progress for each in sources)) as tick:
            play(replay, meters.values(), tick)
        return _run_of(meters)


def _run_of(meters: dict[str, Latencies]) -> Run:
    return Run({feed: meter.report() for feed, meter in meters.items()}, {f: m.profile for f, m in meters.items()})


def _saved(path: Path, feeds: list[str] | None) -> Run | None:
    if path.suffix != ".json":
        return None
    reports = {feed: report for feed, report in comparison.load(path).items() if not feeds or feed in feeds}
    if not reports:
        raise Error(f"{path} has no report of {', '.join(feeds or ['any feed'])}")
    return Run(reports, {})


def _plot(profiles: dict[str, Profile], name: str, path: Path) -> None:
    hops = {f"{feed}: {hop}": each for feed, profile in profiles.items() for hop, each in profile.hops.items()}
    curves = {label: partial(_microseconds, hop) for label, hop in hops.items() if hop.histogram.get_total_count()}
    if not curves:
        raise Error("no events came, so there is nothing to plot")
    plot_percentiles(curves, f"Latency of {name}", path)


def _microseconds(hop: Hop, percentile: float) -> float:
    return hop.histogram.get_value_at_percentile(percentile) / 1000
