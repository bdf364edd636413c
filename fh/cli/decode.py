"""`fh decode`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import progress_bar
from fh.errors import Error
from fh.tape.capture.datagrams import read_batches
from fh.tape.capture.json_lines import JsonLines


def decode(
    captures: Annotated[
        list[Path],
        typer.Argument(metavar="CAPTURE...", help="pcap or pcapng; plain, gzip or zstd; or a folder of them."),
    ],
) -> None:
    """Print each Citrius message in the captures with its named fields, as JSON lines in the order of time."""
    output, done = JsonLines(), 0.0

    def on_progress(fraction: float) -> None:
        nonlocal done
        done = fraction

    with progress_bar("Decoding", lambda: done, beside_output=True) as tick:
        for batch in read_batches(captures, on_progress):
            output.write(batch, sys.stdout.buffer.write)
            sys.stdout.buffer.flush()
            tick()
    if not output.lines:
        raise Error(f"{', '.join(map(str, captures))} hold{'s' * (len(captures) == 1)} no Citrius datagrams")
