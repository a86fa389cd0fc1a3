"""The functions that users call."""

import contextlib
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from nda._support.labels import as_mapping
from nda.core.auto.choice import method_for
from nda.core.method import Driver
from nda.core.nested.snapshot import Saved
from nda.core.nodes import Name, Node
from nda.core.options import Options, Sampling, Strategy, options_of
from nda.core.passes import ForwardPass
from nda.core.problem import Problem, check_problem
from nda.core.progress import Iteration, Progress, Status
from nda.core.result import Result, result_of
from nda.core.risk import RiskMeasure
from nda.core.rules import StoppingRule
from nda.core.stage import by_member, vector
from nda.cuts.protocol import CutFamily, Schedule
from nda.errors import InputError
from nda.io.checkpoint import CheckpointFile
from nda.solvers.protocol import Backend


def solve(
    problem: Problem,
    *,
    method: str = "auto",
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
    cancel: threading.Event | None = None,
) -> Result:
    """Solve a problem. Ctrl-C, a limit or `cancel` ends the run with all that it has found.

    method: "nested" decomposes, and "extensive" solves the whole tree as one program. "auto"
        decomposes, and races that against the extensive form. An option that the method
        cannot heed is refused.
    cuts: "auto", a pattern such as "3SB+I", a cut family, or a schedule.
    solver: "highs", "cbc", "gurobi", or a back end.
    gap: the relative gap between proven bounds at which a plan is optimal.
    time_limit, max_iterations: limits on this call, in seconds and iterations.
    workers, executor: a number of local processes, or a Dask client or cluster, or an `Executor`.
    seed: for all sampling.
    checkpoint: a file to save to as the run goes, and to resume from if it exists.
    callback, stop: see each iteration, or the whole history; a true answer stops the run.
    start: an earlier result to continue, also on a problem that has another first stage or initial
        state, or has lost or gained stages: cuts that still hold are kept, and the old trial states
        are used again. Or valid cuts `(nu, pi)` by node name.
    risk: a risk measure in place of the mean of what follows a node: one for all nodes, a list
        with one for each stage, or a mapping from node names. None stands for the mean.
    future_bound: a bound on every node's future cost (above, when maximising). Never needed.
    precision: restrict continuous states to multiples of this, so that exact cuts apply.
    sampling: settings for sampled passes, or whether to use them; by default the size decides.
    forward: a forward pass, which chooses the trial states; by default `sampling` decides.
    strategy: techniques that change only the speed.
    prove: in a sampled run without integer recourse, prove the second bound too.
    cancel: an event that any thread may set, to end the run `stopped`.

        >>> from nda.models.textbook import newsvendor
        >>> result = solve(newsvendor())
        >>> print(result.status, round(result.objective, 2), result.first_stage)
        optimal 116.67 [100.]
    """
    with Run(**locals()) as run:
        return run.finish()


class Run:
    """A run to step by hand, with the arguments of `solve`. Use it in a `with` block."""

    def __init__(self, problem: Problem, *, method: str = "auto", **options: Any) -> None:
        check_problem(problem)
        chosen = method_for(problem, method, Progress(checked_options(options)))
        self._driver = Driver(chosen, lambda: result_of(problem, chosen))

    @property
    def status(self) -> Status | None:
        """How the run ended; None while it can go on."""
        return self._driver.progress.status and self._driver.progress.summary()["status"]

    def step(self) -> Iteration | None:
        """Do one iteration and return it; None once the run is over."""
        return self._driver.next_line()

    def result(self) -> Result:
        """The result so far."""
        return self._driver.result()

    def finish(self) -> Result:
        """Run to the end."""
        with contextlib.closing(self):
            return self._driver.run_to_end()

    def close(self) -> None:
        """Free the workers."""
        self._driver.method.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def solve_extensive(problem: Problem, **options: Any) -> Result:
    """`solve` with `method="extensive"`: the whole scenario tree as one program.

    HiGHS gets `workers` threads. A `checkpoint` holds the best plan and the bound, and `risk` takes
    the built-in measures only.

        >>> from nda.models.textbook import newsvendor
        >>> round(solve_extensive(newsvendor()).objective, 2)
        116.67
    """
    if "method" in options:
        raise InputError("method does not apply to solve_extensive; use nda.solve")
    return solve(problem, method="extensive", **options)


def evaluate(problem: Problem, decision: Any, **options: Any) -> Result:
    """Solve with the first stage fixed: to a whole vector, or by `{column name or index: value}`.

    >>> from nda.models.textbook import newsvendor
    >>> round(evaluate(newsvendor(), {"ordered": 60}).objective, 2)
    90.0
    """
    check_problem(problem)
    [name, *others] = problem.levels[0]
    if others:
        raise InputError("evaluate needs a problem with one first node")
    node = problem.nodes[name]
    stage, size = node.stage, len(node.stage.c)
    decision = as_mapping(decision) if stage.column_names else decision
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


def checked_options(given: Mapping[str, Any]) -> Options:
    """A function's keyword arguments as options, with its checkpoint and its start opened."""
    path, start = given.get("checkpoint"), given.get("start")
    if isinstance(start, Result):
        start = Saved(start._trained().fingerprint, start._trained().state, start.problem)
    store = path if isinstance(path, CheckpointFile | None) else CheckpointFile(path)
    return options_of({**given, "checkpoint": store, "start": start})
