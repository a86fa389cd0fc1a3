"""The network, with new circuits by year."""

import itertools
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from nda.models.gtcep.case import Case, Plant
from nda.report.charts import COLOURS, legend, svg, text

_SIZE, _MARGIN = np.array([440, 360]), np.array([36, 22])
_EXISTING = "#b9bec6"


def draw_network(case: Case, built: Sequence[Mapping[str, Any]]) -> str:
    """A diagram of buses and circuits. `built` has the plan's rows along one branch."""
    colour = dict(zip(case.years, itertools.cycle(COLOURS)))
    circuits: dict[frozenset[str], list[tuple[str, str]]] = {}
    for line in case.lines.values():
        strands = [(_EXISTING, f"{line.name}: existing")] * line.existing
        for row in (row for row in built if row["asset"] == line.name):
            strands += [(colour[row["year"]], f"{line.name}: new in {row['year']}")] * math.ceil(
                row["new_units"]
            )
        if strands:
            circuits.setdefault(frozenset((line.from_bus, line.to_bus)), []).extend(strands)
    place = dict(zip(case.buses, _layout(list(case.buses), list(circuits))))
    body = []
    for ends, strands in circuits.items():
        start, end = (place[bus] for bus in sorted(ends))
        side = np.array([[0, -1], [1, 0]]) @ (end - start) / max(np.hypot(*(end - start)), 1e-9)
        for k, (stroke, title) in enumerate(strands):
            shift = side * 3.2 * (k - (len(strands) - 1) / 2)
            path = "M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*start + shift, *end + shift)
            width = 1.2 if stroke == _EXISTING else 2.6
            body.append(
                f'<path d="{path}" stroke="{stroke}" stroke-width="{width}">'
                f"<title>{escape(title)}</title></path>"
            )
    plants = {asset.name: asset for asset in case.assets if isinstance(asset, Plant)}
    growing = {plants[row["asset"]].bus for row in built if row["asset"] in plants}
    few = len(place) <= 30
    busy = growing.union(*(ends for ends, s in circuits.items() if s[-1][0] != _EXISTING))
    for bus, (x, y) in place.items():
        kind = "grown" if bus in growing else "bus"
        body.append(
            f'<circle class="{kind}" cx="{x:.1f}" cy="{y:.1f}" r="{6 if few else 3.5}">'
            f"<title>{escape(bus)}</title></circle>"
        )
        if few or bus in busy:
            body.append(text(x, y - (9 if few else 6), bus[:12]))
    years = {row["year"] for row in built if row["asset"] not in plants}
    key = {"existing circuit": _EXISTING} | {f"new in year {y}": colour[y] for y in sorted(years)}
    return svg(body, "The network", int(_SIZE[1])) + legend(key)


def _layout(buses: list[str], links: list[frozenset[str]]) -> Any:
    """Positions whose distances resemble hops in the network: scaling, then stress majorisation."""
    from scipy.sparse.csgraph import shortest_path  # slow to import

    count, index = len(buses), {bus: k for k, bus in enumerate(buses)}
    joined = np.zeros((count, count))
    for first, second in links:
        joined[index[first], index[second]] = 1
    hops = shortest_path(joined, directed=False)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = np.random.default_rng(0).normal(0, 0.05, (count, 2))  # parts buses that coincide
    points[:, : min(count, 2)] += (vectors * np.sqrt(values.clip(0)))[:, :-3:-1]
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(200 if 1 < count <= 500 else 0):
        apart = points[:, None] - points
        wanted = points + apart * (hops / np.linalg.norm(apart, axis=2).clip(1e-9))[..., None]
        points = (points + (weight[..., None] * wanted).sum(1) / weight.sum(1)[:, None]) / 2
    spread = np.ptp(points, axis=0).clip(1.0)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return _SIZE / 2 + (points - middle) / spread * (_SIZE - 2 * _MARGIN)
