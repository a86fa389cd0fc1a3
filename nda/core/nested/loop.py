"""Nested decomposition, as in Algorithm 1 of Vergara, Gil and Hinojosa (2024).

Nothing is chosen here. A controller describes each iteration, and speed-ups attach as hooks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nda.core.nested.backward import backward
from nda.core.nested.bounds import PREPARED, check_future_bound
from nda.core.nested.control import Controller, Hook, Step
from nda.core.nested.evaluator import Request
from nda.core.nested.forward import forward
from nda.core.nested.record import IterationRecord, Tree
from nda.core.nested.training import Training
from nda.core.nested.tree import decisions_of, first_stage
from nda.core.progress import Status


def iterate(run: Training, controller: Controller, hooks: Sequence[Hook]) -> bool:
    """Do one iteration and add it to the history; False if the controller has none to offer."""
    if (step := controller.next_step()) is None:
        return False
    record, run.evaluator.iteration = IterationRecord(), len(run.progress.history) + 1
    if step.opens_phase:
        lower_bound(run, step.request, record)
    for hook in hooks:
        step = hook.before_iteration(step)
    if not any(hook.replace_passes(step, record) for hook in hooks):
        passes(run, step, record)
    if goes_on(run):
        lower_bound(run, step.request, record)
    for hook in hooks:
        hook.after_iteration(step, record)
    _write_history(run, step, record, stalled=controller.review(step, record))
    return True


def passes(run: Training, step: Step, record: IterationRecord) -> None:
    """The forward pass, the upper bound, the test for stopping, and the backward pass."""
    cutting, confined = step.cutting, replace(step.request, boxes=step.boxes)
    trials = forward(run.on(confined, record), step.forward, run.rng)
    if record.tree is not None:
        record.plan_cost = upper_bound(run, record.tree, step.request)
        cutting = cutting.within(min(record.tree.value, run.bounds.value) - run.bounds.bound)
    if goes_on(run):
        backward(run.on(step.request, record), trials, cutting)


def goes_on(run: Training) -> bool:
    """Whether the run has neither ended nor closed its gap."""
    progress, bounds = run.progress, run.bounds
    is_open = not bounds.is_within(run.options.gap)
    if progress.sunk and not is_open:
        is_open = bounds.value - bounds.bound > progress.allowed_distance(bounds.value)
    return progress.status is None and is_open


def upper_bound(run: Training, tree: Tree, request: Request) -> float:
    """The cost of a pass through every scenario, which is an upper bound; inf if it relaxed anything."""
    graph, bounds = run.graph, run.bounds
    if any(node.is_integer and request.mode(node).relax for node in tree.visits):
        return math.inf
    if graph.given is run.problem:
        if run.options.future_bound is not None:
            check_future_bound(graph, tree, run.options.future_bound)
        if tree.value == -math.inf:
            run.progress.prove_unbounded(_falling_cost(tree))
        elif tree.value < bounds.value:
            bounds.offer(tree.value, decisions_of(graph, tree))
        return tree.value
    if run.surrogate and math.isfinite(tree.value):
        plan, exact = decisions_of(graph, tree), bounds.is_within(PREPARED, tree.value)
        bound = bounds.bound / graph.factor
        if found := run.surrogate.cost(run.evaluator, plan, bound, request.limits, exact=exact):
            bounds.offer(found[0] * graph.factor, found[1])
        return run.surrogate.last_cost * graph.factor
    return math.inf


def _falling_cost(tree: Tree) -> str:
    record = IterationRecord()
    for node, visits in tree.visits.items():
        for visit in visits.values():
            record.learn(node, visit.answers)
    return record.ray


def lower_bound(run: Training, request: Request, record: IterationRecord) -> None:
    """The first stage's value under its cuts is a lower bound."""
    start, solved = run.graph.start, first_stage(run.graph, run.evaluator, request)
    for node, answers in zip(start.children, solved):
        record.learn(node, answers)
    infeasible, precision = record.infeasible, run.options.precision
    if infeasible and precision is not None and run.graph.binary is not None:
        infeasible += (
            f" with states restricted to multiples of {precision:g}; that grid may be the cause, "
            "so try a finer precision, or none"
        )
    run.bounds.raise_to(start.expect(np.concatenate([own.bound for own in solved])), infeasible)


def _write_history(run: Training, step: Step, record: IterationRecord, stalled: bool) -> None:
    bounds, factor = run.bounds, run.graph.factor
    if not bounds.proven and bounds.is_within(run.options.gap):
        run.progress.end(Status.SAMPLED)
    run.progress.record(
        step.cutting.family.name,
        record.cuts,
        relax=step.request.relax,
        stalled=stalled,
        sample_bound=None if bounds.proven else bounds.bound / factor,
        plan_cost=record.plan_cost / factor if math.isfinite(record.plan_cost) else None,
        path_costs=tuple(cost / factor + 0.0 for cost in record.path_costs),
    )
