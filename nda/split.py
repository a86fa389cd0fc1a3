"""Decomposing a model that the user already has."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nda.adapters import Source, read_whole
from nda.api import Run, solve_extensive
from nda.core.decomposition import solution
from nda.core.decomposition.labels import find_blocks, places_of
from nda.core.decomposition.links import Links, link
from nda.core.nested.cut_duals import Ledger
from nda.core.options import Options
from nda.core.problem import Problem
from nda.core.progress import Status
from nda.core.result import Result, Summary
from nda.core.stage import Stage, position
from nda.errors import InputError, NdaError
from nda.solvers.protocol import Array

logger = logging.getLogger("nda")
_FEW_STATES, _MOST_STATES_SHARE = 20, 0.25  # of the columns, from which a split will not pay
_WHOLE_OPTIONS = {"solver", "gap", "time_limit", "workers", "checkpoint"}
_NOT_FOR_DUALS = "checkpoint", "start", "cuts", "strategy", "future_bound", "callback", "stop"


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

    def __getitem__(self, column: str | int) -> Any:
        return self._planned()[position("column", column, self.column_names, len(self._planned()))]

    def dual(self, row: str | int) -> Any:
        """A row's dual, or the duals of a family of rows."""
        if self.duals is None:
            raise NdaError("there are no duals: they need a plan, and a model without integers")
        return self.duals[position("row", row, self.row_names, len(self.duals))]

    def load(self) -> None:
        """Write the plan and the duals into the Pyomo, linopy, python-mip or highspy model."""
        x = self._planned()
        if self._load is None:
            raise NdaError("a Stage, a file or a pickled answer has no model to load into; read x")
        self._load(x, self.duals, self.objective, self.status is Status.OPTIMAL)

    def _planned(self) -> Array:
        if self.x is None:
            raise NdaError(f"the run ended {self.status} without a plan")
        return self.x

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_load": None}


class Split:
    """A model in parts, as `decompose` makes it. `problem` has the whole model's optimum."""

    def __init__(self, stage: Stage, links: Links, source: Source) -> None:
        self._stage, self._links, self._source = stage, links, source

    @property
    def problem(self) -> Problem:
        """The parts as nodes, which are named by their labels. The blocks' first stage is "master"."""
        return self._links.problem

    @property
    def report(self) -> str:
        """What was made, in a sentence."""
        links, (rows, columns) = self._links, self._stage.A.shape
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

    def solve(self, **options: Any) -> SplitResult:
        """Solve with the options of `nda.solve`. The model is not changed before `load()`."""
        stage, source, duals, x = self._stage, self._source, None, None
        if asked := [name for name in ("sampling", "forward", "risk") if options.get(name)]:
            raise InputError(f"{asked[0]} does not apply to a split model, which has one scenario")
        is_lp, usual = (
            not stage.integrality.any(),
            vars(Options()) | {"callback": options.get("callback")},
        )
        given = {name for name, value in options.items() if value != usual.get(name)}
        result, ledger = None, None
        if not is_lp and len(self.problem.nodes) == 1 and given <= _WHOLE_OPTIONS:
            result = solve_extensive(self.problem, **{name: options[name] for name in given})
        if result is None or result.status is Status.INFEASIBLE:  # a run names the rows at fault
            result, ledger = self._run(options, is_lp)
        fields = {name: getattr(result, name) for name in Summary.__annotations__}
        if result.objective is not None:
            x = solution.plan_of(stage, self._links, result.decisions)
        if x is not None and ledger is not None and options.get("precision") is None:
            duals = self._duals(ledger, result, x)
            if duals is None and result.status is Status.OPTIMAL:
                # Cuts from an earlier run, or of another family, came without their duals.
                logger.info("Making the cuts again, for their duals.")
                again = {k: v for k, v in options.items() if k not in _NOT_FOR_DUALS}
                second, ledger = self._run(again, True, result)
                duals = self._duals(ledger, second, x) if ledger else None
            if duals is None:
                fields["message"] = "; ".join(filter(None, [result.message, "no duals were found"]))
        return SplitResult(
            **fields,
            x=x,
            duals=None if duals is None else source.own_duals(duals),
            column_names=stage.column_names,
            row_names=source.row_names,
            _load=source.load,
        )

    def _run(
        self, options: dict[str, Any], is_lp: bool, known: Result | None = None
    ) -> tuple[Result, Ledger | None]:
        with Run(self.problem, **options) as run:
            method = run._method
            method.evaluator.ledger = ledger = Ledger(method.graph) if is_lp else None
            if known is not None:
                method.bounds.offer(known.objective * method.graph.factor, known.decisions)
            return run.finish(), ledger

    def _duals(self, ledger: Ledger, result: Result, x: Array) -> Array | None:
        """The duals, if they give the run's bound when they are checked on the whole model."""
        if (by_node := ledger.duals()) is None:
            return None
        duals = solution.duals_of(self._stage, self._links, by_node)
        bound = result.upper_bound if self._stage.maximize else result.lower_bound
        allowed = (
            result.upper_bound - result.lower_bound + 1e-6 * (abs(self._stage.c) @ abs(x) + 1e-3)
        )
        miss = abs(solution.dual_value(self._stage, duals, x) - bound)
        return duals if miss <= allowed < math.inf else None


def decompose(model: Any, *, blocks: Any = None, stages: Any = None) -> Split:
    """Split a whole model, so that decomposition can solve it. Any labels give its optimum.

    model: a `Stage` without states, an LP or MPS file, or a Pyomo, linopy, python-mip or highspy model.
    blocks: each column's block, or None for the first stage.
    stages: each column's stage, in the order in which the labels sort.

    Labels are a sequence, a mapping from names or families of names, or a function of the name.
    Without any, blocks are sought in the matrix.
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
    if stages is not None:
        places, labels = places_of(stage, stages, "stages")
    else:
        places, labels = (
            find_blocks(stage) if blocks is None else places_of(stage, blocks, "blocks")
        )
    split = Split(stage, links := link(stage, places, labels, in_blocks=stages is None), source)
    logger.info("%s", split.report)
    if links.states > max(_FEW_STATES, _MOST_STATES_SHARE * len(stage.c)):
        logger.warning(
            "This split leaves %d states for %d columns, so it will be slower than solving the "
            "model whole. Choose labels that fewer rows cross.",
            links.states,
            len(stage.c),
        )
    return split
