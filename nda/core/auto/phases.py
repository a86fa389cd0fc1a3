"""The phases of `cuts="auto"`: which schedule follows when one has nothing left to try."""

import math

from nda.core.auto import tuning
from nda.core.auto.portfolio import Choice, Portfolio
from nda.core.nested import consensus
from nda.core.nested.fixed import Phase
from nda.core.nested.training import Training
from nda.cuts.consensus import DualDecomposition
from nda.cuts.protocol import Round, is_tangent
from nda.cuts.schedules import Escalation, Pattern


def main_phases(run: Training) -> list[Phase]:
    """The phases after those that prepare; none if the cuts are named, or Benders cuts are exact."""
    graph, binary = run.graph, run.options.precision is not None
    if run.options.schedule() is not None or not (graph.has_integer_recourse or binary):
        return []
    deep = len(graph.levels) > 2 and graph.solves_per_pass > tuning.PORTFOLIO_FROM
    discrete, schedule = binary or graph.has_discrete_states, Escalation()
    if (
        graph.has_integer_recourse
        and not run.surrogate
        and (graph.is_sampled or deep or not discrete)
    ):
        return _portfolios(run, deep, discrete)
    if graph.is_sampled:
        return [Phase("main", schedule, sampled=True, binary=binary)]
    expanded = [] if binary else [Phase("binary", schedule, binary=True)]
    tight = Phase("tight", schedule, tight=True, binary=True)
    return [Phase("main", schedule, binary=binary), *expanded, tight]


def _portfolios(run: Training, deep: bool, discrete: bool) -> list[Phase]:
    """Linear cuts on the states as they are, while that pays; then what is exact for those states."""
    graph, options, sampled = run.graph, run.options, run.graph.is_sampled
    mixes = deep and options.sampling is None and options.forward is None
    kinds = [True, False] if mixes and not sampled else [sampled]
    fullness = graph.solves_per_pass / (graph.breadth * len(graph.levels))

    def portfolio(pattern: str, patience: tuple[float, float]) -> Portfolio:
        families = Pattern.parse(pattern).families
        rounds = [Round(own, "leaves" if is_tangent(own) else "none") for own in families]
        choices = [Choice(own, kind) for kind in kinds for own in rounds]
        return Portfolio(choices, fullness, *patience)

    phases, nodes = [], (node for level in graph.levels for node in level)
    if not discrete and options.strategy.dual_decomposition and consensus.suits(graph):
        phases.append(Phase("dual", Pattern([DualDecomposition()])))
    if options.precision is None and not all(node.spec.incoming.is_binary for node in nodes):
        phases.append(Phase("linear", portfolio("B+SB+L", tuning.LINEAR_PATIENCE), sampled))
    limited = options.time_limit is not None or options.max_iterations is not None
    patience = (0.0, math.inf) if limited else tuning.LAST_PATIENCE
    last = portfolio("B+I+SB+L" if discrete else "SB+L+C", patience)
    phases.append(Phase("exact", last, sampled, binary=discrete))
    tight = Escalation() if discrete else Pattern.parse("C")
    return phases if sampled else [*phases, Phase("tight", tight, tight=True, binary=discrete)]
