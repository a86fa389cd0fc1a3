"""The functions that users call."""

import functools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda._support.threads import one_blas_thread
from nda.arguments import explains_arguments
from nda.core.expansion import splits
from nda.core.expansion.evaluation import cost_plan
from nda.core.expansion.priced import Priced
from nda.core.expansion.protocol import Expansion, ExpansionResult
from nda.core.expansion.surrogate import nested_result, nested_run
from nda.core.extensive.form import solve_whole
from nda.core.nested.snapshot import Saved
from nda.core.nodes import Name, Node
from nda.core.options import Options, Sampling, Strategy
from nda.core.passes import ForwardPass
from nda.core.problem import Problem
from nda.core.progress import Iteration, Status, StoppingRule
from nda.core.result import Result, Summary, result_of, summary_of
from nda.core.risk import RiskMeasure
from nda.core.run import Nested
from nda.core.simulation.policy import Policy
from nda.core.stage import by_member, numbers, vector
from nda.cuts.protocol import CutFamily, Schedule
from nda.errors import InputError, SolverError
from nda.io.checkpoint import CheckpointFile
from nda.solvers.protocol import Backend

logger = logging.getLogger("nda")
_METHODS = "priced", "nested", "master", "extensive"
_LIMITS = "gap", "time_limit", "max_iterations", "stop"
_NESTED_ONLY = (
    "cuts",
    "start",
    "risk",
    "future_bound",
    "precision",
    "sampling",
    "forward",
    "strategy",
)
_NOT_FOR_COSTING = "risk", "precision", "future_bound", "start"  # these would change the answer


def solve(
    problem: Problem,
    *,
    cuts: str | CutFamily | Schedule = "auto",
    solver: str | Backend = "highs",
    gap: float = 1e-4,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    workers: int = 1,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Iteration], bool | None] | None = None,
    stop: StoppingRule | None = None,
    start: Result | Mapping[Name, tuple[Any, Any]] | None = None,
    risk: RiskMeasure
    | Mapping[Any, RiskMeasure | None]
    | Sequence[RiskMeasure | None]
    | None = None,
    future_bound: float | None = None,
    precision: float | None = None,
    sampling: Sampling | bool | None = None,
    forward: ForwardPass | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
    prove: bool = False,
) -> Result:
    """Solve a problem by nested decomposition. Ctrl-C ends the run with what it has.

    cuts: "auto", a pattern such as "3SB+I", a cut family, or a schedule.
    solver: "highs", "cbc", "gurobi", or a back end.
    gap: the relative gap between proven bounds at which a plan is optimal.
    time_limit, max_iterations: limits on this call, in seconds and iterations.
    workers, executor: a number of local processes, or a Dask client or cluster, or an `Executor`.
    seed: for all sampling.
    checkpoint: a file to save to as the run goes, and to resume from if it exists.
    callback, stop: see each iteration, or the whole history; a true answer stops the run.
    start: an earlier result to continue, also on a problem that has another first stage or initial
        state, or has lost its first stages; or valid cuts `(nu, pi)` by node name.
    risk: a risk measure in place of the mean of what follows a node: one for all nodes, a list
        with one for each stage, or a mapping from node names. None stands for the mean.
    future_bound: a bound on every node's future cost (above, when maximising). Never needed.
    precision: restrict continuous states to multiples of this, so that exact cuts apply.
    sampling: settings for sampled passes, or whether to use them; by default the size decides.
    forward: a forward pass, which chooses the trial states; by default `sampling` decides.
    strategy: techniques that change only the speed.
    prove: in a sampled run without integer recourse, prove the second bound too.
    """
    with Run(**locals()) as run:
        return run.finish()


class _Driver:
    """Steps a method, keeps what it has computed when it fails, and frees its workers."""

    def __init__(self, method: Any, result: Callable[[Any], Any]) -> None:
        self._method, self._result = method, lambda: result(method)
        self._shown = len(method.progress.history)

    @property
    def status(self) -> Status | None:
        """How the run ended; None while it can go on."""
        return self._method.progress.status

    def step(self) -> Iteration | None:
        """Do one iteration and return it; None once the run is over."""
        progress = self._method.progress
        if self.status is None and self._shown == len(progress.history):
            self._guarded(lambda: progress.step(self._method))
            if self.status is not None:
                self._method.save()
        if self._shown == len(progress.history):
            return None
        self._shown += 1  # the extensive form can write lines in the course of an iteration
        return progress.history[self._shown - 1]

    def _run_out(self) -> Any:
        try:
            while self.status is None:
                self._guarded(lambda: self._method.progress.step(self._method))
        except KeyboardInterrupt:
            self._method.progress.status = Status.INTERRUPTED
        self._guarded(self._method.finish)
        self._shown = len(self._method.progress.history)
        self.close()
        return self._result()

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            with one_blas_thread():
                action()
        except SolverError as error:
            self.close()
            self._method.progress.fail(error, self._method, self._result)
            raise

    def close(self) -> None:
        """Free the workers."""
        self._method.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


class Run(_Driver):
    """A run to step by hand, with the arguments of `solve`. Use it in a `with` block."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        super().__init__(Nested(problem, _options(options)), result_of)

    def result(self) -> Result:
        """The result so far."""
        return self._result()

    def finish(self) -> Result:
        """Run to the end."""
        return self._run_out()


def solve_extensive(
    problem: Problem,
    *,
    solver: str | Backend = "highs",
    gap: float = 1e-4,
    time_limit: float | None = None,
    workers: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    risk: Any = None,
) -> Result:
    """Solve the whole scenario tree as one program, with `workers` threads on HiGHS.

    A `checkpoint` is written when the solve ends or is interrupted, and holds its plan and bound.
    `risk` is as in `solve`, with the built-in measures only.
    """
    options = dict(locals())
    _check_problem(options.pop("problem"))
    return _whole(problem, _options(options))


def _whole(problem: Problem, options: Options) -> Result:
    progress, decisions = solve_whole(problem, options)
    policy = Policy.of_plan(problem, options, decisions)
    return Result(**summary_of(progress), decisions=decisions, _policy=policy)


@explains_arguments
def solve_expansion(
    expansion: Expansion, *, method: str = "auto", **options: Any
) -> ExpansionResult:
    """Solve a problem of irreversible investments, with the options of `solve`.

    `method` is "priced", "nested" (a stage per period), "master" (a master with blocks) or
    "extensive". "auto" prices, unless an option belongs to nested decomposition alone. Given no
    gap, limit or stopping rule, a priced run ends `stalled` once more work stops paying. Of a
    strategy's switches, "priced" heeds only `branching`, and warns of the others.
    """
    checked = _options(options)
    switches = [n for n, on in vars(Strategy()).items() if on and not getattr(checked.strategy, n)]
    usual = Options(strategy=Strategy(**dict.fromkeys(switches, False)))  # type: ignore[arg-type]
    nested_only = [n for n in _NESTED_ONLY if getattr(checked, n) != getattr(usual, n)]
    if method == "auto":
        method = "nested" if nested_only else "priced"
    unused = [name for name in switches if name != "branching" or method == "extensive"]
    if unused and method in ("priced", "extensive") and not nested_only:
        logger.warning(
            "The strategy's switch %r has no effect on the method %r.", unused[0], method
        )
    if method not in _METHODS:
        raise InputError(f"method must be 'auto' or one of {_METHODS}, not {method!r}")
    if method in ("priced", "extensive") and nested_only:
        raise InputError(f"{nested_only[0]} applies to the methods 'nested' and 'master' only")
    if method == "priced":
        unasked = all(options.get(name) is None for name in _LIMITS)
        with _Driver(Priced(expansion, checked, ends_itself=unasked), Priced.result) as driver:
            return driver._run_out()
    if method == "nested":
        run = nested_run(expansion, checked)
        with _Driver(run, functools.partial(nested_result, expansion)) as driver:
            return driver._run_out()
    if method == "extensive":
        result = _whole(splits.by_period(expansion), checked)
    else:
        result = solve(splits.with_master(expansion), **options)
    units = operation = None
    if result.objective is not None and result.estimate is None:
        units, operation = (
            splits.plan_with_master(expansion, result)
            if method == "master"
            else splits.plan_by_period(expansion, result.decisions, merged=False)
        )
    fields = {name: getattr(result, name) for name in Summary.__annotations__}
    return ExpansionResult(**fields, units=units, operation=operation)


@explains_arguments
def split_expansion(expansion: Expansion, split: str = "nested") -> Problem:
    """An expansion as a problem: a stage per period ("nested"), or a "master" with blocks."""
    if split not in ("nested", "master"):
        raise InputError(f"split must be 'nested' or 'master', not {split!r}")
    return splits.with_master(expansion) if split == "master" else splits.by_period(expansion)


@explains_arguments
def cost_expansion(expansion: Expansion, units: Any, **options: Any) -> ExpansionResult:
    """Cost a given plan: new units standing, by tree node and asset. The bounds are the plan's."""
    checked, plan = _options(options), numbers("units", units)
    if unused := [n for n in _NOT_FOR_COSTING if getattr(checked, n) != getattr(Options(), n)]:
        raise InputError(f"{unused[0]} does not apply to the costing of a given plan")
    if len(bad := np.argwhere(abs(plan - plan.round()) > tolerances.INTEGRALITY)):
        raise InputError(f"units{bad[0].tolist()} = {plan[tuple(bad[0])]} is not a whole number")
    return cost_plan(expansion, plan.round().astype(np.int64), checked)


def evaluate(problem: Problem, decision: Any, **options: Any) -> Result:
    """Solve with the first stage fixed: to a whole vector, or by `{column name or index: value}`."""
    _check_problem(problem)
    [name, *others] = problem.levels[0]
    if others:
        raise InputError("evaluate needs a problem with one first node")
    node = problem.nodes[name]
    stage, size = node.stage, len(node.stage.c)
    if not isinstance(decision, Mapping):
        decision = dict(enumerate(vector("decision", decision, size)))
    decision = by_member("decision", decision, stage.column_names)
    names = {key: k for k, key in enumerate(stage.column_names or ())} | {k: k for k in range(size)}
    if unknown := [key for key in decision if key not in names]:
        raise InputError(f"decision: stage {name!r} has no column {unknown[0]!r}")
    # As rows, so that a decision that breaks a bound or a row ends infeasible and says which.
    rows = sp.eye_array(size, format="csr")[[names[key] for key in decision]]
    labels = [stage.row_name(row) for row in range(len(stage.b))]
    fixed = replace(
        stage,
        A=sp.vstack([stage.A, rows]),
        b=np.append(stage.b, vector("decision", list(decision.values()), len(decision))),
        sense=np.append(stage.sense, ["=="] * len(decision)),
        row_names=labels + [f"decision[{key!r}]" for key in decision],
    )
    if not any(edge.child == name and edge.parent is not None for edge in problem.edges):
        return solve(problem.with_nodes({name: Node(fixed, node.factors)}), **options)
    # A cycle comes back to its first node, and only the first turn is fixed.
    first, [entry] = f"{name}, first turn", problem.children[None]
    edges = [
        replace(entry, child=first),
        *(replace(e, parent=first) for e in problem.children[name]),
    ]
    nodes = {first: Node(fixed, node.factors), **problem.nodes}
    given: Any = {"initial_state": problem.initial_state, "maximize": problem.maximize}
    return solve(Problem(nodes, edges + problem.edges[1:], **given), **options)


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an nda.Problem, not {type(problem).__name__}")


def _options(given: dict[str, Any]) -> Options:
    if unknown := given.keys() - Options.__annotations__.keys():
        raise InputError(f"there is no option {min(unknown)!r}")
    path = given.get("checkpoint")
    store: Any = None if path is None else CheckpointFile(path)
    start: Any = given.get("start")
    if isinstance(start, Result):
        start = Saved(start._trained().fingerprint, start._trained().state, start.problem)
    given = given | {"checkpoint": store, "start": start}
    return Options(**given)
