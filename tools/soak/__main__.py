"""The command, and its verdict."""

import argparse
import logging
import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tools import soak
from tools.soak.deployment import origin_config
from tools.soak.reloads import EDITS
from tools.soak.rounds import Soak
from tools.soak.tally import Tally

# A run in which one of these never happened has not shown what it claims.
REQUIRED = (
    *(f"{reader} {what}" for reader in ("origin", "far", "late origin", "late far") for what in ("images", "queues")),
    *("origin fills", "far fills", "venues' faults", "kills", "freezes", "writers seen overloaded"),
    *(f"replayed {what}" for what in ("events", "images", "books", "accounts", "account rows", "fills")),
    *(f"reloads with {edit}" for edit in EDITS),
    *("recorders lapped", "flat processes"),
)


def main() -> int:
    parser = argparse.ArgumentParser(description=soak.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30, help="after which no round begins")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", action="store_true", help="keep the folder even if all is well")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder, began = Path(tempfile.mkdtemp(prefix=f"fh-soak-{arguments.seed}-")), time.monotonic()
    (config := folder / "origin.toml").write_text(origin_config(f"soak-{os.getpid()}"))
    logging.basicConfig(filename=folder / "readers.log")  # such as a replay's word on each file that a kill cut off
    tally = Tally(folder)
    tally.say(f"soaking in {folder}")
    with ExitStack() as resources:
        resources.callback(tally.report)
        run = Soak(config, arguments.seed, tally, resources)
        run.run(60 * arguments.minutes)
        tally.say("replaying")
        run.check_replay()
    if missing := [kind for kind in REQUIRED if not tally.counts[kind]]:
        tally.say(f"the run had no {', '.join(missing)}")
    has_failed = bool(tally.failures or missing)
    verdict = f"FAILED, and the evidence is in {folder}," if has_failed else "passed"
    tally.say(f"{verdict} after {(time.monotonic() - began) / 60:.1f} minutes")
    if not (has_failed or arguments.keep):
        shutil.rmtree(folder)
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
