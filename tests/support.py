"""Random problems, and their optima by brute force that shares no code with nda."""

import contextlib
import functools
import itertools
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import nda

ROOT = Path(__file__).parents[1]
SOLVERS = ["highs", "cbc"]
PUBLIC_DATA = Path(os.environ.get("NDA_DATA", ROOT.parent / "shared" / "data"))
needs_public_data = pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="no public data here")


def close(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=tolerance)


def command(*arguments, **options):
    """Run the command in a process of its own."""
    line = [sys.executable, "-m", "nda", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, cwd=ROOT, **options)


@dataclass
class Step:
    """A small integer stage: columns are copies, states, two binaries, and perhaps slacks."""

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    offset: float
    states: int
    top: int
    penalty: float | None

    def stage(self, sign=1):
        n, rows = self.states, len(self.b)
        slacks = rows if self.penalty is not None else 0
        return nda.Stage(
            c=sign * np.append(self.c, [self.penalty] * slacks),
            A=np.hstack([self.A, -np.eye(rows)[:, :slacks]]),
            b=self.b,
            ub=[self.top] * 2 * n + [1, 1] + [np.inf] * slacks,
            integrality=[0] * n + [1] * (n + 2) + [0] * slacks,
            state_in=range(n),
            state_out=range(n, 2 * n),
            offset=sign * self.offset,
        )

    def choices(self, state):
        """Each feasible decision's outgoing state and cost."""
        for out in itertools.product(range(self.top + 1), repeat=self.states):
            for local in itertools.product((0, 1), repeat=2):
                x = np.array([*state, *out, *local])
                excess = np.maximum(self.A @ x - self.b, 0).sum()
                if self.penalty is not None or excess < 1e-9:
                    yield out, self.c @ x + self.offset + (self.penalty or 0) * excess


class RandomProgram:
    """A Markov lattice of `Step`s; with `width` 1 it is a chain. `sign` -1 maximises."""

    def __init__(self, seed, *, stages=3, states=2, top=1, width=1, complete=True, zeros=False):
        rng = np.random.default_rng(seed)
        self.sign = -1 if seed % 3 == 2 else 1
        self.discount = (1.0, 0.8)[seed % 2]
        self.start = tuple(rng.integers(0, top + 1, states).tolist())
        self.domain = list(itertools.product(range(top + 1), repeat=states))

        def chances(count):
            weights = rng.integers(1, 5, count) * 1.0
            weights[0] *= not (zeros and count > 1)
            return weights / weights.sum()

        def outcomes(count):
            size = 2 * states + 2
            c, A = rng.integers(-9, 10, size) * 1.0, rng.integers(-4, 5, (3, size)) * 1.0
            for chance in chances(count):
                b = rng.integers(-2 if complete else 0, 5, 3) + 0.5
                changed = A + rng.integers(-1, 2, A.shape) * (rng.random(A.shape) < 0.1)
                costs = c + rng.integers(-2, 3, size) * (rng.random(size) < 0.2)
                offset = float(rng.integers(-5, 6))
                yield (
                    chance,
                    Step(costs, changed, b, offset, states, top, 7.0 if complete else None),
                )

        widths = [1] + [width] * (stages - 1)
        counts = [1 + seed % 4 // 3] + [2 + zeros] * (stages - 1)
        self.steps = [[list(outcomes(n)) for _ in range(w)] for w, n in zip(widths, counts)]
        self.moves = [[chances(w) for _ in range(v)] for v, w in zip([1, *widths], widths)]
        self.value = functools.cache(self._value)

    def problem(self):
        stages = [
            [[(p, step.stage(self.sign)) for p, step in node] for node in layer]
            for layer in self.steps
        ]
        options = {
            "initial_state": self.start,
            "maximize": self.sign < 0,
            "discount": self.discount,
        }
        if all(len(layer) == 1 for layer in stages):
            return nda.Problem.chain([layer[0] for layer in stages], **options)
        return nda.Problem.lattice(stages, self.moves, **options)

    def outcome_value(self, t, j, step, state, risk=None):
        """The least cost from one outcome on."""
        totals = (
            cost + self.discount * self.value(t + 1, j, out, risk)
            for out, cost in step.choices(state)
        )
        return min(totals, default=np.inf)

    def _value(self, t, before, state, risk):
        if t == len(self.steps):
            return 0.0
        lottery = [
            (move * p, self.outcome_value(t, j, step, state, risk))
            for j, move in enumerate(self.moves[t][before])
            for p, step in self.steps[t][j]
            if move * p > 0
        ]
        mean = sum(p * v for p, v in lottery)
        if risk is None or mean == np.inf:
            return mean
        tail, weight = risk  # Rockafellar and Uryasev's formula
        cvar = min(u + sum(p * max(v - u, 0) for p, v in lottery) / tail for _, u in lottery)
        return (1 - weight) * mean + weight * cvar

    def optimum(self, risk=None):
        return self.sign * self.value(0, 0, self.start, risk)


def assert_solved(result, optimum):
    """The right optimum, and bounds that held all along."""
    assert result.status == "optimal", result.message
    assert result.objective == close(optimum)
    slack = 1e-6 * max(abs(optimum), 1)
    for line in [*result.history, result]:
        assert line.lower_bound - slack <= optimum <= line.upper_bound + slack


def random_lp(seed, *, stages=3, outcomes=3, complete=True, kinds="b"):
    """A chain of LPs with continuous states, whose outcomes differ in the given kinds of entry."""
    rng, nodes = np.random.default_rng(seed), []
    for t in range(stages):
        A = rng.integers(-3, 4, (3, 6)) * 1.0
        stage = nda.Stage(
            np.append(rng.integers(-5, 6, 6), [20] * 3),
            np.hstack([A, -np.eye(3)]),
            rng.integers(0, 6, 3),
            lb=[-2] * 6 + [0] * 3,
            ub=[4] * 6 + [np.inf if complete else 0] * 3,
            state_in=[0, 1],
            state_out=[2, 3],
        )

        def draw(low, high):
            return rng.uniform(low, high, outcomes)

        changes = {
            "b": {"b": {0: draw(-4, 5), 2: draw(-4, 5)}},
            "T": {"A": {(0, 0): draw(-3, 3), (1, 1): draw(-3, 3)}},
            "W": {"A": {(1, 4): draw(-3, 3)}},
            "c": {"c": {0: draw(-2, 2), 5: draw(-5, 5)}, "offset": draw(-9, 9)},
            "u": {"ub": {2: draw(1, 4)}, "lb": {4: draw(-2, 1)}},
        }
        factors = [nda.Factor(rng.dirichlet(np.ones(outcomes)), **changes[k]) for k in kinds]
        nodes.append(nda.Node(stage, factors if t else []))
    return nda.Problem.chain(nodes, initial_state=[1, 0], maximize=False)


def mutated(text, rng):
    """The text with a few of its words or marks replaced."""
    pieces = re.findall(r"\s+|[\w.]+|.", text)
    junk = [
        "",
        "-1",
        "1e99",
        "nan",
        "0",
        "\n",
        "RHS",
        "SC",
        "BL",
        "UP",
        "null",
        "[]",
        "{}",
        '"',
        "\0",
    ]
    for _ in range(rng.randint(1, 3)):
        pieces[rng.randrange(len(pieces))] = rng.choice([*junk, *rng.sample(pieces, 9)])
    return "".join(pieces)


@contextlib.contextmanager
def refusal(cause):
    """The block must raise an InputError that names the cause."""
    with pytest.raises(nda.InputError) as caught:
        yield
    said = re.sub(r"\S*[/\\]test_\S*", "", str(caught.value))  # a path holds the test's own name
    assert re.search(cause, said, re.IGNORECASE), f"the cause is not named: {caught.value}"
