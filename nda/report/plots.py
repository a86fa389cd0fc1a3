"""Bounds over a run, with matplotlib."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from nda import InputError, Summary
from nda.errors import import_extra


def plot_bounds(
    results: Summary | Sequence[Summary] | Mapping[str, Summary],
    *,
    x: str = "iteration",
    ax: Any = None,
) -> Any:
    """Draw the bounds of one or several runs by "iteration" or "seconds"; return the axes.

    Upper bounds are solid, lower bounds dashed, and the bound of a sample dotted.
    """
    if x not in ("iteration", "seconds"):
        raise InputError(f"x must be 'iteration' or 'seconds', not {x!r}")
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot", "Plotting").subplots()[1]
    if isinstance(results, Summary):
        results = {"": results}
    elif not isinstance(results, Mapping):
        results = {f"run {k + 1}": result for k, result in enumerate(results)}
    for name, result in results.items():
        table, colour = result.history_table(), None
        for column, style in (("upper_bound", "-"), ("lower_bound", "--"), ("sample_bound", ":")):
            values = [v if v is not None and math.isfinite(v) else math.nan for v in table[column]]
            if not all(map(math.isnan, values)):
                label = f"{name} {column.replace('_', ' ')}".strip()
                [line] = ax.plot(table[x], values, style, marker=".", color=colour, label=label)
                colour = line.get_color()
    ax.set(xlabel=x, ylabel="objective")
    if ax.lines:
        ax.legend(fontsize="small")
    return ax
