"""A node's last decision as the start of its next MIP, after cuts have been added."""

import numpy as np

from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array


def lifted_start(model: CheckedModel, last: Array, parts: Array, targets: Array) -> Array | None:
    """`last` with the `parts` of its cost-to-go raised to the cuts; None if it no longer fits.

    The cuts are the model's last rows, and `targets` says which part each of them bounds.
    """
    x = last.copy()
    x[parts] = 0
    short, heights = (model.b - model.rows.A @ x)[len(model.b) - len(targets) :], model.lb[parts]
    np.maximum.at(heights, targets[targets >= 0], short[targets >= 0])
    x[parts] = heights
    within = np.isfinite(x).all() and (x >= model.lb).all() and (x <= model.ub).all()
    return x if within and (short[targets < 0] <= 0).all() else None
