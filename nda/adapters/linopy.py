"""linopy models, through their `matrices`."""

from typing import Any

import linopy
import numpy as np
import scipy.sparse as sp

from nda.adapters.matrices import Matrices, not_linear
from nda.errors import InputError


def is_model(model: Any) -> bool:
    """Whether this is a whole model."""
    return isinstance(model, linopy.Model)


def keys(model: Any, variable: Any) -> list[str]:
    """The names of a variable's members, or of a selection from them."""
    labels = np.ravel(variable.labels if hasattr(variable, "labels") else variable.label)
    return _names(model.variables, labels[labels >= 0])


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """The model's matrices, with names such as "volume[north]"."""
    found, variables = model.matrices, [model.variables[name] for name in model.variables]
    if model.is_quadratic:
        raise not_linear("a quadratic objective")
    if "S" in found.vtypes:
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
    )


def _names(container: Any, labels: Any) -> list[str]:
    places = container.get_label_position(labels) if len(labels) else []
    return [name + f"[{','.join(map(str, at.values()))}]" * bool(at) for name, at in places]
