"""Storage, periods, lifetimes, prices, caps, contracts, links and load by bus."""

import csv
import itertools
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nda
from nda.models import gtcep
from nda.models.gtcep.system import System
from nda.models.gtcep.years import as_expansion
from nda.solvers.checks.checked import CheckedModel
from nda.solvers.search import budgets, diving
from tests.models.small import ADDITIONS, Plain, small_case, with_additions
from tests.support import PUBLIC_DATA, ROOT, assert_solved, close

STUDIES = PUBLIC_DATA.parent / "studies"
SAMPLE = ROOT / "tests" / "data" / "case-format-2"


def everything(seed=0):
    return with_additions(small_case(seed), ADDITIONS)


@pytest.fixture(scope="module")
def planned():
    return gtcep.solve(everything(), gap=1e-7)


@pytest.mark.parametrize("addition", ADDITIONS)
@pytest.mark.sweep(3)
def test_each_matters_and_agrees_with_the_model_written_plainly(addition):
    case = with_additions(small_case(0), [addition])
    optimum = Plain(case).optimum()
    assert_solved(result := gtcep.solve(case, gap=1e-7), optimum)
    assert sum(result.costs.values()) == close(optimum)
    assert optimum != close(Plain(with_additions(small_case(0), ["nothing"])).optimum(), 1e-4)


@pytest.mark.parametrize("structure", ["shared", "adaptive", "foresight"])
@pytest.mark.sweep(1)
def test_all_together_in_every_method(structure):
    case = everything()
    optimum = gtcep.solve(case, structure=structure, method="extensive", gap=1e-7).objective
    assert structure != "shared" or optimum == close(Plain(case).optimum())
    for method in ("priced", "nested", "master"):
        assert_solved(
            result := gtcep.solve(case, structure=structure, method=method, gap=1e-7), optimum
        )
    assert_solved(gtcep.evaluate(case, result.plan, structure=structure, gap=1e-7), optimum)


@pytest.mark.parametrize("additions", [["storage", "loads"], ADDITIONS])
@pytest.mark.parametrize("seed", range(2))
def test_merged_hours_stay_a_relaxation_and_keep_their_allowance(seed, additions):
    expansion = as_expansion(System(with_additions(small_case(seed), additions)), "shared")
    year, rng = expansion.periods[1], np.random.default_rng(seed)
    states = expansion.state(
        rng.integers(0, expansion.max_units + 1, (6, len(expansion.max_units)))
    )

    def cost(stage, state):
        return nda.solve_extensive(nda.Problem.chain([stage], initial_state=state), gap=0).objective

    for state, share in zip(states, itertools.cycle([0.1, 0.01, 1e-9])):
        fine, probe = year.probe(state, nda.get_backend("highs"))
        fitted = year.relaxation([probe], np.array([share * fine]))
        exact = sum(cost(year.block(k), state) for k in range(year.block_count))
        assert (1 - share) * fine - 1e-6 <= cost(fitted, state) <= fine + 1e-6 <= exact + 2e-6
        assert cost(year.relaxation([], []), state) <= fine + 1e-6


@pytest.mark.skipif(not STUDIES.is_dir(), reason="needs the shared studies")
def test_the_studies_are_read_without_a_warning():
    for row in csv.DictReader((STUDIES / "optima.csv").read_text().splitlines()):
        assert gtcep.check_case(STUDIES / row["case"]) == []


def pypsa_network(case):
    """One year of one day, with nothing to build and no commitment."""
    import pypsa

    network, [day], [gwh] = pypsa.Network(), case.profiles.values(), case.demand.values()
    network.set_snapshots(range(len(day.hours)))
    network.snapshot_weightings.loc[:, ["objective", "generators"]] = 365 * day.hours[:, None]
    network.snapshot_weightings["stores"] = day.hours
    for bus, share in case.buses.items():
        load = pd.Series(gwh / 8.76 * share * day.load, network.snapshots)
        network.add("Bus", bus)
        network.add("Load", bus, bus=bus, p_set=load)
        network.add(
            "Generator",
            f"lost {bus}",
            bus=bus,
            p_nom=1,
            p_max_pu=load,
            marginal_cost=case.value_of_lost_load,
        )
    for g in case.thermal.values():
        network.add("Carrier", g.name, co2_emissions=g.emissions_t_per_mwh)
        network.add(
            "Generator",
            g.name,
            bus=g.bus,
            p_nom=g.max_mw,
            marginal_cost=g.variable_cost,
            carrier=g.name,
        )
    for g in case.renewables.values():
        network.add(
            "Generator",
            g.name,
            bus=g.bus,
            p_nom=g.max_mw,
            p_max_pu=pd.Series(day.availability["wind"]),
        )
    for g in case.storage.values():
        losses = {
            "efficiency_store": g.charge_efficiency,
            "efficiency_dispatch": g.discharge_efficiency,
        }
        network.add(
            "StorageUnit",
            g.name,
            bus=g.bus,
            p_nom=g.max_mw,
            max_hours=g.max_mwh / g.max_mw,
            cyclic_state_of_charge=True,
            **losses,
        )
    for k in case.lines.values():
        if k.kind == "dc":
            network.add("Link", k.name, bus0=k.from_bus, bus1=k.to_bus, p_nom=k.max_mw, p_min_pu=-1)
        else:
            network.add(
                "Line", k.name, bus0=k.from_bus, bus1=k.to_bus, s_nom=k.max_mw, x=k.reactance_pu
            )
    for cap in case.max_emissions.values():
        network.add(
            "GlobalConstraint",
            "cap",
            sense="<=",
            constant=cap * 1e6,
            carrier_attribute="co2_emissions",
        )
    return network


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("seed", "additions"),
    list(enumerate([["storage"], ["links"], ["hard cap"], ["storage", "links", "hard cap"]])),
)
def test_costs_and_prices_against_pypsa(seed, additions):
    case = with_additions(small_case(seed, years=1, scenarios=1), additions)
    case.days, case.profiles = {"d": 365.0}, {("s0", "d"): case.profiles["s0", "d"]}
    case.reserve_fraction, case.max_angle_degrees = 0.0, 1000.0
    case.demand[2030] *= 1.3
    case.max_emissions = dict.fromkeys(case.max_emissions, 0.35)
    for asset in case.assets:
        asset.existing, asset.max_new = 1, 0
    for unit in case.thermal.values():
        unit.min_mw, unit.ramp_up_mw, unit.ramp_down_mw, unit.startup_mw = 0, *[unit.max_mw] * 3
    network = pypsa_network(case)
    assert network.optimize(solver_name="highs", output_flag=False) == ("ok", "optimal")
    assert_solved(result := gtcep.solve(case, gap=1e-8), network.objective / 1e6)
    theirs = network.buses_t.marginal_price.clip(upper=case.value_of_lost_load)
    on = {(row["asset"], row["period"]): row.get("on", 1) for row in result.table("dispatch")}
    if all(on.values()):  # else a unit that is held off changes the price
        for row in result.table("bus_prices"):
            assert row["usd_per_mwh"] == close(theirs[row["bus"]][row["period"] - 1], 1e-4)


def test_a_price_is_the_cost_of_the_marginal_unit():
    case = small_case(1, years=1, scenarios=1)
    case.buses, case.lines, case.renewables = {"a": 1.0}, {}, {}
    case.thermal, case.reserve_fraction = {"old": (unit := case.thermal["old"])}, 0.0
    unit.ramp_up_mw = unit.ramp_down_mw = unit.startup_mw = unit.max_mw = 100
    case.demand, case.profiles["s0", "d"].load = {2030: 876.0}, np.array([0.6, 0.9, 1.2])
    prices = [row["usd_per_mwh"] for row in gtcep.solve(case).table("bus_prices")]
    assert prices == close([unit.variable_cost, unit.variable_cost, case.value_of_lost_load])


def test_the_tables_keep_the_rules_and_add_up(planned):
    case, tables = (
        planned.case,
        {n: pd.DataFrame(planned.table(n)) for n in ("dispatch", "unserved", "storage_operation")},
    )
    for (_, scenario, day), own in tables["storage_operation"].groupby(["year", "scenario", "day"]):
        gain = case.profiles[scenario, day].hours * (0.9 * own.charge_mw - own.discharge_mw / 0.8)
        assert (own.level_mwh - np.roll(own.level_mwh, 1)).tolist() == close(gain.tolist())
    assert tables["storage_operation"].discharge_mw.max() > 1
    dispatch, unserved = tables["dispatch"], tables["unserved"]
    assert dispatch.output_mw.sum() == close((unserved.demand_mw - unserved.unserved_mw).sum())
    rates = dispatch.asset.map(
        {name: unit.emissions_t_per_mwh for name, unit in case.thermal.items()}
    )
    emitted = (
        (rates * dispatch.output_mw * dispatch.hours_per_year / 1e6).groupby(dispatch.year).sum()
    )
    assert [row["emissions_mt"] for row in planned.table("years")] == close(emitted.tolist(), 1e-5)
    assert [row["max_emissions_mt"] for row in planned.table("years")] == [None, 0.5]


def test_format_2_is_saved_and_read_as_a_folder_and_a_workbook(tmp_path):
    case = everything()
    case.assumptions = "All of it is made up."
    gtcep.save_case(case, tmp_path / "case")
    assert "format = 2" in (tmp_path / "case" / "case.toml").read_text()
    assert gtcep.load_case(tmp_path / "case") == case == gtcep.load_case(SAMPLE)
    assert gtcep.load_case(tmp_path / "case").assumptions == case.assumptions
    with pd.ExcelWriter(tmp_path / "case" / "book.xlsx") as book:
        for path in (tmp_path / "case").glob("*.csv"):
            pd.read_csv(path).to_excel(book, sheet_name=path.stem, index=False)
            path.unlink()
    from_book = gtcep.load_case(tmp_path / "case")
    assert (from_book.storage, from_book.prices) == (case.storage, case.prices)
    assert (from_book.max_emissions, from_book.load_profiles) == (
        case.max_emissions,
        case.load_profiles,
    )
    gtcep.save_case(small_case(0), tmp_path / "plain")
    assert "format = 1" in (tmp_path / "plain" / "case.toml").read_text()


@pytest.mark.parametrize(
    ("file", "old", "new", "line", "column", "words", "warns"),
    [
        ("storage.csv", "0.9,", "90,", 2, "charge_efficiency", "percentage", False),
        ("storage.csv", "tank,b", "tank,z", 2, "bus", "no bus 'z'", False),
        ("prices.csv", "quick", "quik", 2, "name", "mean 'quick'", False),
        ("prices.csv", "ab,,,60", "ab,60,,", 3, "variable_cost", "no such price", False),
        ("lines.csv", ",dc", ",hvdc", 3, "kind", "ac or dc", False),
        ("buses.csv", "works", "work", 3, "load_profile", "no profile 'work'", False),
        ("demand.csv", "0.5", "-1", 3, "max_emissions_mt", "at least 0", False),
        ("case.toml", "years = 3", "years = 0", 12, "last_period_years", "at least 1", False),
        ("prices.csv", "2034,ab", "2032,ab", 3, "year", "takes effect in 2034", True),
        ("prices.csv", "150,100", "0.15,100", 2, "variable_cost", "thousand", True),
        ("prices.csv", "150,100", "150,100000", 2, "investment_per_kw", "thousand", True),
        ("demand.csv", ",0.5", "000,0.5", 3, "energy_gwh", "is it in MWh", True),
        ("demand.csv", "0.5", "500000", 3, "max_emissions_mt", "million tonnes", True),
    ],
)
def test_a_bad_value_is_named(tmp_path, file, old, new, line, column, words, warns):
    path = shutil.copytree(SAMPLE, tmp_path / "case") / file
    path.write_text(path.read_text().replace(old, new))
    fault = next(fault for fault in gtcep.check_case(path.parent) if words in fault.message)
    assert (fault.file, fault.line, fault.warning) == (
        str(path),
        line,
        warns,
    ) and column in fault.column


def test_probable_slips_are_warned_of(tmp_path):
    gtcep.init_case(tmp_path)
    assert gtcep.check_case(tmp_path) == []
    (tmp_path / "storage.csv").rename(tmp_path / "storages.csv")
    (tmp_path / "prices.csv").write_text("year,name,variable_cost\n2031,Gas,$50\n")
    [fault] = gtcep.check_case(tmp_path)
    assert fault.warning and "storages.csv: this table is not used; did you mean 'storage'" in str(
        fault
    )
    case = gtcep.load_case("ieee24")
    assert gtcep.load_case(tmp_path).prices == {(2031, "Gas"): {"variable_cost": 50}}
    day = next(iter(case.profiles.values()))
    day.load[7], day.availability["solar"] = 9.0, np.roll(day.availability["solar"], 12)
    assert [fault.column for fault in gtcep.check_case(case)][:2] == ["load", "solar"]


def test_days_are_dived_apart_on_budgets(monkeypatch):
    case = gtcep.load_case("ieee6-mini")
    day = gtcep.load_case("ieee6").profiles["s1", "d1"]
    case.scenarios, case.days = {"s": 1.0}, {"a": 200.0, "b": 165.0}
    case.profiles = {("s", "a"): day, ("s", "b"): replace(day, load=0.8 * day.load)}
    case.max_emissions, case.emission_excess_cost = {case.years[0]: 0.6}, 5000.0
    for unit in case.thermal.values():
        unit.emissions_t_per_mwh = 0.5
    expansion = as_expansion(System(case), "shared")
    stage, state = expansion.periods[0].block(0), expansion.state(expansion.max_units // 2)
    lb, ub = stage.lb.copy(), stage.ub.copy()
    lb[stage.state_in] = ub[stage.state_in] = state
    program, backend = replace(stage.program(), lb=lb, ub=ub), nda.get_backend("highs")
    whole, counts = diving.dive(backend, program, nda.Limits()), []
    monkeypatch.setattr(budgets, "LEAST_ROWS", 0)

    def counted(*args):
        counts.append(len(parts := budgets.budgeted_parts(*args)))
        return parts

    monkeypatch.setattr(diving, "budgeted_parts", counted)
    apart = diving.dive(backend, program, nda.Limits())
    polished = diving.dive(backend, program, nda.Limits(), apart.x)
    assert counts[0] == 2 and apart.bound == close(whole.bound)
    assert whole.bound <= polished.objective <= apart.objective + 1e-9 <= 1.02 * whole.objective
    assert CheckedModel(backend, program).plan(polished).objective == close(polished.objective)
