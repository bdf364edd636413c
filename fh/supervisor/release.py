"""Whether the code on the disk is still the release that is running. A new process would run that code."""

from importlib.metadata import PackageNotFoundError, version

from fh.errors import Error


def _installed() -> str | None:
    """None if it cannot be read, as for want of a descriptor, or while pip is at work."""
    try:
        return version("feedhandler")
    except (PackageNotFoundError, OSError, ValueError, KeyError, TypeError):  # the last two, by the version of Python
        return None


RUNNING = _installed()


def check_release() -> None:
    """Two releases need not agree on a job, or on the segment that its settings make. Mere doubt stops no feed."""
    if RUNNING and (installed := _installed()) and installed != RUNNING:
        raise Error(f"the installed release of fh has changed from {RUNNING} to {installed}: restart `fh run`")
