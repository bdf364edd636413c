"""`make fuzz` runs this with the compiled code under AddressSanitizer and UBSan."""

import argparse
import faulthandler
import logging
import time
from collections import Counter

import numpy as np

from ringbuf import mapping
from tools.fuzz.targets import TARGETS, fuzz

HANG_SECONDS = 120
ROUND = 5000


def main() -> None:
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--inputs", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0, help=f"the first; each lasts for {ROUND} inputs")
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)
    mapping.allocate = lambda size: np.zeros(size, np.uint8)  # the sanitizer guards the heap, and not our mappings
    for target in arguments.targets or TARGETS:
        began, outcomes = time.process_time(), Counter[str]()
        for seed, done in enumerate(range(0, arguments.inputs, ROUND), arguments.seed):
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            try:
                outcomes += fuzz(target, seed, min(ROUND, arguments.inputs - done))
            except Exception as error:
                error.add_note(f"again: {target} --seed {seed} --inputs {ROUND}")
                raise
        seconds = time.process_time() - began
        shares = ", ".join(f"{count / outcomes.total():.0%} {outcome}" for outcome, count in outcomes.most_common())
        print(f"{target}: {outcomes.total()} inputs, no fault, {seconds:.1f} s of CPU ({shares})", flush=True)


if __name__ == "__main__":
    main()
