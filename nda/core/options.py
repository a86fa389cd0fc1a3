"""The options of a run, checked in one place."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from typing import Any, Protocol

from nda.core.nodes import Name
from nda.core.passes import ForwardPass, FullPass, Sampler, monte_carlo
from nda.core.problem import Problem
from nda.core.progress import Iteration
from nda.core.rules import StoppingRule
from nda.cuts.protocol import CutFamily, CutSelection, Schedule
from nda.cuts.schedules import Pattern
from nda.errors import InputError, check_flag, check_number, nearest
from nda.solvers import get_backend
from nda.solvers.protocol import Backend

# Every method heeds these. A seed fixes all that is random, which for some methods is nothing.
DRIVER_OPTIONS = frozenset(
    {"solver", "gap", "time_limit", "max_iterations", "callback", "stop", "cancel", "seed"}
)


class _Default(int):
    """In pickles of releases 0.2 and 0.3, a number of paths that the user has not chosen."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How to treat a tree that is too large to visit.

    Each iteration follows `paths` paths, drawn by `sampler`. If you give neither, it follows up to
    16 on each worker, where that is faster. A node with more than 100,000 outcomes is trained on
    `outcomes` of them. The closing simulation has `simulations` paths: by default 2,000, or up to
    20,000 for few stages, and a tenth of that with integer recourse.
    The run ends `sampled` once its bound has settled and the policy is shown, with the given
    `confidence`, to be within the relative `tolerance` of it.
    """

    paths: int | None = None
    outcomes: int = 1000
    simulations: int | None = None
    sampler: Sampler = monte_carlo
    tolerance: float = 0.01
    confidence: float = 0.95

    def __post_init__(self) -> None:
        if not callable(self.sampler):
            raise InputError(f"sampler must be a function, not {self.sampler!r}")
        if self.paths is not None:
            check_number("paths", self.paths, 1, whole=True)
        check_number("outcomes", self.outcomes, 1, whole=True)
        check_number("tolerance", self.tolerance, 0)
        check_number("confidence", self.confidence, 0.5)
        if self.confidence >= 1:
            raise InputError(f"confidence must be below 1, not {self.confidence!r}")
        if self.simulations is not None:
            check_number("simulations", self.simulations, 2, whole=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        paths = None if isinstance(state["paths"], _Default) else state["paths"]
        vars(self).update(state | {"paths": paths})


def leaves_paths_open(sampling: Sampling) -> bool:
    """Whether nda may choose the number of paths."""
    return sampling.paths is None and sampling.sampler is monte_carlo


@dataclass(frozen=True)
class Speedups:
    """The switches of `Strategy` that workers need."""

    enumeration: bool
    basis_sweep: bool
    warm_starts: bool
    branching: bool
    dual_pool: bool
    share_models: bool
    moving_bounds: bool
    pieces: bool
    bulk: bool


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Techniques that change a run's speed and never its answer. None leaves the choice to nda.

    multicut: one future cost per outcome (True), their average (False), or at most so many groups.
    lp_phase: converge on the LP relaxation first. On by default for `cuts="auto"`; an expansion
        takes the cuts of one such LP with any `cuts`.
    stabilize: take trial states between the first stage's solution and the best so far, while
        that stage is an LP. On by default for `cuts="auto"`.
    selection: chooses the cuts that stay in the solver models; False keeps all, and True
        selects by dominance.
    relaxation: a problem with the same graph, states and outcomes, no node of which costs more
        than its original at any state. It is solved first, and its cuts are kept.
    heuristic: sees each iteration and may propose outgoing states by node name. They are costed.

    The others are on, and take effect where they fit:
    first_guess: start a wide two-stage problem from the solution for its mean, or for a sample;
        start sampled passes from paths that are solved with foresight;
        and improve an expansion's plans by local search before they are costed.
    warm_up: make the first cuts of a deep tree on sampled paths, and those of two integer stages
        from a few of their outcomes.
    cache: keep a node's answers until its cuts change.
    enumeration: list the decisions of a stage that has few, instead of branching.
    basis_sweep: try each optimal basis of a last stage on its other outcomes, which is bunching.
    warm_starts: start a MIP from its last decision, and a Lagrangian dual from the solutions
        that earlier ones met.
    branching: solve MIPs that have only a few integers by branching on warm LPs.
    dual_pool: on sampled paths, solve a few outcomes and bound the others by earlier duals.
    share_cuts: on sampled paths of a lattice, give each cut to all nodes of its stage.
    share_models: in a graph of very many nodes, let small LPs take turns in one solver model.
    replicas: on sampled paths, let each worker do whole passes, and exchange cuts between them.
    stretches: on a long horizon, let each of those workers pass over a part of the stages only.
    extensive: on integer problems, let `cuts="auto"` share its time with the extensive form.
    dual_decomposition: start two stages with continuous states and integer recourse on cuts "D".
    moving_bounds: hand the solver a bound in place of a row with one column beside the state.
    level_set: with many states, take trial states from inside the first stage's level set.
    pieces: solve a small stage's MIPs for all outcomes at once, as one LP for each choice of its
        integers and of a cell.
    bulk: solve the LPs of a last stage with few rows, and those of `prove`, hundreds at a time.
    turns: on a weakly discounted cycle with few states, go back over whole turns at states that
        are spread over their range, and lift the cuts by MacQueen's bound.
    tight_bound: in an expansion, add cuts from a period's `tight_relaxation` and `lagrangian`.
    binary_first: in two stages with many binary states, raise the first stage's LP by Lagrangian
        cuts, and take plans and most cuts from small MIPs.
    tuning: adapt the families, the paths, the MIPs' gaps and the cuts kept to how the run goes.
    """

    multicut: bool | int | None = None
    lp_phase: bool | None = None
    stabilize: bool | None = None
    selection: CutSelection | bool | None = None
    relaxation: Problem | None = None
    heuristic: Callable[[Iteration], Mapping[Name, Any] | None] | None = None
    first_guess: bool = True
    warm_up: bool = True
    cache: bool = True
    enumeration: bool = True
    basis_sweep: bool = True
    warm_starts: bool = True
    branching: bool = True
    dual_pool: bool = True
    share_cuts: bool = True
    share_models: bool = True
    replicas: bool = True
    stretches: bool = True
    extensive: bool = True
    tuning: bool = True
    dual_decomposition: bool = True
    moving_bounds: bool = True
    level_set: bool = True
    pieces: bool = True
    bulk: bool = True
    tight_bound: bool = True
    turns: bool = True
    binary_first: bool = True

    @classmethod
    def textbook(cls, **switched_on: Any) -> "Strategy":
        """The plain algorithm: every outcome solved, one averaged cut, and one path if it samples.

        Every field is off, but for those given. `cuts="auto"` then means "B", or "SB+I" where the
        recourse has integers.
        """
        if unknown := switched_on.keys() - (names := {field.name for field in fields(cls)}):
            raise InputError(f"a strategy has no field {min(unknown)!r}")
        off: Any = dict.fromkeys(names - {"relaxation", "heuristic"}, False)
        return cls(**off | switched_on)

    def __post_init__(self) -> None:
        if not isinstance(self.multicut, bool | None):
            check_number("multicut", self.multicut, 1, whole=True)
        for field in fields(self):
            value = getattr(self, field.name)
            if field.default is True or (
                field.name in ("lp_phase", "stabilize") and value is not None
            ):
                check_flag(field.name, value)
        if not (isinstance(self.selection, bool | None) or hasattr(self.selection, "select")):
            raise InputError(f"selection must be a cut selection or a bool, not {self.selection!r}")


def speedups_of(strategy: Strategy) -> Speedups:
    """The switches that go to the workers."""
    return Speedups(**{f.name: getattr(strategy, f.name) for f in fields(Speedups)})


def leaves_sampling_open(options: "Options") -> bool:
    """Whether the user has asked neither for sampled paths nor for a forward pass."""
    return not options.sampling and options.forward is None


class Store(Protocol):
    """Where a run keeps its state: nested dicts and lists of arrays and JSON values."""

    def method(self) -> str | None:
        """The method whose state is saved, if any is."""

    def load(self, *fingerprints: str) -> dict[str, Any] | None:
        """The state saved for the problem with one of these digests, if any."""

    def reading(self) -> AbstractContextManager[None]:
        """A context for taking that state in, which reports a malformed one as bad input."""

    def save(self, fingerprint: str, state: dict[str, Any]) -> None:
        """Replace the saved state."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `nda.solve`, which documents them."""

    cuts: str | CutFamily | Schedule = "auto"
    solver: str | Backend = "highs"
    gap: float = 1e-4
    time_limit: float | None = None
    max_iterations: int | None = None
    workers: int = 1
    seed: int = 0
    executor: Any = None
    checkpoint: Store | None = None
    callback: Callable[[Iteration], bool | None] | None = None
    stop: StoppingRule | None = None
    start: Any = None
    risk: Any = None
    future_bound: float | None = None
    precision: float | None = None
    sampling: Sampling | bool | None = None
    forward: ForwardPass | None = None
    strategy: Strategy = Strategy()
    prove: bool = False
    cancel: threading.Event | None = None

    def __post_init__(self) -> None:
        check_number("gap", self.gap, 0)
        check_number("workers", self.workers, 1, whole=True)
        check_number("seed", self.seed, 0, whole=True)
        for name, least in (("time_limit", 0), ("future_bound", -math.inf), ("precision", 1e-9)):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), least)
        if self.max_iterations is not None:
            check_number("max_iterations", self.max_iterations, 0, whole=True)
        for name, fits, kind in (
            ("callback", self.callback is None or callable(self.callback), "a function"),
            ("stop", self.stop is None or callable(self.stop), "a function of the history"),
            ("sampling", isinstance(self.sampling, Sampling | bool | None), "a Sampling or a bool"),
            (
                "forward",
                self.forward is None or hasattr(self.forward, "trial_states"),
                "a forward pass",
            ),
            ("cancel", self.cancel is None or hasattr(self.cancel, "is_set"), "a threading.Event"),
            ("prove", isinstance(self.prove, bool), "True or False"),
            ("strategy", isinstance(self.strategy, Strategy), "a Strategy"),
        ):
            if not fits:
                raise InputError(f"{name} must be {kind}, not {getattr(self, name)!r}")
        get_backend(self.solver)
        self.schedule()

    def unheeded(self, heeded: Iterable[str]) -> list[str]:
        """The options that were given, and are neither among `heeded` nor the driver's.

        A strategy's switch has a name such as "strategy.cache", and "strategy" stands for all.
        """
        known = DRIVER_OPTIONS.union(heeded)
        switches = [] if "strategy" in known else _changed(self.strategy)
        given = [name for name in _changed(self) if name != "strategy"]
        return [name for name in given + [f"strategy.{s}" for s in switches] if name not in known]

    def refuse_all_but(self, heeded: Iterable[str], what: str) -> None:
        """Refuse, by name, an option that `what` would not heed."""
        if names := self.unheeded(heeded):
            raise InputError(f"{names[0]} does not apply to {what}")

    def sampling_settings(self) -> Sampling:
        """The settings for sampling, given or by default."""
        return self.sampling if isinstance(self.sampling, Sampling) else Sampling()

    def wants_sampling(self) -> bool | None:
        """Whether passes should follow single paths; None leaves that to the problem's size."""
        if self.forward is not None:
            return not isinstance(self.forward, FullPass)
        return None if self.sampling is None else bool(self.sampling)

    def schedule(self) -> Schedule | None:
        """The schedule that `cuts` asks for, or None for "auto"."""
        cuts: Any = self.cuts
        if isinstance(cuts, str):
            return None if cuts.strip().lower() == "auto" else Pattern.parse(cuts)
        if hasattr(cuts, "next_round"):
            return cuts
        if hasattr(cuts, "cut") and hasattr(cuts, "name"):
            return Pattern([cuts])
        raise InputError(
            f"cuts must be 'auto', a pattern, a cut family or a schedule, not {cuts!r}"
        )


def _changed(settings: Any) -> list[str]:
    """The fields that do not have their defaults."""
    values = ((field, getattr(settings, field.name)) for field in fields(settings))
    return [field.name for field, value in values if value != field.default]


def options_of(given: Mapping[str, Any]) -> Options:
    """The options for a function's keyword arguments. None as the gap stands for its default."""
    if unknown := given.keys() - Options.__annotations__.keys():
        name = min(unknown)
        raise InputError(f"there is no option {name!r}{nearest(name, Options.__annotations__)}")
    return Options(**{k: v for k, v in given.items() if not (k == "gap" and v is None)})
