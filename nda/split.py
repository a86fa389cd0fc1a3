"""Decomposing a model that the user already has."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nda.adapters import Source, read_whole
from nda.api import checked_options
from nda.core.auto.choice import method_for_model
from nda.core.decomposition import solution
from nda.core.decomposition.labels import places_of
from nda.core.decomposition.parts import Parts
from nda.core.method import Method, drive
from nda.core.nested.cut_duals import CutDuals
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Progress, Status
from nda.core.result import Summary
from nda.core.run import Nested
from nda.core.stage import Stage, position
from nda.errors import InputError, NdaError
from nda.solvers.protocol import Array

logger = logging.getLogger("nda")


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitResult(Summary):
    """A `Summary`, with the plan `x` and an LP's `duals` in the model's own order, or None.

    `answer["name"]` is a column's value, or the values of a family. A dual is the change in the
    objective per unit of a right-hand side. Together the duals prove the run's bound.
    """

    x: Array | None = field(repr=False)
    duals: Array | None = field(repr=False)
    column_names: Any = field(repr=False)
    row_names: Any = field(repr=False)
    _load: Callable[..., None] | None = field(default=None, repr=False)
    _clear: Callable[[str], None] | None = field(default=None, repr=False)

    def __getitem__(self, column: str | int) -> Any:
        return self._planned()[position("column", column, self.column_names, len(self._planned()))]

    def dual(self, row: str | int) -> Any:
        """A row's dual, or the duals of a family of rows."""
        if self.duals is None:
            raise NdaError("there are no duals: they need a plan, and a model without integers")
        return self.duals[position("row", row, self.row_names, len(self.duals))]

    def load(self) -> None:
        """Write the plan and the duals into the Pyomo, linopy, python-mip or highspy model.

        Without a plan it raises an error, after it has taken away a linopy model's earlier answer.
        """
        if self.x is None and self._clear is not None:
            self._clear(str(self.status))
        x = self._planned()
        if self._load is None:
            raise NdaError("a Stage, a file or a pickled answer has no model to load into; read x")
        self._load(x, self.duals, self.objective, self.status is Status.OPTIMAL)

    def _planned(self) -> Array:
        if self.x is None:
            raise NdaError(f"the run ended {self.status} without a plan")
        return self.x

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_load": None, "_clear": None}


class Split:
    """A model in parts, as `decompose` makes it. `problem` has the whole model's optimum."""

    def __init__(self, parts: Parts, source: Source) -> None:
        self._stage, self._parts, self._source = parts.stage, parts, source

    @property
    def problem(self) -> Problem:
        """The parts as nodes, which are named by their labels. The blocks' first stage is "master"."""
        return self._parts.links.problem

    @property
    def report(self) -> str:
        """What was made, in a sentence."""
        links, (rows, columns) = self._parts.links, self._stage.A.shape
        sizes = [len(own) for own in links.columns.values()]
        model = f"{rows:,} rows and {columns:,} columns"
        if len(sizes) == 1:
            return f"The model's {model} stay in one piece."
        parts = f"{len(sizes)} stages of up to {max(sizes):,} columns"
        if links.problem.edges[-1].block:
            parts = f"a first stage of {sizes[0]:,} columns and {len(sizes) - 1} blocks"
            parts += f" of up to {max(sizes[1:]):,}"
        return (
            f"The model's {model} are split into {parts}. They are tied by {links.states:,} states, "
            f"of which {links.budgets:,} are budgets. {len(links.bounding):,} rows became bounds."
        )

    def __repr__(self) -> str:
        return f"<Split: {self.report}>"

    def solve(self, *, method: str = "auto", **options: Any) -> SplitResult:
        """Solve with the options of `nda.solve`. The model is not changed before `load()`.

        "auto" solves a small model whole, a large LP by the barrier, and a large MIP by plans from
        its relaxation. It uses cuts where an option asks for them.
        """
        progress = Progress(checked_options(options))
        if asked := [
            name for name in ("sampling", "forward", "risk", "prove") if options.get(name)
        ]:
            raise InputError(f"{asked[0]} does not apply to a split model, which has one scenario")
        progress.sunk = solution.sunk_cost(self._stage)
        chosen = method_for_model(self._parts, method, progress)
        keeps_duals = self._keep_duals(chosen)
        return drive(chosen, lambda: self._answer(chosen, keeps_duals))

    def _keep_duals(self, method: Method) -> CutDuals | None:
        """Have a decomposition of an LP remember the duals behind its cuts."""
        nested = getattr(method, "nested", method)
        if not isinstance(nested, Nested) or self._stage.integrality.any():
            return None
        nested.evaluator.cut_duals = CutDuals(nested.graph)
        return nested.evaluator.cut_duals

    def _answer(self, method: Method, kept: CutDuals | None) -> SplitResult:
        stage, source, progress, duals, x = self._stage, self._source, method.progress, None, None
        fields = progress.summary()
        is_whole = not isinstance(getattr(method, "nested", method), Nested)
        if fields["objective"] is not None and is_whole:
            x = next(iter(progress.plan.values())).x[0]
            duals = next(iter((getattr(method, "duals", None) or {0: [None]}).values()))[0]
        elif fields["objective"] is not None:
            x = solution.plan_of(stage, self._parts.links, progress.plan)
        if (
            x is not None
            and not is_whole
            and not stage.integrality.any()
            and progress.options.precision is None
        ):
            duals = self._duals(method, kept, x)
            if duals is None and kept is not None and progress.status is Status.OPTIMAL:
                duals = self._duals_anew(progress, x)
            if duals is None:
                fields["message"] = "; ".join(
                    filter(None, [fields["message"], "no duals were found"])
                )
        return SplitResult(
            **fields,
            x=x,
            duals=None if duals is None else source.own_duals(duals),
            column_names=stage.column_names,
            row_names=source.row_names,
            _load=source.load,
            _clear=source.clear,
        )

    def _duals_anew(self, parent: Progress, x: Array) -> Array | None:
        """Cuts from an earlier run, or of another family, came without their duals: make them again."""
        logger.info("Making the cuts again, for their duals.")
        progress = Progress(Options(gap=parent.options.gap, **parent.child()))
        nested = Nested(self.problem, progress, warn=False)
        kept = self._keep_duals(nested)
        progress.offer(parent.upper / parent.factor * progress.factor, "start", parent.plan)
        return drive(nested, lambda: self._duals(nested, kept, x))

    def _duals(self, method: Method, kept: CutDuals | None, x: Array) -> Array | None:
        """The duals, if they give the run's bound when they are checked on the whole model."""
        if (by_node := getattr(method, "duals", None) or (kept.duals() if kept else None)) is None:
            return None
        stage, (lower, upper) = self._stage, method.progress.bounds
        duals = solution.duals_of(stage, self._parts.links, by_node)
        allowed = upper - lower + 1e-6 * (abs(stage.c) @ abs(x) + 1e-3)
        miss = abs(solution.dual_value(stage, duals, x) - (upper if stage.maximize else lower))
        return duals if miss <= allowed < math.inf else None


def decompose(model: Any, *, blocks: Any = None, stages: Any = None) -> Split:
    """Split a whole model, so that decomposition can solve it. Any labels give its optimum.

    model: a `Stage` without states, an LP or MPS file, or a Pyomo, linopy, python-mip or highspy model.
    blocks: each column's block, or None for the first stage.
    stages: each column's stage, in the order in which the labels sort.

    Labels are a sequence, a mapping from names or families of names, or a function of the name.
    Without any, blocks are sought in the matrix.

        >>> model = Stage([3, 2, 2], [[1, 1, 0], [1, 0, 1]], [4, 5], ">=")
        >>> round(decompose(model, blocks=[None, "dry", "wet"]).solve().objective, 2)
        14.0
    """
    if blocks is not None and stages is not None:
        raise InputError("give blocks or stages, and not both")
    if isinstance(model, Stage):
        if len(model.state_in) or len(model.state_out):
            raise InputError("the model must be a whole one, but this Stage has states")
        stage, source = model, Source(np.arange(len(model.b)), model.row_names, None)
    else:
        arguments, source = read_whole(model)
        stage = Stage(**arguments)
    argument, labels = ("blocks", blocks) if stages is None else ("stages", stages)
    given = None if labels is None else places_of(stage, labels, argument)
    return Split(Parts(stage, given, in_blocks=stages is None), source)
