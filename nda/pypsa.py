"""Solving a PyPSA network by decomposition. PyPSA builds the model, and reads the answer back."""

import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import nda
from nda.errors import InputError, check_number, import_extra, warn

__all__ = ["optimize"]
_WHOLE_UP_TO = 20_000  # columns and rows, below which one solve is faster than fifty
_BLOCKS, _BLOCK_LENGTHS = 52, (96, 168)  # wanted in a year, and the snapshots that one may have
_QUADRATIC = "marginal_cost_quadratic"
_OTHER_SOLVERS = "solver_name", "solver_options", "compute_infeasibilities", "io_api"


def optimize(
    network: Any,
    snapshots: Any = None,
    *,
    gap: float = 1e-4,
    block_length: int | None = None,
    progress: bool = True,
    extra_functionality: Callable[[Any, Any], None] | None = None,
    assign_all_duals: bool = False,
    model_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> nda.Summary:
    """Optimise a network, and leave in it what `network.optimize()` would. Ctrl-C leaves the best plan.

    block_length: the snapshots in a block. By default a small network is solved whole, and a
        large one has blocks of about a week. Scenarios and investment periods are always apart.
    progress: print the bounds to standard error as they move.
    options: the model's options of `network.optimize`, such as `multi_investment_periods`, and
        those of `nda.solve`, such as `workers`, `executor`, `time_limit` and `checkpoint`.
    """
    pypsa = import_extra("pypsa", "pypsa", "nda.pypsa")
    if not isinstance(network, pypsa.Network):
        raise InputError(f"network must be a pypsa.Network, not {type(network).__name__}")
    if block_length is not None:
        check_number("block_length", block_length, 1, whole=True)
    building, solving = _sorted(network, options)
    nda.Run(nda.Problem.chain([nda.Stage([0])]), gap=gap, **solving | _UNTRIED).close()
    _refuse_quadratic_costs(network)
    network._multi_invest = int(building.get("multi_investment_periods", False))
    network.consistency_check(strict=["unknown_buses"])
    settings = pypsa.options.params.optimize.model_kwargs if model_kwargs is None else model_kwargs
    model = network.optimize.create_model(
        snapshots, consistency_check=False, **building, **settings
    )
    if extra_functionality is not None:
        extra_functionality(network, model.parameters.snapshots.to_index())
    split = nda.decompose(model, blocks=_blocks(model, block_length))
    if progress and len(split.problem.nodes) > 1:
        print(split.report, file=sys.stderr)
        solving["callback"] = _showing(solving.get("callback"))
    answer = split.solve(gap=gap, **solving)
    if answer.x is None:
        warn(f"The run ended {answer.status} without a plan. {answer.message}")
        return answer
    answer.load()
    network.optimize.assign_solution()
    network.optimize.assign_duals(assign_all_duals)
    network.optimize.post_processing()
    return answer


_UNTRIED = {"checkpoint": None, "start": None, "executor": None}  # when the options are checked


def _sorted(network: Any, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for PyPSA, and those for nda."""
    if options.get("solver_name") in ("highs", "cbc", "gurobi"):
        options.setdefault("solver", options.pop("solver_name"))
    if refused := [name for name in _OTHER_SOLVERS if options.get(name)]:
        raise InputError(
            f"{refused[0]} does not apply, as nda drives the solver; see solver= and gap="
        )
    for name in (*_OTHER_SOLVERS, "log_to_console"):
        options.pop(name, None)
    known = inspect.signature(network.optimize.create_model).parameters
    building = {name: options.pop(name) for name in list(options) if name in known}
    building.pop("consistency_check", None)
    return building, options


def _refuse_quadratic_costs(network: Any) -> None:
    for component in network.components:
        static, varying = component.static.get(_QUADRATIC), component.dynamic.get(_QUADRATIC)
        names = [] if static is None else list(static.index[static != 0])
        if names := names + (
            [] if varying is None else list(varying.columns[(varying != 0).any()])
        ):
            raise InputError(
                f"{component.name} {names[0]!r} has a {_QUADRATIC}, and nda solves linear models "
                "only; set it to 0, or use a piecewise linear cost"
            )


def _blocks(model: Any, length: int | None) -> list[Any]:
    """Each variable's block, by its snapshot and scenario. What has no snapshot is decided first."""
    snapshots, found = model.parameters.snapshots.to_index(), []
    if length is None and model.nvars + model.ncons <= _WHOLE_UP_TO:
        return [None] * len(model.matrices.vlabels)
    periods = np.array([own[0] if isinstance(own, tuple) else 0 for own in snapshots])
    block = np.zeros(len(snapshots), int)
    for period in np.unique(periods):
        count = int((periods == period).sum())
        parts = math.ceil(count / (length or np.clip(count / _BLOCKS, *_BLOCK_LENGTHS)))
        block[periods == period] = block.max() + 1 + np.arange(count) * parts // count
    for name in model.variables:
        labels = model.variables[name].labels
        own = np.zeros(labels.shape, int)
        if "snapshot" in labels.dims:
            index = labels.indexes["snapshot"]
            places = snapshots.get_indexer(index) if len(index) < len(block) else slice(None)
            shapes = {dim: [-1 if d == dim else 1 for d in labels.dims] for dim in labels.dims}
            own += block[places].reshape(shapes["snapshot"])
            if "scenario" in labels.dims:
                own += block.max() * np.arange(labels.sizes["scenario"]).reshape(shapes["scenario"])
        found.append((labels.values.ravel(), own.ravel()))
    labels, blocks = map(np.concatenate, zip(*found))
    by_label = np.zeros(labels.max() + 1, int)
    by_label[labels[labels >= 0]] = blocks[labels >= 0]
    return [own or None for own in by_label[model.matrices.vlabels].tolist()]


def _showing(callback: Callable[[nda.Iteration], Any] | None) -> Callable[[nda.Iteration], Any]:
    shown = -math.inf

    def show(line: nda.Iteration) -> Any:
        nonlocal shown
        if line.seconds >= shown + 1:
            shown, bounds = line.seconds, f"{line.lower_bound:.8g} to {line.upper_bound:.8g}"
            print(
                f"{shown:7.1f} s  iteration {line.iteration}  {bounds}  gap {line.gap:.3%}",
                file=sys.stderr,
            )
        return callback and callback(line)

    return show
