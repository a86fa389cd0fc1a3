"""Bounds, history and stopping: what every iterative method shares."""

import enum
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Protocol

from nda._support import interrupts, tolerances
from nda._support.archive import saved_number
from nda.errors import SolverError, TimeUp, Unreliable

logger = logging.getLogger("nda")
WHOLE = "extensive"  # in place of a family, on the lines that the extensive form has written
_SAVE_SHARE = 0.01  # of the run's time, at most, goes to checkpoints
_SAVE_EVERY = 1.0  # seconds, at least


class Status(enum.StrEnum):
    """How a run ended. Only OPTIMAL says that proven bounds are within the gap."""

    OPTIMAL = "optimal"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INTERRUPTED = "interrupted"
    SAMPLED = "sampled"  # the bound has settled, and a sample shows the policy to be close to it
    STOPPED = "stopped"  # by a callback or a stopping rule
    FAILED = "failed"  # only on the result that a SolverError carries


@dataclass(frozen=True)
class Iteration:
    """One line of the history. The bounds are the best proven so far, in the user's own sign.

    `sample_bound` takes the place of the proven bound when outcomes were sampled, and is an
    estimate. `relax` names the nodes that were solved as LPs. `solves` is the running total of
    subproblems solved, and `path_costs` has the discounted cost of each path that was sampled.
    """

    iteration: int
    lower_bound: float
    upper_bound: float
    gap: float
    seconds: float
    family: str
    cuts_added: int
    relax: str = "none"
    stalled: bool = False
    sample_bound: float | None = None
    solves: int = 0
    path_costs: tuple[float, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "path_costs", tuple(self.path_costs))  # a file holds a list


def saved_history(lines: list[dict[str, Any]]) -> list[Iteration]:
    """The history in a file, whose numbers must be numbers and whose names must be text."""
    history = [Iteration(**line) for line in lines]
    for number, line in enumerate(history, 1):
        counts = line.iteration, line.cuts_added, line.solves, line.seconds
        bounds = line.lower_bound, line.upper_bound, line.gap, line.sample_bound or 0.0
        has_numbers = all(isinstance(own, Real) for own in (*counts, *bounds, *line.path_costs))
        if not (has_numbers and isinstance(line.family, str) and isinstance(line.relax, str)):
            raise ValueError(f"line {number} of its history has a field of the wrong type")
    return history


@dataclass
class Work:
    """A number of solves, and the seconds that they spent in the back end, summed over workers."""

    solves: int = 0
    seconds: float = 0.0


@dataclass
class Counters:
    """Work by family ("forward" and "simulation" count as families) and by stage."""

    by_family: dict[str, Work] = field(default_factory=lambda: defaultdict(Work))
    by_stage: dict[Any, Work] = field(default_factory=lambda: defaultdict(Work))

    def add(self, family: str, stage: Any, solves: int, seconds: float) -> None:
        """Count some work."""
        for work in (self.by_family[family], self.by_stage[stage]):
            work.solves += solves
            work.seconds += seconds

    @property
    def solver_seconds(self) -> float:
        """All time spent in the back end."""
        return sum(work.seconds for work in self.by_family.values())


def add_work(counters: Counters, other: Counters) -> None:
    """Count all the work of other counters."""
    for mine, theirs in zip(vars(counters).values(), vars(other).values()):
        for key, work in theirs.items():
            mine[key] = Work(mine[key].solves + work.solves, mine[key].seconds + work.seconds)


class StoppingRule(Protocol):
    """Ends a run early, with the status `stopped`."""

    def __call__(self, history: Sequence[Iteration], /) -> bool:
        """Whether to stop after the last iteration."""


@dataclass(frozen=True)
class BoundStall:
    """Stop when neither bound has moved by a relative `tolerance` in so many iterations."""

    iterations: int = 20
    tolerance: float = 1e-6

    def __call__(self, history: Sequence[Iteration], /) -> bool:
        """Compare the last iteration with the one `iterations` before it."""
        if len(history) <= self.iterations:
            return False
        old, new = history[-1 - self.iterations], history[-1]
        names = "lower_bound", "upper_bound", "sample_bound"
        pairs = ((getattr(old, name) or 0, getattr(new, name) or 0) for name in names)
        return all(math.isclose(*pair, rel_tol=self.tolerance) for pair in pairs)


class Store(Protocol):
    """Where a run keeps its state: nested dicts and lists of arrays and JSON values."""

    def load(self, fingerprint: str) -> dict[str, Any] | None:
        """The state saved for this problem, if any."""

    def reading(self) -> AbstractContextManager[None]:
        """A context for taking that state in, which reports a malformed one as bad input."""

    def save(self, fingerprint: str, state: dict[str, Any]) -> None:
        """Replace the saved state."""


class Method(Protocol):
    """An iterative method, as `Progress` drives it."""

    def iterate(self) -> None:
        """Do one iteration and record it."""

    def save(self) -> None:
        """Write a checkpoint, if one was asked for."""


def relative_gap(lower: float, upper: float, objective: float, unit: float) -> float:
    """The gap relative to the objective. What rounding alone could cause counts as none.

    `unit` is the size, in the objective's own units, that the solver sees as a cost of 1.
    """
    if lower == upper:
        return 0.0
    if not math.isfinite(upper - lower):
        return math.inf
    noise = max(tolerances.NOISE * unit, tolerances.NOISE_SHARE * abs(objective))
    if upper - lower <= noise:
        return 0.0
    return (upper - lower) / abs(objective) if objective else math.inf


class Progress:
    """A run's bounds, history and limits.

    `lower` and `upper` are in the solver's units: the user's objective times `factor`, which is
    negative when maximising.
    """

    def __init__(self, options: Any, factor: float = 1.0, unit: float = 1.0) -> None:
        self.options, self.factor, self.unit = options, factor, unit
        self.lower, self.upper = -math.inf, math.inf
        self.history: list[Iteration] = []
        self.status: Status | None = None
        self.message = ""
        self.iterations = 0  # of this run; the history includes the runs that it continues
        self._started, self._earlier = time.perf_counter(), 0.0
        limit = options.time_limit
        self.deadline = math.inf if limit is None else time.time() + limit
        self._next_save, self._solves = 0.0, 0  # the solves of earlier runs

    @property
    def seconds(self) -> float:
        """Time since the start, earlier runs included."""
        return self._earlier + time.perf_counter() - self._started

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bound in the user's sign and units."""
        ends = min(self.lower, self.upper) / self.factor, self.upper / self.factor
        return float(min(ends)) + 0.0, float(max(ends)) + 0.0

    @property
    def gap(self) -> float:
        """The proven relative gap."""
        return relative_gap(*self.bounds, self.upper / self.factor, self.unit)

    def end(self, status: Status, message: str = "") -> None:
        """End the run, unless it has ended."""
        if self.status is None:
            self.status, self.message = status, message

    def record(self, family: str, cuts_added: int, counters: Counters, **details: Any) -> None:
        """Add an iteration to the history, and see whether the run is over."""
        if self._is_disproved():
            raise SolverError(
                f"the bound {self.lower / self.factor:.9g} has passed a plan of value "
                f"{self.upper / self.factor:.9g}: a given cut or relaxation is not valid, or the "
                "solver is in numerical trouble"
            )
        number, options = len(self.history) + 1, self.options
        details["solves"] = self._solves + sum(own.solves for own in counters.by_family.values())
        bounds = *self.bounds, self.gap
        line = Iteration(number, *bounds, self.seconds, family, cuts_added, **details)
        self.history.append(line)
        self.iterations += 1
        logger.debug("%s", line)
        with interrupts.allowed():
            asked = options.callback is not None and options.callback(line)
        self.check_gap()
        if asked or (options.stop is not None and options.stop(self.history)):
            self.end(Status.STOPPED)
        if options.max_iterations is not None and self.iterations >= options.max_iterations:
            self.end(Status.ITERATION_LIMIT)
        if time.time() >= self.deadline:
            self.end(Status.TIME_LIMIT)

    def _is_disproved(self) -> bool:
        return self.lower - self.upper > tolerances.CONTRADICTION * max(abs(self.upper), 1.0)

    def check_gap(self) -> None:
        """End the run if its bounds prove a plan optimal."""
        if math.isfinite(self.upper) and self.gap <= self.options.gap and not self._is_disproved():
            self.end(Status.OPTIMAL)

    def step(self, method: Method) -> None:
        """One iteration, then a checkpoint if one is due. Ctrl-C and the clock end the run."""
        try:
            if self.options.max_iterations == 0:
                return self.end(Status.ITERATION_LIMIT)
            with interrupts.held():
                method.iterate()
            if self.status is None and (before := self.seconds) >= self._next_save:
                method.save()
                spent = self.seconds - before
                self._next_save = self.seconds + max(_SAVE_EVERY, spent / _SAVE_SHARE)
        except TimeUp:
            self.check_gap()
            self.end(Status.TIME_LIMIT)
        except Unreliable as error:
            self.check_gap()
            self.end(Status.STALLED, str(error))
        except KeyboardInterrupt:
            self.status = Status.INTERRUPTED

    def fail(self, error: SolverError, method: Method, result: Callable[[], Any]) -> None:
        """Keep what has been computed, on the error and in the checkpoint."""
        self.status, self.message = Status.FAILED, str(error)
        if self._is_disproved():
            self.lower = -math.inf  # disproved, and so not to be saved either
        else:
            method.save()
        error.result = result()

    def snapshot(self) -> dict[str, Any]:
        """The bounds and history, as plain values."""
        history = [vars(line) for line in self.history]
        bounds = {"lower": self.lower, "upper": self.upper}
        return bounds | {"seconds": self.seconds, "history": history}

    def restore(self, saved: dict[str, Any]) -> None:
        """Continue from a snapshot."""
        self.lower, self.upper, self._earlier = (
            saved_number(saved, name) for name in ("lower", "upper", "seconds")
        )
        self.history = saved_history(saved["history"])
        self._solves = self.history[-1].solves if self.history else 0
