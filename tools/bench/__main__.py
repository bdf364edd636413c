"""`make bench`. Name groups to run only those; --json ends the output with one object of every figure."""

import argparse
import importlib
import json

from rich.console import Console

from fh.cli.render import table
from tools.bench.measure import Figure

GROUPS = (
    "es",
    "books",
    "wire",
    "ring",
    "streams",
    "late_reader",
    "sustained",
    "recovery",
    "death",
    "opra",
    "record",
    "replay",
    "scale",
    "lightspeed",
    "bo",
    "rithmic",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    figures: list[Figure] = []
    try:
        for group in arguments.groups or GROUPS:
            Console(stderr=True).print(f"measuring {group}", style="dim")
            figures += importlib.import_module(f"tools.bench.{group}").measure()
    finally:
        rows = table("key", "ours", "against", "ratio", "target", "", left=1)
        for figure in figures:
            rows.add_row(*figure.cells())
        Console(width=130, markup=False).print(rows)
    if arguments.json:
        print(json.dumps({figure.key: figure.as_json() for figure in figures}))


if __name__ == "__main__":
    main()
