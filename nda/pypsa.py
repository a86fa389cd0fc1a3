"""nda as PyPSA's solver. PyPSA builds the model, and reads the answer back."""

import contextlib
import inspect
import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

import nda
from nda.errors import InputError, check_flag, check_number, import_extra, warn

__all__ = ["NetworkResult", "Solver", "optimize"]
_BLOCKS, _BLOCK_LENGTHS = 52, (96, 168)  # wanted in a year, and the snapshots that one may have
# The names that HiGHS, Gurobi and CBC have for the options that nda shares with them.
_SHARED_OPTIONS = {
    "gap": ("mip_rel_gap", "mipgap", "ratiogap", "ratio"),
    "time_limit": ("time_limit", "timelimit", "seconds"),
    "workers": ("threads",),
    "seed": ("random_seed", "seed"),
}
# These say how to hand a model to a solver, or what that is to print. They change no answer.
_WITHOUT_MEANING = {
    "io_api", "keep_files", "sanitize_zeros", "log_to_console", "output_flag", "outputflag",
    "compute_infeasibilities", "progress", "reformulate_sos",
}  # fmt: skip
_CONDITIONS = {
    "stalled": "suboptimal",
    "sampled": "suboptimal",
    "stopped": "user_interrupt",
    "interrupted": "user_interrupt",
    "failed": "error",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkResult(nda.SplitResult):
    """A `SplitResult` that also unpacks as PyPSA's `status, condition`."""

    def __iter__(self) -> Iterator[str]:
        yield "warning" if self.objective is None else "ok"
        yield _CONDITIONS.get(self.status, str(self.status))


class Solver:
    """Takes a solver's place in all of PyPSA's entry points: `network.optimize(remote=Solver())`.

    block_length: the snapshots in a block, for integer plans and for cuts; by default about a week.
    progress: print the bounds to standard error as they move.
    options: those of `nda.solve`, such as `gap`, `method`, `workers` and `time_limit`.

    `result` is that of the last solve. A linopy model takes it too: `model.solve(remote=Solver())`.
    """

    def __init__(
        self, *, block_length: int | None = None, progress: bool = False, **options: Any
    ) -> None:
        if block_length is not None:
            check_number("block_length", block_length, 1, whole=True)
        check_flag("progress", progress)
        unopened: Any = {"checkpoint": None, "start": None, "executor": None, "method": "auto"}
        nda.Run(
            nda.Problem.chain([nda.Stage([0])]), **options | unopened
        ).close()  # checks them now
        self._block_length, self._progress, self._options = block_length, progress, options
        self.result: NetworkResult | None = None

    def solve_on_remote(self, model: Any, **given: Any) -> Any:
        """Solve a linopy model in place. linopy calls this, with the script's solver options."""
        options = self._options | _translated(given, self._options)
        if (part := _beyond_linear(model)) is not None:
            self.result = _solved_whole(model, part, options)
            return _as_solved(model, has_plan=self.result.objective is not None)
        logger = logging.getLogger("nda")  # which PyPSA usually lets print the same
        if self._progress and not (logger.isEnabledFor(logging.INFO) and logger.hasHandlers()):
            options["callback"] = _showing(options.get("callback"))
        answer = nda.decompose(model, blocks=_blocks(model, self._block_length)).solve(**options)
        self.result = result = NetworkResult(**vars(answer))
        if answer.x is None:
            warn(f"The run ended {answer.status} without a plan. {answer.message}")
        with contextlib.suppress(nda.NdaError):  # without a plan, it takes away the earlier answer
            answer.load()
        model.status, model.termination_condition = result
        return _as_solved(model, has_plan=answer.x is not None)


def optimize(
    network: Any,
    snapshots: Any = None,
    *,
    gap: float | None = None,
    block_length: int | None = None,
    progress: bool = True,
    **options: Any,
) -> NetworkResult:
    """Optimise a network, and leave in it what `network.optimize()` would. Ctrl-C leaves the best plan.

    gap: between the plan's cost and the proven bound; 1e-4 by default.
    block_length, progress: as for `Solver`.
    options: those of `network.optimize`, such as `extra_functionality` and `solver_options`, and
        those of `nda.solve`, such as `method`, `workers`, `executor`, `time_limit` and `checkpoint`.

        >>> import pypsa
        >>> n = pypsa.Network()
        >>> _ = n.add("Bus", "town"), n.add("Load", "town", bus="town", p_set=10)
        >>> _ = n.add("Generator", "gas", bus="town", p_nom=20, marginal_cost=50)
        >>> optimize(n, progress=False).objective
        500.0
    """
    pypsa = import_extra("pypsa", "pypsa", "nda.pypsa")
    if not isinstance(network, pypsa.Network):
        raise InputError(f"network must be a pypsa.Network, not {type(network).__name__}")
    known = {*inspect.signature(network.optimize).parameters, *_WITHOUT_MEANING}
    theirs = {name: options.pop(name) for name in list(options) if name in known}
    theirs.pop("compute_infeasibilities", None)  # the result's message always names the rows
    given = options if gap is None else options | {"gap": gap}
    solver = _FromNowOn(block_length=block_length, progress=progress, **given)
    network.optimize(snapshots, remote=solver, **theirs)
    result = solver.result
    assert result is not None
    if result.objective is not None:
        figures = {name: getattr(result, name) for name in ("lower_bound", "upper_bound", "gap")}
        known_figures = {name: value for name, value in figures.items() if math.isfinite(value)}
        network.meta = {**network.meta, "nda": {"status": str(result.status), **known_figures}}
    return result


class _FromNowOn(Solver):
    """A solver whose time limit counts from its making, and so covers PyPSA's building of the model."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._made = time.perf_counter()

    def solve_on_remote(self, model: Any, **given: Any) -> Any:
        if (limit := self._options.get("time_limit")) is not None:
            self._options["time_limit"] = max(limit - (time.perf_counter() - self._made), 0.0)
        return super().solve_on_remote(model, **given)


def _as_solved(model: Any, *, has_plan: bool) -> Any:
    """What linopy copies the answer from. Integers give no prices, so zeros replace any earlier ones."""
    variables = {
        name: SimpleNamespace(solution=variable.solution if has_plan else variable.labels * np.nan)
        for name, variable in model.variables.items()
    }
    for _, rows in model.constraints.items() if has_plan else ():
        if "dual" not in rows:
            rows.dual = rows.labels * 0.0
    names = "objective", "status", "termination_condition", "constraints"
    return SimpleNamespace(**{name: getattr(model, name) for name in names}, variables=variables)


def _translated(given: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A script's solver options as nda's. Those that nda was given itself go first."""
    given = {name: value for name, value in given.items() if value is not None}
    solver, found, unknown = given.pop("solver_name", "highs"), {}, []
    if solver not in ("highs", "cbc", "gurobi"):
        raise InputError(f"solver_name must be 'highs', 'cbc' or 'gurobi' for nda, not {solver!r}")
    if solver != "highs":
        found["solver"] = solver
    for name, value in given.items():
        ours = next((key for key, names in _SHARED_OPTIONS.items() if name.lower() in names), None)
        if ours is not None and not (ours == "workers" and value == 0):
            found[ours] = value
        elif ours is None and name.lower() not in _WITHOUT_MEANING:
            unknown.append(name)
    unknown += [
        f"the solver's {name}" for name in found.keys() & own.keys() if found[name] != own[name]
    ]
    if unknown:
        warn(f"nda chooses its own method, so these options are not used: {', '.join(unknown)}.")
    return {name: value for name, value in found.items() if name not in own}


def _beyond_linear(model: Any) -> str | None:
    """What nda cannot split, if the model has any."""
    variables = [model.variables[name] for name in model.variables]
    if any("sos_type" in variable.attrs for variable in variables):
        return "special ordered sets"
    return "quadratic costs" if model.is_quadratic else None


def _solved_whole(model: Any, part: str, options: dict[str, Any]) -> NetworkResult:
    """HiGHS's own answer, as PyPSA would get it."""
    given = {name for name, value in options.items() if value not in (None, "auto", "highs")}
    if refused := given - {*_SHARED_OPTIONS, "callback"}:
        raise InputError(
            f"{min(refused)} does not apply to a model with {part}, which goes whole to HiGHS"
        )
    message = f"the model has {part}, so HiGHS solved it whole, and nda has not checked the answer"
    warn(f"{message[0].upper()}{message[1:]}.")
    settings = {
        names[0]: options[key]
        for key, names in _SHARED_OPTIONS.items()
        if options.get(key) is not None
    }
    started = time.perf_counter()
    status, condition = model.solve(
        "highs", io_api="direct", reformulate_sos=True, output_flag=False, **settings
    )
    value = float(model.objective.value) if status == "ok" else None
    bound = value if value is not None and condition == "optimal" else None
    ends = sorted([-math.inf if bound is None else bound, math.inf if value is None else value])
    return NetworkResult(
        status=nda.Status(condition) if condition in set(nda.Status) else nda.Status.STALLED,
        objective=value, lower_bound=ends[0], upper_bound=ends[1], gap=math.inf if bound is None else 0.0,
        seconds=time.perf_counter() - started, message=message,
        x=None, duals=None, column_names=None, row_names=None,
    )  # fmt: skip


def _blocks(model: Any, length: int | None) -> Any:
    """Each variable's block, by its snapshot and scenario. What has no snapshot is decided first."""
    if "snapshots" not in model.parameters:
        return None
    snapshots, found = model.parameters.snapshots.to_index(), []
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
    return np.ma.masked_equal(by_label[model.variables.label_index.vlabels], 0)


def _showing(callback: Callable[[nda.Iteration], Any] | None) -> Callable[[nda.Iteration], Any]:
    shown = -math.inf

    def show(line: nda.Iteration) -> Any:
        nonlocal shown
        if line.seconds >= shown + 1:
            shown = line.seconds
            print(line, file=sys.stderr)
        return callback and callback(line)

    return show
