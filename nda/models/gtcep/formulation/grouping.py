"""Which periods to merge, so that few groups lose little of the cost."""

from collections.abc import Sequence

import numpy as np

from nda.models.gtcep.case import Array
from nda.models.gtcep.formulation.planes import shortfalls
from nda.models.gtcep.system import Periods

_FIRST_GROUPS = 6
_MOST_CENTRES = 150  # periods whose planes are compared, which keeps the work linear in periods


def _by_load(weight: Array, load: Array) -> Array:
    """Groups of similar load, narrower toward the peak, for when nothing else is known."""
    order = np.argsort(-load, kind="stable")
    above = np.cumsum(weight[order]) - weight[order]
    groups = np.empty(len(order), int)
    groups[order] = np.sqrt(above / weight.sum()) * _FIRST_GROUPS
    return groups


def grouped(periods: Periods, parts: Array, probes: Sequence[Array], allowances: Array) -> Array:
    """A label for each period. Periods of different `parts` are kept apart."""
    labels = np.zeros(len(parts), int)
    for part in np.unique(parts):
        own = parts == part
        weight, factors = periods.weight[own], periods.factors[:, own]
        share = allowances * (weight.sum() / periods.weight.sum()) if probes else allowances
        planes = [probe[:, own] for probe in probes]
        found = _by_loss(weight, factors, planes, share) if probes else _by_load(weight, factors[0])
        labels[own] = part * max(len(parts), _FIRST_GROUPS + 1) + found
    return labels


def _by_loss(weight: Array, factors: Array, probes: Sequence[Array], allowances: Array) -> Array:
    """The fewest groups found that lose no more than the allowance at each probed state.

    Cost is convex in a period's factors. So merging a group loses at most what one member's tangent
    plane falls short of the others' costs, and good groups are found as in k-medoids.
    """
    costliest = np.argsort(-sum(probe[0] for probe in probes), kind="stable")
    spread = np.linspace(0, 1, min(len(costliest), _MOST_CENTRES)) ** 2 * (len(costliest) - 1)
    centres = (
        costliest[np.unique(spread.astype(int))] if len(costliest) > _MOST_CENTRES else costliest
    )
    losses = [  # period by centre, as a share of the allowance
        weight[:, None] * shortfalls(probe, factors, centres) / allowance
        for probe, allowance in zip(probes, np.maximum(allowances, 1e-12))
    ]
    total = np.sum(losses, axis=0)

    def best_beside(others: list[int]) -> int:
        nearest = total[:, others].min(axis=1, initial=np.inf, keepdims=True)
        return int(np.minimum(total, nearest).sum(axis=0).argmin())

    chosen: list[int] = []
    while len(chosen) < len(centres):
        chosen.append(best_beside(chosen))
        for k in range(len(chosen)):
            chosen[k] = best_beside(chosen[:k] + chosen[k + 1 :])
        groups = total[:, chosen].argmin(axis=1)
        member = (groups == np.arange(len(chosen))[:, None]).astype(float)
        if max((member @ loss).min(axis=1).sum() for loss in losses) <= 1:
            return groups
    return np.arange(len(weight))
