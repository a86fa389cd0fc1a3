"""The LPs that coordinate the periods.

Each period that follows another has a multiplier per unit on "what stood, still stands", taken in
expectation over its parents. For any multipliers of at least 0, the periods' cheapest priced
states add up to a lower bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nda.core.expansion.protocol import Expansion
from nda.core.expansion.splits import deciding
from nda.core.stage import Stage
from nda.cuts.protocol import Cut
from nda.solvers.protocol import Array, Program, Solution

_STAY = 0.02  # cost of moving a multiplier, per unit moved: among equal steps, take the shortest


@dataclass(frozen=True, eq=False)
class Proof:
    """At every state, the period's cost plus `prices @ state` is at least `bound`."""

    period: int
    prices: Array
    bound: float


def prices_of(expansion: Expansion, multipliers: Array) -> Array:
    """What multipliers add to the cost of each unit in each period."""
    return expansion.step @ multipliers - multipliers


def _links(expansion: Expansion) -> sp.csr_array:
    """Rows over all periods' states, each at least 0 in any plan: one per multiplier."""
    flow = np.diag(expansion.reach) - (expansion.reach[:, None] * expansion.step).T
    return sp.csr_array(sp.kron(flow * expansion.follows[:, None], sp.eye(len(expansion.owner))))


def _linear(c: Array, A: sp.sparray, b: Array, sense: Array | int, lb: Array, ub: Array) -> Program:
    senses = np.broadcast_to(sense, len(b)).astype(np.int8)
    return Program(c, sp.csr_array(A), b, senses, lb, ub, np.zeros(len(c), bool))


class JointLP:
    """All periods' relaxations in one LP: the first bound, multipliers and states."""

    def __init__(self, expansion: Expansion, relaxations: Sequence[Stage]) -> None:
        self._expansion, size = expansion, len(expansion.owner)
        self._stages = [
            deciding(expansion, k, [stage], expansion.holding[k])
            for k, stage in enumerate(relaxations)
        ]
        self._first = np.cumsum([0, *(len(stage.c) for stage in self._stages)])
        self._states = self._first[:-1, None] + np.arange(size)
        programs = [stage.program() for stage in self._stages]
        links = _links(expansion) @ sp.eye(self._first[-1], format="csr")[self._states.ravel()]
        names = "b", "sense", "lb", "ub"
        b, sense, lb, ub = (np.concatenate([getattr(p, n) for p in programs]) for n in names)
        self.program = _linear(
            np.concatenate([reach * p.c for reach, p in zip(expansion.reach, programs)]),
            sp.vstack([sp.block_diag([p.A for p in programs]), links]),
            np.pad(b, (0, links.shape[0])),
            np.append(sense, np.ones(links.shape[0])),
            lb,
            ub,
        )

    def read(self, found: Solution) -> tuple[Array, Array, list[Proof]]:
        """The states, the multipliers, and what LP duality proves about each period."""
        x, row_duals = np.asarray(found.x), np.asarray(found.row_duals)
        slack = (found.objective - found.bound) / self._expansion.reach  # that the check left open
        expansion, states = self._expansion, x[self._states]
        duals = row_duals[len(row_duals) - states.size :].reshape(states.shape)
        multipliers = np.maximum(duals, 0) * expansion.follows[:, None]
        prices = prices_of(expansion, multipliers)
        parts = zip(self._stages, np.split(x, self._first[1:-1]), prices, states, slack)
        bounds = [stage.c @ own + stage.offset + p @ at - less for stage, own, p, at, less in parts]
        proofs = [Proof(k, prices[k], float(bound)) for k, bound in enumerate(bounds)]
        return states, multipliers, proofs


def step_program(
    expansion: Expansion, centre: Array, box: Array, known: Sequence[tuple[Array, Array]]
) -> Program:
    """The move within `box` that most raises the bound, if the known states were all there are.

    `known` has each period's states and their costs at the centre's prices. The columns are the
    rise and the fall of each multiplier, and each period's cheapest cost.
    """
    count, size = centre.shape
    states = sp.block_diag([sp.csr_array(states) for states, _ in known], format="csr")
    effect = states @ sp.kron(expansion.step - np.eye(count), sp.eye(size))
    member = sp.block_diag([np.ones((len(costs), 1)) for _, costs in known])
    box = box * expansion.follows[:, None]
    stay = np.repeat(_STAY * expansion.reach, size)
    return _linear(
        np.concatenate([stay, stay, -expansion.reach]),
        sp.hstack([-effect, effect, member]),
        np.concatenate([costs for _, costs in known]),
        -1,
        np.append(np.zeros(2 * centre.size), np.full(count, -np.inf)),
        np.concatenate([box.ravel(), np.minimum(box, centre).ravel(), np.full(count, np.inf)]),
    )


def read_step(expansion: Expansion, centre: Array, found: Solution) -> tuple[Array, float]:
    """The new multipliers, and the bound that they promise."""
    if found.x is None:
        return centre, -np.inf
    rise, fall, cheapest = np.split(found.x, [centre.size, 2 * centre.size])
    moved = np.maximum(centre + (rise - fall).reshape(centre.shape), 0)
    return moved, float(expansion.reach @ cheapest)


def bound_program(expansion: Expansion, proofs: Sequence[Proof], lb: Array, ub: Array) -> Program:
    """The best bound on states within `lb` and `ub` from all proofs together, whatever their prices."""
    count, size = expansion.allowed.shape
    member = sp.eye(count, format="csr")[[proof.period for proof in proofs]]
    prices = np.tile([proof.prices for proof in proofs], count)
    spread = sp.kron(member, np.ones((1, size))).multiply(prices)
    links = _links(expansion)
    return _linear(
        np.append(np.zeros(count * size), expansion.reach),
        sp.vstack(
            [sp.hstack([spread, member]), sp.hstack([links, sp.csr_array((count * size, count))])]
        ),
        np.pad([proof.bound for proof in proofs], (0, count * size)),
        1,
        np.append(lb, np.full(count, -np.inf)),
        np.append(ub, np.full(count, np.inf)),
    )


def proven_at(proofs: Sequence[Proof], prices: Array, lb: Array, ub: Array) -> Array:
    """What the proofs say of each period's cheapest cost within `lb` and `ub`, at other prices."""
    bounds = np.full(len(prices), -np.inf)
    for proof in proofs:
        k = proof.period
        change = prices[k] - proof.prices
        bounds[k] = max(bounds[k], proof.bound + change @ np.where(change > 0, lb[k], ub[k]))
    return bounds


def best_multipliers(
    expansion: Expansion, proofs: Sequence[Proof], row_duals: Array
) -> tuple[Array, list[Proof]]:
    """From the duals of `bound_program`: its multipliers, and the mix of proofs that goes with them."""
    shares, links = np.split(np.maximum(row_duals, 0), [len(proofs)])
    mixed = []
    for k in range(len(expansion.periods)):
        own = shares * [proof.period == k for proof in proofs]
        if own.any():
            prices = np.average([proof.prices for proof in proofs], 0, own)
            mixed.append(Proof(k, prices, float(np.average([p.bound for p in proofs], 0, own))))
    return links.reshape(expansion.price.shape) * expansion.follows[:, None], mixed


def lagrangian_cuts(
    expansion: Expansion, proofs: Sequence[Proof], multipliers: Array
) -> dict[int, Cut]:
    """The proofs as cuts on what follows each period in `splits.by_period`.

    The periods from a child on cost at least their priced optima, plus the child's multipliers on
    what already stands, less the price that is then saved.
    """
    prices, cuts = prices_of(expansion, multipliers), {}
    totals = proven_at(proofs, prices, 0 * prices, expansion.allowed)
    for k, step in reversed(list(enumerate(expansion.step))):
        if step.any():
            nu = float(step[step > 0] @ totals[step > 0])
            cuts[k] = Cut(nu, step @ (multipliers - expansion.price))
            totals[k] += cuts[k].nu
    return {k: cut for k, cut in cuts.items() if cut.nu > -np.inf}
