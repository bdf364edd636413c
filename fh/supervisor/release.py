"""Whether the code on the disk is still the release that is running. A new process would run that code."""

from importlib.metadata import PackageNotFoundError, version

from fh.errors import Error


def _installed() -> str:
    try:
        return version("feedhandler")
    except PackageNotFoundError:
        return "none"


RUNNING = _installed()


def check_release() -> None:
    """Two releases need not agree on a job, or on the segment that its settings make."""
    if (installed := _installed()) != RUNNING:
        raise Error(f"the installed release of fh has changed from {RUNNING} to {installed}: restart `fh run`")
