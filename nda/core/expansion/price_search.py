"""The multipliers, and the search for better ones among the states that local search meets."""

import numpy as np

from nda.core.expansion import prices as lp
from nda.core.expansion import tasks
from nda.core.expansion.relaxations import Relaxations
from nda.core.expansion.search import cheapest_state
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, Program, Solution

_MOST_STEPS, _MOST_ROWS = 15, 300


class PriceSearch:
    """A box-step method. It proves nothing, since local search can miss a period's cheapest state."""

    def __init__(self, relaxations: Relaxations) -> None:
        self._relaxations, self._expansion = relaxations, relaxations.expansion
        self.multipliers = np.zeros(self._expansion.price.shape)

    @property
    def prices(self) -> Array:
        """What the multipliers add to each unit's cost in each period."""
        return lp.prices_of(self._expansion, self.multipliers)

    def improve(self, accuracy: float) -> Array:
        """Step on the states known, which local search adds to each time; return the cheapest."""
        expansion, relaxations = self._expansion, self._relaxations
        box = 0.05 * np.maximum(abs(expansion.price), 0.01 * abs(expansion.price).max(initial=0))
        choices, value = self.cheapest()
        for _ in range(_MOST_STEPS if expansion.follows.any() and box.size else 0):
            known = []
            for relaxation, prices in zip(relaxations.periods, self.prices):
                units, costs = relaxation.listed(relaxation.solved, prices)
                useful = np.flatnonzero(costs < np.inf)[:_MOST_ROWS]
                known.append((expansion.state(units[useful]), costs[useful]))
            found = self.solve_lp(lp.step_program(expansion, self.multipliers, box, known))
            trial, promised = lp.read_step(expansion, self.multipliers, found)
            if relaxations.hurried or promised - value <= 0.03 * accuracy * abs(value):
                break
            tried, reached = self._cheapest_at(lp.prices_of(expansion, trial))
            choices, value = self.cheapest()
            if reached > value:
                box *= 1.5 if reached - value > 0.5 * (promised - value) else 1.0
                self.multipliers, choices, value = trial, tried, reached
        return choices

    def cheapest(self) -> tuple[Array, float]:
        """The units of each period's cheapest state found, and the bound if none is cheaper."""
        return self._cheapest_at(self.prices)

    def _cheapest_at(self, prices: Array) -> tuple[Array, float]:
        searches = [cheapest_state(self._relaxations, *pair) for pair in enumerate(prices)]
        units, costs = zip(*self._relaxations.explore(searches))
        return np.array(units), float(self._expansion.reach @ costs)

    def solve_lp(self, program: Program) -> Solution:
        """Solve an LP over all periods."""
        given = self._relaxations.backend, program, self._relaxations.deadline
        job = Job("the prices", tasks.solve_lp, given, effort=0.01)
        return self._relaxations.run("prices", [job], [None])[0]
