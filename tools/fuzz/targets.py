"""The targets, by name."""

import itertools
import random
from collections import Counter
from collections.abc import Callable
from contextlib import closing

from tools.fuzz import accounts, captures, citrius, commands, pushes, recordings, relay, segments, sessions
from tools.fuzz.mutation import Outcomes

TARGETS: dict[str, Callable[[random.Random], Outcomes]] = {
    "citrius": citrius.blocks,
    "xdp": citrius.xdp_frames,
    "book-server": citrius.book_server,
    "lightspeed": sessions.lightspeed,
    "bo": sessions.bo,
    "rithmic": sessions.rithmic,
    "rithmic-pushes": pushes.rithmic_pushes,
    "accounts": accounts.accounts,
    "relay": relay.books,
    "relay-accounts": relay.accounts,
    "captures": captures.capture_files,
    "recordings": recordings.records,
    "recording-files": recordings.files,
    "segments": segments.segment_headers,
    "commands": commands.commands,
}


def fuzz(target: str, seed: int, inputs: int) -> Counter[str]:
    """Raises on any fault. Returns how many inputs had each outcome."""
    random.seed(seed)  # the product's own ids and waits
    with closing(TARGETS[target](random.Random(seed))) as outcomes:
        return Counter(itertools.islice(outcomes, inputs))
