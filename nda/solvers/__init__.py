"""Solver back ends: one protocol, and the only code that imports a solver."""

import math

from nda.errors import InputError, MissingExtraError, check_type, import_extra
from nda.solvers.protocol import Array, Backend, Limits, Solution, SolverModel, SolveStatus

_ATTEMPTS = 4


def get_backend(solver: str | Backend) -> Backend:
    """The back end called "highs", "cbc" or "gurobi"; a back end of your own passes through."""
    if callable(solver):
        return solver
    check_type("solver", solver, str, "'highs', 'cbc', 'gurobi' or a back end")
    if solver == "highs":
        from nda.solvers.highs import HighsModel

        return HighsModel
    if solver == "cbc":
        import_extra("mip", "cbc", "The CBC solver")
        try:
            from nda.solvers.cbc import CbcModel
        except (OSError, AttributeError, NameError, ImportError) as error:
            raise MissingExtraError(
                f"python-mip cannot load the CBC library ({error}); check PMIP_CBC_LIBRARY, or "
                "install the 'cbc' extra again"
            ) from None

        return CbcModel
    if solver == "gurobi":
        import_extra("gurobipy", "gurobi", "The Gurobi solver")
        from nda.solvers.gurobi import GurobiModel, environment

        environment()  # so that a missing licence is reported before any work is done
        return GurobiModel
    raise InputError(f"solver must be 'highs', 'cbc', 'gurobi' or a back end, not {solver!r}")


def solve_with_retries(
    model: SolverModel, limits: Limits, *, relax: bool = False, start: Array | None = None
) -> Solution:
    """Solve; after a failure try again cold, without presolve, and with another method."""
    for attempt in range(_ATTEMPTS):
        solution = model.solve(limits, relax=relax, start=start, attempt=attempt)
        if solution.status is not SolveStatus.FAILED and not math.isnan(solution.objective):
            return solution
        start = None
    return Solution(SolveStatus.FAILED)
