"""Small random planning cases, and the model written out plainly, rule by rule."""

import copy
import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from nda.models.gtcep import Case, Line, Profile, Renewable, Storage, Thermal


def small_case(seed, *, extras=False, years=2, scenarios=2):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(rng.integers(low, high))

    def plant(name, bus, existing, max_new, nimble=False):
        size = between(60, 120)
        ramp = size if nimble else between(2, 8)
        return Thermal(
            name=name,
            bus=bus,
            max_mw=size,
            min_mw=size * 0.4,
            variable_cost=between(20, 120),
            ramp_up_mw=ramp,
            ramp_down_mw=ramp + 1,
            startup_mw=size * (1 if nimble else 0.6),
            existing=existing,
            max_new=max_new,
            investment_per_kw=between(200, 700),
        )

    def line(a, b, existing, max_new):
        return Line(
            name=a + b,
            from_bus=a,
            to_bus=b,
            reactance_pu=between(1, 5) / 10,
            max_mw=between(30, 70),
            existing=existing,
            max_new=max_new,
            investment_musd=between(5, 30),
        )

    plants = [plant("old", "a", 1, 0), plant("slow", "c", 0, 1), plant("quick", "b", 1, 1, True)]
    lines = [line("a", "b", 1, 1), line("b", "c", 0, 2), line("a", "c", 0, 1)]
    wind = Renewable(
        name="wind",
        bus="c",
        profile="wind",
        max_mw=40,
        existing=0,
        max_new=1,
        investment_per_kw=500,
    )
    names = [f"s{k}" for k in range(scenarios)]
    case = Case(
        name="small",
        discount_rate=0.1,
        reserve_fraction=0.1,
        value_of_lost_load=600.0,
        reserve_shortfall_cost=300.0,
        base_mva=100.0,
        max_angle_degrees=20.0,
        reference_bus="a",
        buses={"a": 0.2, "b": 0.6, "c": 0.2},
        thermal={p.name: p for p in plants},
        renewables={"wind": wind},
        lines={k.name: k for k in lines},
        demand={2030 + k: between(900, 1200) + 500 * k for k in range(years)},
        scenarios=dict(zip(names, rng.dirichlet([5] * scenarios).tolist())),
        days={"d": 365.0},
        profiles={
            (name, "d"): Profile(
                np.array([6.0, 10, 8]), rng.uniform(0.4, 1.5, 3), {"wind": rng.random(3)}
            )
            for name in names
        },
    )
    if extras:
        case.emission_price = 30.0
        for unit in plants:
            unit.startup_cost, unit.emissions_t_per_mwh = between(0, 9000), between(0, 10) / 10
            unit.min_up_hours, unit.min_down_hours = between(0, 15), between(0, 15)
        for asset in case.assets:
            asset.fixed_cost_musd = between(0, 3)
        plants[0].retirement_year = plants[1].earliest_year = 2031
        lines[0].retirement_year = 2031 if seed % 2 else None
    return case


ADDITIONS = (
    "storage",
    "periods",
    "lifetimes",
    "prices",
    "cap",
    "hard cap",
    "energy",
    "links",
    "loads",
)


def with_additions(case, additions):
    """Give a small case a second day and some of what format 2 adds, each so that it matters."""
    rng = np.random.default_rng(len(additions))
    case.days = {"d": 250.0, "e": 115.0}
    for name in case.scenarios:
        case.profiles[name, "e"] = Profile(
            np.array([14.0, 10]), rng.uniform(0.5, 1.4, 2), {"wind": rng.random(2)}
        )
    if "periods" in additions:
        case.demand = dict(zip([2030, 2034], case.demand.values()))
        case.last_period_years = 3
    last = case.years[-1]
    if "storage" in additions:
        sizes = {
            "max_mw": 25,
            "max_mwh": 120,
            "charge_efficiency": 0.9,
            "discharge_efficiency": 0.8,
        }
        case.storage = {
            "tank": Storage(
                name="tank", bus="b", existing=1, max_new=1, investment_per_kw=60, **sizes
            )
        }
    if "lifetimes" in additions:
        for asset, years in zip(case.assets, itertools.cycle([25, 1, None, 3])):
            asset.lifetime_years = years
    if "prices" in additions:
        case.prices = {
            (last, "quick"): {"variable_cost": 150.0, "investment_per_kw": 100.0},
            (last, "ab"): {"investment_musd": 60.0},
            (2020, "old"): {"variable_cost": 10.0},
        }
    if {"cap", "hard cap"} & set(additions):
        case.max_emissions, case.emission_excess_cost = (
            {last: 0.5},
            90.0 if "cap" in additions else None,
        )
        for unit, rate in zip(case.thermal.values(), (0.9, 0.2, 0.5)):
            unit.emissions_t_per_mwh = rate
    if "energy" in additions:
        case.thermal["old"].max_gwh, case.thermal["quick"].take_or_pay_gwh = 300.0, 500.0
    if "links" in additions:
        case.lines["bc"].kind, case.lines["bc"].reactance_pu = "dc", None
        case.lines["bc"].investment_musd = 0.5
    if "loads" in additions:
        case.load_profiles = {"b": "works"}
        for profile in case.profiles.values():
            profile.availability["works"] = rng.uniform(0.6, 1.3, len(profile.hours))
    return case


FORMAT_3 = "yearly", "reservoir", "margin", "futures"


def with_format_3(case, additions):
    """Give a case that has two days some of what format 3 adds. Its year has twelve dates."""
    own = {
        "bus": "b",
        "existing": 1,
        "max_new": 1,
        "charge_efficiency": 0.9,
        "discharge_efficiency": 0.8,
    }
    case.days, case.calendar = (
        {"d": 8.0, "e": 4.0},
        {"": list("dddeddeeeddd"), "s1": list("eeeedddddddd")},
    )
    case.calendar = {s: dates for s, dates in case.calendar.items() if s in ("", *case.scenarios)}
    case.value_of_lost_load = 20_000.0
    if "yearly" in additions:
        case.storage["cavern"] = Storage(
            name="cavern", max_mw=30, max_mwh=900, investment_per_kw=3, cycle="year", **own
        )
    if "reservoir" in additions:
        fed = {"inflow_profile": "river", "investment_per_kw": 40, **own}
        case.storage["lake"] = Storage(
            name="lake", max_mw=20, max_mwh=500, cycle="year", max_charge_mw=0, **fed
        )
        case.storage["pond"] = Storage(name="pond", max_mw=10, max_mwh=40, max_charge_mw=3, **fed)
        for (_, day), profile in case.profiles.items():
            profile.availability["river"] = np.full(len(profile.hours), 0.1 if day == "d" else 2.5)
    if "margin" in additions:
        case.planning_margin, case.capacity_shortfall_cost = 0.6, 300.0
        case.renewables["wind"].capacity_credit, case.thermal["old"].capacity_credit = 0.3, 0.8
    if "futures" in additions:
        last, scenario = case.years[-1], list(case.scenarios)[-1]
        case.scenario_demand = {(last, scenario): 1.3 * case.demand[last]}
        case.scenario_costs = {(2025, "old", scenario): 200.0, (last, "quick", "s0"): 15.0}
    return case


class Plain:
    """The shared-plan model with one variable per unit and big-M lines, solved by scipy."""

    def __init__(self, case):
        self.case, self.columns, self.rows = case, [], []
        before, years = {}, case.years
        end = years[-1] + (case.last_period_years or (years[-1] - years[-2] if years[1:] else 1))

        def worth(first, last):
            return sum((1 + case.discount_rate) ** (years[0] - year) for year in range(first, last))

        for year, following in zip(years, [*years[1:], end]):
            discount, stands, self.now = worth(year, following), {}, {}
            for asset in copy.deepcopy(case.assets):
                for (start, name), changes in sorted(case.prices.items()):
                    vars(asset).update(changes if start <= year and name == asset.name else {})
                self.now[asset.name], price = asset, asset.price * worth(year, year + 1)
                if asset.lifetime_years:
                    price *= worth(year, end) / worth(year, year + asset.lifetime_years)
                gone = asset.retirement_year is not None and year >= asset.retirement_year
                upkeep = discount * asset.fixed_cost_musd
                stands[asset.name] = [
                    self.new(upkeep, 1, 1) for _ in range(asset.existing * (not gone))
                ]
                for unit in range(asset.max_new):
                    x = self.new(upkeep, 0, int(year >= (asset.earliest_year or 0)), 1)
                    built, last = self.new(price), before.get((asset.name, unit))
                    self.rule([(1, x), (-1, built), *([] if last is None else [(-1, last)])], 0, 0)
                    before[asset.name, unit] = x
                    stands[asset.name].append(x)
            for scenario, chance in case.scenarios.items():
                self.made, self.gains, self.peak = {name: [] for name in case.thermal}, {}, 0
                for name in case.thermal:
                    prices = [
                        (y, 0, own.get("variable_cost"))
                        for (y, n), own in case.prices.items()
                        if n == name
                    ]
                    prices += [
                        (y, 1, v)
                        for (y, n, s), v in case.scenario_costs.items()
                        if (n, s) == (name, scenario)
                    ]
                    prices = [
                        price for price in prices if price[0] <= year and price[2] is not None
                    ]
                    self.now[name].variable_cost = (
                        max(prices)[2] if prices else case.thermal[name].variable_cost
                    )
                gwh = case.scenario_demand.get((year, scenario), case.demand[year])
                for day, count in case.days.items():
                    self.day = day
                    profile, weight = case.profiles[scenario, day], discount * chance * count / 1e6
                    self.operate(gwh * 1000 / 8760, profile, stands, weight, count)
                self.limit(year, stands, discount * chance)
                self.through_the_year(case.calendar.get(scenario, case.calendar.get("")), stands)

    def through_the_year(self, dates, stands):
        """Every step of every date has a level of its own."""
        for (name, k), gains in self.gains.items():
            g, steps = (
                self.case.storage[name],
                [(t, gain) for day in dates for t, gain in enumerate(gains[day])],
            )
            after, before = ([self.new() for _ in steps] for _ in range(2))
            for n, (t, gain) in enumerate(steps):
                spill = np.inf if g.inflow_profile and t == 0 else 0
                self.rule([(1, after[n - 1]), (-1, before[n])], 0, spill)
                self.rule([(1, before[n]), *gain, (-1, after[n])], 0, 0)
                self.rule([(1, after[n]), (-g.max_mwh, stands[name][k])], high=0)

    def limit(self, year, stands, weight):
        case, emitted = self.case, []
        if case.planning_margin is not None:
            firm = [
                (
                    a.max_mw
                    * (
                        not isinstance(a, Renewable)
                        if a.capacity_credit is None
                        else a.capacity_credit
                    ),
                    x,
                )
                for a in case.assets
                if not isinstance(a, Line)
                for x in stands[a.name]
            ]
            short = self.new(weight * case.capacity_shortfall_cost / 1000)
            self.rule([*firm, (1, short)], (1 + case.planning_margin) * self.peak)
        for name, gwh in self.made.items():
            g = self.now[name]
            emitted += [(hours * g.emissions_t_per_mwh / 1e3, p) for hours, p in gwh]
            if g.max_gwh is not None:
                self.rule([*gwh, *((-g.max_gwh, x) for x in stands[name])], high=0)
            if g.take_or_pay_gwh is not None:
                short = self.new(weight * g.variable_cost / 1e3)
                self.rule([*gwh, (1, short), *((-g.take_or_pay_gwh, x) for x in stands[name])], 0)
        if year in case.max_emissions:
            if case.emission_excess_cost is not None:
                emitted.append((-1, self.new(weight * case.emission_excess_cost)))
            self.rule(emitted, high=case.max_emissions[year])

    def new(self, cost=0.0, low=0.0, high=np.inf, integer=0):
        self.columns.append((cost, low, high, integer))
        return len(self.columns) - 1

    def rule(self, terms, low=-np.inf, high=np.inf):
        self.rows.append((terms, low, high))

    def operate(self, mean, profile, stands, weight, count):
        case, hours, periods = self.case, profile.hours, range(len(profile.hours))
        loads = {
            bus: mean * share * profile.availability.get(case.load_profiles.get(bus), profile.load)
            for bus, share in case.buses.items()
        }
        load = sum(loads.values())
        self.peak = max(self.peak, *load)
        net = {(bus, t): [] for bus in case.buses for t in periods}
        reserve = [
            [(1, self.new(weight * hours[t] * case.reserve_shortfall_cost))] for t in periods
        ]
        for g in case.thermal.values():
            price = self.now[g.name].variable_cost + case.emission_price * g.emissions_t_per_mwh
            for x in stands[g.name]:
                u, d = ([self.new(0, 0, 1, 1) for _ in periods] for _ in "ud")
                s = [self.new(weight * g.startup_cost, 0, 1, 1) for _ in periods]
                p = [self.new(weight * hours[t] * price) for t in periods]
                for t in periods:
                    r = self.new()
                    self.rule([(1, u[t]), (-1, u[t - 1]), (-1, s[t]), (1, d[t])], 0, 0)
                    self.rule([(1, u[t]), (-1, x)], high=0)
                    self.rule([(1, p[t]), (-g.min_mw, u[t])], 0)
                    self.rule([(1, p[t]), (1, r), (-g.max_mw, u[t])], high=0)
                    rise = [(1, p[t]), (-1, p[t - 1])]
                    self.rule(
                        [*rise, (-g.ramp_up_mw * hours[t], u[t - 1]), (-g.startup_mw, s[t])], high=0
                    )
                    self.rule([*rise, (g.ramp_down_mw * hours[t], u[t - 1]), (g.max_mw, d[t])], 0)
                    for ahead in periods:
                        later, elapsed = (t + ahead) % len(load), np.roll(hours, -t)[:ahead].sum()
                        if not ahead or elapsed < g.min_up_hours:
                            self.rule([(1, s[t]), (-1, u[later])], high=0)
                        if not ahead or elapsed < g.min_down_hours:
                            self.rule([(1, d[t]), (1, u[later])], high=1)
                    net[g.bus, t].append((1, p[t]))
                    reserve[t].append((1, r))
                    self.made[g.name].append((count * hours[t] / 1e3, p[t]))
        for g in case.storage.values():
            for k, x in enumerate(stands[g.name]):
                into, out, level = ([self.new() for _ in periods] for _ in range(3))
                for t in periods:
                    self.rule([(1, into[t]), (1, out[t]), (-g.max_mw, x)], high=0)
                    self.rule([(1, level[t]), (-g.max_mwh, x)], high=0)
                    gain = [
                        (hours[t] * g.charge_efficiency, into[t]),
                        (-hours[t] / g.discharge_efficiency, out[t]),
                    ]
                    if g.max_charge_mw is not None:
                        self.rule([(1, into[t]), (-g.max_charge_mw, x)], high=0)
                    if g.inflow_profile:
                        gain.append((hours[t], river := self.new()))
                        most = g.max_mw * profile.availability[g.inflow_profile][t]
                        self.rule([(1, river), (-most, x)], high=0)
                    if g.cycle == "year":
                        self.gains.setdefault((g.name, k), {}).setdefault(self.day, []).append(gain)
                    else:
                        self.rule([(1, level[t - 1]), *gain, (-1, level[t])], 0, 0)
                    net[g.bus, t] += [(1, out[t]), (-1, into[t])]
        for g, t in itertools.product(case.renewables.values(), periods):
            net[g.bus, t].append((1, p := self.new()))
            most = g.max_mw * profile.availability[g.profile][t]
            self.rule([(1, p), *((-most, x) for x in stands[g.name])], high=0)
        limit = np.radians(case.max_angle_degrees)
        for t in periods:
            angle = {
                b: self.new(0, *np.array([-limit, limit]) * (b != case.reference_bus))
                for b in case.buses
            }
            for line in case.lines.values():
                slope = case.base_mva / (line.reactance_pu or np.inf)
                for x, sign in itertools.product(stands[line.name], (1, -1)):
                    if sign == 1:
                        flow = self.new(0, -np.inf)
                        net[line.from_bus, t].append((-1, flow))
                        net[line.to_bus, t].append((1, flow))
                    law = [
                        (sign, flow),
                        (-sign * slope, angle[line.from_bus]),
                        (sign * slope, angle[line.to_bus]),
                    ]
                    if line.kind == "ac":
                        self.rule([*law, (2 * limit * slope, x)], high=2 * limit * slope)
                    self.rule([(sign, flow), (-line.max_mw, x)], high=0)
            for bus, own in loads.items():
                lost = self.new(weight * hours[t] * case.value_of_lost_load, 0, own[t])
                self.rule([*net[bus, t], (1, lost)], own[t], own[t])
            self.rule(reserve[t], case.reserve_fraction * load[t])

    def optimum(self, presolve=True):
        c, low, high, integer = zip(*self.columns)
        values, *places = zip(*((v, k, j) for k, row in enumerate(self.rows) for v, j in row[0]))
        A = coo_array((np.array(values, float), places), shape=(len(self.rows), len(c)))
        rules = LinearConstraint(A, *list(zip(*self.rows))[1:])
        return milp(
            c,
            constraints=rules,
            bounds=Bounds(low, high),
            integrality=integer,
            options={"mip_rel_gap": 1e-9, "presolve": presolve},
        ).fun


def transition_case(seed):
    """A small case with each addition of format 4, at random."""
    case, rng = small_case(seed, extras=seed % 3 == 0), np.random.default_rng([seed, 4])
    old, slow, quick = case.thermal.values()
    wind, draws = case.renewables["wind"], iter(rng.random(12) < 0.6)
    case.storage["store"] = store = Storage(
        name="store", bus="b", max_mw=20, max_mwh=120, charge_efficiency=0.9, discharge_efficiency=0.9,
        existing=0, max_new=1, investment_per_kw=150, reserve_hours=2.0 if next(draws) else None,
    )  # fmt: skip
    for profile in case.profiles.values():
        profile.availability["outage"] = rng.choice([0.3, 0.8, 1.0], 3)
    for plant in (old, quick):
        plant.may_retire, plant.fixed_cost_musd = int(next(draws)), float(rng.integers(0, 90))
    if next(draws):
        case.min_clean_share, case.clean_shortfall_cost, slow.clean = {2031: 0.5}, 200.0, 1
    if next(draws):
        case.emission_prices, old.emissions_t_per_mwh = {2031: 90.0}, 0.9
    if next(draws):
        case.planning_margin, case.capacity_shortfall_cost = 0.1, 150.0
    quick.availability_profile = "outage" if next(draws) else None
    wind.variable_cost, case.lines["bc"].min_new = float(rng.integers(-40, 40)), int(next(draws))
    wind.continuous, store.continuous = (int(seed % 4 == 1 and next(draws)) for _ in "ws")
    return case
