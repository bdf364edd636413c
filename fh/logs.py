"""Logging to stderr, for every process of an instance."""

import logging
import sys

from fh.units import printable


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def configure(origin: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"%(asctime)s %(levelname)s {origin}: %(message)s"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
