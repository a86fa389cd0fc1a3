"""The phases of a nested run: which schedule follows when one has nothing left to try."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nda.core.auto import tuning
from nda.core.auto.portfolio import Choice, Portfolio
from nda.core.nested import consensus
from nda.core.nested.fixed import Phase
from nda.core.nested.graph import Graph
from nda.core.nested.node.speedups.enumeration import Enumeration
from nda.core.nested.training import Training
from nda.core.rules import Patience
from nda.core.speedups.binary_first import ROOT
from nda.cuts.benders import Benders
from nda.cuts.consensus import DualDecomposition
from nda.cuts.protocol import Record, Round, exact_at, is_tangent
from nda.cuts.schedules import Escalation, Pattern


def phases_of(run: Training) -> list[Phase]:
    """All phases, in their order."""
    tuned = _tuned_phases(run) if run.options.strategy.tuning else []
    return _preparation(run) + (tuned or _named_phases(run))


class _OnRelaxedLeaves:
    """Benders cuts at the first stage's own decisions, with the last stage as LPs."""

    def next_round(self, history: Sequence[Record]) -> Round | None:
        return None if history and history[-1].stalled else Round(Benders(), "leaves")


def _is_quick(graph: Graph) -> bool:
    """Whether a pass that solves a few of many outcomes is brief, even with integers in the first stage."""
    first = graph.levels[0][0].spec
    is_listed = first.speedups.enumeration and Enumeration.suits(first)
    return graph.is_broad and is_listed and graph.has_dual_pools


def _preparation(run: Training) -> list[Phase]:
    """The phases that the strategy's switches put ahead of the main one."""
    lp = replace(Pattern.parse("B"), relaxed=True)
    graph, strategy, given = run.graph, run.options.strategy, run.options.schedule()
    sampled, phases = graph.is_sampled, []
    binary = run.options.precision is not None or "binary" in exact_at(given)
    wanted = given is None if strategy.lp_phase is None else strategy.lp_phase
    if strategy.relaxation is not None or (run.surrogate and graph.is_integer and wanted):
        phases.append(Phase("relaxed LP", lp, sampled, preparatory=True, relaxed=True))
    if strategy.relaxation is not None and graph.is_integer:
        lifted = Pattern.parse("SB")
        phases.append(Phase("relaxed", lifted, sampled, preparatory=True, relaxed=True))
    if run.surrogate:
        schedule = given or Pattern.parse("3SB+I")
        phases.append(Phase("surrogate", schedule, sampled, relaxed=True))
    unasked = given is None and run.options.forward is None
    if strategy.warm_up and unasked and graph.is_deep and not sampled:
        phases.append(Phase("warm-up", lp, True, preparatory=True, binary=binary))
    if strategy.warm_up and unasked and not (sampled or strategy.lp_phase) and _is_quick(graph):
        leaves = _OnRelaxedLeaves()
        phases.append(Phase("warm-up", leaves, True, preparatory=True, binary=binary))
    elif graph.is_integer and wanted:
        phases.append(Phase("LP", lp, sampled, preparatory=True, binary=binary))
    if graph.is_binary_first and not run.surrogate:
        phases.append(Phase(ROOT, lp))
    return phases


def _named_phases(run: Training) -> list[Phase]:
    graph, options = run.graph, run.options
    hard = graph.has_integer_recourse or options.precision is not None
    schedule = options.schedule() or Pattern.parse("SB+I" if hard else "B")
    binary = options.precision is not None or "binary" in exact_at(schedule)
    main = Phase("main", schedule, graph.is_sampled, binary=binary)
    return [main] if graph.is_sampled else [main, replace(main, name="tight", tight=True)]


def _tuned_phases(run: Training) -> list[Phase]:
    """The main phases of `cuts="auto"`; none if the cuts are named, or Benders cuts are exact."""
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
        return Portfolio(choices, fullness, Patience(*patience))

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
