"""How a recording's files are named. This needs no pyarrow."""

from pathlib import Path

SUFFIX = ".arrows"
STREAMS = ("start", "orders", "events", "updates")


def part_path(stem: Path, stream: str) -> Path:
    return stem.with_name(f"{stem.name}.{stream}{SUFFIX}")


def stem_of(path: Path) -> Path:
    return path.with_suffix("").with_suffix("")


def find_stems(path: Path) -> list[Path]:
    """Those of the parts in a recording's folder or a feed's, in order of name; or that of one file."""
    if not path.is_dir():
        return [stem_of(path)]
    stems = {stem_of(file) for file in _files_in(path) if file.with_suffix("").suffix[1:] in STREAMS}
    return sorted(stems, key=lambda stem: (stem.name, stem))


def is_recording(path: Path) -> bool:
    return bool(_files_in(path)) if path.is_dir() else path.suffix == SUFFIX


def _files_in(folder: Path) -> list[Path]:
    return [*folder.glob(f"*{SUFFIX}"), *folder.glob(f"*/*{SUFFIX}")]
