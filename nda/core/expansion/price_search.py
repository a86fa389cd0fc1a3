"""The search for better multipliers, among the states that local search meets.

It is a box-step method. It proves nothing, since local search can miss a period's cheapest state.
"""

import numpy as np

from nda.core.expansion import prices as lp
from nda.core.expansion import tasks
from nda.core.expansion.branches import Branch
from nda.core.expansion.relaxations import Relaxations
from nda.core.expansion.search import cheapest_state
from nda.executors.protocol import Job
from nda.solvers.protocol import Array, Program, Solution

_MOST_STEPS, _MOST_ROWS = 15, 300
_WORTH_A_STEP = 0.08  # share of the accuracy
_FIRST_BOX = 0.05  # share of a unit's price by which its multiplier may move in one step


def improve_prices(
    relaxations: Relaxations, branch: Branch, accuracy: float
) -> tuple[Array, float]:
    """Step on the states known, which local search adds to each time; return `cheapest_states`."""
    expansion, box = relaxations.expansion, _FIRST_BOX * _sizes(branch)
    choices, value = cheapest_states(relaxations, branch.prices)
    for _ in range(_MOST_STEPS if expansion.follows.any() and box.size and value < np.inf else 0):
        found, _ = _step(relaxations, branch, box)
        trial, promised = lp.read_step(expansion, branch.multipliers, found)
        if relaxations.hurried or promised - value <= _WORTH_A_STEP * accuracy * abs(value):
            break
        tried, reached = cheapest_states(relaxations, lp.prices_of(expansion, trial))
        choices, value = cheapest_states(relaxations, branch.prices)
        if reached > value:
            box *= 1.5 if reached - value > 0.5 * (promised - value) else 1.0
            branch.multipliers, choices, value = trial, tried, reached
    return choices, value


def cheapest_states(relaxations: Relaxations, prices: Array) -> tuple[Array, float]:
    """The units of each period's cheapest state found, and the bound if none is cheaper."""
    searches = [cheapest_state(relaxations, *pair) for pair in enumerate(prices)]
    units, costs = zip(*relaxations.explore(searches))
    return np.array(units), float(relaxations.expansion.reach @ costs)


def cheapest_mixture(relaxations: Relaxations, branch: Branch) -> Array:
    """By period, the mean state of the cheapest mix of known states in which nothing is taken down."""
    found, known = _step(relaxations, branch, _sizes(branch))
    if found.row_duals is None:
        return 0 * branch.multipliers
    shares = np.split(-found.row_duals, np.cumsum([len(states) for states in known])[:-1])
    return np.array([each @ states / each.sum() for each, states in zip(shares, known)])


def solve_lp(relaxations: Relaxations, program: Program) -> Solution:
    """Solve an LP over all periods."""
    given = relaxations.backend, program, relaxations.deadline
    job = Job("the prices", tasks.solve_lp, given, effort=0.01)
    return relaxations.run("prices", [job], [None])[0]


def _sizes(branch: Branch) -> Array:
    """How large each multiplier may be expected to be. Where all units are free, operation decides."""
    sizes = abs(branch.expansion.price)
    return np.maximum(sizes, 0.01 * sizes.max(initial=0) or abs(branch.bound))


def _step(relaxations: Relaxations, branch: Branch, box: Array) -> tuple[Solution, list[Array]]:
    """The best move within a box if the known states were all there are, and those states."""
    expansion, known = relaxations.expansion, []
    for relaxation, prices in zip(relaxations.periods, branch.prices):
        units, costs = relaxation.listed(relaxation.solved, prices)
        useful = np.flatnonzero(costs < np.inf)[:_MOST_ROWS]
        known.append((expansion.state(units[useful]), costs[useful]))
    program = lp.step_program(expansion, branch.multipliers, box, known)
    return solve_lp(relaxations, program), [states for states, _ in known]
