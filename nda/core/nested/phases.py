"""The course of a run: which schedule follows when one has nothing left to try."""

from collections.abc import Sequence
from dataclasses import dataclass

from nda.core.nested.graph import Graph
from nda.core.nested.node.spec import FIRST_RADIUS
from nda.core.options import Options
from nda.core.progress import Iteration
from nda.cuts.protocol import Round, Schedule
from nda.cuts.schedules import Escalation, Pattern


@dataclass(frozen=True)
class Phase:
    """A schedule, and how its iterations are run. Checkpoints keep its name.

    A `preparatory` phase only prepares the next, and may end early. A `tight` one solves exactly.
    `coarse` uses a relaxation of the problem, and `binary` the states' binary expansion.
    """

    name: str
    schedule: Schedule
    sampled: bool = False
    preparatory: bool = False
    tight: bool = False
    coarse: bool = False
    binary: bool = False


class Course:
    """The phases that are left, and what has happened in the present one."""

    def __init__(self, phases: list[Phase]) -> None:
        self.phases, self.start = phases, 0  # where the phase begins in the history
        self.bounds: list[float] = []  # after each of its iterations
        self.radius = FIRST_RADIUS  # of the box on unbounded states
        self.thorough = 0  # backward passes in a row that solved every outcome
        self.looks = 0  # statistical tests of the policy so far

    @property
    def phase(self) -> Phase:
        """The present phase."""
        return self.phases[0]

    def next_round(self, history: Sequence[Iteration]) -> Round | None:
        """What the phase's schedule wants next."""
        return self.phase.schedule.next_round(history[self.start :])

    def restart(self, history: Sequence[Iteration], *, advance: bool) -> None:
        """Begin the present phase again, or the next one."""
        self.phases, self.start, self.bounds = self.phases[advance:], len(history), []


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
    if sampled and isinstance(schedule, Escalation):
        # One path says too little to escalate on, so each family trains until the bound settles.
        return [
            *phases,
            Phase("SB", Pattern.parse("B+SB"), sampled, binary=binary),
            Phase("exact", Pattern.parse("SB+I+L"), sampled, binary=True),
        ]
    phases.append(Phase("main", schedule, sampled, binary=binary))
    if sampled:
        return phases
    if given is None and not binary and graph.has_integer_recourse:
        phases.append(Phase("spelled", schedule, binary=(binary := True)))
    return [*phases, Phase("tight", schedule, tight=True, binary=binary)]
