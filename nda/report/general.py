"""The report of any result: its bounds, and what its policy costs and does on sampled paths."""

import math
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from nda import NdaError, Result, Simulation
from nda.report.charts import COLOURS, fan, lines, stacked, steps
from nda.report.markup import card, page

_FEW_PATHS, _MOST_PATHS = 8, 500
_MOST_ENTRIES, _MIP_FACTOR = (
    3_000_000,
    100,
)  # in the stages of all paths; how much more a MIP's count
_MOST_STATES, _MOST_DUALS, _MOST_STAGES = 6, 4, 6  # that are drawn
_TURNS = 3  # of a cycle


def render_result(result: Result) -> str:
    """The page as HTML text."""
    figures = _figures(result)
    told = f"The run ended {result.status} after {result.seconds:,.1f} s"
    told += f": {result.message}." if result.message else "."
    cards = [_bounds(result)]
    try:
        if result.status not in ("infeasible", "unbounded", "interrupted"):
            paths = _paths(result)
            cards += [_costs(result, paths), *_fans(result, paths), *_water_values(result, paths)]
    except NdaError as error:
        told += f" The policy is not shown in full: {error}."
    return page("Result", figures, f"<p>{escape(told)}</p>", cards)


def _figures(result: Result) -> dict[str, str]:
    """The headline: the objective or its estimate, to the digits that are known, and what is proven."""
    figures, estimate, gap = {}, result.estimate, result.gap_estimate
    maximize = result.problem.maximize
    bound = result.upper_bound if maximize else result.lower_bound
    interval = estimate and (estimate.mean, estimate.low, estimate.high)
    if gap is not None and math.isfinite(bound) and math.isfinite(gap.high):
        # The distance from the bound varies far less from path to path than the cost does.
        mean, *ends = (
            bound + (-1 if maximize else 1) * abs(bound) * max(share, 0)
            for share in (gap.mean, gap.low, gap.high)
        )
        interval = mean, min(ends), max(ends)
    if interval and all(map(math.isfinite, interval)):
        shown = [_rounded(value, interval[2] - interval[1]) for value in interval]
        figures = {"objective, estimated": shown[0], "95% interval": " to ".join(shown[1:])}
    elif result.objective is not None and estimate is None:
        figures["objective"] = f"{result.objective:,.8g}"
    for name, value in (("lower bound", result.lower_bound), ("upper bound", result.upper_bound)):
        if math.isfinite(value):
            figures[name] = f"{value:,.8g}"
    return figures | ({"proven gap": f"{result.gap:.3%}"} if math.isfinite(result.gap) else {})


def _rounded(value: float, width: float) -> str:
    """A number to the second digit of a width."""
    if width <= 1e-8 * abs(value):
        return f"{value:,.8g}"
    digits = 1 - math.floor(math.log10(width))
    return f"{round(value, digits):,.{max(digits, 0)}f}"


def _paths(result: Result) -> Simulation:
    """As many paths as take some seconds, by the problem's size and not by the clock."""
    problem = result.problem
    turns = _TURNS if problem.is_cyclic else 1
    stages = [problem.nodes[level[0]].stage for level in problem.levels]
    entries = sum(
        (100 + s.A.nnz + len(s.c)) * (_MIP_FACTOR if s.integrality.any() else 1) for s in stages
    )
    count = min(max(_MOST_ENTRIES // (turns * entries), _FEW_PATHS), _MOST_PATHS)
    horizon = turns * len(stages) if problem.is_cyclic else None
    return result.simulate(count, duals=True, horizon=horizon)


def _bounds(result: Result) -> str:
    names = {
        "upper bound": "upper_bound",
        "lower bound": "lower_bound",
        "bound of a sample": "sample_bound",
    }
    moments: list[Any] = [*result.history, result]
    found = {name: [(m.seconds, getattr(m, key)) for m in moments] for name, key in names.items()}
    series = {
        name: [p for p in own if p[1] is not None and math.isfinite(p[1])]
        for name, own in found.items()
    }
    series = {name: own for name, own in series.items() if own}
    picture = (
        steps(series, "objective", "seconds") if series else "<p>There is no finite bound.</p>"
    )
    notes = [
        "A sample's bound is an estimate." if "sample" in name else f"The {name} is proven."
        for name in series
    ]
    return card("Bounds over time", " ".join(notes), picture)


def _costs(result: Result, paths: Simulation) -> str:
    finite = paths.values[np.isfinite(paths.values)]
    note = f"The discounted total of {len(paths.values)} sampled paths"
    note += f", over {_TURNS} turns of the cycle." if result.problem.is_cyclic else "."
    if lost := len(paths.values) - len(finite):
        note += f" {lost} of them became infeasible, and are left out."
    counts, edges = np.histogram(finite.astype(np.float32).astype(float), 20)
    labels = [_short(middle) for middle in (edges[1:] + edges[:-1]) / 2]
    return card(
        "Distribution of the objective",
        note,
        stacked(labels, {"paths": counts.tolist()}, {"paths": COLOURS[0]}, "paths", "total"),
    )


def _short(value: float) -> str:
    """Three digits and at most a letter, to fit under a bar."""
    for size, letter in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.3g}{letter}"
    return f"{value:.3g}"


def _states(result: Result) -> list[Any]:
    stage = next(iter(result.problem.nodes.values())).stage
    return [stage.column_name(k) for k in stage.state_out]


def _fans(result: Result, paths: Simulation) -> Iterator[str]:
    """The first states, and the rows whose duals are the largest."""
    states, sizes = _states(result), dict[str, float]()
    for own in paths.decisions.values():
        for k, size in enumerate(np.nan_to_num(abs(np.asarray(own.duals))).mean(axis=0).tolist()):
            name = own.row_names[k] if own.row_names else str(k)
            sizes[name] = sizes.get(name, 0.0) + size
    rows = sorted(filter(sizes.get, sizes), key=sizes.__getitem__, reverse=True)
    for kind, title, names, most in (
        ("column", "State", states, _MOST_STATES),
        ("dual", "Dual of row", rows, _MOST_DUALS),
    ):
        table = paths.table(names[:most]) if names else {}
        for name in names[:most]:
            chosen = (table["kind"] == kind) & (table["name"] == name) & np.isfinite(table["value"])
            note = "The median, and the middle 50% and 90% of the paths."
            note += f" {most} of {len(names)} are shown." * (len(names) > most)
            if chosen.any():
                yield card(
                    f"{title} {name}",
                    note,
                    fan(table["stage"][chosen], table["value"][chosen], name),
                )


def _water_values(result: Result, paths: Simulation) -> Iterator[str]:
    for k, name in enumerate(
        _states(result)[:_MOST_STATES]
        if len(result.problem.levels) > 1 or result.problem.is_cyclic
        else ()
    ):
        table = result.water_values(k, paths=paths)
        stages, known = np.unique(table["stage"]), np.isfinite(table["value"])
        shown = np.unique(stages[np.linspace(0, len(stages) - 1, _MOST_STAGES).astype(int)])
        points = np.column_stack([table["volume"], table["value"]])
        if known.any():
            series = {f"after stage {t}": points[known & (table["stage"] == t)] for t in shown}
            note = "What one more unit is worth by the cuts. Other states are held at their simulated mean."
            yield card(f"Water value of {name}", note, lines(series, "value", name))
