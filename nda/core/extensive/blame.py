"""Saying where a whole program is infeasible or unbounded."""

import contextlib
from dataclasses import replace

import numpy as np

from nda._support import tolerances
from nda.core.extensive.whole import Whole
from nda.errors import Unreliable
from nda.solvers.checks.audit import directions, elastic
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Backend, Limits, Program


def why_infeasible(whole: Whole, backend: Backend, limits: Limits) -> str:
    """The rows that contradict each other or, if only integrality is at fault, those that it breaks."""
    program, size = whole.program, len(whole.program.c)
    priced = elastic(program, np.ones(len(program.b)))
    with contextlib.suppress(Unreliable):
        found = CheckedModel(backend, _relaxed(priced)).solve(limits)
        if found.row_duals is not None and found.bound > tolerances.NEGLIGIBLE:
            return f"no solution meets {whole.names('row', found.row_duals) or 'the states'}"
        found = CheckedModel(backend, priced).solve(replace(limits, gap=1.0))
        if found.x is not None and (
            rows := whole.names("row", np.add(*np.split(found.x[size:], 2)))
        ):
            return f"no solution in whole numbers meets {rows} beside the other rows"
    return "no solution meets all rows and bounds at once"


def why_unbounded(whole: Whole, backend: Backend, limits: Limits) -> str:
    """The columns that can move without end."""
    with contextlib.suppress(Unreliable):
        ray = CheckedModel(backend, directions(_relaxed(whole.program))).solve(limits)
        if ray.x is not None and ray.objective < 0:
            return f"the objective improves without limit along {whole.names('column', ray.x)}"
    return "the objective improves without limit"


def _relaxed(program: Program) -> Program:
    return replace(program, integer=np.zeros(len(program.c), bool))
