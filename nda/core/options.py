"""The options of a run, checked in one place."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from nda.core.nodes import Name
from nda.core.passes import ForwardPass, FullPass, Sampler, monte_carlo
from nda.core.problem import Problem
from nda.core.progress import Iteration, StoppingRule, Store
from nda.cuts.protocol import CutFamily, CutSelection, Schedule
from nda.cuts.schedules import Pattern
from nda.errors import InputError, check_number
from nda.solvers import get_backend
from nda.solvers.protocol import Backend


class _Default(int):
    """A number that the user has not chosen."""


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

    paths: int = _Default(1)
    outcomes: int = 1000
    simulations: int | None = None
    sampler: Sampler = monte_carlo
    tolerance: float = 0.01
    confidence: float = 0.95
    _has_paths: bool = field(default=False, init=False, repr=False)  # so that == sees it

    def __post_init__(self) -> None:
        object.__setattr__(self, "_has_paths", not isinstance(self.paths, _Default))
        if not callable(self.sampler):
            raise InputError(f"sampler must be a function, not {self.sampler!r}")
        check_number("paths", self.paths, 1, whole=True)
        check_number("outcomes", self.outcomes, 1, whole=True)
        check_number("tolerance", self.tolerance, 0)
        check_number("confidence", self.confidence, 0.5)
        if self.confidence >= 1:
            raise InputError(f"confidence must be below 1, not {self.confidence!r}")
        if self.simulations is not None:
            check_number("simulations", self.simulations, 2, whole=True)


def leaves_paths_open(sampling: Sampling) -> bool:
    """Whether nda may choose the number of paths."""
    return isinstance(sampling.paths, _Default) and sampling.sampler is monte_carlo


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
    selection: chooses the cuts that stay in the solver models; False keeps all.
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
    basis_sweep: try each optimal basis of a last stage on its other outcomes.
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
    tight_bound: in an expansion, add cuts from each period's `tight_relaxation` to its relaxation.
    tuning: adapt the families, the paths, the MIPs' gaps and the cuts kept to how the run goes.
    """

    multicut: bool | int | None = None
    lp_phase: bool | None = None
    stabilize: bool | None = None
    selection: CutSelection | Literal[False] | None = None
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

    @classmethod
    def textbook(cls, **switched_on: Any) -> "Strategy":
        """The plain algorithm: every outcome solved, one averaged cut, and one path if it samples.

        Every field is off, but for those given. `cuts="auto"` then means "B", or "SB+I" where the
        recourse has integers.
        """
        if unknown := switched_on.keys() - (names := {own.name for own in fields(cls)}):
            raise InputError(f"a strategy has no field {min(unknown)!r}")
        off: Any = dict.fromkeys(names - {"relaxation", "heuristic"}, False)
        return cls(**off | switched_on)

    def __post_init__(self) -> None:
        if not isinstance(self.multicut, bool | None):
            check_number("multicut", self.multicut, 1, whole=True)


def speedups_of(strategy: Strategy) -> Speedups:
    """The switches that go to the workers."""
    return Speedups(**{own.name: getattr(strategy, own.name) for own in fields(Speedups)})


def leaves_sampling_open(options: "Options") -> bool:
    """Whether the user has asked neither for sampled paths nor for a forward pass."""
    return not options.sampling and options.forward is None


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
            ("prove", isinstance(self.prove, bool), "True or False"),
            ("strategy", isinstance(self.strategy, Strategy), "a Strategy"),
        ):
            if not fits:
                raise InputError(f"{name} must be {kind}, not {getattr(self, name)!r}")
        get_backend(self.solver)
        self.schedule()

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
