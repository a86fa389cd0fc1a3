"""Writing a scenario tree out as one stage."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.problem import Problem, check_problem
from nda.core.stage import Stage, sense_symbols
from nda.errors import InputError
from nda.solvers.protocol import Array, Program

MOST_ENTRIES = 100_000_000  # nonzeros, rows and columns together: some 10 GB in a solver
_BARRIER_BYTES = 200  # for each of them


@dataclass(frozen=True, eq=False)
class Copies:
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


def barrier_memory(problem: Problem) -> int:
    """Roughly the bytes that the barrier needs beside its factor, without building anything."""
    return _BARRIER_BYTES * extensive_size(problem)


def extensive_form(problem: Problem) -> Stage:
    """The whole tree as one stage, in the problem's own sign."""
    check_problem(problem)
    return replace(assemble(problem)[0], state_out=(), maximize=None)


def assemble(problem: Problem) -> tuple[Stage, dict[Name | None, Copies]]:
    """The tree as one stage, whose rows are those of the copies and then those that tie states."""
    if (size := extensive_size(problem)) > MOST_ENTRIES:
        raise InputError(
            f"the extensive form would have about 1e{len(str(size)) - 1} entries, above the limit "
            f"of {MOST_ENTRIES:,}; use decomposition"
        )
    one, [(first_name, first_node), *others] = np.ones(1), problem.nodes.items()
    if (
        not (others or first_node.factors or len(first_node.stage.state_in))
        and problem.edges[0].discount == 1
    ):
        alone = Copies(np.zeros(1, int), one, one, first_node.outcomes.support()[0])
        return first_node.stage, {None: alone, first_name: alone}
    copies: dict[Name | None, Copies] = {None: Copies(np.zeros(1, int), one, one, one)}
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
            copies[name] = mine = Copies(first, *shares, np.tile(outcomes, (len(weight), 1)))
            program, constant = repeated(node, mine)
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


def repeated(node: Node, copies: Copies) -> tuple[Program, float]:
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
