"""The report of any result: its bounds, and what its policy costs and does on sampled paths."""

import math
import time
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

from nda import NdaError, Result, Simulation
from nda.report.charts import COLOURS, fan, lines, stacked, steps
from nda.report.markup import card, page

_FEW_PATHS, _MOST_PATHS, _SECONDS = 4, 500, 3.0  # as many as take about that long
_MOST_STATES, _MOST_DUALS, _MOST_STAGES = 6, 4, 6  # that are drawn
_TURNS = 3  # of a cycle


def render_result(result: Result) -> str:
    """The page as HTML text."""
    shown = {
        "objective": result.objective,
        "lower bound": result.lower_bound,
        "upper bound": result.upper_bound,
    }
    if result.estimate is not None:
        shown = {
            "objective, estimated" if key == "objective" else key: own for key, own in shown.items()
        }
    figures = {name: f"{v:,.8g}" for name, v in shown.items() if v is not None and math.isfinite(v)}
    if math.isfinite(result.gap):
        figures["proven gap"] = f"{result.gap:.3%}"
    told = f"The run ended {result.status} after {result.seconds:,.1f} s"
    told += f": {result.message}." if result.message else "."
    cards = [_bounds(result)]
    try:
        if result.status not in ("infeasible", "unbounded", "interrupted"):
            paths = _paths(result)
            cards += [_costs(paths), *_fans(result, paths), *_water_values(result, paths)]
    except NdaError as error:
        told += f" The policy is not shown in full: {error}."
    return page("Result", figures, f"<p>{escape(told)}</p>", cards)


def _paths(result: Result) -> Simulation:
    problem, started = result.problem, time.perf_counter()
    options: Any = {
        "duals": True,
        "horizon": _TURNS * len(problem.levels) if problem.is_cyclic else None,
    }
    few = result.simulate(_FEW_PATHS, **options)
    count = min(int(_SECONDS * _FEW_PATHS / (time.perf_counter() - started)), _MOST_PATHS)
    return result.simulate(count, **options) if count > 2 * _FEW_PATHS else few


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
    return card("Bounds over time", "The upper and the lower bound are proven.", picture)


def _costs(paths: Simulation) -> str:
    finite = paths.values[np.isfinite(paths.values)]
    note = (
        f"The discounted total of {len(paths.values)} sampled paths; on a cycle, of {_TURNS} turns."
    )
    if lost := len(paths.values) - len(finite):
        note += f" {lost} of them became infeasible, and are left out."
    counts, edges = np.histogram(finite.astype(np.float32).astype(float), 20)
    labels = [f"{middle:.3g}" for middle in (edges[1:] + edges[:-1]) / 2]
    return card(
        "Distribution of the objective",
        note,
        stacked(labels, {"paths": counts.tolist()}, {"paths": COLOURS[0]}, "paths", "total"),
    )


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
