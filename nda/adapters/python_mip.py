"""python-mip models. The library exports no matrix, so its rows are read one by one."""

from typing import Any

import mip
import numpy as np
import scipy.sparse as sp

from nda.adapters.matrices import Matrices


def is_model(model: Any) -> bool:
    """Whether this is a whole model."""
    return isinstance(model, mip.Model)


def keys(model: Any, variable: Any) -> list[int]:
    """The index of a variable."""
    return [variable.idx]


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """The model's variables and constraints, in their own order."""
    variables, rows = list(model.vars), [row.expr for row in model.constrs]
    entries = [(i, v.idx, value) for i, row in enumerate(rows) for v, value in row.expr.items()]
    i, j, values = np.reshape(entries, (-1, 3)).T
    b, sense = np.array([-row.const for row in rows]), np.array([row.sense for row in rows], str)
    return Matrices(
        c=np.array([v.obj for v in variables]),
        offset=model.objective_const,
        maximize=model.sense == mip.MAXIMIZE,
        A=sp.csr_array((values, (i.astype(int), j.astype(int))), shape=(len(rows), len(variables))),
        row_lower=np.where(sense == mip.LESS_OR_EQUAL, -np.inf, b),
        row_upper=np.where(sense == mip.GREATER_OR_EQUAL, np.inf, b),
        lb=np.array([v.lb for v in variables]),
        ub=np.array([v.ub for v in variables]),
        integer=np.array([v.var_type != mip.CONTINUOUS for v in variables]),
        column_names=[v.name for v in variables],
        row_names=[row.name for row in model.constrs],
    )
