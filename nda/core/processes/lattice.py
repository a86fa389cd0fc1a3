"""Markov lattices from sample paths, for series that enter costs or the matrix."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nda.core.nodes import Edge, Name
from nda.core.problem import Problem
from nda.core.processes import lags
from nda.core.processes.dependence import Build, built, probe
from nda.core.processes.history import paths_of, rows_of_past
from nda.core.processes.par import check_season
from nda.core.stage import Stage, vector
from nda.errors import InputError, check_flag, check_number
from nda.solvers.protocol import Array

_REFINEMENTS = 5  # of Lloyd's; more would leave the outer nodes few paths to count moves on


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """What `fit_lattice` makes. `values[t]` has a row for each node of step `t`.

    `transitions[t][i, j]` is the probability of node `j` after node `i` of the step before, and
    `probabilities[t]` that of each node. Into step 0, each path is taken to follow the one before.
    `fit["explained"]` is the share of the paths' variance that the nodes keep.
    """

    names: tuple[str, ...]
    values: list[Array] = field(repr=False)
    transitions: list[Array] = field(repr=False)
    probabilities: list[Array] = field(repr=False)
    low: Array = field(repr=False)
    high: Array = field(repr=False)
    fit: dict[str, float]

    def _entering(self, season: int, past: Any) -> Array:
        """The probabilities of the first step's nodes."""
        check_season(season, len(self.values))
        if past is None:
            return self.probabilities[season]
        rows = rows_of_past(past, self.names, len(self.values), None)
        if not rows.size or rows.size % len(self.names) or np.isnan(rows).any():
            raise InputError(f"past must end with a value for each of {len(self.names)} series")
        last, width = rows.ravel()[None, -len(self.names) :], (self.high - self.low)[season - 1]
        return self.transitions[season][nearest(last, self.values[season - 1], width)[0]]

    def sample(
        self, paths: int, steps: int, *, seed: int = 0, first_season: int = 0, past: Any = None
    ) -> Array:
        """Values by path, step and series. They follow the rows `past`, if those are given."""
        for name, value, least in (("paths", paths, 1), ("steps", steps, 1), ("seed", seed, 0)):
            check_number(name, value, least, whole=True)
        chances, rng = self._entering(first_season, past)[None], np.random.default_rng(seed)
        drawn = []
        for season in (first_season + np.arange(steps)) % len(self.values):
            nodes = (rng.random((paths, 1)) >= chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
            drawn.append(self.values[season][nodes])
            chances = self.transitions[(season + 1) % len(self.values)][nodes]
        return np.stack(drawn, axis=1)

    def problem(
        self,
        build: Build,
        steps: int,
        *,
        initial_state: Any = (),
        first_season: int = 0,
        past: Any = None,
        cycle: bool = False,
        discount: Any = 1.0,
        maximize: bool = False,
    ) -> Problem:
        """A lattice of the stages `build(t, values)`. Node `j` of step `t` is named "t.j".

        Step 0 is the paths' step `first_season`, and follows the rows `past`, if those are given.
        A `cycle` goes on for ever, and needs as many steps as the paths have.
        """
        check_flag("cycle", cycle)
        check_number("steps", steps, 1, whole=True)
        moves, period = self._entering(first_season, past)[None], len(self.values)
        if steps != period if cycle else first_season + steps > period:
            raise InputError(
                f"the paths have {period} steps, which do not fit {steps} from step {first_season}"
            )
        seasons, nodes = (first_season + np.arange(steps)) % period, dict[Name, Stage]()
        discounts, edges = [1.0, *vector("discount", discount, steps - (not cycle))], list[Edge]()
        names: list[Any] = [
            [f"{t}.{j}" for j in range(len(self.values[s]))] for t, s in enumerate(seasons)
        ]
        for t, parents in enumerate(list[Any]([[None], *names])[: steps + bool(cycle)]):
            own = moves if not t else self.transitions[seasons[t % steps]]
            edges += [
                Edge(parent, child, chance, discount=discounts[t])
                for parent, row in zip(parents, own.tolist())
                for child, chance in zip(names[t % steps], row)
                if chance > 0 or parent is None
            ]
        changes = [
            probe(build, t, self.low[s], self.high[s])[1] for t, s in enumerate(seasons.tolist())
        ]
        for t, season in enumerate(seasons):
            nodes |= zip(names[t], built(build, t, self.values[season]))
        problem = Problem(nodes, edges, initial_state=initial_state, maximize=maximize)
        kept = [[k for k, name in enumerate(own) if name in problem.nodes] for own in names]
        found = [
            {"nodes": [own[k] for k in at], "centres": self.values[s][at]}
            for own, at, s in zip(names, kept, seasons)
        ]
        return lags.with_series(
            problem, self.names, found, changes, self.low[seasons], self.high[seasons]
        )


def nearest(values: Array, centres: Array, width: Array) -> Array:
    """For each row of values the nearest centre, with each series in shares of its `width`."""
    return (
        (((values[:, None] - centres) / np.where(width > 0, width, 1)) ** 2)
        .sum(axis=2)
        .argmin(axis=1)
    )


def fit_lattice(paths: Any, nodes: int = 15, *, names: Any = None) -> Lattice:
    """Fit a Markov lattice to values by path, step and series, with up to so many nodes a step.

    A node stands for the paths nearest to it, at their mean. So none is empty or unreachable.

        >>> lattice = fit_lattice([[1, 2], [1, 2], [1, 8], [1, 8]], nodes=2)
        >>> lattice.values[1].tolist()
        [[2.0], [8.0]]
    """
    check_number("nodes", nodes, 1, whole=True)
    values = paths_of("paths", paths)
    names = (
        [f"series {k}" for k in range(values.shape[2])]
        if names is None
        else [str(name) for name in np.atleast_1d(np.array(names, object))]
    )
    if len(names) != values.shape[2]:
        raise InputError(f"names must have one name for each of {values.shape[2]} series")
    if len(values) < max(nodes, 2):
        raise InputError(
            f"paths has {len(values)} paths, which are too few for {nodes} nodes a step"
        )
    low, high = values.min(axis=0), values.max(axis=0)
    if (still := np.flatnonzero((low == high).all(axis=0))).size:
        raise InputError(
            f"paths: {names[still[0]]!r} is constant from path to path; put it into build instead"
        )
    labels = [_clustered(own, nodes) for own in values.transpose(1, 0, 2)]
    centres = [_means(values[:, t], own) for t, own in enumerate(labels)]
    transitions = []
    for before, after in zip([np.roll(labels[-1], 1), *labels], labels):
        counts = np.zeros((before.max() + 1, after.max() + 1))
        np.add.at(counts, (before, after), 1)
        transitions.append(counts / counts.sum(axis=1, keepdims=True))
    lost = sum(((values[:, t] - centres[t][own]) ** 2).mean(axis=0) for t, own in enumerate(labels))
    lattice = Lattice(
        names=tuple(map(str, names)), values=centres, transitions=transitions, low=low, high=high,
        probabilities=[np.bincount(own) / len(own) for own in labels], fit={},
    )  # fmt: skip
    return replace(
        lattice, fit={"explained": float(1 - np.mean(lost / values.var(axis=0).sum(axis=0)))}
    )


def _means(values: Array, labels: Array) -> Array:
    return (
        np.column_stack([np.bincount(labels, own) for own in values.T])
        / np.bincount(labels)[:, None]
    )


def _clustered(values: Array, count: int) -> Array:
    """Each row's node: the widest group is halved until there are enough, and then all are refined."""
    width, labels = np.ptp(values, axis=0), np.zeros(len(values), int)
    scaled = (values - values.min(axis=0)) / np.where(width > 0, width, 1)
    for new in range(1, count):
        off = scaled - _means(scaled, labels)[labels]
        spreads = np.column_stack([np.bincount(labels, own**2) for own in off.T])
        group, series = np.unravel_index(spreads.argmax(), spreads.shape)
        if spreads.max() < 1e-20:
            break
        labels[(labels == group) & (off[:, series] > 0)] = new
    for _ in range(_REFINEMENTS):
        labels = np.unique(nearest(values, _means(values, labels), width), return_inverse=True)[1]
    return _means(values, labels)[:, 0].argsort().argsort()[labels]
