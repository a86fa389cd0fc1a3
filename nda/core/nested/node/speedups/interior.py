"""A state from well inside the first stage's level set, for `speedups/level_set.py`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nda.core.nested.node.model import NodeModel
from nda.solvers.protocol import Array, Limits


def inner_state(
    model: NodeModel, level: float, limits: Limits, states: Array, integers: Array
) -> tuple[Array, int, float, float]:
    """The outgoing state of a decision that costs at most `level` under the cuts; NaN if none is found.

    The arrays have one row: the incoming state, and a decision whose `integers` are kept, or none.
    """
    model.set_state(states[0], states[0])
    p, whole = model.solver.program(), np.flatnonzero(model.stage.integrality)
    if integers.size:
        p.lb[whole] = p.ub[whole] = integers[0, whole].round()
    A = sp.csr_array(sp.vstack([p.A, sp.csr_array(p.c[None])]))
    b, sense = np.append(p.b, level - model.offsets(model.loaded[None])), np.append(p.sense, -1)
    program = replace(p, c=0 * p.c, A=A, b=b, sense=sense, integer=np.zeros(len(p.c), bool))
    x = model.counted(model.spec.backend(program).interior_point, limits)  # type: ignore[attr-defined]
    x = np.full(len(p.c), np.nan) if x is None else x.clip(p.lb, p.ub)
    return x[None, model.stage.state_out], *model.take_work()
