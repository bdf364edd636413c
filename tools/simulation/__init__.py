"""The real state machines and books against seeded, faulty venues, on a simulated clock.

    python -m tools.simulation --seeds 10000      # of every source
    python -m tools.simulation bo --seed 1234     # replays one

Each source has a module, whose `run(seed)` returns what it counted, or raises WrongBook.
"""


class WrongBook(AssertionError):
    """A run has failed one of its checks."""
