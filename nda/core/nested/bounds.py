"""A nested run's bound and its incumbent, the best plan so far."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

from nda._support import tolerances
from nda.core.decisions import Decisions, Estimate
from nda.core.nested.evaluator import Evaluator
from nda.core.nested.graph import Graph
from nda.core.nested.record import Tree
from nda.core.nodes import Name
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.cuts.protocol import Cut
from nda.errors import InputError
from nda.solvers.protocol import Limits

CUTS = "cuts"  # as the source of a bound
PREPARED = 1e-3  # gap at which a phase that prepares another has done its part


class Bounds:
    """The cuts' bound, and the incumbent's value and decisions, in the solver's units.

    They belong to the outcomes that the graph lists. Only if those are all that there are, they are
    `proven`, and go on to the run's `progress`.
    """

    def __init__(self, progress: Progress, *, proven: bool) -> None:
        self._progress, self.proven = progress, proven
        self.bound, self._sample_value = -math.inf, math.inf

    @property
    def value(self) -> float:
        """The incumbent's value."""
        return self._progress.upper if self.proven else self._sample_value

    @property
    def decisions(self) -> Mapping[Name, Decisions]:
        """The incumbent or, without one, the policy's first decisions."""
        return self._progress.plan

    def raise_to(self, bound: float, infeasible: str = "") -> None:
        """Take in a bound from the first stage, or the reason why that has no solution."""
        if infeasible:
            self._progress.prove_infeasible(f"no solution meets {infeasible}")
        self.bound = max(self.bound, bound)
        if self.proven:
            self._progress.prove(bound, CUTS)

    def offer(self, value: float, decisions: Mapping[Name, Decisions]) -> None:
        """Keep a complete, feasible plan if it is the best so far."""
        if self.proven:
            self._progress.offer(value, CUTS, decisions)
        elif value < self._sample_value:
            self._sample_value, self._progress.plan = value, decisions

    def is_within(self, gap: float, value: float | None = None) -> bool:
        """Whether the bound is within a relative gap of a value; by default, the incumbent's."""
        value = self.value if value is None else value
        return math.isfinite(value) and value - self.bound <= gap * abs(value)


class Surrogate(Protocol):
    """Stands in for a problem whose nodes are too slow to be solved again and again.

    The loop takes its cuts and trial states from the surrogate's relaxation, and lets the surrogate
    cost the plans on the problem itself. Values are in the user's units.
    """

    last_cost: float  # of the last plan that it looked at; inf if that was not worth costing

    def relaxation(self) -> Problem:
        """The present relaxation, as `Strategy.relaxation` describes one. It may be refined."""

    def lp_cuts(self, deadline: float) -> Mapping[Any, Cut]:
        """Cuts by node that the relaxation's LP gives at once. Those at integer states start weak."""

    def cost(
        self,
        evaluator: Evaluator,
        plan: Mapping[Name, Decisions],
        bound: float,
        limits: Limits,
        *,
        exact: bool,
    ) -> tuple[float, Mapping[Name, Decisions]] | None:
        """Look at a plan of the relaxation; return a better plan of the problem, if it finds one.

        `exact` says that the relaxation has nothing more to give.
        """


def check_future_bound(graph: Graph, tree: Tree, given: float) -> None:
    """Refuse the user's bound on the cost-to-go if a full pass has done better than it."""
    least = given * graph.factor
    for node, trials in tree.trials.items():
        best = min(trial.future for trial in trials.values())
        if node.name is not None and best < least - tolerances.INFEASIBILITY * max(abs(least), 1.0):
            raise InputError(
                f"future_bound={given:g} is not valid: what follows stage {node.name!r} can be "
                f"done for {best / graph.factor:.9g}"
            )


def check_against_estimate(graph: Graph, estimate: Estimate, given: float, bound: float) -> None:
    """Refuse the user's bound on the cost-to-go if a simulation is far below the run's bound."""
    six_errors = 1.5 * abs((estimate.high - estimate.low) * graph.factor)
    reach = estimate.mean * graph.factor + six_errors
    if reach < bound - tolerances.INFEASIBILITY * max(abs(bound), 1.0):
        raise InputError(
            f"future_bound={given:g} is not valid: it gives a bound of "
            f"{bound / graph.factor:.9g}, but the policy simulates at {estimate.mean:.9g}"
        )
