"""The extensive form as a solver takes it, and its answers in the user's terms."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.core.decisions import Decisions
from nda.core.extensive.averse import with_risk
from nda.core.extensive.form import Copies, assemble, repeated
from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.core.risk import measures_by_node
from nda.core.scaling import Scaling
from nda.core.stage import Stage
from nda.solvers.protocol import Array, Program

_COSTS = 1e-4, 1e5  # well above a solver's dual tolerance, and below where it hides small costs
_MOST_NAMED, _FAINT = 6, 1e-4  # in a message; and the share of the largest weight that is left out


class Whole:
    """The extensive form as a solver takes it: scaled, and with costs multiplied by `factor`.

    If there is an offset, a plan `x` has one more entry, which is 1. `units` times it is the user's.
    """

    def __init__(self, scaling: Scaling, risk: Any = None, *, warn: bool = True) -> None:
        problem = self._problem = scaling.given
        self._scaling = scaling
        self.stage, self._copies = assemble(scaling.problem)
        each = [np.tile(scaling.columns(n), len(self._copies[n].first)) for n in problem.nodes]
        self.units = np.concatenate([*each, np.ones(int(self.stage.offset != 0))])
        # Unlikely scenarios have small weights, which must stay above the solver's dual tolerance.
        lightest = min(float(each.weight.min()) for each in self._copies.values())
        self.lift = 2.0 ** round(-math.log2(min(max(lightest, 1e-4), 1.0)))
        factor, self.unit = scaling.costs(warn=warn)
        # Other units send a MIP solver down another path, so costs that suit it stay as they are.
        sizes = abs(self.stage.c[self.stage.c != 0])
        suit = self.stage.integrality.any() and ((sizes >= _COSTS[0]) & (sizes <= _COSTS[1])).all()
        self.factor = math.copysign(1.0, factor) if suit else factor * self.lift
        if risk is not None:
            measures, size = measures_by_node(risk, problem), len(self.stage.c)
            self.stage = with_risk(
                self.stage, *_costs_and_lotteries(scaling.problem, self._copies, factor), measures
            )
            self.factor = factor * self.lift
            self.units = np.append(self.units[:size], np.ones(len(self.stage.c) - size))
        self.program = _minimising(self.stage, self.factor if risk is None else self.lift)

    def decisions(self, x: Array) -> dict[Name, Decisions]:
        """A plan of the program, by node and in the user's units."""
        x, nodes = x * self.units, self._problem.nodes
        return {name: _decisions(node, self._copies[name], x) for name, node in nodes.items()}

    def start_from(self, decisions: Mapping[Name, Decisions]) -> Array | None:
        """The reverse of `decisions`, if they have a row for each copy of each node."""
        rows = {name: len(self._copies[name].first) for name in self._problem.nodes}
        if rows != {name: len(own.x) for name, own in decisions.items()}:
            return None
        x = np.concatenate([*(decisions[name].x.ravel() for name in rows), [1.0]])
        return x[: len(self.units)] / self.units

    def duals(self, y: Array) -> dict[Name, Array]:
        """Multipliers of the program's rows, by node and in the user's units, with a row per copy."""
        found, start = {}, 0
        for name, node in self._problem.nodes.items():
            shape = len(self._copies[name].first), len(node.stage.b)
            scaled, start = y[start : start + math.prod(shape)], start + math.prod(shape)
            found[name] = scaled.reshape(shape) * self._scaling.rows(name) / self.factor + 0.0
        return found

    def names(self, what: str, weights: Array) -> str:
        """In words, the few rows or columns ("row" or "column") that have the largest weights."""
        places, start = [], 0
        for name, node in self._problem.nodes.items():
            stage, count = node.stage, len(self._copies[name].first)
            size = len(stage.b if what == "row" else stage.c)
            largest = abs(weights[start : start + count * size]).reshape(count, size).max(axis=0)
            largest[stage.state_in if what == "column" else []] = 0
            places += [(-largest[k], name, stage, k) for k in np.argsort(-largest)[:_MOST_NAMED]]
            start += count * size
        places.sort(key=lambda place: place[0])
        by_node: dict[Name, list[str]] = {}
        for weight, name, stage, k in places[:_MOST_NAMED]:
            if weight < _FAINT * places[0][0]:
                text = stage.row_name(k) if what == "row" else stage.column_name(k)
                by_node.setdefault(name, []).append(repr(text))
        is_alone = len(self._problem.nodes) == 1
        return " and ".join(
            f"{what}{'s' * (len(texts) > 1)} {', '.join(texts)}"
            + f" of stage {name!r}" * (not is_alone)
            for name, texts in by_node.items()
        )


def _costs_and_lotteries(
    problem: Problem, copies: dict[Name | None, Copies], factor: float
) -> tuple[sp.csr_array, Array, list[Any]]:
    """What `with_risk` needs: each copy's own costs times `factor`, and which copies follow which."""
    sizes = [len(own.first) for own in copies.values()]
    first, lotteries = dict(zip(copies, np.cumsum([0, *sizes]).tolist())), dict[Any, list[Any]]()
    costs, offsets, taken = [sp.csr_array((1, 0))], [np.zeros(1)], dict(first)
    for name, node in problem.nodes.items():
        count, values = len(copies[name].first), node.outcomes.values(copies[name].outcomes)
        c = repeated(node, replace(copies[name], weight=np.full(count, factor)))[0].c
        costs.append(sp.csr_array((c, np.arange(len(c)), np.arange(count + 1) * len(node.stage.c))))
        random = values[:, node.outcomes.of(Kind.offset)]
        offsets.append(
            factor * (random[:, 0] if random.size else np.full(count, node.stage.offset))
        )
    for k, edge in enumerate(problem.edges):
        chances = problem.nodes[edge.child].outcomes.support()[1]
        count = len(copies[edge.parent].first)
        parent = first[edge.parent] + np.arange(count).repeat(len(chances))
        child = taken[edge.child] + np.arange(len(parent))
        taken[edge.child] = taken[edge.child] + len(parent)
        own = (
            parent,
            child,
            edge.probability * np.tile(chances, count),
            np.full(len(child), edge.discount),
        )
        lotteries.setdefault((edge.parent, edge.block and k + 1), []).append(own)
    joined = [(name, *map(np.concatenate, zip(*parts))) for (name, _), parts in lotteries.items()]
    return sp.csr_array(sp.block_diag(costs)), np.concatenate(offsets), joined


def _minimising(stage: Stage, factor: float) -> Program:
    """The stage times `factor`. The offset becomes a column, so that the solver's gap counts it."""
    p, size = stage.program(), len(stage.c) + (stage.offset != 0)
    lb = np.append(np.where(p.integer, np.ceil(p.lb - tolerances.WHOLE), p.lb), 1.0)[:size]
    ub = np.append(np.where(p.integer, np.floor(p.ub + tolerances.WHOLE), p.ub), 1.0)[:size]
    A = sp.csr_array((p.A.data, p.A.indices, p.A.indptr), shape=(len(p.b), size))
    c, integer = factor * np.append(p.c, stage.offset)[:size], np.append(p.integer, False)[:size]
    return Program(c, A, p.b, p.sense, lb, ub, integer)


def _decisions(node: Node, copies: Copies, x: Array) -> Decisions:
    stage, random = node.stage, node.outcomes
    x = x[copies.first[:, None] + np.arange(len(stage.c))]
    x = np.where(stage.integrality, np.round(x), x) + 0.0
    change = random.values(copies.outcomes)[:, random.of(Kind.c)] - random.base[random.of(Kind.c)]
    cost = x @ stage.c + (change * x[:, random.column[random.of(Kind.c)]]).sum(axis=1)
    offsets = random.values(copies.outcomes)[:, random.of(Kind.offset)]
    cost += offsets[:, 0] if offsets.size else stage.offset
    state = x[:, stage.state_in]
    given = x, state, copies.outcomes, copies.probability, cost, None, stage.column_names
    return Decisions(*given, state_out=x[:, stage.state_out])
