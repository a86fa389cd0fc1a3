"""python-mip models. The library exports no matrix, so its rows are read one by one."""

import functools
from typing import Any

import mip
import numpy as np
import scipy.sparse as sp

from nda.adapters.matrices import Array, Matrices, not_linear
from nda.errors import InputError

_FIRST_WORDS = 96  # of a record that has over a hundred
_IN_GUROBI = {
    "NumSOS": "a special ordered set",
    "NumQNZs": "a quadratic objective",
    "NumQConstrs": "a quadratic constraint",
    "NumGenConstrs": "a general constraint",
    "NumPWLObjVars": "a piecewise linear objective",
}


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
    # Each solver keeps the model in its own way. HiGHS's takes rows only, and Gurobi lists lazy ones.
    if (solver := type(model.solver).__name__) == "SolverGurobi":
        model.solver.update()
        for count, what in _IN_GUROBI.items():
            if model.solver.get_int_attr(count):
                raise not_linear(what)
    elif solver == "SolverCbc":
        _refuse_what_cbc_holds(model)
    elif solver != "SolverHighs":
        raise InputError(
            f"nda cannot tell what python-mip's {solver} holds; build the model on CBC"
        )


def _refuse_what_cbc_holds(model: Any) -> None:
    library, own = mip.cbc.cbclib, model.solver._model
    _ = library.Cbc_deleteModel  # looked up now, for the reason given in solvers/cbc.py
    if library.Cbc_numberSOS(own):
        raise not_linear("a special ordered set")
    if (place := _place_of_lazy_rows()) is not None and _words(model)[place]:
        raise not_linear("a lazy constraint")
    for row in model.constrs:
        if library.Cbc_getRowSense(own, row.idx) not in b"LGE":
            raise InputError(
                f"python-mip cannot give out row {row.name!r}, which has two limits or none"
            )


def _words(model: Any) -> list[int]:
    """The first fields of CBC's own record of a model."""
    return list(mip.cbc.ffi.cast("size_t *", model.solver._model)[0:_FIRST_WORDS])


@functools.cache
def _place_of_lazy_rows() -> int | None:
    """Neither library can list lazy rows. A trial shows which field starts to point to them."""
    trial = mip.Model(solver_name="CBC")
    row = trial.add_var() <= 1
    trial.add_constr(row)
    before = _words(trial)
    trial.add_lazy_constr(row)
    changed = [k for k, (old, new) in enumerate(zip(before, _words(trial))) if new and not old]
    return changed[0] if len(changed) == 1 else None


def _load(model: Any, x: Array, duals: Array | None, objective: float, is_optimal: bool) -> None:
    """The library has no way to set a solution, so its solver is made to answer with this one."""
    solver, values = model.solver, x.tolist()
    prices = [None] * model.num_rows if duals is None else duals.tolist()
    reduced = [None] * len(values)
    if duals is not None:
        reduced = ((found := matrices(model, [])).c - duals @ found.A).tolist()
    answers = {
        "var_get_x": lambda variable: values[variable.idx],
        "constr_get_pi": lambda row: prices[row.idx],
        "get_objective_value": lambda: objective,
        "get_num_solutions": lambda: 1,
        "get_objective_bound": lambda: objective if is_optimal else None,
        "var_get_rc": lambda variable: reduced[variable.idx],
    }

    def optimize(*args: Any, **options: Any) -> Any:
        for name in (*answers, "optimize"):
            delattr(solver, name)
        return solver.optimize(*args, **options)

    vars(solver).update(answers, optimize=optimize)
    model._status = mip.OptimizationStatus["OPTIMAL" if is_optimal else "FEASIBLE"]
