"""linopy models, through their `matrices`."""

import functools
import itertools
from typing import Any

import linopy
import numpy as np
import scipy.sparse as sp

from nda._support.names import LazyNames
from nda.adapters.matrices import Array, Matrices, not_linear
from nda.errors import InputError


def is_model(model: Any) -> bool:
    """Whether this is a whole model."""
    return isinstance(model, linopy.Model)


def keys(model: Any, variable: Any) -> list[str]:
    """The names of a variable's members, or of a selection from them."""
    labels = np.ravel(variable.labels if hasattr(variable, "labels") else variable.label)
    return list(_names(model.variables, labels[labels >= 0]))


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """The model's matrices, with names such as "volume[north]"."""
    found, variables = model.matrices, [model.variables[name] for name in model.variables]
    if model.is_quadratic:
        raise not_linear("a quadratic objective")
    if not np.isin(found.vtypes, ("C", "B", "I")).all():
        raise not_linear("a semi-continuous variable")
    if any("sos_type" in variable.attrs for variable in variables):
        raise not_linear("a special ordered set")
    if getattr(found, "indicator_A", None) is not None:
        raise not_linear("an indicator constraint")
    parts = [model.objective, *variables, *(model.constraints[n] for n in model.constraints)]
    if any((np.nan_to_num(getattr(part, "scaling", 1), nan=1) != 1).any() for part in parts):
        raise InputError(
            "the linopy model has scaling factors; remove them, since nda scales itself"
        )
    b, sense, size = np.array(found.b, float), np.array(found.sense, str), len(found.vlabels)
    return Matrices(
        c=found.c,
        offset=float(np.nansum(model.objective.expression.const)),
        maximize=model.objective.sense == "max",
        A=sp.csr_array((0, size)) if found.A is None else found.A,
        row_lower=np.where(sense == "<", -np.inf, b),
        row_upper=np.where(sense == ">", np.inf, b),
        lb=found.lb,
        ub=found.ub,
        integer=found.vtypes != "C",
        column_names=_names(model.variables, found.vlabels),
        row_names=_names(model.constraints, found.clabels),
        load=functools.partial(_load, model, (found.vlabels, found.clabels)),
        clear=functools.partial(clear, model),
    )


def _names(container: Any, labels: Any) -> LazyNames:
    families = {name: container[name].labels for name in container}  # the model may change later
    return LazyNames(len(labels), functools.partial(_spelled_out, families, labels))


def _spelled_out(families: dict[str, Any], labels: Any) -> list[str]:
    """The names of some labels. Asking linopy for each would take longer than solving."""
    by_label = np.empty(np.max(labels, initial=-1) + 1, object)
    known: dict[Any, tuple[Any, list[str]]] = {}  # an axis as text, which is slow to make of dates
    for name, own in families.items():
        for dim in own.dims:
            index = own.get_index(dim)
            if dim not in known or not known[dim][0].identical(index):
                known[dim] = index, [str(key) for key in index]
        flat, axes = own.values.ravel(), [known[dim][1] for dim in own.dims]
        wanted = (flat >= 0) & (flat < len(by_label))
        places = itertools.compress(itertools.product(*axes), wanted)
        by_label[flat[wanted]] = [f"{name}[{','.join(at)}]" if at else name for at in places]
    return by_label[labels].tolist()


def _load(
    model: Any, labels: Any, x: Array, duals: Array | None, value: float, is_optimal: bool
) -> None:
    clear(model, "unknown")
    parts = []
    for container, own, values in zip((model.variables, model.constraints), labels, (x, duals)):
        size = max((container[name].range[1] for name in container), default=0)
        size = 0 if values is None else size
        parts.append(by_label := np.full(size, np.nan))
        if values is not None:
            by_label[own] = values
    status = linopy.constants.Status.from_termination_condition(
        "optimal" if is_optimal else "suboptimal"
    )
    status.status = linopy.constants.SolverStatus.ok
    model.assign_result(linopy.constants.Result(status, linopy.constants.Solution(*parts, value)))


def clear(model: Any, status: str) -> None:
    """Take away all that an earlier solve has left, and say how this run ended."""
    model.reset_solution()
    model.solver, model.objective._value = None, None
    is_known = status in set(linopy.constants.TerminationCondition.__members__)
    model.status, model.termination_condition = "warning", status if is_known else "unknown"
