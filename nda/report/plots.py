"""Plots of a run and of its policy, with matplotlib."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from nda import Comparison, InputError, Result, Simulation, Summary
from nda.errors import check_choice, check_list, check_type, import_extra

_MOST_LINES = 12


def plot_bounds(
    results: Summary | Sequence[Summary] | Mapping[str, Summary],
    *,
    x: str = "iteration",
    ax: Any = None,
) -> Any:
    """Draw the bounds of one or several runs by "iteration" or "seconds"; return the axes.

    Upper bounds are solid, lower bounds dashed, and the bound of a sample dotted.
    """
    check_choice("x", x, ("iteration", "seconds"))
    ax = _axes(ax)
    if isinstance(results, Summary):
        results = {"": results}
    elif not isinstance(results, Mapping):
        check_list("results", results)
        results = {f"run {k + 1}": result for k, result in enumerate(results)}
    for name, result in results.items():
        check_type("each of results", result, Summary, "the result of a run")
        table, colour = result.history_table(), None
        for column, style in (("upper_bound", "-"), ("lower_bound", "--"), ("sample_bound", ":")):
            values = [v if v is not None and math.isfinite(v) else math.nan for v in table[column]]
            if not all(map(math.isnan, values)):
                label = _plain(f"{name} {column.replace('_', ' ')}".strip())
                [line] = ax.plot(table[x], values, style, marker=".", color=colour, label=label)
                colour = line.get_color()
    ax.set(xlabel=x, ylabel="objective")
    if ax.lines:
        ax.legend(fontsize="small")
    return ax


def plot_profile(runs: Comparison, *, by: str = "seconds", ax: Any = None) -> Any:
    """Draw performance profiles (Dolan and Moré, 2002), and return the axes.

    A line has the share of the problems that a setting solved within a factor of the best one's
    "seconds" or "iterations". By "gap", it has the share that ended within a gap.
    """
    check_type("runs", runs, Comparison, "the result of nda.compare")
    check_choice("by", by, ("seconds", "iterations", "gap"))
    problems = [*dict.fromkeys(trial.problem for trial in runs.trials)]
    labels = [*dict.fromkeys(trial.label for trial in runs.trials)]
    scores = np.full((len(labels), len(problems)), np.inf)
    for trial in runs.trials:
        if by == "gap" or trial.status in ("optimal", "sampled"):
            place = labels.index(trial.label), problems.index(trial.problem)
            scores[place] = max(getattr(trial, by), 1e-9)
    best = scores.min(axis=0, initial=np.inf)
    scores = scores if by == "gap" else scores / np.where(best < np.inf, best, 1.0)
    known, ax = scores[np.isfinite(scores)], _axes(ax)
    points = np.unique([*known, known.min(initial=1.0), 2 * known.max(initial=1.0)])
    for label, own in zip(labels, scores):
        ax.step(points, (own <= points[:, None]).mean(axis=1), where="post", label=_plain(label))
    across = "gap" if by == "gap" else f"{by}, as a multiple of the best"
    ax.set(xlabel=across, ylabel="share of the problems", xscale="log", ylim=(0, 1.05))
    ax.legend(fontsize="small")
    return ax


def plot_fan(
    simulation: Simulation, name: str | int, *, kind: str | None = None, ax: Any = None
) -> Any:
    """Draw a column or a dual by stage: its median, and its middle 50% and 90%. Return the axes.

    `name` and `kind` are as in `Simulation.table`. By default a column goes before a row's dual.
    """
    check_type("simulation", simulation, Simulation, "an nda.Simulation")
    check_type("kind", kind, str | None, "text")
    table = simulation.table([name])
    kinds = [k for k in ("column", "cost", "dual", "marginal value") if k in table["kind"]]
    if (kind := kind or kinds[0]) not in kinds:
        advice = "; simulate with duals=True" * (kind in ("dual", "marginal value"))
        raise InputError(f"the simulation has no {kind} named {name!r}{advice}")
    chosen = (table["kind"] == kind) & np.isfinite(table["value"])
    stages, values, ax = table["stage"][chosen], table["value"][chosen], _axes(ax)
    x = np.unique(stages)
    levels = [np.percentile(values[stages == stage], [5, 25, 50, 75, 95]) for stage in x]
    lowest, low, median, high, highest = np.reshape(levels, (-1, 5)).T
    [line] = ax.plot(x, median, marker=".", label="median")
    for below, above, label in ((low, high, "middle 50%"), (lowest, highest, "middle 90%")):
        shade = 0.3 if below is low else 0.12
        ax.fill_between(x, below, above, color=line.get_color(), alpha=shade, lw=0, label=label)
    ax.set(
        xlabel="stage", ylabel=_plain(name if kind in ("column", "cost") else f"{kind} of {name}")
    )
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    return ax


def plot_future_cost(
    result: Result,
    node: str | int,
    state: str | int = 0,
    *,
    at: Any = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """Draw a node's future cost along one outgoing state; return the axes.

    `state` is its column's name, or its place in `state_out`. It runs between `limits`, by default
    its bounds. The other states are as in `at`, a vector or a mapping, or else midway between
    their bounds.
    """
    check_type("result", result, Result, "an nda.Result")
    check_type("state", state, str | Integral, "a name or a position")
    result.cuts(node)  # refuses a name that is no node's
    stage = result.problem.nodes[result.problem.name_of(node)].stage
    names = [stage.column_names[k] if stage.column_names else k for k in stage.state_out]
    place = names.index(state) if isinstance(state, str) and state in names else state
    if place not in range(len(names)):
        raise InputError(f"stage {node!r} has no outgoing state {state!r}")
    lb, ub = stage.lb[stage.state_out], stage.ub[stage.state_out]
    low, high = (lb[place], ub[place]) if limits is None else _pair(limits)
    if not math.isfinite(high - low):
        raise InputError(f"state {state!r} is unbounded; pass limits=(low, high)")
    middle = np.nan_to_num(np.array([lb, ub]), posinf=0, neginf=0).mean(axis=0).clip(lb, ub)
    whole = stage.integrality[stage.state_out]
    if isinstance(at, Mapping):
        if unknown := at.keys() - set(names):
            raise InputError(f"at: stage {node!r} has no outgoing state {unknown.pop()!r}")
        at = [at.get(name, usual) for name, usual in zip(names, middle)]
    try:
        point = (
            np.where(whole, middle.round(), middle) if at is None else np.array(at, float, ndmin=1)
        )
    except (TypeError, ValueError):
        raise InputError(f"at must hold numbers, not {at!r:.60}") from None
    if point.shape != middle.shape:
        raise InputError(f"at must have {len(middle)} entries, but has shape {point.shape}")
    x = np.linspace(low, high, 201)
    x = np.unique(x.round()) if whole[place] else x
    y = [result.future_cost(node, np.where(np.arange(len(lb)) == place, v, point)) for v in x]
    ax = _axes(ax)
    ax.plot(x, np.where(np.isfinite(y), y, np.nan), marker="." * bool(whole[place]))
    label = names[int(place)] if stage.column_names else f"state {place}"
    ax.set(xlabel=_plain(label), ylabel=_plain(f"future cost after stage {node}"))
    return ax


def plot_water_values(result: Result, state: str | int = 0, *, ax: Any = None) -> Any:
    """Draw what one more unit of an outgoing state is worth, by stage and volume; return the axes."""
    check_type("result", result, Result, "an nda.Result")
    table, ax = result.water_values(state), _axes(ax)
    stages = np.unique(table["stage"])
    for stage in np.unique(stages[np.linspace(0, len(stages) - 1, _MOST_LINES).astype(int)]):
        own = (table["stage"] == stage) & np.isfinite(table["value"])
        ax.plot(table["volume"][own], table["value"][own], marker=".", label=f"after stage {stage}")
    label = _plain(state) if isinstance(state, str) else f"state {state}"
    ax.set(xlabel=label, ylabel="value of one more unit")
    if any(len(node.stage.state_out) > 1 for node in result.problem.nodes.values()):
        ax.set_title("Other states are held at their simulated mean", fontsize="small")
    ax.legend(fontsize="small")
    return ax


def _pair(limits: Any) -> tuple[float, float]:
    check_type("limits", limits, Sequence, "a pair (low, high)")
    if len(limits) != 2 or not all(isinstance(end, Real) for end in limits):
        raise InputError(f"limits must be a pair of numbers (low, high), not {limits!r:.60}")
    return limits[0], limits[1]


def _axes(ax: Any) -> Any:
    if ax is not None and not hasattr(ax, "plot"):
        raise InputError(f"ax must be matplotlib axes, not {ax!r:.60}")
    return ax or import_extra("matplotlib.pyplot", "plot", "Plotting").subplots()[1]


def _plain(text: object) -> str:
    """Text that matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")
