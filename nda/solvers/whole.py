"""Solving one large program, once."""

from dataclasses import replace

from nda.solvers.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus


def solve_for_certain(
    backend: Backend, program: Program, limits: Limits, start: Array | None
) -> Solution:
    """Solve a program, and tell infeasible from unbounded for certain."""
    # Solvers measure the gap against the larger of bound and value; nda against the value.
    limits = replace(limits, gap=limits.gap / (1 + limits.gap) * 0.999)
    found = CheckedModel(backend, program).solve(limits, start=start)
    if found.status not in (SolveStatus.INFEASIBLE, SolveStatus.UNBOUNDED):
        return replace(found, others=())
    point = CheckedModel(backend, replace(program, c=0 * program.c)).solve(limits)
    if point.x is None:
        undecided = point.status is SolveStatus.UNBOUNDED  # which, without costs, it cannot be
        return Solution(SolveStatus.INFEASIBLE if undecided else point.status)
    # A feasible MIP is unbounded exactly if its LP is, and there the ray is checked.
    relaxed = CheckedModel(backend, program).solve(limits, relax=True)
    if relaxed.status in (SolveStatus.UNBOUNDED, SolveStatus.LIMIT):
        return relaxed
    second = backend(program).solve(limits, attempt=2)  # presolve has misjudged it
    plan = CheckedModel(backend, program).plan(point if second.x is None else second)
    bound = relaxed.bound if second.x is None else second.bound
    return Solution(SolveStatus.OPTIMAL, plan.objective, min(bound, plan.objective), plan.x)
