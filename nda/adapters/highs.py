"""highspy models, and the LP and MPS files that HiGHS reads."""

import functools
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from nda._support.text import read_text
from nda.adapters.matrices import Array, Matrices, not_linear
from nda.adapters.mps_outline import settled
from nda.errors import InputError

_MOST_BYTES = 2 << 30
_NOISE = 1e-14  # an entry up to this is what rounding has left of 0
# An index in brackets, as in make[0], which HiGHS would take for the start of a quadratic term.
_INDEX, _HIDDEN = re.compile(r"(?<=\w)(\[[^\s\]^*]*\])+"), re.compile(r"~~([0-9a-f]+)~~")


def is_model(model: Any) -> bool:
    """Whether this is a solver with a model in it, or a model alone."""
    return isinstance(model, highspy._core._Highs | highspy.HighsModel | highspy.HighsLp)


def keys(model: Any, variable: Any) -> list[int]:
    """The indices of a variable, or of a dict of them."""
    return [
        each.index for each in (variable.values() if isinstance(variable, dict) else [variable])
    ]


def matrices(model: Any, state_in: list[Any]) -> Matrices:
    """The model's own arrays."""
    load = functools.partial(_load, model) if isinstance(model, highspy._core._Highs) else None
    if load and model.getNumLinearObjectives():
        raise InputError(
            "the model has objectives from addLinearObjective; set one plain objective"
        )
    model = _read(Path(model)) if isinstance(model, str | os.PathLike) else model
    model = model.getModel() if hasattr(model, "getModel") else model
    if isinstance(model, highspy.HighsModel) and any(model.hessian_.value_):
        raise not_linear("a quadratic objective")
    lp = getattr(model, "lp_", model)
    kinds, stored, shape = highspy.HighsVarType, lp.a_matrix_, (lp.num_row_, lp.num_col_)
    if set(lp.integrality_) - {kinds.kContinuous, kinds.kInteger, kinds.kImplicitInteger}:
        raise not_linear("a semi-continuous variable")
    layout = sp.csc_array if stored.format_ == highspy.MatrixFormat.kColwise else sp.csr_array
    return Matrices(
        c=np.array(lp.col_cost_),
        offset=lp.offset_,
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        A=layout((stored.value_, stored.index_, stored.start_), shape=shape, dtype=float),
        row_lower=np.array(lp.row_lower_),
        row_upper=np.array(lp.row_upper_),
        lb=np.array(lp.col_lower_),
        ub=np.array(lp.col_upper_),
        integer=np.array([kind != kinds.kContinuous for kind in lp.integrality_] or False),
        column_names=_padded(lp.col_names_, lp.num_col_),
        row_names=_padded(lp.row_names_, lp.num_row_),
        load=load,
    )


def _load(model: Any, x: Array, duals: Array | None, objective: float, is_optimal: bool) -> None:
    solution = highspy.HighsSolution()
    solution.col_value, solution.value_valid = x, True
    model.setSolution(solution)
    if duals is None:
        return
    # Given duals, setSolution makes reduced costs with the wrong sign. A file's are taken as they are.
    found, lines = matrices(model, []), ["Model status", "Unknown"]
    for kind, values in (
        ("Primal", (x, found.A @ x)),
        ("Dual", (found.c - duals @ found.A, duals)),
    ):
        lines += ["", f"# {kind} solution values", "Feasible"]
        lines += [f"Objective {objective}"] * (kind == "Primal")
        for part, names, own in zip(
            ("Columns", "Rows"), (found.column_names, found.row_names), values
        ):
            lines.append(f"# {part} {len(own)}")
            lines += [f"{name or f'{part[0].lower()}{k}'} {own[k]}" for k, name in enumerate(names)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "solution.sol")).write_text("\n".join(lines) + "\n", encoding="utf-8")
        if model.readSolution(str(path), 0) == highspy.HighsStatus.kError:
            solution.row_dual, solution.dual_valid = duals, True
            model.setSolution(solution)


def _padded(names: list[str], size: int) -> list[str]:
    if any("~~" in name for name in names):
        names = [
            _HIDDEN.sub(lambda found: bytes.fromhex(found[1]).decode(), name) for name in names
        ]
    return [*names, *[""] * (size - len(names))]


def _hidden(index: re.Match[str]) -> str:
    return f"~~{index[0].encode().hex()}~~"


def _is_harmless(message: str) -> bool:
    """Whether HiGHS only notes the layout, or drops rounding noise."""
    dropped = re.search(r"\|values?\| in \[\S+ (\S+)\] (less than|at/below)", message)
    return "fixed format" in message or (dropped is not None and float(dropped[1]) <= _NOISE)


def _read(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (".lp", ".mps"):
        raise InputError(f"{path}: a model's file must be an .lp or .mps file, plain or gzipped")
    text = read_text(path, _MOST_BYTES)
    text, maximize = settled(path, text) if suffix == ".mps" else (_INDEX.sub(_hidden, text), False)
    highs, said = highspy._core._Highs(), list[str]()
    for option, value in (("log_to_console", False), ("small_matrix_value", 1e-12)):
        highs.setOptionValue(option, value)
    highs.setCallback(lambda kind, message, *_: said.append(message.strip()), None)
    highs.startCallback(highspy.cb.HighsCallbackType.kCallbackLogging)
    with tempfile.TemporaryDirectory() as folder:  # HiGHS reads only files, and only plain UTF-8
        (copy := Path(folder, "model" + suffix)).write_text(text, encoding="utf-8")
        status = highs.readModel(str(copy))
    # A warning means that HiGHS has ignored or changed something, unless it only notes the layout.
    faults = [
        line.partition(":")[2].strip().replace(str(copy), path.name)
        for line in said
        if line.startswith(("ERROR", "WARNING")) and not _is_harmless(line)
    ]
    if status == highspy.HighsStatus.kError or faults or not highs.getNumCol():
        raise InputError(
            f"{path}: this is not a linear model in an .lp or .mps file, or it is damaged "
            f"({faults[0] if faults else 'it has no columns'})"
        )
    if maximize:
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    return highs
