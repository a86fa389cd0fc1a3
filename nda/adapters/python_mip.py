"""python-mip models. The library exports no matrix, so its rows are read one by one."""

import functools
from typing import Any

import mip
import numpy as np
import scipy.sparse as sp

from nda.adapters.matrices import Array, Matrices, not_linear
from nda.errors import InputError


def is_model(model: Any) -> bool:
    """Whether this is a whole model."""
    return isinstance(model, mip.Model)


def keys(model: Any, variable: Any) -> list[int]:
    """The index of a variable."""
    return [variable.idx]


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """The model's variables and constraints, in their own order."""
    _refuse_what_is_not_in_the_matrix(model)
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
        load=functools.partial(_load, model),
    )


def _refuse_what_is_not_in_the_matrix(model: Any) -> None:
    if model.lazy_constrs_generator is not None:
        raise not_linear("a generator of lazy constraints")
    if type(model.solver).__name__ != "SolverCbc":
        return
    library, own = mip.cbc.cbclib, model.solver._model
    if library.Cbc_numberSOS(own):
        raise not_linear("a special ordered set")
    for row in model.constrs:
        if library.Cbc_getRowSense(own, row.idx) not in b"LGE":
            raise InputError(
                f"python-mip cannot give out row {row.name!r}, which has two limits or none"
            )


def _load(model: Any, x: Array, duals: Array | None, objective: float, is_optimal: bool) -> None:
    """The library has no way to set a solution, so its solver is made to answer with this one."""
    solver, values, prices = (
        model.solver,
        x.tolist(),
        [None] * model.num_rows if duals is None else duals.tolist(),
    )
    answers = {
        "var_get_x": lambda variable: values[variable.idx],
        "constr_get_pi": lambda row: prices[row.idx],
        "get_objective_value": lambda: objective,
        "get_num_solutions": lambda: 1,
    }

    def optimize(*args: Any, **options: Any) -> Any:
        for name in (*answers, "optimize"):
            delattr(solver, name)
        return solver.optimize(*args, **options)

    vars(solver).update(answers, optimize=optimize)
    model._status = mip.OptimizationStatus["OPTIMAL" if is_optimal else "FEASIBLE"]
