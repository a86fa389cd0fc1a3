"""A split's plan and duals as those of the whole model, checked against its own rows."""

from collections.abc import Mapping

import numpy as np

from nda._support import tolerances
from nda.core.decisions import Decisions
from nda.core.decomposition.links import Links, with_bounds
from nda.core.nodes import Name
from nda.core.stage import Stage
from nda.errors import SolverError
from nda.solvers.protocol import Array


def plan_of(stage: Stage, links: Links, decisions: Mapping[Name, Decisions]) -> Array:
    """The model's columns, from the decisions of all nodes."""
    x = np.zeros(len(stage.c) + links.budgets)
    for name, columns in links.columns.items():
        x[columns] = decisions[name].x[0, : len(columns)]
    x, sense = x[: len(stage.c)], stage.program().sense
    excess = stage.A @ x - stage.b
    size = abs(stage.A) @ np.maximum(abs(x), max(abs(x).mean(), 1.0)) + abs(stage.b)
    broken = np.where(sense == 0, abs(excess), -sense * excess) - tolerances.WHOLE_MODEL * size
    if broken.max(initial=0.0) > 0:
        row = int(broken.argmax())
        raise SolverError(f"the plan misses row {stage.row_name(row)!r} by {abs(excess[row]):.3g}")
    return x


def duals_of(stage: Stage, links: Links, by_node: Mapping[Name, Array]) -> Array:
    """The model's row duals. A row that became a bound takes its column's reduced cost, if it binds."""
    y, p = np.zeros(len(stage.b) + links.budgets), stage.program()
    for name, own in by_node.items():
        y[links.rows[name]] = own
    y, rows = y[: len(stage.b)], links.bounding
    columns, entries = p.A.indices[p.A.indptr[rows]], p.A.data[p.A.indptr[rows]]
    reduced = (p.c - y @ p.A)[columns]
    up = np.sign(reduced) * (-1 if stage.maximize else 1)  # 1 where the lower bound holds it up
    height = up * p.b[rows] / entries
    binds = (p.sense[rows] * np.sign(entries) * up >= 0) & (up != 0)
    binds &= height >= np.where(up > 0, p.lb[columns], -p.ub[columns])
    order = np.flatnonzero(binds)[np.argsort(-height[binds], kind="stable")]
    tightest = order[np.unique(columns[order], return_index=True)[1]]
    y[rows[tightest]] = (reduced / entries)[tightest]
    return y + 0.0


def dual_value(stage: Stage, y: Array, x: Array) -> float:
    """The bound that duals give on the whole model. Reduced costs within rounding count as none."""
    reduced, sign = stage.c - y @ stage.A, -1 if stage.maximize else 1
    sizes = abs(stage.c) + abs(y) @ abs(stage.A)
    noise = tolerances.WHOLE_MODEL * (sizes + sizes.mean())
    corner = np.where(abs(reduced) <= noise, x, np.where(sign * reduced > 0, stage.lb, stage.ub))
    return float(y @ stage.b + reduced @ corner + stage.offset)


def sunk_cost(stage: Stage) -> float:
    """What every plan pays: the constant, and each column's cost at the value nearest to 0."""
    program = with_bounds(stage)[0]
    return float(stage.offset + program.c @ np.clip(0.0, program.lb, program.ub))
