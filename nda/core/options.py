"""The options of a run, checked in one place."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from nda.core.nodes import Name
from nda.core.problem import Problem
from nda.core.progress import Iteration, StoppingRule, Store
from nda.core.risk import RiskMeasure
from nda.cuts.protocol import CutFamily, CutSelection, Schedule
from nda.cuts.schedules import Pattern
from nda.errors import InputError
from nda.solvers import get_backend
from nda.solvers.protocol import Array, Backend


class Sampler(Protocol):
    """Draws outcomes for sampled passes."""

    def __call__(self, probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
        """`count` indices into `probabilities`, drawn with `rng` alone."""


def monte_carlo(probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
    """Independent draws."""
    return _quantiles(probabilities, rng.random(count))


def latin_hypercube(probabilities: Array, count: int, rng: np.random.Generator, /) -> Array:
    """One draw from each of `count` equally likely strata, in random order."""
    return _quantiles(probabilities, (rng.permutation(count) + rng.random(count)) / count)


def _quantiles(probabilities: Array, levels: Array) -> Array:
    cumulative = probabilities.cumsum()
    return cumulative.searchsorted(levels * cumulative[-1], side="right")


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How to treat a tree that is too large to visit.

    Each iteration follows `paths` paths, drawn by `sampler`. A node with more than 100,000
    outcomes is trained on `outcomes` of them. The closing simulation has `simulations` paths:
    by default 2,000, or up to 20,000 for few stages, and a tenth of that with integer recourse.
    """

    paths: int = 1
    outcomes: int = 1000
    simulations: int | None = None
    sampler: Sampler = monte_carlo

    def __post_init__(self) -> None:
        check_number("paths", self.paths, 1, whole=True)
        check_number("outcomes", self.outcomes, 1, whole=True)
        if self.simulations is not None:
            check_number("simulations", self.simulations, 2, whole=True)


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Techniques that change a run's speed and never its answer. None leaves the choice to nda.

    multicut: one future cost per outcome (True), their average (False), or at most so many groups.
    lp_phase: converge on the LP relaxation first. On by default for `cuts="auto"`.
    stabilize: take trial states between the first stage's solution and the best so far, while
        that stage is an LP. On by default for `cuts="auto"`.
    selection: chooses the cuts that stay in the solver models; False keeps all.
    relaxation: a problem with the same graph, states and outcomes, no node of which costs more
        than its original at any state. It is solved first, and its cuts are kept.
    heuristic: sees each iteration and may propose outgoing states by node name. They are costed.
    """

    multicut: bool | int | None = None
    lp_phase: bool | None = None
    stabilize: bool | None = None
    selection: CutSelection | Literal[False] | None = None
    relaxation: Problem | None = None
    heuristic: Callable[[Iteration], Mapping[Name, Any] | None] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.multicut, bool | None):
            check_number("multicut", self.multicut, 1, whole=True)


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
    risk: RiskMeasure | None = None
    future_bound: float | None = None
    precision: float | None = None
    sampling: Sampling | bool | None = None
    strategy: Strategy = Strategy()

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
            ("risk", self.risk is None or hasattr(self.risk, "reweigh"), "a risk measure"),
            ("sampling", isinstance(self.sampling, Sampling | bool | None), "a Sampling or a bool"),
            ("strategy", isinstance(self.strategy, Strategy), "a Strategy"),
        ):
            if not fits:
                raise InputError(f"{name} must be {kind}, not {getattr(self, name)!r}")
        get_backend(self.solver)
        self.schedule()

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


def check_number(name: str, value: Any, least: float, *, whole: bool = False) -> None:
    """Refuse an argument that is not a number of at least `least`."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not float(value) >= least:
        floor = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{name} must be a {'whole ' * whole}number{floor}, not {value!r}")
