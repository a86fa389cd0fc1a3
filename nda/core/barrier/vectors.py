"""Work on long vectors, each step in one pass, and shared among threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp

from nda.core.barrier.compiled import kernel
from nda.solvers.protocol import Array

_WORTH_A_THREAD = 50_000  # entries


class Team:
    """The caller's thread, and enough helpers to make `size`. `heed` raises if the run is to end."""

    def __init__(self, size: int, heed: Callable[[], None] = lambda: None) -> None:
        self.heed = heed
        self.size, self._helpers = size, ThreadPoolExecutor(max(size - 1, 1), "nda barrier")

    def map(self, function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> list[Any]:
        """The function's result for each tuple of arguments."""
        self.heed()
        first, *others = arguments
        if self.size == 1:
            return [function(*each) for each in (first, *others)]
        futures = [self._helpers.submit(function, *each) for each in others]
        return [function(*first), *(future.result() for future in futures)]

    def shares(self, count: int) -> list[slice]:
        """A run of so many places for each thread that they are worth."""
        parts = max(min(self.size, count // _WORTH_A_THREAD), 1)
        return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]

    def split(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """A kernel's results on equal parts of those arguments that are arrays."""
        parts = self.shares(len(arguments[0]))
        return self.map(
            function,
            (tuple(a[p] if isinstance(a, np.ndarray) else a for a in arguments) for p in parts),
        )

    def make(self, function: Callable[..., Any], *arguments: Any) -> Array:
        """The array that a kernel fills in, as its first argument."""
        self.split(function, out := np.empty(len(arguments[0])), *arguments)
        return out

    def close(self) -> None:
        """End the helpers."""
        self._helpers.shutdown()


class Matrix:
    """A sparse matrix, whose products a team shares."""

    def __init__(self, A: Any, team: Team) -> None:
        self.csr, self._team = sp.csr_array(A), team
        self._arrays = arrays_of(self.csr)
        work = self.csr.indptr + np.arange(len(self.csr.indptr))
        ends = work.searchsorted([part.start for part in team.shares(int(work[-1]))])
        self._runs = list(zip(ends, [*ends[1:], self.csr.shape[0]]))

    def times(
        self, x: Array, sign: float = 1.0, plus: Array | None = None, weight: float = 1.0
    ) -> Array:
        """`sign * A @ x + weight * plus`."""
        out = np.empty(self.csr.shape[0])
        given = (out, self._arrays, x, sign, *((out, 0.0) if plus is None else (plus, weight)))
        self._team.map(_multiply, ((*given, *run) for run in self._runs))
        return out


def arrays_of(A: Any) -> tuple[Array, Array, Array]:
    """A compressed matrix as kernels take it. They need not check an index that has no sign."""
    starts, indices = (
        part.astype(np.int32, copy=False).view(np.uint32) for part in (A.indptr, A.indices)
    )
    return starts, indices, A.data


@kernel
def _multiply(
    out: Any, A: Any, x: Any, sign: float, plus: Any, weight: float, first: int, end: int
) -> None:
    starts, indices, data = A
    for row in range(np.uint32(first), np.uint32(end)):
        total, entry = 0.0, starts[row]
        while entry < starts[row + 1]:
            total, entry = total + data[entry] * x[indices[entry]], entry + np.uint32(1)
        out[row] = sign * total + (weight * plus[row] if weight else 0.0)


@kernel
def moved(out: Any, x: Any, step: float, dx: Any) -> None:
    """`x + step * dx`."""
    for k in range(len(out)):
        out[k] = x[k] + step * dx[k]


@kernel
def newton_target(out: Any, s: Any, z: Any, residual: Any) -> None:
    """`(z * residual - s * z) / s`."""
    for k in range(len(out)):
        out[k] = z[k] * (residual[k] / s[k] - 1.0)


@kernel
def multiplier_step(
    dz: Any, s: Any, z: Any, ds: Any, target: Any, weight: float, shrinks: float
) -> None:
    """Solve `z * ds + s * dz == weight * s * target - shrinks * s * z`."""
    for k in range(len(dz)):
        dz[k] = weight * target[k] - z[k] * (ds[k] / s[k] + shrinks)


def shares_taken(v: Array, dv: Array, more: Array, weights: tuple[float, ...]) -> Array:
    """For each of some rising weights, the largest share of `v` that the step `dv + weight * more` takes."""
    _take_shares(shares := np.zeros(len(weights)), v, dv, more, np.array(weights))
    return shares


@kernel
def _take_shares(shares: Any, v: Any, dv: Any, more: Any, weights: Any) -> None:
    least, low, high = 0.0, weights[0], weights[-1]
    for k in range(len(v)):
        if -min(dv[k] + low * more[k], dv[k] + high * more[k]) > least * v[k]:
            least = np.inf
            for w in range(len(weights)):
                shares[w] = max(shares[w], -(dv[k] + weights[w] * more[k]) / v[k])
                least = min(least, shares[w])


@kernel
def products_after(s: Any, z: Any, ds: Any, dz: Any, primal: float, dual: float) -> float:
    """The sum of the products after steps of some lengths."""
    total = 0.0
    for k in range(len(s)):
        total += (s[k] + primal * ds[k]) * (z[k] + dual * dz[k])
    return total


@kernel
def second_order(out: Any, s: Any, ds: Any, dz: Any, centre: float) -> None:
    """`(centre - ds * dz) / s`."""
    for k in range(len(out)):
        out[k] = (centre - ds[k] * dz[k]) / s[k]


@kernel
def towards_band(
    out: Any, s: Any, z: Any, ds: Any, dz: Any, steps: Any, low: float, high: float
) -> None:
    """What brings each product after the `steps` towards the band from `low` to `high`, over `s`."""
    for k in range(len(out)):
        product = (s[k] + steps[0] * ds[k]) * (z[k] + steps[1] * dz[k])
        out[k] = max(min(max(product, low), high) - product, -high) / s[k]
