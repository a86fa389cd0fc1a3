"""Random small problems, as they are and in harmful units, against an independent extensive form.

    python -m tests.differential [--count 5000] [--first 0] [--workers 2] [--features]

The reference is built here from the raw numbers, and solved by SciPy on the well-scaled original.
`--features` draws planning cases, cycles, custom risk, grids and continued runs instead.
"""

import argparse
import collections
import copy
import dataclasses
import itertools
import logging
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import nda
from tests import differential_features

FAMILIES = "auto", "B", "SB", "I", "L", "3SB+I", "C", "extensive", "prove"
FAMILIES += "barrier", "R", "N", "split", "decide"
KINDS = "linear", "binary", "integer", "mixed"  # "mixed" has continuous states and integer recourse
GAP = 1e-5


@dataclass
class Data:
    """One outcome of one node. Columns: copies, states, a flow, its switch, a spare, and slacks."""

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    sense: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray


class Instance:
    """A chain, tree or lattice: `nodes[name]` lists `(probability, Data)`, and `edges` links them."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.kind, self.shape = KINDS[seed % 4], ("chain", "tree", "lattice")[seed // 4 % 3]
        self.size, self.complete = int(rng.integers(1, 4)), rng.random() < 0.7
        self.top = {"binary": 1, "integer": 3}.get(self.kind, 4)
        self.start = rng.integers(0, self.top + 1, self.size) * 1.0
        self.sign, self.discount, self.unit = rng.choice([1, 1, -1]), rng.choice([1, 0.9]), 1.0
        self.nodes, self.edges, parents = {}, [], [None]
        for t in range(rng.integers(2, 4)):
            width = 1 if t == 0 or self.shape == "chain" else 2
            groups = [[p] for p in parents] if self.shape == "tree" else [parents]
            parents = []
            for group in groups:
                names = [len(self.nodes) + k for k in range(width)]
                for name in names:
                    self.nodes[name] = self._outcomes(1 if t == 0 or self.shape == "tree" else 2)
                for parent in group:
                    self.edges += zip([parent] * width, names, self._chances(width))
                parents += names

    def _chances(self, count):
        weights = self.rng.integers(1, 5, count)
        return (weights / weights.sum()).tolist()

    def _outcomes(self, count):
        rng, n = self.rng, self.size
        own, slacks = 2 * n + 3, 3 * self.complete
        A = np.zeros((4, own + slacks))
        A[:3, :own] = rng.integers(-4, 5, (3, own)) * (rng.random((3, own)) < 0.7)
        A[:3, own:] = -np.eye(3)[:, :slacks]
        A[3, 2 * n : 2 * n + 2] = 1, -5  # the flow needs its switch
        c = np.append(rng.integers(-9, 10, own), rng.integers(8, 20, slacks)) * 1.0
        ub = np.array([self.top] * 2 * n + [5, 1, 3] + [np.inf] * slacks, dtype=float)
        integer = np.zeros(len(c), bool)
        integer[n : 2 * n] = self.kind in ("binary", "integer")
        integer[2 * n + 1] = self.kind != "linear"
        outcomes = []
        for chance in self._chances(count):
            b = np.append(rng.integers(-3 if self.complete else -1, 7, 3) + 0.5, 0)
            data = Data(c.copy(), A.copy(), b, np.array(["<="] * 4), 0 * c, ub.copy(), integer)
            data.c[:own] += rng.integers(-2, 3, own) * (rng.random(own) < 0.1)
            data.A[:3, :own] += rng.integers(-1, 2, (3, own)) * (rng.random((3, own)) < 0.04)
            outcomes.append((chance, data))
        return outcomes

    def all_data(self):
        return [data for outcomes in self.nodes.values() for _, data in outcomes]

    def problem(self):
        n, nodes, edges = self.size, {}, []
        for name, outcomes in self.nodes.items():
            stages = [
                (p, nda.Stage(self.sign * d.c, d.A, d.b, d.sense, lb=d.lb, ub=d.ub,
                              integrality=d.integer, state_in=range(n), state_out=range(n, 2 * n)))
                for p, d in outcomes
            ]  # fmt: skip
            nodes[name] = nda.Problem.chain([stages], initial_state=self.start).nodes[0]
        for parent, child, chance in self.edges:
            discount = 1.0 if parent is None else self.discount
            edges.append(nda.Edge(parent, child, chance, discount=discount))
        return nda.Problem(nodes, edges, initial_state=self.start, maximize=self.sign < 0)

    def optimum(self):
        """The least cost, by the scenario tree written out; inf if there is no solution."""
        n, blocks = self.size, []

        def grow(parent, source, weight):
            for _, child, chance in (edge for edge in self.edges if edge[0] == parent):
                for p, data in self.nodes[child]:
                    first = sum(len(block[0].c) for block in blocks)
                    blocks.append((data, first, source, weight * chance * p))
                    grow(child, first + n, weight * chance * p * self.discount)

        grow(None, None, 1.0)
        width, rows = sum(len(block[0].c) for block in blocks), []
        for data, first, source, _ in blocks:
            A, tie = np.zeros((len(data.b), width)), np.eye(n, width, first)
            A[:, first : first + len(data.c)] = data.A
            given = self.start if source is None else np.zeros(n)
            tie = tie if source is None else tie - np.eye(n, width, source)
            rows += [LinearConstraint(A, ub=data.b), LinearConstraint(tie, given, given)]
        lb, ub, integer = (
            np.concatenate([getattr(block[0], name) for block in blocks])
            for name in ("lb", "ub", "integer")
        )
        c = np.concatenate([weight * data.c for data, _, _, weight in blocks])
        model, costs = {"constraints": rows, "bounds": Bounds(lb, ub), "integrality": integer}, []
        # Under either setting SciPy can call a poor plan optimal, so the better checked plan counts.
        for presolve in (False, True):
            found = milp(c, options={"mip_rel_gap": 0, "presolve": presolve}, **model)
            assert presolve or found.status in (0, 2)
            if found.status == 0:
                slack = min(np.min(part.residual(found.x)) for part in rows)
                assert slack > -1e-5
                costs.append(found.fun)
        return min(costs, default=np.inf)

    def transformed(self, feasible):
        """The same problem, but for a factor `unit` on its costs, after some harmful changes."""
        other, rng = copy.deepcopy(self), self.rng
        chosen = rng.random(6) < 0.4
        chosen[rng.integers(6)] = True
        changes = (
            other._penalties,
            other._big_m,
            other._far_bounds,
            other._rows,
            other._columns,
            other._costs,
        )
        for change, wanted in zip(changes, chosen & [feasible, self.kind != "linear", 1, 1, 1, 1]):
            if wanted:
                change()
        return other

    def _penalties(self):
        price = 10 ** self.rng.uniform(6, 10)
        for d in self.all_data():
            d.c, d.A = np.append(d.c, [price] * 3), np.hstack([d.A, -np.eye(4)[:, :3]])
            d.lb, d.ub = np.append(d.lb, [0] * 3), np.append(d.ub, [np.inf] * 3)
            d.integer = np.append(d.integer, [False] * 3)

    def _big_m(self):
        size = 10 ** self.rng.uniform(4, 8)
        for d in self.all_data():
            d.A[3, 2 * self.size + 1] = -size

    def _far_bounds(self):
        """Far bounds in place of none, and on continuous states, whose own become rows."""
        far, n = 10 ** self.rng.uniform(10, 18), self.size
        for d in self.all_data():
            if not d.integer[n]:
                d.A, d.b = np.vstack([d.A, np.eye(n, len(d.c), n)]), np.append(d.b, d.ub[n : 2 * n])
                d.sense, d.ub[n : 2 * n] = np.append(d.sense, ["<="] * n), far
            d.ub = np.minimum(d.ub, far)

    def _rows(self):
        for outcomes in self.nodes.values():
            factors = 10 ** self.rng.uniform(-6, 6, len(outcomes[0][1].b))
            for _, d in outcomes:
                d.A, d.b = d.A * factors[:, None], d.b * factors

    def _columns(self):
        n, first = self.size, self.all_data()[0]
        states = np.where(first.integer[n], 1.0, 10 ** self.rng.uniform(-6, 6, n))
        self.start = self.start / states
        for outcomes in self.nodes.values():
            units = np.where(first.integer, 1.0, 10 ** self.rng.uniform(-6, 6, len(first.c)))
            units[: 2 * n] = np.tile(states, 2)
            for _, d in outcomes:
                d.c, d.A, d.ub = d.c * units, d.A * units, d.ub / units

    def _costs(self):
        self.unit = 10 ** self.rng.uniform(-6, 6)
        for d in self.all_data():
            d.c = d.c * self.unit

    def fits(self):
        """Whether all numbers are below the size that a `Stage` takes."""
        return all(max(abs(d.c).max(), abs(d.A).max()) < 1e15 for d in self.all_data())


def split_at_random(instance, solver):
    """The extensive form as one model, cut into stages of neighbouring columns."""
    problem = instance.problem()
    whole = dataclasses.replace(nda.extensive_form(problem), maximize=problem.maximize)
    labels = np.sort(instance.rng.integers(0, 3, len(whole.c)))
    return nda.decompose(whole, stages=labels).solve(
        solver=solver, gap=GAP, sampling=False, time_limit=20
    )


def cost_of_deciding(result, parent=None, state=None):
    """The exact expected cost of asking `decide` at every node, on the problem's own outcomes."""
    problem, total = result.problem, 0.0
    state = problem.initial_state if state is None else state
    for edge in problem.children[parent]:
        node = problem.nodes[edge.child]
        for outcome, chance in zip(*node.outcomes.support()):
            own = node.outcomes.realised(node.stage, node.outcomes.values(outcome[None])[0])
            data = {name: dict(enumerate(getattr(own, name))) for name in ("b", "c", "lb", "ub")}
            changed = zip(*(own.A != node.stage.A).nonzero())
            data["A"] = {place: own.A[place] for place in changed}
            made = result.decide(edge.child, state[edge.states], duals=False, **data)
            cost = (
                own.c @ made.x[0]
                + own.offset
                + cost_of_deciding(result, edge.child, made.state_out[0])
            )
            total += edge.probability * edge.discount * chance * cost
    return total


def verdict(instance, optimum, cuts, solver):
    """ "solved", "open" for true bounds that did not meet, or what is false."""
    try:
        if cuts == "extensive":
            result = nda.solve_extensive(instance.problem(), solver=solver, gap=GAP)
        elif cuts == "barrier":  # which takes no integers, and needs no solver
            method = "barrier" if instance.kind == "linear" else "auto"
            result = nda.solve(instance.problem(), method=method, gap=GAP)
        elif cuts == "split":
            result = split_at_random(instance, solver)
        elif cuts == "decide":
            result = nda.solve(instance.problem(), solver=solver, gap=GAP, time_limit=60)
            if result.status == "optimal":
                cost = instance.sign * cost_of_deciding(result) / instance.unit
                if cost > optimum + 10 * GAP * max(abs(optimum), 1):
                    return f"false policy: it costs {cost}, and the optimum is {optimum}"
        elif cuts == "prove":  # sampled, so that the inner approximation is the only upper bound
            options = {"solver": solver, "gap": GAP, "max_iterations": 100}
            result = nda.solve(
                instance.problem(), prove=True, sampling=instance.kind == "linear", **options
            )
        else:
            most = {"C": 40, "R": 15}.get(
                cuts, 300
            )  # cells and kinks make each iteration slower than the last
            options = {"cuts": cuts, "solver": solver, "gap": GAP, "max_iterations": most}
            # `auto` can turn to cells too. A run that is stopped is open, and its bounds are checked.
            result = nda.solve(
                instance.problem(), callback=lambda line: line.seconds > 60, **options
            )
    except Exception as error:
        return f"crash: {error!r}"
    if result.status == "unbounded" or (result.status == "infeasible" and optimum < np.inf):
        return f"false status: {result.status}"
    slack = 2e-6 * max(abs(optimum), 1) if optimum < np.inf else 0
    for line in [*result.history, result]:
        low, high = sorted(
            instance.sign * b / instance.unit for b in (line.lower_bound, line.upper_bound)
        )
        if not low - slack <= optimum <= high + slack:
            return f"false bound: {optimum} is not in [{low}, {high}]"
    if result.status == "optimal" and high - low > GAP * abs(high) + slack:
        return f"false status: optimal with bounds [{low}, {high}]"
    return "solved" if result.status in ("optimal", "infeasible") else "open"


def trial(seed, method=None):
    """The verdicts on one problem and on its transformed twin. Seeds cover all combinations."""
    instance, (cuts, solver) = Instance(seed), method or METHODS[seed // 12 % len(METHODS)]
    optimum = instance.optimum()
    while not (twin := instance.transformed(optimum < np.inf)).fits():
        pass
    return verdict(instance, optimum, cuts, solver), verdict(twin, optimum, cuts, solver)


def feature(seed):
    return (differential_features.trial(seed),) * 2


METHODS = list(itertools.product(FAMILIES, ("highs", "cbc")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("count", 5000), ("first", 0), ("workers", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--features", action="store_true")
    args, tally = parser.parse_args(), collections.Counter()
    seeds = range(args.first, args.first + args.count)
    with ProcessPoolExecutor(args.workers, get_context("spawn"), logging.disable) as pool:
        for seed, pair in zip(
            seeds, pool.map(feature if args.features else trial, seeds, chunksize=12)
        ):
            tally[tuple(each.split(":")[0] for each in pair)] += 1
            if pair not in (("solved", "solved"), ("open", "open"), ("open", "solved")):
                method = (
                    () if args.features else (KINDS[seed % 4], *METHODS[seed // 12 % len(METHODS)])
                )
                print(seed, *method, pair, flush=True)
    for (plain, twin), count in sorted(tally.items()):
        print(f"{count:6}  as given: {plain}; transformed: {twin}")
    raise SystemExit(not {word for pair in tally for word in pair} <= {"solved", "open"})


if __name__ == "__main__":
    main()
