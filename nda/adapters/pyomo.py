"""Pyomo models, through Pyomo's compiler of standard forms."""

import functools
import itertools
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.errors import PyomoException
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins import standard_form

from nda.adapters.matrices import Array, Matrices, not_linear
from nda.errors import InputError


def is_model(model: Any) -> bool:
    """Whether this is a model or one of its blocks."""
    return hasattr(model, "component_data_objects")


def keys(model: Any, variable: Any) -> list[str]:
    """The name of a variable, or those of an indexed one's members."""
    return [member.name for member in (variable.values() if variable.is_indexed() else [variable])]


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """A column for every variable, also one that is fixed or unused, in the order of declaration."""
    if not hasattr(model, "is_constructed"):
        raise InputError("a model of pyomo.kernel is not supported; use pyomo.environ")
    if not model.is_constructed():
        raise InputError("the Pyomo model is abstract; pass model.create_instance(...)")
    if not model.active:
        raise InputError(f"the Pyomo block {model.name!r} is deactivated")
    _refuse_what_the_compiler_skips(model)
    blocks = model.block_data_objects(active=True)
    found = (v for b in blocks for v in b.component_data_objects(pyo.Var, descend_into=False))
    declared = {id(v): k for k, v in enumerate(model.component_data_objects(pyo.Var))}
    variables = sorted({id(v): v for v in found}.values(), key=lambda v: declared[id(v)])
    if not declared:
        raise InputError("the Pyomo model has no variables")
    # The compiler makes a constant of a fixed variable. It should stay a column, which a factor or
    # a state can change, unless it multiplies another.
    fixed, states = [(k, v) for k, v in enumerate(variables) if v.fixed], set(state_in)
    try:
        form, impossible = _compiled(model, [v for _, v in fixed])
    except InputError:
        held = [v for k, v in fixed if states & {k, v.name, v.parent_component().name}]
        form, impossible = _compiled(model, held)
    if len(form.objectives) > 1:
        raise InputError(f"the Pyomo model has {len(form.objectives)} active objectives")
    place = {id(v): k for k, v in enumerate(variables)}
    variables += [v for v in form.columns if id(v) not in place]  # those of an enclosing model
    if odd := [v.name for v in variables if not (v.is_continuous() or v.is_integer())]:
        raise not_linear(f"the variable {odd[0]}, which is neither continuous nor integer")
    place, used = {id(v): k for k, v in enumerate(variables)}, len(form.columns)
    places = np.arange(used), [place[id(v)] for v in form.columns]
    spread = sp.csr_array((np.ones(used), places), shape=(used, len(variables)))
    bounds = np.array([_bounds(v) for v in variables], float)
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    own = {id(row): k for k, row in enumerate(rows)}
    listed = [*form.rows, *((row, -1) for row in impossible)]  # each of the latter as 0 >= 1
    b = np.append(form.rhs, np.ones(len(impossible)))
    side = np.array([int(kind) for _, kind in listed])
    is_used = spread.sum(axis=0) > 0
    return Matrices(
        c=(form.c @ spread).toarray().sum(axis=0),
        offset=float(np.sum(form.c_offset)),
        maximize=any(objective.sense == pyo.maximize for objective in form.objectives),
        A=sp.vstack([form.A @ spread, sp.csr_array((len(impossible), len(variables)))]),
        row_lower=np.where(side > 0, -np.inf, b),
        row_upper=np.where(side < 0, np.inf, b),
        lb=np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]),
        ub=np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]),
        integer=np.array([v.is_integer() for v in variables]),
        column_names=[v.name for v in variables],
        row_names=[_row_name(row, int(kind)) for row, kind in listed],
        owners=np.array([own[id(row)] for row, _ in listed], int),
        owner_names=[row.name for row in rows],
        load=functools.partial(_load, model, variables, is_used, rows),
    )


def _refuse_what_the_compiler_skips(model: Any) -> None:
    """It refuses unknown components itself, but not these two, which change what the rows mean."""
    for part in model.component_objects(active=True):
        if part.ctype is pyo.Suffix and part.local_name == "sosno" and len(part):
            raise not_linear(f"a special ordered set, in the suffix {part.name}")
        if part.ctype.__name__ in ("DerivativeVar", "Integral"):  # until they are discretised
            raise not_linear(f"the {part.ctype.__name__} {part.name}, which is not discretised")


def _compiled(model: Any, freed: list[Any]) -> tuple[Any, list[Any]]:
    """The standard form, and the rows without variables that do not hold, which it leaves out."""
    compiler = standard_form.LinearStandardFormCompiler()
    formats = getattr(standard_form, "StandardFormFormat", None)  # from Pyomo 6.11
    mixed = {"format": formats.MIXED_STANDARD_FORM} if formats else {"mixed_form": True}
    impossible: list[Any] = []
    try:
        for variable in freed:
            variable.unfix()
        try:
            return compiler.write(model, set_sense=None, **mixed), impossible
        except (ValueError, PyomoException):
            impossible += filter(
                _is_impossible, model.component_data_objects(pyo.Constraint, active=True)
            )
            for row in impossible:
                row.deactivate()
            return compiler.write(model, set_sense=None, **mixed), impossible
    except (ValueError, PyomoException) as error:
        raise not_linear(f"a part that Pyomo cannot write as a matrix ({error})") from None
    finally:
        for variable in freed:
            variable.fixed = True
        for row in impossible:
            row.activate()


def _is_impossible(row: Any) -> bool:
    if not (body := generate_standard_repn(row.body)).is_constant():
        return False
    return (row.has_lb() and body.constant < row.lb) or (row.has_ub() and body.constant > row.ub)


def _bounds(variable: Any) -> list[float | None]:
    ends = (variable.value,) * 2 if variable.fixed else (variable.lower, variable.upper)
    values = [None if end is None else pyo.value(end, exception=False) for end in ends]
    if any(
        value is None and (end is not None or variable.fixed) for end, value in zip(ends, values)
    ):
        raise InputError(
            f"the variable {variable.name} is bounded or fixed by something without a value"
        )
    return values


def _load(
    model: Any,
    variables: list[Any],
    is_used: Array,
    rows: list[Any],
    x: Array,
    duals: Array | None,
    *_: Any,
) -> None:
    """As after any solver: unused variables stay, and duals go into the suffix `dual`, if there is one."""
    for variable, value in itertools.compress(zip(variables, x.tolist()), is_used):
        variable.set_value(value, skip_validation=True)
    if isinstance(suffix := getattr(model, "dual", None), pyo.Suffix):
        suffix.clear()
        suffix.update(zip(rows, () if duals is None else duals.tolist()))


def _row_name(row: Any, side: int) -> str:
    ranged = side and row.has_lb() and row.has_ub()
    return row.name + ("" if not ranged else "_upper" if side > 0 else "_lower")
