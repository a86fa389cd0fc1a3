"""The plug-in interfaces for cuts. Here every problem is a minimisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from nda._support import tolerances
from nda.solvers.protocol import Array, Backend


class Cut(NamedTuple):
    """The inequality `value(state) >= nu + pi @ state`."""

    nu: float
    pi: Array


class KinkedCut(NamedTuple):
    """The inequality `value(state) >= nu + pi @ state + bend @ abs(state - trial)`.

    `trial` is the state at which it was made. ReLU, reverse-norm and augmented Lagrangian cuts have
    this form. The engine adds the binaries, columns and rows that it needs, so its states must be bounded.
    """

    nu: float
    pi: Array
    bend: Array


@dataclass(frozen=True, eq=False)
class Domain:
    """The values that a state can take. `spelled` marks entries that binary ones determine."""

    lb: Array
    ub: Array
    integer: Array
    spelled: Array

    @property
    def is_binary(self) -> bool:
        """Whether each entry that matters has at most two values."""
        width = self.ub - self.lb
        return bool(((width == 0) | (self.integer & (width == 1)) | self.spelled).all())

    def tightened(self, cut: Cut) -> Cut:
        """A feasibility cut that refuses the same states, and more of those with fractional binaries.

        No binary needs a slope beyond the most by which the cut can be broken.
        """
        moves = cut.pi != 0
        most = cut.nu + cut.pi[moves] @ np.where(cut.pi > 0, self.ub, self.lb)[moves]
        steep = self.integer & (self.ub - self.lb == 1) & (abs(cut.pi) > most)
        if most <= tolerances.INFEASIBILITY or not steep.any():
            return cut
        pi = np.where(steep, most * np.sign(cut.pi), cut.pi)
        nu = cut.nu + (cut.pi - pi)[steep] @ np.where(pi > 0, self.ub, self.lb)[steep]
        return Cut(float(nu / abs(pi).max()), pi / abs(pi).max())

    def distance_from(self, state: Array) -> Cut | None:
        """The Hamming distance from a binary state, as an affine function; else None."""
        counts = ~self.spelled & (self.lb < self.ub)
        if not self.is_binary or ((state != self.lb) & (state != self.ub) & counts).any():
            return None
        slope = np.where(state == self.lb, 1.0, -1.0) * counts
        return Cut(-float(slope @ state), slope)


class Answer(NamedTuple):
    """One solve of a node: a proven `bound`, and the `value` of the best solution (inf if none).

    `vector` is the LP's slope after `solve`, or the state chosen after `solve_priced`.
    """

    bound: float
    value: float
    vector: Array | None


class Subproblem(Protocol):
    """One outcome of one node, with its own future cost included, as a cut family sees it."""

    @property
    def name(self) -> Any:
        """The node's name."""

    @property
    def outcome(self) -> Array:
        """The outcome, as an index for each of the node's factors."""

    @property
    def stage(self) -> Any:
        """The outcome's `Stage`, without its cuts, in the sign and the units of the solves."""

    @property
    def domain(self) -> Domain:
        """The incoming state's possible values."""

    @property
    def has_integers(self) -> bool:
        """Whether the node differs from its LP relaxation."""

    @property
    def gap(self) -> float:
        """The relative accuracy that the run needs now."""

    @property
    def slack(self) -> float:
        """How far below its best a cut may stay at the trial state, and still do its job."""

    @property
    def estimate(self) -> float:
        """What the parent's cuts now say of this outcome at the trial state; -inf if nothing.

        Where the parent has one cut for several outcomes, it is what they say of their mean.
        """

    @property
    def probability(self) -> float:
        """The outcome's probability within its node."""

    @property
    def iteration(self) -> int:
        """The number of the present iteration, from 1."""

    def known_points(self) -> tuple[Array, Array]:
        """The values and the incoming states, as rows, of solutions that earlier solves have met."""

    @property
    def backend(self) -> Backend:
        """The run's solver, for programs of the family's own."""

    def solve(self, state: Array, *, relax: bool = False) -> Answer:
        """Solve at a fixed incoming state. The engine deals with an infeasible one."""

    def row_duals(self, state: Array) -> Array:
        """The duals of the stage's rows in the LP relaxation, at a fixed incoming state."""

    def solve_priced(self, pi: Array, *, relax: bool = False) -> Answer:
        """Solve with the incoming state free within its domain, at the extra cost `-pi @ state`."""

    def solve_kinked(self, pi: Array, bend: Array) -> Answer:
        """As `solve_priced`, at the further cost `-bend @ abs(state - trial)`. The domain must be bounded."""


class CutFamily(Protocol):
    """Makes one or several cuts that hold at every state of the domain. It may declare two attributes.

    `exact_at` is "binary" if its cuts are exact at binary states, so that integer states get a
    binary expansion; or "cells" if they are exact on small enough cells, which the engine splits.
    `needs` may hold "tangent" if `cut` returns just the LP's tangent, which the engine then makes
    in bulk; or "target" if the family can stop early at `Subproblem.slack`; or, with that,
    "envelope" if any cut within that slack of the highest will do, which the engine makes for all
    outcomes of a small stage at once; or "consensus" if, on two stages, the engine is to choose
    the slopes by dual decomposition in its place.
    """

    @property
    def name(self) -> str:
        """What the history calls it."""

    def cut(self, node: Subproblem, state: Array) -> Cut | KinkedCut | list[Cut | KinkedCut] | None:
        """A cut at the trial state, or a list of them, or None to fall back on the Benders cut.

        The cuts of a node's outcomes are weighed together by their place in the list.
        """


def needs(family: CutFamily) -> Sequence[str]:
    """What a family declares that it needs. This describes its `cut`, so an override drops it."""
    owners = (own for own in (family, *type(family).__mro__) if hasattr(own, "__dict__"))
    nearest = next((vars(own) for own in owners if {"cut", "needs"} & vars(own).keys()), None)
    return getattr(family, "needs", ()) if nearest is None or "needs" in nearest else ()


def is_tangent(family: CutFamily) -> bool:
    """Whether a family's cut is the tangent of the LP relaxation."""
    return "tangent" in needs(family)


def exact_at(cuts: Any) -> set[str | None]:
    """Where a family declares itself exact, or where the `families` of a schedule do."""
    return {getattr(family, "exact_at", None) for family in getattr(cuts, "families", [cuts])}


class DualMethod(Protocol):
    """Maximises the Lagrangian dual: `node.solve_priced(pi).bound + pi @ state` over `pi`."""

    def maximize(self, node: Subproblem, state: Array, start: Cut, ceiling: float) -> Cut:
        """The best cut found, no worse than `start`. The dual cannot exceed `ceiling`."""


@dataclass(frozen=True)
class Round:
    """What one iteration does: its cut family, and which nodes its forward pass solves as LPs."""

    family: CutFamily
    relax: Literal["none", "leaves", "all"] = "none"


class Record(Protocol):
    """A past iteration, as a schedule sees it."""

    @property
    def family(self) -> str:
        """The family's name."""

    @property
    def relax(self) -> str:
        """As in `Round`."""

    @property
    def stalled(self) -> bool:
        """Whether it failed to improve the approximation."""

    @property
    def gap(self) -> float:
        """The proven gap after it."""


class Schedule(Protocol):
    """Chooses each iteration's round from the iterations that it has chosen so far.

    If it lists its `families` in an attribute, the engine heeds where they are exact.
    """

    def next_round(self, history: Sequence[Record]) -> Round | None:
        """The next round, or None when nothing is left to try."""


class CutSelection(Protocol):
    """Chooses the cuts that stay in a solver model. The others wait in the pool."""

    def select(self, nu: Array, pi: Array, states: Array) -> Array:
        """The positions of the cuts to keep, given the trial states so far, oldest first."""
