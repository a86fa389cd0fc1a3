"""The course of a run: which schedule follows when one has nothing left to try."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nda.core.nested.bounds import Bounds
from nda.core.nested.graph import Graph
from nda.core.nested.node.spec import FIRST_RADIUS
from nda.core.nested.portfolio import Choice, Portfolio
from nda.core.nested.small import is_small
from nda.core.options import Options
from nda.core.progress import Iteration
from nda.cuts.protocol import Round, Schedule
from nda.cuts.schedules import FAMILIES, Escalation, Pattern

_PORTFOLIO_FROM = 50  # solves per pass, from which sampled passes may beat full ones
# Shares of the gap, and nominal seconds: for linear cuts, and for exact ones in a run without limits.
_WORTH, _PATIENCE = 0.2, 1.0
_WORTH_AT_LAST, _PATIENCE_AT_LAST = 0.1, 60.0
_WORTH_BEFORE_WHOLE = 0.7


@dataclass(frozen=True)
class Phase:
    """A schedule, and how its iterations are run. Checkpoints keep its name.

    A `preparatory` phase only prepares the next, and may end early. A `tight` one solves exactly.
    `coarse` uses a relaxation of the problem, and `binary` the states' binary expansion. A portfolio
    ends once half of its work has closed less than the share `worth` of the gap, and not before it
    has done `patience` nominal seconds.
    """

    name: str
    schedule: Schedule | Portfolio
    sampled: bool = False
    preparatory: bool = False
    tight: bool = False
    coarse: bool = False
    binary: bool = False
    worth: float = 0.0
    patience: float = math.inf


class Course:
    """The phases that are left, and what has happened in the present one."""

    def __init__(self, phases: list[Phase]) -> None:
        self.phases, self.start = phases, 0  # where the phase begins in the history
        self.bounds: list[float] = []  # after each of its iterations
        self.radius = FIRST_RADIUS  # of the box on unbounded states
        self.thorough = 0  # backward passes in a row that solved every outcome
        self.has_given_up = False  # on a portfolio that still makes cuts
        self.costed = 0.0  # the work at which the next full pass is due, between sampled ones
        self.last_call = math.inf  # the time at which one is due that the time limit still allows
        self.unrated = 0.0  # the work of those passes, which no portfolio is charged with
        self.looks = 0  # statistical tests of the policy so far

    @property
    def phase(self) -> Phase:
        """The present phase, with the kind of pass that its portfolio has chosen."""
        phase = self.phases[0]
        if isinstance(phase.schedule, Portfolio):
            return replace(phase, sampled=phase.schedule.present.sampled)
        return phase

    def next_round(self, history: Sequence[Iteration], work: float, bounds: Bounds) -> Round | None:
        """What the phase's schedule wants next."""
        phase, own = self.phases[0], history[self.start :]
        if not isinstance(phase.schedule, Portfolio):
            return phase.schedule.next_round(own)
        chosen = phase.schedule.choose(
            work, bounds.bound, bounds.value, bool(own and own[-1].cuts_added)
        )
        self.has_given_up = not phase.schedule.pays(phase.worth, phase.patience)
        settled = phase.sampled and own and own[-1].stalled
        return None if chosen is None or settled or self.has_given_up else chosen.round

    def restart(self, history: Sequence[Iteration], *, advance: bool) -> None:
        """Begin the present phase again, or the next one."""
        self.phases, self.start, self.bounds = self.phases[advance:], len(history), []
        self.has_given_up = False


def has_exact_family(options: Options) -> bool:
    """Whether the cuts asked for are known to be exact at binary states."""
    given = options.schedule()
    families = given.families if isinstance(given, Pattern) else ()
    return given is None or any(family.name in ("I", "L") for family in families)


def plan_phases(graph: Graph, options: Options, *, has_surrogate: bool) -> list[Phase]:
    """The phases for a problem and its options."""
    given, strategy, sampled = options.schedule(), options.strategy, graph.is_sampled
    integer = graph.is_integer
    lp = Pattern(Pattern.parse("B").families, relaxed=True)
    schedule = given or (Escalation() if graph.has_integer_recourse else Pattern.parse("B"))
    binary = options.precision is not None or (given is not None and has_exact_family(options))
    lp_first = integer and (given is None if strategy.lp_phase is None else strategy.lp_phase)

    phases = []
    if strategy.relaxation is not None or (has_surrogate and lp_first):
        phases.append(Phase("coarse LP", lp, sampled, preparatory=True, coarse=True))
    if strategy.relaxation is not None and integer:
        phases.append(Phase("coarse", Pattern.parse("SB"), sampled, preparatory=True, coarse=True))
    if has_surrogate:
        phases.append(Phase("surrogate", given or Pattern.parse("3SB+I"), sampled, coarse=True))
    if (
        given is None
        and strategy.warm_up
        and graph.is_deep
        and not sampled
        and options.forward is None
    ):
        phases.append(Phase("warm-up", lp, sampled=True, preparatory=True, binary=binary))
    if lp_first:
        phases.append(Phase("LP", lp, sampled, preparatory=True, binary=binary))
    deep = len(graph.levels) > 2 and graph.solves_per_pass > _PORTFOLIO_FROM
    discrete = options.precision is not None or graph.has_discrete_states
    if isinstance(schedule, Escalation) and not has_surrogate and (sampled or deep or not discrete):
        return phases + _portfolios(graph, options, discrete)
    phases.append(Phase("main", schedule, sampled, binary=binary))
    if sampled:
        return phases
    if given is None and not binary and graph.has_integer_recourse:
        phases.append(Phase("spelled", schedule, binary=(binary := True)))
    return [*phases, Phase("tight", schedule, tight=True, binary=binary)]


def _portfolios(graph: Graph, options: Options, discrete: bool) -> list[Phase]:
    """Linear cuts on the states as they are, while that pays; then what is exact for those states."""
    sampled, binary = graph.is_sampled, options.precision is not None
    mixes = options.sampling is None and options.forward is None and len(graph.levels) > 2
    kinds = (
        [True]
        if sampled
        else [True, False]
        if mixes and graph.solves_per_pass > _PORTFOLIO_FROM
        else [False]
    )
    fullness = graph.solves_per_pass / (graph.breadth * len(graph.levels))

    def portfolio(names: str) -> Portfolio:
        rounds = [
            Round(FAMILIES[name], "leaves" if name == "B" else "none") for name in names.split()
        ]
        return Portfolio([Choice(each, kind) for kind in kinds for each in rounds], fullness)

    phases, is_binary = (
        [],
        binary or all(n.spec.incoming.is_binary for own in graph.levels for n in own),
    )
    if not is_binary:
        phases.append(
            Phase("linear", portfolio("B SB L"), sampled, worth=_WORTH, patience=_PATIENCE)
        )
    limited = options.time_limit is not None or options.max_iterations is not None
    worth, patience = _WORTH_AT_LAST, math.inf if limited else _PATIENCE_AT_LAST
    if may_solve_whole(graph, options):
        worth, patience = _WORTH_BEFORE_WHOLE, 3 * _PATIENCE
    last = portfolio("B I SB L" if discrete else "SB C")
    phases.append(Phase("exact", last, sampled, binary=discrete, worth=worth, patience=patience))
    tight = Escalation() if discrete else Pattern.parse("C")
    return phases if sampled else [*phases, Phase("tight", tight, tight=True, binary=discrete)]


def may_solve_whole(graph: Graph, options: Options) -> bool:
    """Whether `auto` may end on the extensive form, where cells stop paying."""
    plain = options.risk is None and options.precision is None and options.schedule() is None
    hard = graph.has_integer_recourse and not (graph.has_discrete_states or graph.is_sampled)
    wanted = options.strategy.extensive and not graph.is_sample_average
    return wanted and plain and hard and is_small(graph.given)
