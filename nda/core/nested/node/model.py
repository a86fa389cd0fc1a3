"""A node's solver model: its stage, one column per part of the cost-to-go, and its cuts."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda._support import tolerances
from nda.cancellation import is_cancelled
from nda.core.nested.node.cell_model import CellModel
from nda.core.nested.node.spec import Spec
from nda.core.outcomes import Kind
from nda.core.stage import LARGEST, Stage, sense_symbols
from nda.cuts.pool import FEASIBILITY, TOTAL, CutChanges
from nda.errors import SolverError, TimeUp, Unreliable
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.protocol import Array, Backend, Limits, Program, Solution, SolveStatus


class NodeModel:
    """Keeps a checked solver model in step with an outcome, a state and a set of cuts."""

    def __init__(self, spec: Spec, home: Backend | None) -> None:
        self.spec, self.stage, self.random = spec, spec.node.stage, spec.node.outcomes
        self.solves, self.seconds = 0, 0.0
        self.entries = {k: found for k in Kind if len(found := self.random.of(k))}
        self.loaded = self.random.base.copy()
        self.cells: CellModel | None = None
        self.state: tuple[Array, Array] = spec.incoming.lb, spec.incoming.ub
        self.cut_ids, self.cut_targets = np.zeros(0, int), np.zeros(0, int)
        # A part with neither floor nor cut is held at 0; until then the node proves no bound.
        self._held = np.isinf(spec.floors)
        self.is_bounding = not self._held.any()
        self.parts = (len(self.stage.c) + np.arange(len(spec.weights))).astype(np.int32)
        self._cut_columns = np.concatenate([self.stage.state_out, self.parts])
        program, branching = self._program(), spec.speedups.branching
        self.solver = CheckedModel(spec.backend, program, branching=branching, home=home)

    def _program(self) -> Program:
        stage, spec, base = self.stage, self.spec, self.stage.program()
        lb = self._rounded(stage.lb, np.ceil, slice(None))
        ub = self._rounded(stage.ub, np.floor, slice(None))
        lb[stage.state_in], ub[stage.state_in] = self.state
        integer = np.concatenate([base.integer, np.zeros(len(self.parts), bool)])
        if integer.any():  # a freed copy column then ranges over whole states only
            integer[stage.state_in] = spec.incoming.integer
        shape = len(base.b), len(integer)
        return Program(
            np.append(spec.factor * stage.c, spec.weights),
            sp.csr_array((base.A.data, base.A.indices, base.A.indptr), shape=shape),
            base.b,
            base.sense,
            np.append(lb, np.where(self._held, 0, spec.floors)),
            np.append(ub, np.where(self._held, 0, np.inf)),
            integer,
        )

    def _rounded(self, bounds: Array, inward: Any, columns: Array | slice) -> Array:
        nudge = -tolerances.WHOLE if inward is np.ceil else tolerances.WHOLE
        return np.where(self.stage.integrality[columns], inward(bounds + nudge), bounds)

    def take_work(self) -> tuple[int, float, float]:
        """The solves, their seconds in the back end, and their nominal seconds, since the last call."""
        work = self.solves, self.seconds, self.solver.work
        self.solves, self.seconds, self.solver.work = 0, 0.0, 0.0
        return work

    def feasibility_rows(self) -> Array:
        """Which of the model's cuts are feasibility cuts."""
        return self.cut_targets == FEASIBILITY

    def update(self, changes: CutChanges) -> None:
        """Drop and add cuts."""
        if changes.cells is not None or changes.kinks is not None:
            cells, kinks = (self.cells.cells, self.cells.kinks) if self.cells else (None, None)
            self.cells = CellModel(
                self.spec, changes.cells or cells, changes.kinks or kinks, self._cut_columns
            )
        if len(changes.dropped):
            drop = np.isin(self.cut_ids, changes.dropped)
            self.solver.delete_rows((len(self.stage.b) + np.flatnonzero(drop)).astype(np.int32))
            self.cut_ids, self.cut_targets = self.cut_ids[~drop], self.cut_targets[~drop]
        if not len(target := changes.target):
            return
        on_parts = (target[:, None] == np.arange(len(self.parts))).astype(float)
        on_parts[target == TOTAL] = self.spec.weights
        started = time.perf_counter()
        entries = np.concatenate([-changes.pi, on_parts], axis=1)
        self.solver.add_dense_rows(self._cut_columns, entries, changes.nu)
        self.seconds += time.perf_counter() - started
        self.cut_ids = np.concatenate([self.cut_ids, changes.added])
        self.cut_targets = np.concatenate([self.cut_targets, target])
        if not self.is_bounding and (freed := self._held & on_parts.any(axis=0)).any():
            endless = np.full(freed.sum(), np.inf)
            self.solver.set_bounds(self.parts[freed], -endless, endless)
            self._held &= ~freed
            self.is_bounding = not self._held.any()

    def set_state(self, lb: Array, ub: Array) -> None:
        """Bound the copy columns."""
        self.state = lb, ub
        self.solver.set_bounds(self.stage.state_in, lb, ub)

    def load(self, values: Array) -> None:
        """Switch to an outcome, changing only the entries that differ."""
        changed, random, solver = values != self.loaded, self.random, self.solver
        self.loaded = values.copy()
        for kind, entries in self.entries.items():
            if not len(entries := entries[changed[entries]]):
                continue
            rows, columns, new = random.row[entries], random.column[entries], values[entries]
            if kind is Kind.b:
                solver.set_rhs(rows, new)
            elif kind is Kind.A:
                solver.set_coefficients(rows, columns, new)
            elif kind is Kind.c:
                solver.set_costs(columns, self.spec.factor * new)
            elif kind is Kind.lb:
                solver.set_bounds(columns, self._rounded(new, np.ceil, columns), solver.ub[columns])
            elif kind is Kind.ub:
                ub = self._rounded(new, np.floor, columns)
                solver.set_bounds(columns, solver.lb[columns], ub)

    def offsets(self, values: Array) -> Array:
        """The objective's constant in each outcome."""
        if Kind.offset in self.entries:
            return self.spec.factor * values[:, self.entries[Kind.offset][0]]
        return np.full(len(values), self.spec.factor * self.stage.offset)

    def counted(self, solve: Callable[..., Any], limits: Limits, **options: Any) -> Any:
        """Call a solver, unless the run is out of time, and count the work."""
        if is_cancelled() or time.time() > limits.deadline:
            raise TimeUp
        started = time.perf_counter()
        try:
            return solve(limits, **options)
        except Unreliable as error:
            raise Unreliable(
                f"stage {self.spec.name!r} cannot be solved reliably: {error}"
            ) from None
        finally:
            self.solves += 1
            self.seconds += time.perf_counter() - started

    def solve(self, limits: Limits, relax: bool, start: Array | None = None) -> Solution:
        """Solve the model as it stands, and check the answer."""
        found = Solution(SolveStatus.INFEASIBLE)
        if self.cells is not None and not relax and self.is_bounding:
            found = self.counted(functools.partial(self.cells.solve, self.solver), limits)
        if found.status is SolveStatus.INFEASIBLE:  # new data can lead outside every cell
            found = self.counted(self.solver.solve, limits, relax=relax, start=start)
        if found.status is SolveStatus.FAILED:
            raise self.failure()
        return found

    def solve_variant(
        self, variant: Program | CheckedModel, limits: Limits, relax: bool
    ) -> Solution:
        """Solve a changed copy of the model to the end."""
        if isinstance(variant, Program):
            variant = CheckedModel(self.spec.backend, variant)
        found = self.counted(variant.solve, limits, relax=relax)
        if found.status is SolveStatus.LIMIT:
            raise TimeUp
        if found.status is SolveStatus.FAILED:
            raise self.failure()
        return found

    def failure(self) -> SolverError:
        """The error for a solve that no retry rescued."""
        p, cap = self.solver.program(), math.nextafter(LARGEST, 0)
        p.A.data = p.A.data.clip(-cap, cap)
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
