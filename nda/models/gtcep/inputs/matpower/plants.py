"""A MATPOWER network's generators as a case's plants."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda.models.gtcep.case import Array, Case, Renewable, Storage, Thermal
from nda.models.gtcep.inputs.matpower.matlab import Network

_NO_COST = 50.0
# Plants that are cheap to run are dear to build: USD/kW for variable costs up to so many USD/MWh.
_PLANT_PRICES = (10.0, 6000.0), (25.0, 2500.0), (60.0, 1000.0), (math.inf, 650.0)
_RENEWABLE_PRICES = {"solar": 800.0, "wind": 1100.0}
_TONNES_PER_MWH = {"coal": 0.95, "ng": 0.4, "oil": 0.75, "dfo": 0.75, "rfo": 0.8}
_TECHNOLOGIES = {"ng": "gas", "dfo": "oil", "rfo": "oil", "ess": "battery"}
_STORAGE_HOURS, _EFFICIENCY = 4.0, 0.92


def count(notes: list[str], number: Any, what: str) -> None:
    """Note how often something was assumed, if at all."""
    if number:
        notes.append(f"{number} {what}")


def fresh(name: str, case: Case) -> str:
    """A name that no asset has yet."""
    tables: tuple[Any, ...] = case.thermal, case.renewables, case.storage, case.lines
    names = (f"{name} ({k + 1})" if k else name for k in range(sum(map(len, tables)) + 1))
    return next(name for name in names if not any(name in table for table in tables))


def add_generators(
    case: Case, network: Network, buses: dict[float, str], peak: float, path: Path, notes: list[str]
) -> None:
    """Add the generators in service, identical ones at a bus as one asset."""
    gen, costs = network.tables["gen"], network.tables["gencost"]
    if 0 < len(costs) < len(gen):
        raise InputError(
            f"{path}, line {costs[-1, -1]:.0f}: mpc.gencost has fewer rows than mpc.gen"
        )
    fuels = network.lists.get("genfuel", (0, [""] * len(gen)))[1]
    useful, large = (gen[:, 8] > 0) & (gen[:, 7] > 0), float(f"{2.1 * peak:.2g}")
    count(notes, (gen[:, 7] <= 0).sum(), "generators out of service are left out")
    count(notes, (gen[:, 8] <= 0).sum(), "generators without a positive capacity are left out")
    count(
        notes,
        (useful & np.isinf(gen[:, 8])).sum(),
        f"generators without a limit have {large:g} MW, twice the load",
    )
    count(
        notes, (useful & (gen[:, 9] < 0)).sum(), "generators with a negative minimum have minimum 0"
    )
    kinds: Counter[tuple[str, str, float, float, float]] = Counter()
    for k in np.flatnonzero(useful):
        high = float(gen[k, 8]) if np.isfinite(gen[k, 8]) else large
        low = float(np.clip(gen[k, 9], 0, high))
        cost = _mean_cost(costs[k], low, high, path) if len(costs) else _NO_COST
        if gen[k, 0] in buses:
            kinds[buses[gen[k, 0]], fuels[k].lower(), low, high, round(cost, 4)] += 1
    for (bus, fuel, low, high, cost), units in kinds.items():
        label = fuel if fuel in (*_RENEWABLE_PRICES, "ess") else "G"
        name = fresh(f"{label}{high:g}-{bus}", case)
        common: dict[str, Any] = {"name": name, "bus": bus, "max_mw": high, "existing": units}
        common["technology"] = _TECHNOLOGIES.get(fuel, fuel) or None
        if fuel in _RENEWABLE_PRICES:
            price = _RENEWABLE_PRICES[fuel]
            case.renewables[name] = Renewable(
                **common, max_new=0, investment_per_kw=price, profile=fuel
            )
        elif fuel == "ess":
            common |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), _EFFICIENCY)
            case.storage[name] = Storage(
                **common, max_new=0, investment_per_kw=0, max_mwh=_STORAGE_HOURS * high
            )
        else:
            case.thermal[name] = plant = nimble_plant(low, cost, **common)
            plant.max_new = int(cost >= 1)
            plant.emissions_t_per_mwh = _TONNES_PER_MWH.get(fuel, 0.0)
    known = {"", "ess", *_RENEWABLE_PRICES, *_TONNES_PER_MWH}
    if others := sorted({fuel for _, fuel, *_ in kinds} - known):
        notes.append(
            f"thermal.csv: plants whose genfuel is {', '.join(others)} emit nothing, and can run at "
            "full output all year"
        )
    notes += _assumed(bool(len(costs)), {fuel for _, fuel, *_ in kinds})


def nimble_plant(min_mw: float, cost: float, **fields: Any) -> Thermal:
    """A plant whose ramps never bind, and of which no more is built."""
    limits = dict.fromkeys(("ramp_up_mw", "ramp_down_mw", "startup_mw"), fields["max_mw"])
    price = next(price for most, price in _PLANT_PRICES if cost <= most)
    return Thermal(
        **fields, **limits, min_mw=min_mw, variable_cost=cost, max_new=0, investment_per_kw=price
    )


def _assumed(has_costs: bool, fuels: set[str]) -> list[str]:
    prices = ", ".join(f"{price:g} up to {cost:g}" for cost, price in _PLANT_PRICES[:-1])
    rates = ", ".join(f"{t:g} for {fuel}" for fuel, t in _TONNES_PER_MWH.items() if fuel in fuels)
    notes = {
        "thermal.csv: variable_cost is the mean slope of the cost curve from least to most output; "
        "no-load and start-up costs are left out": has_costs,
        f"thermal.csv: the file has no costs, so variable_cost is {_NO_COST:g}": not has_costs,
        "thermal.csv: ramps and startup_mw equal max_mw, so they do not bind": True,
        "thermal.csv: one more unit of each plant that burns fuel may be built, for USD/kW of "
        f"{prices} USD/MWh, and {_PLANT_PRICES[-1][1]:g} above": True,
        f"thermal.csv: emissions_t_per_mwh is {rates}": bool(rates),
        "renewables.csv: generators whose genfuel is wind or solar follow those profiles, at no "
        "cost": bool(fuels & _RENEWABLE_PRICES.keys()),
        f"storage.csv: generators whose genfuel is ess hold {_STORAGE_HOURS:g} hours, at an "
        f"efficiency of {_EFFICIENCY:g} each way": "ess" in fuels,
    }
    return [note for note, applies in notes.items() if applies]


def add_candidates(case: Case, peak: float) -> str:
    """Add wind and solar plants that may be built, and say so."""
    size, sites = float(f"{peak / 40:.1g}"), sorted(case.buses, key=lambda b: -case.buses[b])[:2]
    for kind, price in _RENEWABLE_PRICES.items():
        for site in sites:
            name = fresh(f"{kind}-{site}", case)
            case.renewables[name] = Renewable(
                name=name,
                bus=site,
                profile=kind,
                max_mw=size,
                existing=0,
                max_new=2,
                investment_per_kw=price,
            )
    return (
        f"renewables.csv: up to 2 new solar and wind plants of {size:g} MW at the largest loads, for "
        f"{_RENEWABLE_PRICES['solar']:g} and {_RENEWABLE_PRICES['wind']:g} USD/kW"
    )


def _mean_cost(row: Array, low: float, high: float, path: Path) -> float:
    model, count = row[0], int(row[3]) if math.isfinite(row[3]) else -1
    size = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= size <= len(row) - 5 or (model == 1 and count < 2):
        raise InputError(
            f"{path}, line {row[-1]:.0f}: this is no polynomial or piecewise-linear cost"
        )
    data = row[4 : 4 + size]
    ends: Array
    if model == 1:
        points, costs = data[::2], data[1::2]
        if not (np.diff(points) > 0).all():
            raise InputError(f"{path}, line {row[-1]:.0f}: a piecewise cost's outputs must rise")
        low, high = (low, high) if low < high else (points[0], points[-1])
        # As in MATPOWER, the first and the last piece go on beyond their points.
        piece = (points.searchsorted([low, high]) - 1).clip(0, len(points) - 2)
        slopes = (np.diff(costs) / np.diff(points))[piece]
        ends = costs[piece] + slopes * (np.array([low, high]) - points[piece])
    else:
        low = low if low < high else 0.0
        ends = np.polyval(data, [low, high])
    return float((ends[1] - ends[0]) / max(high - low, 1e-9))
