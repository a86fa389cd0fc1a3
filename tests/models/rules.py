"""The rules of docs/model.md, checked on a result's tables without the formulation."""

import itertools
from collections import defaultdict

import numpy as np
import pytest

TOLERANCE = 1e-4  # MW


def check_rules(result):
    """Assert that the dispatch is feasible, and return its cost worked out from scratch."""
    case, total = result.case, 0.0
    days = defaultdict(lambda: defaultdict(list))
    for table in ("dispatch", "flows", "unserved"):
        for row in result.table(table):
            days[row["year"], row.get("branch", ""), row["scenario"], row["day"]][table].append(row)
    for (year, branch), group in itertools.groupby(sorted(days), lambda key: key[:2]):
        seen = branch.split("/") if branch else []
        chance = np.prod([case.scenarios[name] for name in seen])
        built = [
            r
            for r in result.plan
            if f"{branch}/".startswith(f"{r.get('branch')}/") or not r.get("branch")
        ]
        standing, cost = {}, 0.0
        for asset in case.assets:
            new = [r for r in built if r["asset"] == asset.name and r["year"] <= year]
            assert sum(r["new_units"] for r in new) <= asset.max_new
            assert all(r["year"] >= (asset.earliest_year or 0) for r in new)
            gone = asset.retirement_year is not None and year >= asset.retirement_year
            standing[asset.name] = asset.existing * (not gone) + sum(r["new_units"] for r in new)
            price = getattr(asset, "investment_musd", None)
            price = asset.investment_per_kw * asset.max_mw / 1e3 if price is None else price
            cost += price * sum(r["new_units"] for r in new if r["year"] == year)
            cost += asset.fixed_cost_musd * standing[asset.name]
        keys = list(group)
        assert len(keys) == len(case.days) * (1 if seen else len(case.scenarios))
        for key in keys:
            weight = (1 if seen else case.scenarios[key[2]]) * case.days[key[3]]
            cost += weight * _day(case, year, case.profiles[key[2:]], standing, days[key]) / 1e6
        total += chance * cost / (1 + case.discount_rate) ** (year - case.years[0])
    return total


def _series(rows, column, **labels):
    return np.array(
        [row[column] for row in rows if all(row.get(k) == v for k, v in labels.items())]
    )


def _day(case, year, profile, standing, tables):
    hours, dispatch = profile.hours, tables["dispatch"]
    load = case.demand[year] * 1000 / 8760 * profile.load
    net = {bus: -load * share for bus, share in case.buses.items()}
    cost, reserve = 0.0, np.zeros(len(hours))
    for plant in case.thermal.values():
        assert len(_series(dispatch, "on", asset=plant.name)) == standing[plant.name] * len(hours)
        for unit in range(1, standing[plant.name] + 1):
            u, p, r = (
                _series(dispatch, c, asset=plant.name, unit=unit)
                for c in ("on", "output_mw", "reserve_mw")
            )
            was, last = np.roll(u, 1), np.roll(p, 1)
            start, stop = (u > was), (u < was)
            assert set(u) <= {0, 1} and (r >= 0).all()
            assert (plant.min_mw * u - TOLERANCE <= p).all() and (
                p + r <= plant.max_mw * u + TOLERANCE
            ).all()
            assert (
                p - last <= plant.ramp_up_mw * hours * was + plant.startup_mw * start + TOLERANCE
            ).all()
            assert (
                last - p <= plant.ramp_down_mw * hours * was + plant.max_mw * stop + TOLERANCE
            ).all()
            for t in np.flatnonzero(start | stop):
                spell = np.roll(hours, -t)[: np.argmax(np.roll(u, -t) != u[t])].sum()
                assert spell >= (plant.min_up_hours if u[t] else plant.min_down_hours)
            price = plant.variable_cost + plant.emissions_t_per_mwh * case.emission_price
            cost += price * p @ hours + plant.startup_cost * start.sum()
            net[plant.bus], reserve = net[plant.bus] + p, reserve + r
    for plant in (plant for plant in case.renewables.values() if standing[plant.name]):
        p = _series(dispatch, "output_mw", asset=plant.name)
        most = plant.max_mw * profile.availability[plant.profile] * standing[plant.name]
        assert (p >= -TOLERANCE).all() and (p <= most + TOLERANCE).all()
        net[plant.bus] = net[plant.bus] + p
    angle = {
        bus: np.radians(_series(tables["unserved"], "angle_degrees", bus=bus)) for bus in case.buses
    }
    assert not angle[case.reference_bus].any()
    for line in (line for line in case.lines.values() if standing[line.name]):
        each = case.base_mva / line.reactance_pu * (angle[line.from_bus] - angle[line.to_bus])
        flow = _series(tables["flows"], "flow_mw", asset=line.name)
        assert flow == pytest.approx(each * standing[line.name], abs=TOLERANCE)
        assert (abs(each) <= line.max_mw + TOLERANCE).all()
        net[line.from_bus], net[line.to_bus] = net[line.from_bus] - flow, net[line.to_bus] + flow
    for bus, share in case.buses.items():
        lost = _series(tables["unserved"], "unserved_mw", bus=bus)
        assert (lost >= -TOLERANCE).all() and (lost <= load * share + TOLERANCE).all()
        assert net[bus] + lost == pytest.approx(0, abs=TOLERANCE)
        assert (abs(angle[bus]) <= np.radians(case.max_angle_degrees) + 1e-7).all()
        cost += case.value_of_lost_load * lost @ hours
    short = np.maximum(case.reserve_fraction * load - reserve, 0)
    assert case.reserve_shortfall_cost is not None or (short <= TOLERANCE).all()
    return cost + (case.reserve_shortfall_cost or 0) * short @ hours
