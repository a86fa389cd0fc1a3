"""What a policy's cuts say that a state is worth: as a table, and as the end of another horizon."""

from typing import Any

import numpy as np

from nda._support import tolerances
from nda.core.decisions import Simulation
from nda.core.nodes import Name
from nda.core.simulation.policy import Policy
from nda.core.stage import Stage, position, state_names
from nda.cuts.pool import FEASIBILITY
from nda.errors import InputError, check_number
from nda.solvers.protocol import Array


def water_values(policy: Policy, state: Any, points: int, paths: Simulation) -> dict[str, Array]:
    """See `Result.water_values`."""
    check_number("points", points, 1, whole=True)
    graph, parts, found = policy.graph, [], None
    for t, level in enumerate(graph.levels):
        rows, values, shares = None, [], []
        for node in (node for node in level if node.edges and node.name in paths.decisions):
            stage = policy.problem.nodes[node.name].stage
            seen = paths.decisions[node.name].state_out
            try:
                k = position(
                    "outgoing state", state, state_names(stage, "state_out"), len(stage.state_out)
                )
            except InputError as error:
                found = error
                continue
            if np.ndim(k):
                raise InputError(f"{state!r} is a family of states; name one of them")
            if not len(seen := np.asarray(seen)[np.isfinite(paths.decisions[node.name].cost)]):
                continue
            if rows is None:
                ends = np.array([stage.lb, stage.ub])[:, stage.state_out[k]]
                ends = np.where(
                    abs(ends) < tolerances.FAR, ends, [seen[:, k].min(), seen[:, k].max()]
                )
                rows = np.linspace(
                    ends[0], max(ends[1], ends[0] + (ends[1] == ends[0])), points + 1
                )
                rows = np.unique(rows.round()) if stage.integrality[stage.state_out[k]] else rows
            at = np.where(np.arange(seen.shape[1]) == k, rows[:, None], seen.mean(axis=0))
            with np.errstate(invalid="ignore"):  # between two infeasible states
                values.append(-np.diff(node.pool.values(graph.from_user(node, at))) / np.diff(rows))
            shares.append(len(seen))
        if rows is not None:
            worth = np.average(values, axis=0, weights=shares) / abs(graph.factor) + 0.0
            parts.append([np.full(len(worth), t), (rows[1:] + rows[:-1]) / 2, worth])
    if not parts:
        raise found or InputError("no stage hands on a state")
    return dict(zip(("stage", "volume", "value"), map(np.concatenate, zip(*parts))))


def end_value(policy: Policy, name: Name) -> Stage:
    """See `Result.end_value`."""
    graph = policy.graph
    node, sign = graph.named(name), np.sign(graph.factor)
    if not node.edges or graph.binary is not None or not node.pool.is_convex:
        raise InputError(f"stage {name!r} has no future, or one that linear cuts do not describe")
    (nu, pi), pool = graph.user_cuts(node), node.pool
    floor, limits = pool.weights @ pool.floors / graph.factor, pool.target == FEASIBILITY
    A = np.block(
        [
            [-sign * pi, np.full((len(nu), 1), sign)],
            [-pool.pi[limits] / graph.units(node), np.zeros((limits.sum(), 1))],
        ]
    )
    size, names = pi.shape[1], state_names(policy.problem.nodes[node.name].stage, "state_out")
    lb, ub = (floor, np.inf) if sign > 0 else (-np.inf, floor)
    return Stage(
        np.arange(size + 1) == size, A, np.append(sign * nu, pool.nu[limits]), ">=", lb=lb, ub=ub,
        state_in=range(size), name="end", column_names=[*names, "end value"] if names else None,
        maximize=policy.problem.maximize,
    )  # fmt: skip
