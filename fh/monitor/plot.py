"""Latency by percentile, as a picture."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from fh.errors import Error
from fh.extras import require

NINES = {1: "0", 2: "50", 10: "90", 100: "99", 1000: "99.9", 10_000: "99.99"}


def plot_percentiles(curves: Mapping[str, Callable[[float], float]], title: str, path: Path) -> None:
    """Each curve gives microseconds for a percentile."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    rarity = np.geomspace(1, max(NINES), 200)
    for label, curve in curves.items():
        axes.plot(rarity, [curve(100 - 100 / one_in) for one_in in rarity], label=label.replace("$", r"\$"))
    axes.set(xscale="log", yscale="log", xlabel="percentile", ylabel="microseconds", title=title)
    axes.set_xticks(list(NINES), list(NINES.values()))
    for set_formatter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
        set_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "125" else "")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize="small")
    try:
        figure.savefig(path, dpi=100)
    except (OSError, ValueError) as error:
        raise Error(f"cannot write {path}: {error}") from None
