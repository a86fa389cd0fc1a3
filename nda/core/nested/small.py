"""Problems on which the extensive form usually beats decomposition."""

import math

from nda.core.extensive import extensive_size, solve_whole
from nda.core.nested.bounds import Bounds
from nda.core.nested.domains import has_integer_recourse
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.solvers.protocol import Limits

_MOST_ENTRIES, _MOST_INTEGERS = 20_000, 200
_MOST_ENTRIES_IF_HARD = 200_000


def is_small(problem: Problem) -> bool:
    """Whether the extensive form is tiny, or of modest size where cuts converge only slowly.

    They do where two stages have continuous states and integer recourse.
    """
    if problem.is_cyclic or (size := extensive_size(problem)) > _MOST_ENTRIES_IF_HARD:
        return False
    stages = {name: node.stage for name, node in problem.nodes.items()}
    integers = sum(
        count * stages[name].integrality.sum() for name, count in problem.copies().items()
    )
    first = [stages[name] for name in problem.levels[0]]
    continuous = not all(stage.integrality[stage.state_out].all() for stage in first)
    hard = len(problem.levels) == 2 and continuous and has_integer_recourse(problem)
    return hard or bool(size <= _MOST_ENTRIES and integers <= _MOST_INTEGERS)


def finish_on_extensive_form(
    problem: Problem, run: Progress, bounds: Bounds, dead_end: str
) -> None:
    """Give a nested run the extensive form's bound and plan, as one more iteration."""
    options, left = run.options, Limits(deadline=run.deadline).seconds_left
    own = Options(
        solver=options.solver, gap=options.gap, time_limit=left if left < math.inf else None
    )
    whole, decisions = solve_whole(problem, own, warn=False)
    change, infeasible = run.factor / whole.factor, whole.status is Status.INFEASIBLE
    bounds.raise_to(whole.lower * change, (dead_end or "all rows at once") * infeasible)
    bounds.offer(whole.upper * change, decisions)
    run.record("extensive", 0)
    if whole.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
