"""A first case to edit."""

from typing import Any

import numpy as np

from nda.models.gtcep.case import Case, Line, Profile, Renewable, Storage, Thermal

UNITS = """\
The tables of this case, and their units. `nda check` lists any faults.

case.toml       The settings, each explained there.
buses.csv       load_share: the bus's fraction of demand. The shares sum to 1. Optional: load_profile,
                a column of profiles.csv that replaces load at this bus.
demand.csv      energy_gwh: demand in a year. A row stands for every year until the next row's, and
                the last for last_period_years (case.toml). Optional: max_emissions_mt, a cap in
                million tonnes a year; emission_excess_cost (case.toml) allows a paid excess. A row
                with a scenario gives energy_gwh for that scenario alone. min_clean_share: the
                fraction of demand that plants which are not clean must leave to others;
                clean_shortfall_cost (case.toml) allows a paid excess. emission_price: USD per tonne
                in this period.
scenarios.csv   probability: a fraction. They sum to 1.
days.csv        days_per_year: how many days each representative day stands for.
profiles.csv    One row per scenario, day and period. hours: the period's length. load: demand as a
                multiple of the year's mean. One more column per renewable profile, from 0 to 1.

In the four tables of assets, a row is a set of identical units or circuits.
  existing, max_new   how many stand already, and how many more may be built
  max_mw              of one unit or circuit; inf for a line without a limit
  optional            fixed_cost_musd (million USD per standing unit and year), earliest_year (for
                      new units), retirement_year (the first year without the existing units),
                      lifetime_years (the price is spread over so many years, and only those within
                      the horizon count; without it the whole price counts), technology (a name,
                      such as coal or hydro, by which results are grouped), min_new (units that
                      are already decided, and stand as soon as they may)
  optional for plants capacity_credit (the share of max_mw that counts toward planning_margin in
                      case.toml; 1 by default, and 0 for renewables)

thermal.csv     min_mw: least output when on. variable_cost: USD/MWh. ramp_up_mw, ramp_down_mw: MW
                per hour. startup_mw: most output in the period of a start. investment_per_kw: USD.
                Optional: startup_cost (USD per start), min_up_hours, min_down_hours,
                emissions_t_per_mwh (priced by emission_price in case.toml), max_gwh (the most that
                one unit makes in a year), take_or_pay_gwh (what one unit pays fuel for in any case),
                clean (1 or 0), may_retire (1 if existing units may close, which saves their fixed
                cost), availability_profile (a column of profiles.csv; the share of max_mw at hand).
renewables.csv  profile: a column of profiles.csv. investment_per_kw: USD. Optional: variable_cost
                (USD/MWh; a credit is negative), continuous (1 to build any fraction of a unit).
storage.csv     Optional. max_mwh: what one unit holds. charge_efficiency, discharge_efficiency:
                fractions. investment_per_kw: USD, of max_mw. Optional: cycle (day or year),
                max_charge_mw (0 for a dam without pumps), inflow_profile (a column of profiles.csv;
                the inflow is max_mw times it), reserve_hours (for how long it must be able to
                deliver the reserve that it holds), continuous.
lines.csv       reactance_pu: of one circuit, on base_mva. investment_musd: million USD per circuit.
                Optional: kind, ac or dc. A dc link is controllable and needs no reactance, and may be
                continuous.
prices.csv      Optional. From year on, the asset called name has this variable_cost,
                investment_per_kw or investment_musd. An empty cell changes nothing. A row with a
                scenario gives variable_cost for that scenario alone.
transitions.csv Optional. from_scenario, to_scenario, probability: how scenarios follow each other
                from one period to the next, with --structure adaptive.
calendar.csv    Optional. day_of_year, day: the day that stands for each date. Yearly storage needs it.
hourly.csv      Optional. hour, load and the other profiles, for a whole year. --hourly needs it.
                `nda days` writes both.

Costs in the results are in million USD.
"""
SETTINGS: dict[str, Any] = {
    "discount_rate": 0.08,
    "reserve_fraction": 0.05,
    "value_of_lost_load": 5000.0,
    "reserve_shortfall_cost": 1000.0,
    "base_mva": 100.0,
    "max_angle_degrees": 90.0,
}


def plain_day(hours: int) -> Profile:
    """A made-up day in periods of so many hours: an evening peak, midday sun, and night wind."""
    angle = (np.arange(0, 24, hours) + hours / 2) * np.pi / 12
    load = 1 - 0.18 * np.cos(angle - 0.9) - 0.06 * np.cos(2 * angle - 1.2)
    available = {"solar": 0.8 * np.maximum(-np.cos(angle), 0), "wind": 0.33 + 0.12 * np.cos(angle)}
    rounded = {name: values.round(4) for name, values in available.items()}
    return Profile(np.full(len(angle), float(hours)), load.round(4), rounded)


def starter_case(name: str) -> Case:
    """Three buses, three years, and one choice of each kind."""

    def thermal(
        label: str, bus: str, mw: float, cost: float, tonnes: float, **more: Any
    ) -> Thermal:
        limits: dict[str, Any] = dict.fromkeys(("ramp_up_mw", "ramp_down_mw", "startup_mw"), mw / 2)
        more |= limits | {
            "variable_cost": cost,
            "emissions_t_per_mwh": tonnes,
            "lifetime_years": 30,
        }
        return Thermal(name=label, bus=bus, min_mw=mw / 4, max_mw=mw, **more)

    def line(start: str, end: str, existing: int, price: float) -> Line:
        ends: dict[str, Any] = {"name": f"{start}-{end}", "from_bus": start, "to_bus": end}
        sizes: dict[str, Any] = {"reactance_pu": 0.1, "max_mw": 120, "lifetime_years": 40}
        return Line(**ends, **sizes, existing=existing, max_new=2, investment_musd=price)

    plants = [
        thermal("Coal", "North", 200, 30, 0.95, existing=1, max_new=0, investment_per_kw=0),
        thermal("Peaker", "City", 60, 140, 0.6, existing=1, max_new=2, investment_per_kw=550),
        thermal("Gas", "Coast", 120, 60, 0.37, existing=0, max_new=2, investment_per_kw=900),
    ]
    battery = Storage(
        name="Battery",
        bus="City",
        max_mw=40,
        max_mwh=160,
        charge_efficiency=0.94,
        discharge_efficiency=0.94,
        existing=0,
        max_new=2,
        investment_per_kw=450,
        lifetime_years=15,
    )
    wind = Renewable(
        name="Wind",
        bus="Coast",
        profile="wind",
        max_mw=100,
        existing=1,
        max_new=3,
        investment_per_kw=1400,
        lifetime_years=25,
    )
    lines = [
        line("North", "City", 1, 25),
        line("Coast", "City", 1, 20),
        line("North", "Coast", 0, 30),
    ]
    return Case(
        name=name,
        **SETTINGS,
        emission_excess_cost=200.0,
        reference_bus="North",
        buses={"North": 0.2, "Coast": 0.1, "City": 0.7},
        thermal={plant.name: plant for plant in plants},
        renewables={wind.name: wind},
        storage={battery.name: battery},
        lines={each.name: each for each in lines},
        demand={2030: 1750.0, 2031: 2100.0, 2032: 2500.0},
        max_emissions={2031: 1.0, 2032: 0.8},
        prices={(2032, "Battery"): {"investment_per_kw": 300.0}},
        scenarios={"base": 1.0},
        days={"typical": 365.0},
        profiles={("base", "typical"): plain_day(4)},
    )
