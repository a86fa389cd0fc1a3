"""What a run returns."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nda._support.archive import saved_number
from nda.core.decisions import ByNode, Decisions, Distribution, Estimate, Simulation
from nda.core.method import Method
from nda.core.nodes import Name
from nda.core.problem import Problem
from nda.core.processes import replay
from nda.core.progress import NO_OPTIMUM, Counters, Iteration, Status, Work, saved_history
from nda.core.run import Nested
from nda.core.saving import read_result, write_result
from nda.core.simulation import water
from nda.core.simulation.policy import NO_CUTS, Policy
from nda.core.stage import Stage
from nda.errors import InputError, NdaError, check_flag
from nda.solvers.protocol import Array, Backend

FORMAT = 3  # of a result as plain values


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """How a run ended. `lower_bound <= optimum <= upper_bound` is proven; a missing one is inf.

    `objective` is the best plan's value, or None without a plan.
    """

    status: Status
    objective: float | None
    lower_bound: float
    upper_bound: float
    gap: float
    seconds: float
    message: str = ""
    history: Sequence[Iteration] = field(default=(), repr=False)
    counters: Counters = field(default_factory=Counters, repr=False)

    @property
    def iterations(self) -> int:
        """The length of the history."""
        return len(self.history)

    def history_table(self) -> dict[str, list[Any]]:
        """The history by column, as `pandas.DataFrame` takes it."""
        return {n: [getattr(line, n) for line in self.history] for n in Iteration.__annotations__}


def plain_summary(result: Summary) -> dict[str, Any]:
    """A summary's fields as plain values."""
    counters = {
        name: [[key, work.solves, work.seconds] for key, work in table.items()]
        for name, table in vars(result.counters).items()
    }
    history = [dict(vars(line)) for line in result.history]
    fields = {name: getattr(result, name) for name in Summary.__annotations__}
    return fields | {"status": result.status.value, "history": history, "counters": counters}


def summary_from(plain: dict[str, Any]) -> dict[str, Any]:
    """The fields that `plain_summary` describes."""
    counters = Counters()
    for name, table in plain["counters"].items():
        getattr(counters, name).update((key, Work(*work)) for key, *work in table)
    fields = {name: plain[name] for name in Summary.__annotations__}
    history = saved_history(plain["history"])
    return fields | {"status": Status(plain["status"]), "history": history, "counters": counters}


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Summary):
    """A `Summary`, the best plan's `decisions` by node name, and the policy that the cuts define.

    After a sampled run `objective` is `estimate.mean`, and is statistical. `sample_bound` is the
    bound of a sample of the outcomes: an estimate too. So are `gap_estimate`, the policy's distance
    from the bound as a share of it, and under risk the `distribution` of its total. If `precision`
    is set, all is that of the problem with its continuous states restricted to multiples of it.
    """

    decisions: Mapping[Name, Decisions] = field(default_factory=dict, repr=False)
    estimate: Estimate | None = None
    sample_bound: float | None = None
    precision: float | None = None
    gap_estimate: Estimate | None = None
    distribution: Distribution | None = None
    _policy: Policy | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._policy is not None:
            nodes = self._policy.problem.nodes  # earlier releases saved no outgoing states
            own = {
                n: replace(d, state_out=d.x[:, nodes[n].stage.state_out])
                if d.state_out is None
                else d
                for n, d in self.decisions.items()
            }
            object.__setattr__(self, "decisions", ByNode(own, self._policy.problem.levels))

    @property
    def first_stage(self) -> Array:
        """The first node's decision, in its first outcome."""
        if not self.decisions:
            raise NdaError(f"the run ended {self.status} without a plan")
        return np.array(next(iter(self.decisions.values())).x[0])

    def cuts(self, node: Name) -> tuple[Array, Array]:
        """Arrays `(nu, pi)`: the node's future cost is at least `nu + pi @ state` (at most, if max)."""
        return self._trained().cuts(node)

    def kinked_cuts(self, node: Name) -> tuple[Array, Array, Array, Array]:
        """Arrays `(nu, pi, bend, at)` of the cuts `nu + pi @ state + bend @ abs(state - at)`, as in `cuts`.

        They hold within the range that the node's outgoing states can have.
        """
        return self._trained().kinked_cuts(node)

    def future_cost(self, node: Name, state: Any) -> float:
        """A bound on the discounted value of all that follows a node's outgoing state.

        It is that of the cuts or, where `decide` looks ahead, that of the rest of the tree.
        """
        return self._trained().future_cost(node, state)

    def simulate(
        self,
        paths: int = 1000,
        *,
        scenarios: Sequence[Any] | None = None,
        seed: int = 0,
        workers: int = 1,
        problem: Problem | None = None,
        duals: bool = False,
        horizon: int | None = None,
    ) -> Simulation:
        """Follow the policy along sampled paths, or along given `scenarios`.

        A scenario maps node names to outcome indices; for a chain, a list of one index per stage.
        On a cycle it lists each step's outcome or, if a step has several nodes, `(name, outcome)`.
        Sampled paths around a cycle end at random, or after `horizon` stages.
        `problem` has the shape of the one that was trained, and other data, such as history.
        With `duals`, the decisions have those too. On the problem's own outcomes, the paths follow
        the best plan that the run has found, if it has one.
        """
        check_flag("duals", duals)
        return self._trained(cuts=False).simulate(
            paths, scenarios, seed, workers, problem, duals, horizon
        )

    def replay(
        self,
        values: Any,
        *,
        duals: bool = False,
        build: Callable[[int, Array], Stage] | None = None,
        carry: bool = False,
        foresight: bool = False,
    ) -> Simulation:
        """Follow the policy on series, by path and step, if a fitted process made the problem.

        Each decision sees only the values so far. On a lattice it is made at the true values, with
        the nearest node's cuts. `build` makes the stages anew; it is needed only if they are not
        linear in the values. Dated rows are put in order, and must begin in the policy's season.
        With `carry`, each path starts from the state in which the one before ended, and one long
        record is cut into such paths. With `foresight`, the simulation also has the least cost of
        each path, from the same start, had all its values been known.
        """
        for name, flag in (("duals", duals), ("carry", carry), ("foresight", foresight)):
            check_flag(name, flag)
        found = replay.replay(self._trained(), values, replay.Asked(duals, build, carry, foresight))
        return replace(found, decisions=ByNode(found.decisions, self.problem.levels))

    def water_values(
        self, state: Any = 0, *, points: int = 20, paths: int | Simulation = 200
    ) -> dict[str, Array]:
        """What one more unit of an outgoing state is worth, by the cuts, as columns of a table.

        They are `stage`, `volume` and `value`, for so many `points` in the state's range. The value
        is positive where more is better, and is not discounted to the start. Other states are held
        at their mean on simulated `paths`, and the nodes of a stage are weighed as those meet them.
        """
        if not isinstance(paths, Simulation):
            turns = 3 * len(self.problem.levels) if self.problem.is_cyclic else None
            paths = self.simulate(paths, horizon=turns)
        return water.water_values(self._trained(), state, points, paths)

    def end_value(self, node: Name) -> Stage:
        """A node's cuts as a last stage, for `Problem.with_end`. It reads that node's outgoing state."""
        return water.end_value(self._trained(), node)

    def decide(
        self,
        node: Name,
        state: Any = (),
        *,
        b: Mapping[Any, float] | None = None,
        c: Mapping[Any, float] | None = None,
        lb: Mapping[Any, float] | None = None,
        ub: Mapping[Any, float] | None = None,
        A: Mapping[tuple[Any, Any], float] | None = None,
        duals: bool = True,
    ) -> Decisions:
        """The policy's decision at a node, for an incoming state and the data that have arrived.

        `state` is a vector, or maps the `state_in` columns' names to values. The data replace
        entries of the node's `Stage` as a `Factor` does; any other entry keeps the stage's value.
        An `optimal` result on a tree with integers takes the decision from its plan or, off the
        plan, solves the rest of the tree if that is small enough. Any other follows its cuts.
        """
        check_flag("duals", duals)
        data = {"b": b, "c": c, "lb": lb, "ub": ub, "A": A}
        return self._trained().decide(node, state, data, duals)

    @property
    def problem(self) -> Problem:
        """The problem that was solved. `nda.solve(result.problem, start=result)` trains further."""
        return self._trained(cuts=False).problem

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its policy and its problem to one file, which `nda.load_result` opens."""
        write_result(self.__getstate__(), path)

    def _trained(self, *, cuts: bool = True) -> Policy:
        if self._policy is None or (cuts and not self._policy.has_cuts):
            raise NdaError(NO_CUTS)
        return self._policy

    def __getstate__(self) -> dict[str, Any]:
        """The result as plain values, arrays and its `Problem`, which later releases can read."""
        return (
            vars(self)
            | plain_summary(self)
            | {
                "format": FORMAT,
                "decisions": [[name, dict(vars(own))] for name, own in self.decisions.items()],
                "estimate": self.estimate and dict(vars(self.estimate)),
                "gap_estimate": self.gap_estimate and dict(vars(self.gap_estimate)),
                "distribution": (own := self.distribution)
                and vars(own) | {"quantiles": [*own.quantiles.items()]},
                "_policy": self._policy and self._policy.plain(),
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_plain(state)))

    @classmethod
    def _from_plain(cls, state: dict[str, Any]) -> "Result":
        """The result that `__getstate__` describes."""
        if "format" not in state:
            raise InputError(
                "release 0.1 pickled this result; open it with nda.migrate_result(path)"
            )
        if state["format"] > FORMAT:
            raise InputError(
                f"the result has format {state['format']}, and this nda reads up to {FORMAT}; use a newer nda"
            )
        fields: Any = {name: value for name, value in state.items() if name != "format"}
        fields |= summary_from(state) | {
            "decisions": {name: Decisions(**own) for name, own in state["decisions"]},
            "estimate": state["estimate"] and Estimate(**state["estimate"]),
            "gap_estimate": (gap := state.get("gap_estimate")) and Estimate(**gap),
            "distribution": (own := state.get("distribution"))
            and Distribution(**own | {"quantiles": dict(own["quantiles"])}),
            "_policy": state["_policy"] and Policy(**state["_policy"]),
        }
        return cls(**fields)


def load_result(path: str | os.PathLike[str], *, solver: str | Backend | None = None) -> Result:
    """Open a file that `Result.save` wrote. It holds no pickle, so opening it runs no code.

    The policy uses the solver that it was trained with, or HiGHS in place of a back end of your
    own, unless you name another.

        >>> import nda
        >>> nda.solve(nda.models.textbook.newsvendor()).save("news.nda")
        >>> load_result("news.nda").first_stage
        array([100.])
    """
    return read_result(path, solver, _checked)


def _checked(plain: dict[str, Any]) -> Result:
    """The result of a file's values, once all have been put to use, so that damage shows at once."""
    result = Result._from_plain(plain)
    for name in ("lower_bound", "upper_bound", "gap", "seconds"):
        saved_number(plain, name)
    if not isinstance(result.message, str) or not isinstance(result.objective, float | int | None):
        raise ValueError("its message or its objective has the wrong type")
    if (policy := result._policy) is not None:
        policy.check()
    return result


def result_of(problem: Problem, method: Method) -> Result:
    """A run's result so far. Only a decomposition has cuts."""
    if isinstance(nested := getattr(method, "nested", method), Nested):
        return _with_cuts(nested)
    progress = method.progress
    policy = Policy.of_plan(problem, progress.options, progress.plan)
    return Result(**progress.summary(), decisions=progress.plan, _policy=policy)


def _with_cuts(run: Nested) -> Result:
    """Whatever is not proven is labelled in the message."""
    fields, standing, precision = run.progress.summary(), run.standing, run.options.precision
    notes, estimate = [fields["message"]], standing.estimate
    if estimate is not None and fields["objective"] is None:
        fields["objective"] = estimate.mean if math.isfinite(estimate.mean) else None
    if run.is_statistical and run.progress.status not in NO_OPTIMUM:
        notes += standing.words(run)
        if run.progress.status is Status.TIME_LIMIT and not (estimate or standing.distribution):
            lacking = (
                "to prove a second bound"
                if run.options.prove
                else "to simulate the policy, so there is no estimate"
            )
            notes += [f"no time was left {lacking}"] * (fields["objective"] is None)
    if precision is not None:
        notes.append(
            f"all figures are those of an approximation, with states in steps of {precision:g}"
        )
    fields["message"] = "; ".join(filter(None, notes))
    return Result(
        **fields,
        decisions=run.bounds.decisions,
        estimate=estimate,
        gap_estimate=standing.gap,
        distribution=standing.distribution,
        sample_bound=None if run.bounds.proven else run.bounds.bound / run.graph.factor,
        precision=precision,
        _policy=Policy.of(run),
    )
