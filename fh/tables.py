"""Writes Arrow batches to a CSV or Parquet file, which appears only once it is whole."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fh.errors import Error
from fh.extras import require

FORMULA = r"^[=+\-@\t\r]"  # a spreadsheet would run text that starts so; an apostrophe in front stops it
WRITERS = {".csv": ("pyarrow.csv", "CSVWriter"), ".parquet": ("pyarrow.parquet", "ParquetWriter")}


@contextmanager
def table_writer(path: Path) -> Iterator[Callable[[Any], None]]:
    if path.suffix.lower() not in WRITERS:
        raise Error(f"{path}: the name must end in {' or '.join(WRITERS)}")
    module, name = WRITERS[path.suffix.lower()]
    open_writer = getattr(require(module, "arrow"), name)
    partial = path.with_name(f".{path.name}.partial")
    writer = None

    def write(batch: Any) -> None:
        nonlocal writer
        writer = writer or stack.enter_context(open_writer(file, batch.schema))
        writer.write_batch(batch)

    try:
        with partial.open("wb") as file, ExitStack() as stack:
            yield write
        partial.replace(path)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
