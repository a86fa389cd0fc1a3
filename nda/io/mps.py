"""Writing one program as free-layout MPS."""

import itertools
import math
import os
from collections.abc import Iterator

from nda._support.text import write_text
from nda.core.extensive.form import extensive_form
from nda.core.problem import Problem
from nda.core.stage import Stage
from nda.errors import as_path

_TYPES = {"<=": "L", "==": "E", ">=": "G"}


def write_mps(source: Problem | Stage, path: str | os.PathLike[str]) -> None:
    """Save a problem's extensive form, or one stage, as MPS; compressed if the name ends in .gz.

    Rows and columns are named R0, R1, ... and C0, C1, ... in order.
    """
    path = as_path("path", path)
    stage = source if isinstance(source, Stage) else extensive_form(source)
    maximize = isinstance(source, Problem) and source.maximize
    write_text(path, "\n".join(_lines(stage, maximize)) + "\n")


def _lines(stage: Stage, maximize: bool) -> Iterator[str]:
    # Without the word FREE, CBC takes the columns as fixed.
    yield from ["NAME nda FREE", *(["OBJSENSE", "    MAX"] if maximize else []), "ROWS", " N  COST"]
    yield from (f" {_TYPES[sense]}  R{row}" for row, sense in enumerate(stage.sense))
    yield "COLUMNS"
    A = stage.A.tocsc()
    rows, values, costs = A.indices.tolist(), A.data.tolist(), stage.c.tolist()
    for integer, columns in itertools.groupby(range(len(costs)), stage.integrality.__getitem__):
        yield from ["    M  'MARKER'  'INTORG'"] if integer else []
        for j in columns:
            yield f"    C{j}  COST  {costs[j]!r}"
            yield from (f"    C{j}  R{rows[k]}  {values[k]!r}" for k in range(*A.indptr[j : j + 2]))
        yield from ["    M  'MARKER'  'INTEND'"] if integer else []
    yield from ["RHS", f"    RHS  COST  {0.0 - stage.offset!r}"]
    yield from (
        f"    RHS  R{row}  {value!r}" for row, value in enumerate(stage.b.tolist()) if value
    )
    yield "BOUNDS"
    # Always both bounds: readers disagree on the defaults of integer columns.
    for j, (lb, ub) in enumerate(zip(stage.lb.tolist(), stage.ub.tolist())):
        yield f" LO BOUND  C{j}  {lb!r}" if math.isfinite(lb) else f" MI BOUND  C{j}"
        yield f" UP BOUND  C{j}  {ub!r}" if math.isfinite(ub) else f" PL BOUND  C{j}"
    yield "ENDATA"
