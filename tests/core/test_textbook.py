"""`Strategy.textbook()` against SDDP and SDDiP as the papers have them, written out on SciPy."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import linprog

import nda
from nda.models.textbook import hydrothermal
from tests import known
from tests.support import assert_solved, close

STAGES, OUTCOMES, STATES, ITERATIONS = 4, 3, 3, 10


class Store:
    """Columns: incoming states, outgoing states, and a shortfall for each row. No two costs tie."""

    def __init__(self, seed, binary):
        rng, self.binary = np.random.default_rng(seed), binary
        self.c = np.c_[np.zeros((STAGES, STATES)), rng.uniform(1, 3, (STAGES, 2 * STATES))]
        self.c[:, -STATES:] += 2
        shape = STAGES, STATES, STATES
        self.A = np.concatenate(
            [
                rng.uniform(0, 2, shape),
                rng.uniform(-0.2, 0.6, shape),
                np.eye(STATES) + np.zeros(shape),
            ],
            2,
        )
        self.b = rng.uniform(1, 4, (STAGES, OUTCOMES, STATES))
        self.b[0] = self.b[0, 0]
        self.top = 1 if binary else 3
        self.integer = np.repeat([0, binary, 0], STATES)
        self.cuts = [[] for _ in range(STAGES)]

    def problem(self):
        nodes = []
        for t in range(STAGES):
            stage = nda.Stage(
                self.c[t], self.A[t], self.b[t, 0], ">=", ub=np.repeat([0, self.top, np.inf], STATES),
                integrality=self.integer, state_in=range(STATES), state_out=range(STATES, 2 * STATES),
            )  # fmt: skip
            demand = nda.Factor([1 / OUTCOMES] * OUTCOMES, b=dict(enumerate(self.b[t].T)))
            nodes.append(nda.Node(stage, [demand] if t else []))
        return nda.Problem.chain(nodes, initial_state=np.zeros(STATES))

    def solve(self, t, outcome, state=None, price=0.0, relax=False):
        """At a state, or with the state free at a price. The last column is the future cost."""
        rows = [np.r_[np.zeros(STATES), pi, np.zeros(STATES), -1] for _, pi in self.cuts[t]]
        c, free = np.append(self.c[t], 1), state is None
        c[:STATES] -= price
        return linprog(
            c,
            np.vstack([np.c_[-self.A[t], np.zeros(STATES)], *rows]),
            [*-self.b[t, outcome], *(-nu for nu, _ in self.cuts[t])],
            *((None, None) if free else (np.eye(STATES, len(c)), state)),
            [(0, 1) if free else (None, None)] * STATES
            + [(0, self.top)] * STATES
            + [(0, None)] * (STATES + 1),
            integrality=None if relax else np.r_[[free] * STATES, self.integer[STATES:], 0],
            options={"mip_rel_gap": 0},
        )

    def cut(self, family, t, outcome, state):
        lp = self.solve(t, outcome, state, relax=True)
        pi = lp.eqlin.marginals
        if family == "B":
            return np.append(lp.fun - pi @ state, pi)
        if family == "SB":
            return np.append(self.solve(t, outcome, price=pi).fun, pi)
        value = self.solve(t, outcome, state).fun
        drop = value - self.solve(t, outcome, relax=True).fun
        return np.append(value - drop * state.sum(), drop * (2 * state - 1))

    def iterate(self, family, path):
        """The cost of the path, and the bound after the backward pass."""
        states, cost = [np.zeros(STATES)], 0.0
        for t, outcome in enumerate([0, *path]):
            x = self.solve(t, outcome, states[-1], relax=not self.binary).x
            states.append(x[STATES : 2 * STATES].round(0 if self.binary else 12))
            cost += self.c[t] @ x[:-1]
        for t in reversed(range(1, STAGES)):
            mean = np.mean([self.cut(family, t, k, states[t]) for k in range(OUTCOMES)], axis=0)
            self.cuts[t - 1].append((mean[0], mean[1:]))
        return cost, self.solve(0, 0, states[0], relax=not self.binary).fun


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pattern", ["B", "SB+I", "I"])
def test_the_bounds_are_those_of_the_written_algorithm(pattern, seed):
    store, drawn, families = Store(seed, binary=pattern != "B"), [], pattern.split("+")

    def sampler(probabilities, count, rng):
        drawn.extend(outcomes := nda.monte_carlo(probabilities, count, rng))
        return outcomes

    options = {"sampling": nda.Sampling(sampler=sampler, simulations=2), "gap": 0}
    options |= {"cuts": pattern, "strategy": nda.Strategy.textbook(), "seed": seed}
    history = nda.solve(store.problem(), max_iterations=ITERATIONS, **options).history
    paths = np.reshape(drawn, (ITERATIONS, STAGES - 1))
    for k, (line, path) in enumerate(zip(history, paths, strict=True)):
        cost, bound = store.iterate(families[k % len(families)], path)
        assert line.lower_bound == close(bound) and line.path_costs == (close(cost),)
    assert history[-1].lower_bound > history[0].lower_bound


@pytest.mark.parametrize("cuts", ["auto", "B", "SB"])
def test_an_iteration_solves_one_path_and_every_outcome(cuts):
    options = {"sampling": True, "strategy": nda.Strategy.textbook(), "max_iterations": 6}
    history = nda.solve(hydrothermal(5, 7), cuts=cuts, **options).history
    # A solve of each stage, seven of each but the first, and the first again for the bound.
    assert set(np.diff([line.solves for line in history])) == {5 + 4 * 7 + 1}


@pytest.mark.parametrize(
    "field",
    [f.name for f in dataclasses.fields(nda.Strategy) if f.name not in ("relaxation", "heuristic")],
)
def test_a_field_can_be_switched_on_alone(field):
    strategy = nda.Strategy.textbook(**{field: nda.Dominance() if field == "selection" else True})
    assert [name for name, value in vars(strategy).items() if value] == [field]
    assert_solved(nda.solve(known.knapsacks(3), strategy=strategy, gap=1e-7), -59.333333)
    result = nda.solve(hydrothermal(3, 4), strategy=strategy, sampling=True, gap=1e-7)
    assert result.lower_bound == close(nda.solve_extensive(hydrothermal(3, 4)).objective)


def test_an_unknown_field_is_refused():
    with pytest.raises(nda.InputError, match="multicuts"):
        nda.Strategy.textbook(multicuts=True)
