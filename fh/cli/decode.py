"""`fh decode`."""

from pathlib import Path
from typing import Annotated

import typer

from fh.cli.common import print_json
from fh.tape.capture.decode import decode_capture


def decode(
    capture: Annotated[Path, typer.Argument(metavar="CAPTURE", help="pcap or pcapng; plain, gzip or zstd.")],
) -> None:
    """Print each Citrius message in a capture with its named fields, as JSON lines."""
    for message in decode_capture(capture):
        print_json(message)
