"""Which method solves what. Python and the command both ask here, so they choose alike."""

from nda._support.memory import memory_limit
from nda.core.auto.race import Race
from nda.core.decomposition.parts import Parts
from nda.core.expansion.priced import Priced
from nda.core.extensive.form import barrier_memory
from nda.core.extensive.method import Extensive
from nda.core.method import Method, Then
from nda.core.options import Options, Strategy
from nda.core.plans.method import Rounding
from nda.core.plans.relaxation import SMALL, has_barrier
from nda.core.problem import Problem
from nda.core.progress import Progress
from nda.core.run import Nested
from nda.errors import check_choice, import_extra

FOR_PROBLEMS = "auto", "nested", "barrier", "extensive"
FOR_EXPANSIONS = "auto", "priced", "nested", "master", "extensive"


def method_for(problem: Problem, name: str, progress: Progress) -> Method:
    """The method of that name. "auto" decomposes, so that the result has a policy, and races."""
    check_choice("method", name, FOR_PROBLEMS)
    if name == "auto" and (saved := _saved_by(progress.options)) in ("barrier", "extensive"):
        name = saved
    if name == "extensive":
        return Extensive.alone(problem, progress)
    if name == "barrier":
        import_extra("numba", "barrier", "The barrier")
        from nda.core.barrier.method import Barrier  # slow to import

        return Barrier(problem, progress)
    nested = Nested(problem, progress)
    return Race(nested) if name == "auto" and Race.suits(nested) else nested


def method_for_model(model: Parts, name: str, progress: Progress) -> Method:
    """For a model that needs no policy. "auto" goes by its size and structure.

    A small one is solved whole, unless iterations are asked for. A larger LP goes to the barrier,
    and a larger MIP gets plans from its relaxation. Cuts are for what would not fit, or is asked of them.
    """
    check_choice("method", name, FOR_PROBLEMS)
    options, whole = progress.options, Problem.chain([model.stage])
    saved = _saved_by(options)
    if name == "nested" or (name == "auto" and saved == "nested"):
        return method_for(model.for_cuts(), name, progress)
    if name != "auto" or saved == "extensive":
        return method_for(whole, name, progress)
    is_small = sum(model.stage.A.shape) <= SMALL and options.max_iterations is None and not saved
    if is_small and not options.unheeded(Extensive.heeds):
        return Extensive.alone(whole, progress)
    fits = barrier_memory(whole) <= memory_limit() and not options.unheeded(Rounding.heeds)
    if fits and model.stage.integrality.any() and model.has_blocks:
        return Then(Rounding(whole, model.places, progress), lambda: _last_resort(whole, progress))
    if fits and not model.stage.integrality.any() and has_barrier(options):
        return Then(method_for(whole, "barrier", progress), lambda: _last_resort(whole, progress))
    if options.unheeded(Extensive.heeds) or model.cuts_pay:
        return method_for(model.for_cuts(), "auto", progress)
    return Extensive.alone(whole, progress)


def _last_resort(whole: Problem, progress: Progress) -> Method:
    method = Extensive.alone(whole, progress, warns=False)
    method.start_from(progress.plan)
    return method


def choose_for_expansion(options: Options) -> str:
    """Prices, unless an option belongs to nested decomposition alone. A switch changes no method."""
    if (saved := _saved_by(options)) in FOR_EXPANSIONS:
        return saved
    switches = {f"strategy.{name}" for name, usual in vars(Strategy()).items() if usual is True}
    return "nested" if options.unheeded(Priced.heeds | switches) else "priced"


def _saved_by(options: Options) -> str | None:
    """A run goes on by the method that wrote its checkpoint."""
    return options.checkpoint.method() if options.checkpoint is not None else None
