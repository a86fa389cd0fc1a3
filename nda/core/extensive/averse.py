"""Nested risk in an extensive form, by the formula of Rockafellar and Uryasev (2000)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.risk import RiskMeasure, tails_of
from nda.core.stage import Stage
from nda.solvers.protocol import Array


def with_risk(
    stage: Stage,
    own: sp.csr_array,
    offsets: Array,
    lotteries: list[Any],
    measures: Mapping[Any, RiskMeasure],
) -> Stage:
    """An extensive form that minimises the start's nested risk, in columns after its own.

    Copy `k` of a node costs `own[k] @ x + offsets[k]` by itself, and copy 0 is the start. Each of the
    `lotteries` has a parent's name, and arrays of parents, children, probabilities and discounts.
    """
    height, width = own.shape
    value = width + np.arange(height)  # of each copy, with its future
    rows, columns, entries = [np.arange(height)], [value], [np.ones(height)]
    lb, count, size = [np.full(height, -np.inf)], height, width + height

    def enter(row: Array, column: Array, entry: Any) -> None:
        rows.append(row)
        columns.append(column)
        entries.append(entry + np.zeros(len(row)))

    for name, parent, child, probability, discount in lotteries:
        for weight, tail in tails_of(measures[name]):
            if tail >= 1:
                enter(parent, value[child], -weight * probability * discount)
                continue
            # The value at risk of each parent, and each child's excess over it.
            parents, group = np.unique(parent, return_inverse=True)
            level, new = size + np.arange(len(parents)), count + np.arange(len(child))
            enter(parents, level, -weight)
            enter(new, level[group], 1.0)
            enter(new, value[child], -discount)
            lb.append(np.full(len(parents), -np.inf))
            count, size = count + len(child), size + len(parents)
            if tail > 0:
                enter(new, excess := size + np.arange(len(child)), 1.0)
                enter(parent, excess, -weight * probability / tail)
                lb.append(np.zeros(len(child)))
                size += len(child)
    added = sp.coo_array(
        (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), (count, size)
    )
    wide, costs = sp.csr_array(stage.A, copy=True), sp.csr_array(own, copy=True)
    wide.resize((len(stage.b), size))
    costs.resize((count, size))
    return replace(
        stage,
        c=np.arange(size) == width,
        A=sp.vstack([wide, added - costs]),
        b=np.concatenate([stage.b, offsets, np.zeros(count - height)]),
        sense=np.concatenate([stage.sense, ["=="] * height, np.full(count - height, ">=")]),
        lb=np.concatenate([stage.lb, *lb]),
        ub=np.append(stage.ub, np.full(size - width, np.inf)),
        integrality=np.pad(stage.integrality, (0, size - width)),
        offset=0.0,
    )
