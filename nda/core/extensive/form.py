"""The extensive form: a whole scenario tree as one program."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda._support.archive import saved_number
from nda.arguments import explains_arguments
from nda.core.decisions import Decisions
from nda.core.extensive.averse import with_risk
from nda.core.nodes import Name, Node
from nda.core.options import Options
from nda.core.outcomes import Kind
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.risk import measures_by_node
from nda.core.scaling import Scaling
from nda.core.stage import Stage, sense_symbols
from nda.errors import InputError, SolverError, Unreliable
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import Job
from nda.solvers import get_backend
from nda.solvers.checks.whole import solve_for_certain
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus

MOST_ENTRIES = 100_000_000  # nonzeros, rows and columns together: some 10 GB in a solver
_COSTS = 1e-4, 1e5  # well above a solver's dual tolerance, and below where it hides small costs


@dataclass(frozen=True, eq=False)
class _Copies:
    """A node's copies in the tree: first column, chance, weight in the objective, and outcome."""

    first: Array
    probability: Array
    weight: Array
    outcomes: Array


def extensive_size(problem: Problem) -> int:
    """The nonzeros, rows and columns of the extensive form, without building it."""
    stages = {name: node.stage for name, node in problem.nodes.items()}
    sizes = {name: stage.A.nnz + sum(stage.A.shape) for name, stage in stages.items()}
    return sum(count * sizes[name] for name, count in problem.copies().items())


@explains_arguments
def extensive_form(problem: Problem) -> Stage:
    """The whole tree as one stage, in the problem's own sign."""
    return _assemble(problem)[0]


def _assemble(problem: Problem) -> tuple[Stage, dict[Name | None, _Copies]]:
    if (size := extensive_size(problem)) > MOST_ENTRIES:
        raise InputError(
            f"the extensive form would have about 1e{len(str(size)) - 1} entries, above the limit "
            f"of {MOST_ENTRIES:,}; use decomposition"
        )
    one = np.ones(1)
    copies: dict[Name | None, _Copies] = {None: _Copies(np.zeros(1, int), one, one, one)}
    arriving: dict[Name, list[tuple[Array, Array, Array, Array]]] = {}
    programs, offset, columns, links = [], 0.0, 0, [np.zeros((2, 0), int)]
    for name in (None, *problem.nodes):
        if name is not None:
            node = problem.nodes[name]
            source, given, probability, weight = map(np.concatenate, zip(*arriving.pop(name)))
            outcomes, chances = node.outcomes.support()
            source = source.repeat(len(outcomes), axis=0)
            given = given.repeat(len(outcomes), axis=0)
            first = columns + len(node.stage.c) * np.arange(len(source))
            shares = np.outer(probability, chances).ravel(), np.outer(weight, chances).ravel()
            copies[name] = mine = _Copies(first, *shares, np.tile(outcomes, (len(weight), 1)))
            program, constant = _repeated(node, mine)
            copy = mine.first[:, None] + node.stage.state_in
            start = source < 0
            program.lb[copy[start] - columns] = program.ub[copy[start] - columns] = given[start]
            links.append(np.array([copy[~start], source[~start]]))
            programs.append(program)
            offset, columns = offset + constant, columns + len(program.c)
        mine = copies[name]
        for edge in problem.children[name]:
            if name is None:
                given = problem.initial_state[None, edge.states]
                source = np.full(given.shape, -1)
            else:
                source = mine.first[:, None] + problem.nodes[name].stage.state_out[edge.states]
                given = np.zeros(source.shape)
            chance, weight = mine.probability * edge.probability, mine.weight * edge.probability
            arrival = source, given, chance, weight * edge.discount
            arriving.setdefault(edge.child, []).append(arrival)
    pairs = np.hstack(links)
    count = pairs.shape[1]
    places = np.tile(np.arange(count), 2), pairs.ravel()
    ties = sp.coo_array((np.repeat([1.0, -1.0], count), places), shape=(count, columns))
    c, b, sense, lb, ub, integer = (
        np.concatenate([getattr(program, part) for program in programs])
        for part in ("c", "b", "sense", "lb", "ub", "integer")
    )
    A = sp.vstack([sp.block_diag([program.A for program in programs]), ties])
    b, sense = np.pad(b, (0, count)), sense_symbols(np.pad(sense, (0, count)))
    return Stage(c, A, b, sense, lb=lb, ub=ub, integrality=integer, offset=offset), copies


def _repeated(node: Node, copies: _Copies) -> tuple[Program, float]:
    """A node's copies side by side, each with its outcome and weight, and their total offset."""
    stage, random, count = node.stage, node.outcomes, len(copies.weight)
    base, values = stage.program(), random.values(copies.outcomes)
    table = {k: np.tile(getattr(stage, k.name), (count, 1)).copy() for k in Kind if k is not Kind.A}
    for kind, array in table.items():
        entries = random.of(kind)
        array[:, (random.row if kind is Kind.b else random.column)[entries]] = values[:, entries]
    entries, (rows, columns) = random.of(Kind.A), stage.A.shape
    fixed = stage.A.tocoo()
    replaced = random.row[entries].astype(int) * columns + random.column[entries]
    keep = ~np.isin(fixed.row.astype(int) * columns + fixed.col, replaced)
    shift = np.arange(count)[:, None]
    data = np.hstack([np.tile(fixed.data[keep], (count, 1)), values[:, entries]])
    row = np.append(fixed.row[keep], random.row[entries]).astype(int) + rows * shift
    column = np.append(fixed.col[keep], random.column[entries]) + columns * shift
    A = sp.coo_array((data.ravel(), (row.ravel(), column.ravel())), (rows * count, columns * count))
    c, b = (table[Kind.c] * copies.weight[:, None]).ravel(), table[Kind.b].ravel()
    lb, ub = table[Kind.lb].ravel(), table[Kind.ub].ravel()
    program = Program(c, A, b, np.tile(base.sense, count), lb, ub, np.tile(base.integer, count))
    return program, float(copies.weight @ table[Kind.offset][:, 0])


def _costs_and_lotteries(
    problem: Problem, copies: dict[Name | None, _Copies], factor: float
) -> tuple[sp.csr_array, Array, list[Any]]:
    """What `with_risk` needs: each copy's own costs times `factor`, and which copies follow which."""
    sizes = [len(own.first) for own in copies.values()]
    first, lotteries = dict(zip(copies, np.cumsum([0, *sizes]).tolist())), dict[Any, list[Any]]()
    costs, offsets, taken = [sp.csr_array((1, 0))], [np.zeros(1)], dict(first)
    for name, node in problem.nodes.items():
        count, values = len(copies[name].first), node.outcomes.values(copies[name].outcomes)
        c = _repeated(node, replace(copies[name], weight=np.full(count, factor)))[0].c
        costs.append(sp.csr_array((c, np.arange(len(c)), np.arange(count + 1) * len(node.stage.c))))
        random = values[:, node.outcomes.of(Kind.offset)]
        offsets.append(
            factor * (random[:, 0] if random.size else np.full(count, node.stage.offset))
        )
    for k, edge in enumerate(problem.edges):
        chances, count = (
            problem.nodes[edge.child].outcomes.support()[1],
            len(copies[edge.parent].first),
        )
        parent = first[edge.parent] + np.arange(count).repeat(len(chances))
        child, taken[edge.child] = (
            taken[edge.child] + np.arange(len(parent)),
            taken[edge.child] + len(parent),
        )
        own = (
            parent,
            child,
            edge.probability * np.tile(chances, count),
            np.full(len(child), edge.discount),
        )
        lotteries.setdefault((edge.parent, edge.block and k + 1), []).append(own)
    joined = [(name, *map(np.concatenate, zip(*parts))) for (name, _), parts in lotteries.items()]
    return sp.csr_array(sp.block_diag(costs)), np.concatenate(offsets), joined


class Whole:
    """The extensive form as a solver takes it: scaled, and with costs multiplied by `factor`.

    If there is an offset, a plan `x` has one more entry, which is 1. `units` times it is the user's.
    """

    def __init__(self, scaling: Scaling, risk: Any = None, *, warn: bool = True) -> None:
        problem = self._problem = scaling.given
        self.stage, self._copies = _assemble(scaling.problem)
        each = [np.tile(scaling.columns(n), len(self._copies[n].first)) for n in problem.nodes]
        self.units = np.concatenate([*each, np.ones(int(self.stage.offset != 0))])
        # Unlikely scenarios have small weights, which must stay above the solver's dual tolerance.
        lightest = min(float(each.weight.min()) for each in self._copies.values())
        self.lift = 2.0 ** round(-math.log2(min(max(lightest, 1e-4), 1.0)))
        factor, self.unit = scaling.costs(warn=warn)
        # Other units send a MIP solver down another path, so costs that suit it stay as they are.
        sizes = abs(self.stage.c[self.stage.c != 0])
        suit = self.stage.integrality.any() and ((sizes >= _COSTS[0]) & (sizes <= _COSTS[1])).all()
        self.factor = math.copysign(1.0, factor) if suit else factor * self.lift
        if risk is not None:
            measures, size = measures_by_node(risk, problem), len(self.stage.c)
            self.stage = with_risk(
                self.stage, *_costs_and_lotteries(scaling.problem, self._copies, factor), measures
            )
            self.factor, self.units = (
                factor * self.lift,
                np.append(self.units[:size], np.ones(len(self.stage.c) - size)),
            )
        self.program = _minimising(self.stage, self.factor if risk is None else self.lift)

    def decisions(self, x: Array) -> dict[Name, Decisions]:
        """A plan of the program, by node and in the user's units."""
        x, nodes = x * self.units, self._problem.nodes
        return {name: _decisions(node, self._copies[name], x) for name, node in nodes.items()}

    def start_from(self, decisions: Mapping[Name, Decisions]) -> Array | None:
        """The reverse of `decisions`, if they have a row for each copy of each node."""
        rows = {name: len(self._copies[name].first) for name in self._problem.nodes}
        if rows != {name: len(own.x) for name, own in decisions.items()}:
            return None
        x = np.concatenate([*(decisions[name].x.ravel() for name in rows), [1.0]])
        return x[: len(self.units)] / self.units


def solve_whole(
    problem: Problem, options: Options, start: Array | None = None, *, warn: bool = True
) -> tuple[Progress, dict[Name, Decisions]]:
    """Solve the extensive form with the solver, limits, workers and checkpoint of `options`."""
    progress, whole = Progress(options), Whole(Scaling(problem), options.risk, warn=warn)
    progress.factor, progress.unit = whole.factor, whole.unit
    try:
        found = _resumed(problem, whole, progress, start)
    except Unreliable as error:
        progress.end(Status.STALLED, f"the extensive form cannot be solved reliably: {error}")
        return progress, {}
    progress.lower, progress.upper = found.bound, found.objective
    if found.status is SolveStatus.FAILED:
        raise SolverError("the solver failed on the extensive form, also when retried", whole.stage)
    if found.status is SolveStatus.INFEASIBLE:
        progress.lower = math.inf
        progress.end(Status.INFEASIBLE, "nda.solve names the stage and the rows at fault")
    if found.status is SolveStatus.UNBOUNDED:
        progress.upper = -math.inf
        progress.end(Status.UNBOUNDED)
    progress.check_gap()
    if found.status is SolveStatus.LIMIT:
        progress.end(Status.TIME_LIMIT)
    progress.end(Status.STALLED, "the solver's answer does not prove a gap this small")
    return progress, {} if found.x is None else whole.decisions(found.x / whole.units)


def solve_aside(
    problem: Problem, solver: str | Backend, deadline: float, gap: float = 1e-4, start: Any = None
) -> tuple[Progress, dict[Name, Decisions]]:
    """As `solve_whole`, on behalf of another run, to which Ctrl-C is passed on."""
    left = None if deadline == math.inf else Limits(deadline=deadline).seconds_left
    found = solve_whole(
        problem, Options(solver=solver, gap=gap, time_limit=left), start, warn=False
    )
    if found[0].status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return found


def _resumed(problem: Problem, whole: Whole, progress: Progress, start: Array | None) -> Solution:
    """Solve from the checkpoint's plan and bound. A search tree cannot be saved, but those can.

    `start` and the answer are in the user's units, which are `units` times the program's.
    """
    options, program, units, lift = progress.options, whole.program, whole.units, whole.lift
    store, known = options.checkpoint, Solution(SolveStatus.LIMIT)
    fingerprint = f"extensive:{problem.fingerprint()}{options.risk or ''}" if store else ""
    if store and (saved := store.load(fingerprint)) is not None:
        with store.reading():
            change = progress.factor / (saved.get("factor") or _unrecorded_factor(problem, lift))
            value, bound = (saved_number(saved, name) * change for name in ("value", "bound"))
            x = None if saved["x"] is None else saved["x"][: len(units)].reshape(len(units))
            known = Solution(SolveStatus.LIMIT, value, bound, x)
    start = known.x if start is None else np.append(start, 1.0)[: len(units)]
    limits = Limits(options.gap, 0.0, progress.deadline, options.workers)
    given = get_backend(options.solver), program, limits, None if start is None else start / units
    job = Job("the extensive form", solve_for_certain, given)
    done, interrupted = Dispatcher(deadline=progress.deadline).run_once([job])
    if interrupted:
        progress.end(Status.INTERRUPTED)
    if (found := done.get(0, known)) is not known and found.x is not None:
        found.x = found.x * units
    if found.status in (SolveStatus.OPTIMAL, SolveStatus.LIMIT):
        best = found if found.objective <= known.objective else known
        found = Solution(found.status, best.objective, max(found.bound, known.bound), best.x)
        if store is not None:
            state = {"value": found.objective, "bound": found.bound, "x": found.x}
            store.save(fingerprint, state | {"factor": progress.factor})
    return found


def _unrecorded_factor(problem: Problem, lift: float) -> float:
    """What release 0.1 multiplied costs by. Its checkpoints hold values in those units."""
    nodes = problem.nodes.values()
    sizes = abs(np.concatenate([c for n in nodes for c in n.outcomes.extremes(n.stage, Kind.c)]))
    sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
    typical = max(min(math.exp(np.log(sizes).mean()), 100 * sizes.min()), 1e-7 * sizes.max())
    return (-lift if problem.maximize else lift) / 2.0 ** round(math.log2(typical))


def _minimising(stage: Stage, factor: float) -> Program:
    """The stage times `factor`. The offset becomes a column, so that the solver's gap counts it."""
    p, size = stage.program(), len(stage.c) + (stage.offset != 0)
    lb = np.append(np.where(p.integer, np.ceil(p.lb - tolerances.WHOLE), p.lb), 1.0)[:size]
    ub = np.append(np.where(p.integer, np.floor(p.ub + tolerances.WHOLE), p.ub), 1.0)[:size]
    A = sp.csr_array((p.A.data, p.A.indices, p.A.indptr), shape=(len(p.b), size))
    c, integer = factor * np.append(p.c, stage.offset)[:size], np.append(p.integer, False)[:size]
    return Program(c, A, p.b, p.sense, lb, ub, integer)


def _decisions(node: Node, copies: _Copies, x: Array) -> Decisions:
    stage, random = node.stage, node.outcomes
    x = x[copies.first[:, None] + np.arange(len(stage.c))]
    x = np.where(stage.integrality, np.round(x), x) + 0.0
    change = random.values(copies.outcomes)[:, random.of(Kind.c)] - random.base[random.of(Kind.c)]
    cost = x @ stage.c + (change * x[:, random.column[random.of(Kind.c)]]).sum(axis=1)
    offsets = random.values(copies.outcomes)[:, random.of(Kind.offset)]
    cost += offsets[:, 0] if offsets.size else stage.offset
    state = x[:, stage.state_in]
    given = x, state, copies.outcomes, copies.probability, cost, None, stage.column_names
    return Decisions(*given, state_out=x[:, stage.state_out])
