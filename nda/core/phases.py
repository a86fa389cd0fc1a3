"""The course of a run: which schedule follows when one has nothing left to try."""

from dataclasses import dataclass

from nda.core.graph import Graph
from nda.core.options import Options
from nda.cuts.protocol import Schedule
from nda.cuts.schedules import Escalation, Pattern

_WARM_UP_FROM = 1000  # solves per pass, from which sampled passes find the first cuts sooner


@dataclass(frozen=True)
class Phase:
    """A schedule, and how its iterations are run.

    A `rough` phase only prepares the next and may end early. A `tight` one solves exactly.
    `coarse` uses the user's relaxation, and `spelled` the states in binary digits.
    """

    name: str
    schedule: Schedule
    sampled: bool = False
    rough: bool = False
    tight: bool = False
    coarse: bool = False
    spelled: bool = False


def has_exact_family(options: Options) -> bool:
    """Whether the cuts asked for are known to be exact at binary states."""
    given = options.schedule()
    families = given.families if isinstance(given, Pattern) else ()
    return given is None or any(family.name in ("I", "L") for family in families)


def plan_phases(graph: Graph, options: Options) -> list[Phase]:
    """The phases for a problem and its options."""
    given, strategy, sampled = options.schedule(), options.strategy, graph.sampled
    integer = any(site.is_integer for site in graph.sites.values())
    lp = Pattern(Pattern.parse("B").families, relaxed=True)
    schedule = given or (Escalation() if graph.has_integer_recourse else Pattern.parse("B"))
    spelled = options.precision is not None or (given is not None and has_exact_family(options))

    phases = []
    if strategy.relaxation is not None:
        phases.append(Phase("coarse LP", lp, sampled, rough=True, coarse=True))
        if integer:
            lift = Pattern.parse("SB")
            phases.append(Phase("coarse", lift, sampled, rough=True, coarse=True))
    deep = len(graph.levels) > 2 and graph.solves_per_pass > _WARM_UP_FROM
    if given is None and deep and not sampled:
        phases.append(Phase("warm-up", lp, sampled=True, rough=True, spelled=spelled))
    if integer and (given is None if strategy.lp_phase is None else strategy.lp_phase):
        phases.append(Phase("LP", lp, sampled, rough=True, spelled=spelled))
    if sampled and isinstance(schedule, Escalation):
        # One path says too little to escalate on, so each family trains until the bound rests.
        return [
            *phases,
            Phase("SB", Pattern.parse("B+SB"), sampled, spelled=spelled),
            Phase("exact", Pattern.parse("SB+I+L"), sampled, spelled=True),
        ]
    phases.append(Phase("main", schedule, sampled, spelled=spelled))
    if sampled:
        return phases
    if given is None and not spelled and graph.has_integer_recourse:
        phases.append(Phase("spelled", schedule, spelled=(spelled := True)))
    return [*phases, Phase("tight", schedule, tight=True, spelled=spelled)]
