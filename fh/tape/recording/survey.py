"""What a recording holds and lacks, found by reading all of it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fh.tape.recording.files import Part, find_feeds
from fh.tape.recording.names import files_of, find_stems

Report = dict[str, Any]


class Survey:
    def __init__(self, path: Path) -> None:
        stems = find_stems(path)  # first, or a part that begins meanwhile would seem unreadable
        self._feeds = find_feeds(path)
        self._parts = [part for parts in self._feeds.values() for part in parts]
        self._unreadable = sorted(set(stems) - {part.stem for part in self._parts})
        self._files_read = 0
        self._reading: Part | None = None

    def progress(self) -> float:
        return (self._files_read + (self._reading.progress if self._reading else 0)) / (2 * len(self._parts))

    def report(self, tick: Callable[[], None] = lambda: None) -> Report:
        """Its keys are in docs/recording.md. `tick` is called for each batch."""
        feeds = {name: self._feed(parts, tick) for name, parts in self._feeds.items()}
        return {"feeds": feeds, "unreadable": [str(stem) for stem in self._unreadable]}

    def _feed(self, parts: list[Part], tick: Callable[[], None]) -> Report:
        feed: Report = {"source": parts[-1].facts.source, "spans": [], "holes": [], "damage": [], "without_orders": []}
        spans, holes = feed["spans"], feed["holes"]
        last_ts = None
        for before, part in zip([None, *parts], parts, strict=False):
            if before is None or part.facts.follows != before.stem.name:
                spans.append({"start": None, "end": None, "parts": 0, "events": 0, "updates": 0, "bytes": 0})
                if before:
                    holes.append({"part": part.stem.name, "stream": "both", "after": last_ts, "lost": None})
            span = spans[-1]
            span["parts"] += 1
            span["bytes"] += sum(file.stat().st_size for file in files_of(part.stem))
            if why := _why_no_orders(part):
                feed["without_orders"].append({"part": part.stem.name, "why": why})
            for stream in ("events", "updates"):
                holes += self._read(part, stream, span, tick)
            last_ts = span["end"] or last_ts
            feed["damage"] += [{"file": str(part.path(stream)), "what": what} for stream, what in part.damage.items()]
        return feed

    def _read(self, part: Part, stream: str, span: Report, tick: Callable[[], None]) -> list[Report]:
        """Adds the file's records to the span, and returns its holes."""
        holes, last_ts = [], span["end"]
        self._reading = part
        for batch in part.batches(stream):
            times, lost = batch["ts_publish"].to_numpy(), batch["lost"].to_numpy()
            marks = zip(times[lost != 0].tolist(), lost[lost != 0].tolist(), strict=True)
            holes += [(ts, count if count > 0 else None) for ts, count in marks]
            if len(times := times[lost == 0]):
                last_ts = int(times[-1])
                span[stream] += len(times)
                span["start"] = min(span["start"] or last_ts, int(times.min()))
                span["end"] = max(span["end"] or last_ts, int(times.max()))
            tick()
        self._reading = None
        self._files_read += 1
        if part.is_cut(stream):
            holes.append((last_ts, None))
        return [{"part": part.stem.name, "stream": stream, "after": ts, "lost": count} for ts, count in holes]


def _why_no_orders(part: Part) -> str | None:
    books = sum(map(len, part.batches("start")))
    if not part.facts.holds:
        return "the recorder or the writer was of the first release"
    rows = sum(map(len, part.batches("orders")))
    if part.is_cut("orders"):
        return "the orders file is not whole"
    return "the writer could give no snapshot" if part.facts.has_orders and books and not rows else None
