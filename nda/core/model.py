"""A node's solver model: its stage, one column per part of the future cost, and its cuts."""

import math
import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda.core.nodes import Name, Node
from nda.core.outcomes import Kind
from nda.core.progress import SolverError, TimeUp
from nda.core.stage import Stage, sense_symbols
from nda.cuts.pool import FEASIBILITY, TOTAL
from nda.cuts.protocol import Domain
from nda.solvers import solve_with_retries
from nda.solvers.protocol import (
    CANCELLED,
    Array,
    Backend,
    Limits,
    Program,
    Solution,
    SolverModel,
    SolveStatus,
)


@dataclass(frozen=True, eq=False)
class Spec:
    """All that a worker needs to build a node's model. Costs are multiplied by `factor`."""

    name: Name
    node: Node
    factor: float
    incoming: Domain
    weights: Array
    floors: Array
    backend: Backend


@dataclass(frozen=True, eq=False)
class CutChanges:
    """Pool positions of the cuts to drop and to add, and the added cuts themselves."""

    dropped: Array
    added: Array
    nu: Array
    pi: Array
    target: Array


class NodeModel:
    """Keeps a back end's model in step with an outcome, a state and a set of cuts."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.stage, self.random = spec, spec.node.stage, spec.node.outcomes
        self.solves, self.seconds = 0, 0.0
        self.entries = {kind: self.random.of(kind) for kind in Kind}
        self.loaded = self.random.base.copy()
        self.costs = spec.factor * self.stage.c
        self.state: tuple[Array, Array] = spec.incoming.lb, spec.incoming.ub
        self.cut_ids, self._cut_targets = np.zeros(0, int), np.zeros(0, int)
        self._cut_rows: list[sp.csr_array] = []
        self._cut_nu = np.zeros(0)
        self.lb, self.ub = self.stage.lb.copy(), self.stage.ub.copy()
        # A part with neither floor nor cut is held at 0; until then the node proves no bound.
        self._held = np.isinf(spec.floors)
        self.is_bounding = not self._held.any()
        self._parts = (len(self.costs) + np.arange(len(spec.weights))).astype(np.int32)
        self.solver = spec.backend(self.program())

    def program(self) -> Program:
        """The model as it stands."""
        stage, spec, extra = self.stage, self.spec, len(self._parts)
        base, random, b = stage.program(), self.random, stage.b.copy()
        b[random.row[self.entries[Kind.b]]] = self.loaded[self.entries[Kind.b]]
        A = random.matrix(stage, self.loaded)
        lb, ub = self.rounded(slice(None))
        lb[stage.state_in], ub[stage.state_in] = self.state
        integer = np.pad(base.integer, (0, extra))
        if integer.any():  # a freed copy column then ranges over whole states only
            integer[stage.state_in] = spec.incoming.integer
        shape = len(base.b), len(lb) + extra
        A = sp.csr_array((A.data, A.indices, A.indptr), shape=shape)
        return Program(
            np.append(self.costs, spec.weights),
            sp.csr_array(sp.vstack([A, self._cuts()])) if self._cut_rows else A,
            np.append(b, self._cut_nu),
            np.append(base.sense, np.ones(len(self.cut_ids), np.int8)),
            np.append(lb, np.where(self._held, 0, spec.floors)),
            np.append(ub, np.where(self._held, 0, np.inf)),
            integer,
        )

    def _cuts(self) -> sp.csr_array:
        if len(self._cut_rows) > 1:
            self._cut_rows = [sp.csr_array(sp.vstack(self._cut_rows))]
        return self._cut_rows[0]

    def rounded(self, columns: Array | slice) -> tuple[Array, Array]:
        """The present bounds of some columns, rounded inward where they are integer."""
        lb, ub, whole = self.lb[columns], self.ub[columns], self.stage.integrality[columns]
        return np.where(whole, np.ceil(lb - 1e-9), lb), np.where(whole, np.floor(ub + 1e-9), ub)

    def take_work(self) -> tuple[int, float]:
        """The solves, and the seconds in the back end, since the last call."""
        work, self.solves, self.seconds = (self.solves, self.seconds), 0, 0.0
        return work

    def feasibility_rows(self) -> Array:
        """Which of the model's cuts are feasibility cuts."""
        return self._cut_targets == FEASIBILITY

    def update(self, changes: CutChanges) -> None:
        """Drop and add cuts."""
        if len(changes.dropped):
            drop = np.isin(self.cut_ids, changes.dropped)
            self.solver.delete_rows((len(self.stage.b) + np.flatnonzero(drop)).astype(np.int32))
            self._cut_rows = [self._cuts()[np.flatnonzero(~drop)]]
            self.cut_ids, self._cut_targets = self.cut_ids[~drop], self._cut_targets[~drop]
            self._cut_nu = self._cut_nu[~drop]
        if not len(target := changes.target):
            return
        on_parts = (target[:, None] == np.arange(len(self._parts))).astype(float)
        on_parts[target == TOTAL] = self.spec.weights
        dense = np.concatenate([-changes.pi, on_parts], axis=1)
        row, place = dense.nonzero()
        columns = np.concatenate([self.stage.state_out, self._parts])[place]
        starts = row.searchsorted(np.arange(len(dense) + 1)).astype(np.int32)
        shape = len(dense), len(self.costs) + len(self._parts)
        rows = sp.csr_array((dense[row, place], columns, starts), shape=shape)
        started = time.perf_counter()
        self.solver.add_rows(rows, changes.nu)
        self.seconds += time.perf_counter() - started
        self._cut_rows.append(rows)
        self.cut_ids = np.concatenate([self.cut_ids, changes.added])
        self._cut_targets = np.concatenate([self._cut_targets, target])
        self._cut_nu = np.concatenate([self._cut_nu, changes.nu])
        if not self.is_bounding and (freed := self._held & on_parts.any(axis=0)).any():
            endless = np.full(freed.sum(), np.inf)
            self.solver.set_bounds(self._parts[freed], -endless, endless)
            self._held &= ~freed
            self.is_bounding = not self._held.any()

    def set_state(self, lb: Array, ub: Array) -> None:
        """Bound the copy columns."""
        self.state = lb, ub
        self.solver.set_bounds(self.stage.state_in, lb, ub)

    def load(self, values: Array) -> None:
        """Switch to an outcome, changing only the entries that differ."""
        changed, random = values != self.loaded, self.random
        self.loaded = values.copy()
        for kind, entries in self.entries.items():
            if not len(entries) or not len(entries := entries[changed[entries]]):
                continue
            rows, columns, new = random.row[entries], random.column[entries], values[entries]
            if kind is Kind.b:
                self.solver.set_rhs(rows, new)
            elif kind is Kind.A:
                self.solver.set_coefficients(rows, columns, new)
            elif kind is Kind.c:
                self.costs[columns] = self.spec.factor * new
                self.solver.set_costs(columns, self.costs[columns])
            elif kind is not Kind.offset:
                getattr(self, kind.name)[columns] = new
                self.solver.set_bounds(columns, *self.rounded(columns))

    def offsets(self, values: Array) -> Array:
        """The objective's constant in each outcome."""
        entry = self.entries[Kind.offset]
        offsets = values[:, entry[0]] if len(entry) else np.full(len(values), self.stage.offset)
        return self.spec.factor * offsets

    def solve(
        self,
        limits: Limits,
        relax: bool,
        start: Array | None = None,
        solver: SolverModel | None = None,
    ) -> Solution:
        """Solve the model, or a kept copy of it. A failure is returned, for the caller to explain."""
        cancelled = CANCELLED.get()
        if time.time() > limits.deadline or (cancelled is not None and cancelled.is_set()):
            raise TimeUp
        started = time.perf_counter()
        solution = solve_with_retries(solver or self.solver, limits, relax=relax, start=start)
        self.solves += 1
        self.seconds += time.perf_counter() - started
        return solution

    def solve_variant(self, program: Program, limits: Limits, relax: bool) -> Solution:
        """Solve a changed copy of the model once."""
        self.solves += 1
        solution = solve_with_retries(self.spec.backend(program), limits, relax=relax)
        if solution.status is SolveStatus.LIMIT:
            raise TimeUp
        if solution.status is SolveStatus.FAILED:
            raise self.failure()
        return solution

    def failure(self) -> SolverError:
        """The error for a solve that no retry rescued."""
        p = self.program()
        cap = math.nextafter(1e15, 0)
        stage = Stage(
            p.c, p.A, p.b.clip(-cap, cap), sense_symbols(p.sense),
            lb=np.minimum(p.lb, p.ub), ub=p.ub, integrality=p.integer,
        )  # fmt: skip
        return SolverError(
            f"the solver failed on stage {self.spec.name!r}, also when started cold, without "
            "presolve and with another method; nda.write_mps(error.stage, path) saves the "
            "subproblem",
            stage,
        )
