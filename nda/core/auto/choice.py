"""Which method solves what. Python and the command both ask here, so they choose alike."""

from nda.core.auto.race import Race
from nda.core.expansion.priced import Priced
from nda.core.extensive.method import Extensive
from nda.core.method import Method
from nda.core.options import Options, Strategy
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.core.run import Nested
from nda.errors import check_choice

FOR_PROBLEMS = "auto", "nested", "extensive"
FOR_EXPANSIONS = "auto", "priced", "nested", "master", "extensive"


def method_for(problem: Problem, name: str, progress: Progress) -> Method:
    """The method of that name. "auto" decomposes, so that the result has a policy, and races."""
    check_choice("method", name, FOR_PROBLEMS)
    if name == "auto" and _saved_by(progress.options) == Extensive.name:
        name = Extensive.name
    if name == Extensive.name:
        return Extensive.alone(problem, progress)
    nested = Nested(problem, progress)
    return Race(nested) if name == "auto" and Race.suits(nested) else nested


def choose_for_model(parts: int, options: Options) -> str:
    """For a model in so many parts: its extensive form, or cuts with a race ("auto")."""
    if (saved := _saved_by(options)) in FOR_PROBLEMS:
        return "auto" if saved == Nested.name else saved
    return "extensive" if parts == 1 and not options.unheeded(Extensive.heeds) else "auto"


def choose_for_expansion(options: Options) -> str:
    """Prices, unless an option belongs to nested decomposition alone. A switch changes no method."""
    if (saved := _saved_by(options)) in FOR_EXPANSIONS:
        return saved
    switches = {f"strategy.{name}" for name, usual in vars(Strategy()).items() if usual is True}
    return "nested" if options.unheeded(Priced.heeds | switches) else "priced"


def _saved_by(options: Options) -> str | None:
    """A run goes on by the method that wrote its checkpoint."""
    return options.checkpoint.method() if options.checkpoint is not None else None
