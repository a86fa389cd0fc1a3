"""Pyomo models, through Pyomo's compiler of standard forms."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.errors import PyomoException
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

from nda.adapters.matrices import Matrices, not_linear
from nda.errors import InputError


def is_model(model: Any) -> bool:
    """Whether this is a model or one of its blocks."""
    return hasattr(model, "component_data_objects")


def keys(model: Any, variable: Any) -> list[str]:
    """The name of a variable, which for an indexed one stands for all its members."""
    return [variable.name]


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """A column for every variable, also one that is fixed or unused, in the order of declaration."""
    if not model.is_constructed():
        raise InputError("the Pyomo model is abstract; pass model.create_instance(...)")
    variables = list(model.component_data_objects(pyo.Var))
    states = set(state_in)
    # The compiler makes a constant of a fixed variable, but an incoming state must stay a column.
    held = [
        v
        for k, v in enumerate(variables)
        if v.fixed and not states.isdisjoint((k, v.name, v.parent_component().name))
    ]
    try:
        for variable in held:
            variable.unfix()
        form = LinearStandardFormCompiler().write(model, mixed_form=True, set_sense=None)
    except (ValueError, PyomoException) as error:
        raise not_linear(f"a part that Pyomo cannot write as a matrix ({error})") from None
    finally:
        for variable in held:
            variable.fix()
    if len(form.objectives) > 1:
        raise InputError(f"the Pyomo model has {len(form.objectives)} active objectives")
    place = {id(v): k for k, v in enumerate(variables)}
    variables += [v for v in form.columns if id(v) not in place]  # those of an enclosing model
    if odd := [v.name for v in variables if not (v.is_continuous() or v.is_integer())]:
        raise not_linear(f"the variable {odd[0]}, which is neither continuous nor integer")
    place, used = {id(v): k for k, v in enumerate(variables)}, len(form.columns)
    places = np.arange(used), [place[id(v)] for v in form.columns]
    spread = sp.csr_array((np.ones(used), places), shape=(used, len(variables)))
    bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in variables], float)
    b, side = np.array(form.rhs, float), np.array([int(kind) for _, kind in form.rows])
    return Matrices(
        c=(form.c @ spread).toarray().sum(axis=0),
        offset=float(np.sum(form.c_offset)),
        maximize=any(objective.sense == pyo.maximize for objective in form.objectives),
        A=form.A @ spread,
        row_lower=np.where(side > 0, -np.inf, b),
        row_upper=np.where(side < 0, np.inf, b),
        lb=np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]),
        ub=np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]),
        integer=np.array([v.is_integer() for v in variables]),
        column_names=[v.name for v in variables],
        row_names=[_row_name(row, int(kind)) for row, kind in form.rows],
    )


def _row_name(row: Any, side: int) -> str:
    ranged = side and row.has_lb() and row.has_ub()
    return row.name + ("" if not ranged else "_upper" if side > 0 else "_lower")
