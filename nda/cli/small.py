"""Problems on which the extensive form usually beats decomposition."""

from nda.core.extensive.form import extensive_size
from nda.core.nested.domains import has_integer_recourse
from nda.core.problem import Problem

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
