"""Dividing a period's states into boxes, so that several workers can share one proof."""

import time
from dataclasses import dataclass, replace

import numpy as np

from nda.core.expansion.tasks import Done
from nda.core.scaling import scale_of
from nda.core.stage import Stage
from nda.solvers.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, SolveStatus

_MOST_TRIED = 10  # binaries, for each division


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on the state's binaries, and the LP's checked bound and state within them."""

    lb: Array
    ub: Array
    bound: float
    state: Array | None


def boxes_of(stage: Stage, count: int, backend: Backend, deadline: float) -> Done:
    """Up to `count` boxes that hold every state, the lowest first, by strong branching."""
    started, scale, solves = time.perf_counter(), scale_of(stage.c), []
    program, columns = stage.program(), stage.state_out.astype(np.int32)
    model = CheckedModel(
        backend, replace(program, c=program.c / scale, integer=program.integer & False)
    )

    def solved(lb: Array, ub: Array) -> Box:
        model.set_bounds(columns, lb, ub)
        solves.append(found := model.solve(Limits(deadline=deadline)))
        bound = (
            np.inf if found.status is SolveStatus.INFEASIBLE else found.bound * scale + stage.offset
        )
        return Box(lb, ub, bound, None if found.x is None else found.x[columns])

    def halves(box: Box, k: int) -> list[Box]:
        chosen = np.arange(len(columns)) == k
        return [solved(box.lb, box.ub - chosen), solved(box.lb + chosen, box.ub)]

    boxes = [solved(stage.lb[columns], stage.ub[columns])]
    while len(boxes) < count and (lowest := boxes[0]).state is not None:
        off = abs(lowest.state - lowest.state.round()) * (lowest.lb < lowest.ub)
        if not (
            tried := [k for k in np.argsort(-off, kind="stable")[:_MOST_TRIED] if off[k] > 1e-6]
        ):
            break
        pairs = [halves(lowest, k) for k in tried]
        best = max(pairs, key=lambda pair: sorted(box.bound for box in pair))
        boxes = sorted([*boxes[1:], *best], key=lambda box: box.bound)
    return Done(boxes, len(solves), time.perf_counter() - started)
