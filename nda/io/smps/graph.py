"""From stages and randomness to a problem graph."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from nda.core.nodes import Edge, Name, Node
from nda.core.outcomes import Factor
from nda.core.problem import Problem
from nda.errors import InputError, warn
from nda.io.limits import MOST_NODES, rescaled
from nda.io.smps.cards import parse
from nda.io.smps.core import Core, read_core
from nda.io.smps.periods import Periods, read_periods
from nda.io.smps.stages import Staging
from nda.io.smps.stoch import Block, Entry, Scenario, core_value, period_of, read_stoch

Changes = dict[Entry, float]


def read_smps(core_path: Path, time_path: Path, stoch_path: Path) -> Problem:
    """The problem in three SMPS files."""
    core = parse(core_path, read_core)
    periods = parse(time_path, lambda cards: read_periods(cards, core))
    found = parse(stoch_path, lambda cards: read_stoch(cards, core, periods))
    blocks = list(found.blocks.values())
    owner: dict[Entry, object] = {e: None for s in found.scenarios for e in s.changes}
    for block in blocks:
        block.probabilities = rescaled(block.probabilities, block.where).tolist()
        block.changes = [block.changes[0] | changes for changes in block.changes]
        for entry in {entry for changes in block.changes for entry in changes}:
            if owner.setdefault(entry, block) is not block:
                raise InputError(f"{block.where}: an entry here is random elsewhere too")
    try:
        staging = Staging(core, periods, owner)
        own, early = _sort_blocks(blocks, periods, staging)
        if found.scenarios and early:
            raise InputError(
                f"{early[0].where}: scenarios cannot be mixed with blocks across periods"
            )
        if found.scenarios:
            nodes, edges = _tree(found.scenarios, core, periods, staging, own)
        else:
            nodes, edges = _lattice(early, periods, staging, own)
        return Problem(nodes, edges, maximize=core.maximize)
    except InputError as error:
        located = str(error).startswith(str(stoch_path))
        raise (error if located else InputError(f"{stoch_path}: {error}")) from None


def _sort_blocks(
    blocks: list[Block], periods: Periods, staging: Staging
) -> tuple[list[list[Factor]], list[Block]]:
    """Each period's own factors, and the blocks that are seen before all their entries are needed."""
    own: list[list[Factor]] = [[] for _ in staging.stages]
    early, warned = [], False
    for block in blocks:
        needed = {period_of(periods, entry) for changes in block.changes for entry in changes}
        if not needed:
            raise InputError(f"{block.where}: this block changes nothing")
        if block.period is None:
            block.period = min(needed)
        if block.period > min(needed):
            raise InputError(f"{block.where}: an entry is needed before the period it is drawn in")
        if block.period < min(needed) and not warned:
            warned, names = True, list(periods.names.index)
            first = names[min(needed)]
            warn(
                f"{block.where}: these outcomes are labelled with period {names[block.period]!r} but first "
                f"needed in {first!r}, so the decisions in between foresee them. If they should not, "
                f"label them {first!r}."
            )
        if needed == {block.period}:
            factor = staging.factor(block.period, block.probabilities, block.changes, block.where)
            own[block.period].append(factor)
        else:
            early.append(block)
    return own, early


def _lattice(
    early: list[Block], periods: Periods, staging: Staging, own: list[list[Factor]]
) -> tuple[dict[Name, Node], list[Edge]]:
    """A chain, widened wherever the outcome of an early block must be remembered."""
    last = [max(period_of(periods, e) for c in block.changes for e in c) for block in early]
    nodes: dict[Name, Node] = {}
    edges: list[Edge] = []
    before: dict[Name | None, dict[int, int]] = {None: {}}
    for t, stage in enumerate(staging.stages):
        drawn = [k for k, block in enumerate(early) if block.period == t]
        sizes = [len(early[k].changes) for k in drawn]
        if len(edges) + len(before) * math.prod(sizes) > MOST_NODES:
            where = early[(drawn or [0])[0]].where if early else "the time file"
            raise InputError(f"{where}: the graph would have more than {MOST_NODES:,} edges")
        now: dict[Name | None, dict[int, int]] = {}
        for (parent, known), draw in itertools.product(
            before.items(), itertools.product(*map(range, sizes))
        ):
            memory = {k: j for k, j in known.items() if last[k] >= t} | dict(zip(drawn, draw))
            name = "/".join([str(stage.name), *map(str, memory.values())])
            if name not in now:
                listed = (item for k, j in memory.items() for item in early[k].changes[j].items())
                changes = {e: value for e, value in listed if period_of(periods, e) == t}
                settled = [staging.factor(t, [1.0], [changes], name)] if changes else []
                nodes[name], now[name] = Node(stage, settled + own[t]), memory
            chance = math.prod(early[k].probabilities[j] for k, j in zip(drawn, draw))
            edges.append(Edge(parent, name, chance))
        before = now
    return nodes, edges


@dataclass(eq=False)
class _Branch:
    """A node of the scenario tree."""

    changes: Changes
    probability: float = 0.0
    children: list["_Branch"] = field(default_factory=list)


def _tree(
    scenarios: list[Scenario],
    core: Core,
    periods: Periods,
    staging: Staging,
    own: list[list[Factor]],
) -> tuple[dict[Name, Node], list[Edge]]:
    """A node per branch. The last stage's branches of one parent share a node, as its outcomes."""
    where, depth = scenarios[0].where, len(staging.stages)
    level: list[tuple[Name | None, _Branch]] = [(None, _grow(scenarios, core, periods))]
    nodes: dict[Name, Node] = {}
    edges: list[Edge] = []
    for t, stage in enumerate(staging.stages):
        groups = []
        for parent, branch in level:
            alive = [child for child in branch.children if child.probability > 0]
            together = [alive] if t == depth - 1 else [[child] for child in alive]
            groups += [(parent, branch.probability, group) for group in together]
        if len(nodes) + len(groups) > MOST_NODES:
            raise InputError(f"{where}: the tree has more than {MOST_NODES:,} nodes")
        level = []
        for k, (parent, total, group) in enumerate(groups):
            name = f"{stage.name}/{k}" if len(groups) > 1 else str(stage.name)
            chance = sum(branch.probability for branch in group)
            shares = [branch.probability / chance for branch in group]
            factor = staging.factor(t, shares, [branch.changes for branch in group], where)
            varies = len(group) > 1 or group[0].changes
            nodes[name] = Node(stage, [factor, *own[t]] if varies else own[t])
            edges.append(Edge(parent, name, chance / total))
            level.append((name, group[0]))
    return nodes, edges


def _grow(scenarios: list[Scenario], core: Core, periods: Periods) -> _Branch:
    depth, start = len(periods.names.index), _Branch({}, 1.0)
    chances = rescaled([scenario.probability for scenario in scenarios], scenarios[0].where)
    trunk = [_Branch({}) for _ in range(depth)]  # the core's own path
    for parent, child in zip([start, *trunk], trunk):
        parent.children.append(child)
    paths: list[list[_Branch]] = []
    for scenario, chance in zip(scenarios, chances):
        listed: dict[int, Changes] = defaultdict(dict)
        for entry, value in scenario.changes.items():
            listed[period_of(periods, entry)][entry] = value
        path: list[_Branch] = []
        for t, inherited in enumerate(trunk if scenario.parent is None else paths[scenario.parent]):
            changes = inherited.changes | listed[t]
            if t < scenario.period:
                if not _same(core, changes, inherited.changes):
                    raise InputError(f"{scenario.where}: the scenario differs before it branches")
                path.append(inherited)
                continue
            # Files often name the first period for all scenarios, and still mean one first decision.
            twins = (b for b in start.children if t == 0 and _same(core, changes, b.changes))
            if (branch := next(twins, None)) is None:
                (path[-1] if path else start).children.append(branch := _Branch(changes))
            path.append(branch)
        for branch in path:
            branch.probability += chance
        paths.append(path)
    return start


def _same(core: Core, first: Changes, second: Changes) -> bool:
    return first == second or all(
        first.get(entry, value := core_value(core, entry)) == second.get(entry, value)
        for entry in first.keys() | second.keys()
    )
