"""What a run has proven and found so far: its bounds, best plan, history and status."""

import copy
import enum
import logging
import math
import time
from collections import defaultdict
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from nda._support import tolerances
from nda._support.archive import saved_number
from nda.cancellation import HALT, Halt
from nda.errors import SolverError, TimeUp

logger = logging.getLogger("nda")
WHOLE = "extensive"  # in place of a family, on the lines that the extensive form has written
_LOG_EVERY = 1.0  # seconds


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
    STOPPED = "stopped"  # by a callback, a stopping rule or `cancel`
    FAILED = "failed"  # only on the result that a SolverError carries


NO_OPTIMUM = Status.INFEASIBLE, Status.UNBOUNDED


@dataclass(frozen=True)
class Iteration:
    """One line of the history. The bounds are the best proven so far, in the user's own sign.

    `family` names the cuts, or the part of another method that wrote the line. `sample_bound` takes
    the place of the proven bound when outcomes were sampled, and is an estimate. `relax` names the
    nodes that were solved as LPs. `solves` is the running total of subproblems solved, and
    `path_costs` has the discounted cost of each path that was sampled. `plan_cost` is the cost of
    this iteration's own plan, if it had one.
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
    plan_cost: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path_costs", tuple(self.path_costs))  # a file holds a list

    def __str__(self) -> str:
        gap = f"{100 * self.gap:.3g}%" if math.isfinite(self.gap) else "none"
        bounds = f"lower {self.lower_bound:.8g}  upper {self.upper_bound:.8g}  gap {gap}"
        if self.sample_bound is not None:
            bounds = f"bound of the sample {self.sample_bound:.8g} (an estimate)"
        return f"iteration {self.iteration}  {bounds}  {self.seconds:.1f} s  {self.family}"


def saved_history(lines: list[dict[str, Any]]) -> list[Iteration]:
    """The history in a file, whose numbers must be numbers and whose names must be text."""
    history = [Iteration(**line) for line in lines]
    for number, line in enumerate(history, 1):
        counts = line.iteration, line.cuts_added, line.solves, line.seconds
        bounds = (
            line.lower_bound,
            line.upper_bound,
            line.gap,
            line.sample_bound or 0,
            line.plan_cost or 0,
        )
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
    """The one owner of a run's bounds, best plan, history, status and clock.

    Methods minimise the user's objective times `factor`, which is negative when maximising, and
    `lower`, `upper`, `prove` and `offer` are in those units. `sources` names what gave each bound.
    """

    def __init__(self, options: Any) -> None:
        self.options, self.factor, self.unit = options, 1.0, 1.0
        self.sunk = 0.0  # the part of the user's objective that no decision changes
        self.halt = Halt(options.cancel, HALT.get())
        self.plan: Any = {}  # in the method's own form
        self.sources = {"lower": "", "upper": ""}
        self.history: list[Iteration] = []
        self.counters = Counters()
        self.iterations = 0  # of this run; the history includes the runs that it continues
        self.callback_error: Exception | None = None
        self._lower, self._upper = -math.inf, math.inf  # in the user's units, as if minimising
        self._status: Status | None = None
        self._message = ""
        self._started, self._logged = time.perf_counter(), -math.inf
        self._earlier_seconds, self._earlier_solves = 0.0, 0
        limit = options.time_limit
        self.deadline = self.final_deadline = math.inf if limit is None else time.time() + limit
        self._impatience = (
            ""  # why the deadline was brought forward, if a method is to give up there
        )

    @property
    def lower(self) -> float:
        """The best proven bound."""
        return self._lower * abs(self.factor)

    @property
    def upper(self) -> float:
        """The value of the best plan."""
        return self._upper * abs(self.factor)

    @property
    def status(self) -> Status | None:
        """How the run ended; None while it can go on."""
        return self._status

    @property
    def seconds(self) -> float:
        """Time since the start, earlier runs included."""
        return self._earlier_seconds + time.perf_counter() - self._started

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bound in the user's sign and units."""
        ends = min(self.lower, self.upper) / self.factor, self.upper / self.factor
        return float(min(ends)) + 0.0, float(max(ends)) + 0.0

    @property
    def gap(self) -> float:
        """The proven relative gap."""
        return relative_gap(*self.bounds, self._upper, self.unit)

    @property
    def is_out_of_time(self) -> bool:
        """Whether the deadline has passed, or the run has been halted."""
        return time.time() >= self.deadline or self.halt.is_set()

    def heed(self) -> None:
        """Raise `TimeUp` if the run is out of time."""
        if self.is_out_of_time:
            raise TimeUp

    def allowed_distance(self, value: float) -> float:
        """How far a bound may be from a plan of some value. A sunk cost does not use up the gap."""
        size = min(abs(value), abs(value - self.sunk * self.factor))
        noise = max(
            tolerances.NOISE * self.unit * abs(self.factor), tolerances.NOISE_SHARE * abs(value)
        )
        return max(self.options.gap * size, noise)

    def keep_back(self, share: float) -> None:
        """Keep a share of the time limit for the method's closing work."""
        self.deadline -= share * (self.options.time_limit or 0)

    def time_share(self, share: float = 1.0) -> float | None:
        """A child run's time limit: a share of the time that is left; None if there is no limit."""
        return None if self.deadline == math.inf else max(share * (self.deadline - time.time()), 0)

    def child(self, share: float = 1.0) -> dict[str, Any]:
        """The options of a child run: the solver, the workers, and a share of the time that is left."""
        shared = {name: getattr(self.options, name) for name in ("solver", "workers", "executor")}
        return shared | {"time_limit": self.time_share(share)}

    def prove(self, bound: float, source: str) -> None:
        """Take in a proven bound."""
        if bound > self.lower:
            self._lower, self.sources["lower"] = float(bound) / abs(self.factor), source

    def offer(self, value: float, source: str, plan: Any = None) -> None:
        """Take in the value of a checked plan, and the plan if it is the best so far."""
        if value < self.upper:
            self._upper, self.sources["upper"] = float(value) / abs(self.factor), source
            self.plan = self.plan if plan is None else plan

    def prove_infeasible(self, cause: str) -> None:
        """End the run of a problem that has no solution."""
        self._lower = math.inf
        self.end(Status.INFEASIBLE, cause)

    def prove_unbounded(self, cause: str) -> None:
        """End the run of a problem whose objective has no limit."""
        self._upper = -math.inf
        self.end(Status.UNBOUNDED, cause)

    def note(self, message: str) -> None:
        """Set the result's message, such as why a method has nothing left to try."""
        self._message = message

    def end(self, status: Status, message: str | None = None) -> None:
        """End the run, unless it has ended."""
        if self._status is None:
            self._status = status
            self._message = self._message if message is None else message

    def give_up_at(self, deadline: float, why: str) -> None:
        """Let the run end `stalled` at a time, unless this is called again. `why` may hold "{gap}"."""
        self.deadline, self._impatience = min(deadline, self.final_deadline), why

    def check_gap(self, *, is_last: bool = False) -> None:
        """End the run if its bounds prove a plan optimal. At the last, a sunk cost counts too."""
        is_close = math.isfinite(self._upper) and self.gap <= self.options.gap
        if is_close and self.sunk and not is_last:
            is_close = self.upper - self.lower <= self.allowed_distance(self.upper)
        if is_close and not self._is_disproved():
            if self._status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STALLED):
                self._status = None  # the closing work has proven it after all
            self.end(Status.OPTIMAL, "")

    def end_out_of_time(self) -> None:
        """End a run whose work was cut short, by the clock or by a halt."""
        self.check_gap()
        if self.halt.is_set():
            self.end(Status.STOPPED, "")
        elif self._impatience:
            self.end(Status.STALLED, self._impatience.format(gap=self.gap))
        else:
            self.end(Status.TIME_LIMIT, "")

    def fail(self, error: Exception) -> bool:
        """End the run with an error; return whether what it has computed can still be trusted."""
        self._status, self._message = Status.FAILED, str(error)
        if is_disproved := self._is_disproved():
            self._lower = -math.inf
        return not is_disproved

    def _is_disproved(self) -> bool:
        return self.lower - self.upper > tolerances.CONTRADICTION * max(abs(self.upper), 1.0)

    def record(self, family: str, cuts_added: int = 0, **details: Any) -> None:
        """Add a line to the history, show it to the caller, and see whether the run is over."""
        if self._is_disproved():
            raise SolverError(
                f"the bound {self.lower / self.factor:.9g} has passed a plan of value "
                f"{self.upper / self.factor:.9g}: a given cut or relaxation is not valid, or the "
                "solver is in numerical trouble"
            )
        solves = self._earlier_solves + sum(w.solves for w in self.counters.by_family.values())
        figures = len(self.history) + 1, *self.bounds, self.gap, self.seconds
        self.history.append(
            line := Iteration(*figures, family, cuts_added, solves=solves, **details)
        )
        self.iterations += 1
        self._log(line)
        self.check_gap()
        if self._caller_says_stop(line):
            self.end(Status.STOPPED, "")
        if self.iterations == self.options.max_iterations:
            self.end(Status.ITERATION_LIMIT, "")
        if self.is_out_of_time:
            self.end_out_of_time()

    def _caller_says_stop(self, line: Iteration) -> bool:
        callback, rule = self.options.callback, self.options.stop
        try:
            return bool((callback and callback(line)) or (rule and rule(self.history)))
        except Exception as error:
            self.callback_error = error
            raise

    def _log(self, line: Iteration) -> None:
        is_due = not self.halt.has_parent and line.seconds >= self._logged + _LOG_EVERY
        self._logged = line.seconds if is_due else self._logged
        logger.log(logging.INFO if is_due else logging.DEBUG, "%s", line)

    def summary(self) -> dict[str, Any]:
        """The fields of a `Summary`."""
        (lower, upper), value = self.bounds, float(self.upper / self.factor) + 0.0
        status = Status.INTERRUPTED if self.halt.is_interrupted else self._status
        return {
            "status": status or Status.STOPPED,
            "objective": value if math.isfinite(value) else None,
            "lower_bound": lower,
            "upper_bound": upper,
            "gap": math.inf if self._status in NO_OPTIMUM else self.gap,
            "seconds": self.seconds,
            "message": self._message,
            "history": list(self.history),
            "counters": copy.deepcopy(self.counters),
        }

    def snapshot(self) -> dict[str, Any]:
        """The bounds and history, as plain values."""
        return {
            "lower": self.lower,
            "upper": self.upper,
            "factor": self.factor,
            "sources": dict(self.sources),
            "seconds": self.seconds,
            "history": [vars(line) for line in self.history],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from the snapshot in a run's state. Older formats have the factor beside it."""
        saved = {"factor": state.get("factor", 1.0), "sources": self.sources} | state["progress"]
        lower, upper, factor, self._earlier_seconds = (
            saved_number(saved, name) for name in ("lower", "upper", "factor", "seconds")
        )
        if not 0 < abs(factor) < math.inf:
            raise ValueError("its factor on costs is 0 or infinite")
        self._lower, self._upper = lower / abs(factor), upper / abs(factor)
        self.sources = {side: str(saved["sources"][side]) for side in self.sources}
        self.history = saved_history(saved["history"])
        self._earlier_solves = self.history[-1].solves if self.history else 0
        if upper == -math.inf:
            self.end(Status.UNBOUNDED, "the run that this one continues has shown it")
