"""A forward pass for a chain that leans toward the outcomes which a risk measure weighs the most."""

import numpy as np

import nda
from nda.models.textbook import air_conditioners


class RiskAdjustedPass:
    """Decides for every outcome of a stage, and draws one by the measure's own probabilities."""

    def __init__(self, risk: nda.RiskMeasure):
        self.risk = risk

    def trial_states(self, explorer: nda.Explorer):
        problem, states = explorer.problem, {}
        state, sign = problem.initial_state, -1 if problem.maximize else 1
        for name, node in list(problem.nodes.items())[:-1]:
            outcomes, chances = node.outcomes.support()
            moves = [explorer.move(name, state, outcome) for outcome in outcomes]
            if None in moves:  # the engine has cut that state off
                break
            costs = np.array([sign * (move.cost + move.future_cost) for move in moves])
            drawn = nda.monte_carlo(self.risk.reweigh(chances, costs), 1, explorer.rng)
            states[name] = state = moves[drawn[0]].state
        return states


if __name__ == "__main__":
    leaning = RiskAdjustedPass(nda.CVaR(0.5, 0.5))  # any pass keeps the bound true
    print(nda.solve(air_conditioners(), forward=leaning, cuts="B", max_iterations=20).lower_bound)
