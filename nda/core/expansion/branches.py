"""Branching over periods, which closes the gap that prices leave (branch and price)."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nda.core.expansion import prices as lp
from nda.core.expansion.protocol import Expansion
from nda.core.expansion.state_tree import StateTree
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Solution

_FRACTIONAL = 0.03  # above what the cost of moving a multiplier lets a mixture break its rows by


@dataclass(eq=False)
class Branch:
    """The plans with `least` to `most` units, by period and asset. Its proofs hold for those only."""

    expansion: Expansion
    least: Array
    most: Array
    multipliers: Array
    trees: list[StateTree]
    tree_prices: Array  # at which the trees' bounds hold
    proofs: list[lp.Proof] = field(default_factory=list)
    bound: float = -math.inf

    @classmethod
    def root(cls, expansion: Expansion) -> "Branch":
        """All plans."""
        most = np.array([expansion.units(allowed) for allowed in expansion.allowed])
        trees, zeros = [*map(StateTree.root, expansion.allowed)], np.zeros(expansion.price.shape)
        return cls(expansion, 0 * most, most, zeros, trees, zeros)

    @property
    def prices(self) -> Array:
        """What the multipliers add to each unit's cost in each period."""
        return lp.prices_of(self.expansion, self.multipliers)

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds on each period's state."""
        return self.expansion.state(self.least), self.expansion.state(self.most)

    def move_trees(self) -> None:
        """Bring the trees to the present prices. Their boxes are shared with other branches until then."""
        changes, self.tree_prices = self.prices - self.tree_prices, self.prices
        self.trees = [tree.moved(*given) for tree, *given in zip(self.trees, changes, *self.box)]

    def proven(self, prices: Array) -> Array:
        """What is proven of each period's cheapest cost at some prices."""
        return lp.proven_at(self.proofs, prices, *self.box)

    def combine_proofs(self, backend: Backend) -> Solution:
        """Raise the bound to what all proofs give together; return the solution of that LP."""
        self.proofs.sort(key=lambda proof: proof.period)
        program = lp.bound_program(self.expansion, self.proofs, *self.box)
        found = CheckedModel(backend, program).solve(Limits())
        self.bound = max(self.bound, found.bound)
        return found

    def halves(self, mixture: Array) -> list["Branch"]:
        """Split on the dearest unit that a mixture of states has in part or takes down, if any.

        A period that several paths reach may have several states in one plan, so it cannot be split.
        """
        expansion, (lb, ub) = self.expansion, self.box
        taken_down = (mixture - expansion.step @ mixture) * (expansion.step.sum(axis=1) > 0)[
            :, None
        ]
        part = np.maximum(np.minimum(mixture, 1 - mixture), taken_down / 2) * (lb < ub)
        part *= (part > _FRACTIONAL) & (np.bincount(expansion.period) == 1)[:, None]
        if not part.any():
            return []
        worth = expansion.reach[:, None] * (abs(expansion.price) + abs(expansion.holding) + 1e-9)
        period, unit = np.unravel_index((part * worth).argmax(), part.shape)
        asset, least, most = expansion.owner[unit], self.least.copy(), self.most.copy()
        least[period, asset], most[period, asset] = expansion.rank[unit] + 1, expansion.rank[unit]
        first = {child for parent, child, _ in expansion.transitions if parent is None}
        for k in sorted(set(range(len(least))) - first):  # what stands, stays
            least[k] = np.maximum(least[k], least[expansion.step[:, k] > 0].min(axis=0))
        for parent, child in reversed(np.argwhere(expansion.step > 0).tolist()):
            most[parent] = np.minimum(most[parent], most[child])
        return [
            replace(self, least=low, most=high, proofs=list(self.proofs))
            for low, high in ((least, self.most), (self.least, most))
        ]
