"""`nda.pypsa.optimize` against PyPSA's own solve, on small networks that are split all the same."""

import signal

import numpy as np
import pandas as pd
import pypsa
import pytest

import nda
import nda.pypsa
from tests.support import close, command

pytestmark = pytest.mark.filterwarnings("ignore")
HOURS = 24


def network(shedding=True, periods=None):
    rng, n = np.random.default_rng(0), pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=HOURS, freq="h"))
    if periods:
        n.investment_periods = periods
    count = len(n.snapshots)
    n.add("Carrier", ["AC", "wind", "gas"], co2_emissions=[0, 0, 0.2])
    n.add("Bus", ["a", "b"], carrier="AC")
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1, r=0.01, s_nom_extendable=True, capital_cost=5)
    n.add("Load", "town", bus="b", p_set=rng.uniform(50, 100, count))
    built = {"p_nom_extendable": True}
    n.add(
        "Generator",
        "wind",
        bus="a",
        carrier="wind",
        p_max_pu=rng.random(count),
        capital_cost=300,
        **built,
    )
    n.add("Generator", "gas", bus="b", carrier="gas", marginal_cost=30, capital_cost=100, **built)
    n.add(
        "StorageUnit",
        "battery",
        bus="a",
        max_hours=3,
        efficiency_store=0.9,
        capital_cost=60,
        cyclic_state_of_charge=True,
        **built,
    )
    if shedding:
        n.add("Generator", "shed", bus="b", p_nom=100, marginal_cost=900)
    return n


def capped(n):
    n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", constant=30)


def seasonal(n):
    n.add("Bus", "tank")
    n.add("Store", "tank", bus="tank", e_nom_extendable=True, e_cyclic=True, capital_cost=1)
    n.add(
        "Link",
        ["in", "out"],
        bus0=["a", "tank"],
        bus1=["tank", "b"],
        efficiency=0.8,
        p_nom_extendable=True,
        capital_cost=9,
    )


def hydro(n):
    n.add(
        "StorageUnit",
        "dam",
        bus="b",
        p_nom=30,
        max_hours=5,
        inflow=12,
        p_min_pu=0,
        state_of_charge_initial=40,
    )


def changed(generator, **values):
    def change(n):
        for name, value in values.items():
            n.generators.loc[generator, name] = value

    return change


def risky(n):
    n.set_scenarios({"cheap": 0.7, "costly": 0.3})
    n.generators.loc[("costly", "gas"), "marginal_cost"] = 90
    n.set_risk_preference(alpha=0.7, omega=0.5)


def least_gas(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="gas").sum() >= 900, name="least gas")


FEATURES = {
    "cap": ({}, capped, {}),
    "no shedding": ({"shedding": False}, capped, {}),
    "seasonal store": ({}, seasonal, {}),
    "inflow": ({}, hydro, {}),
    "ramps": ({}, changed("gas", ramp_limit_up=0.1, ramp_limit_down=0.1), {}),
    "standing capacity": ({}, changed("wind", p_nom=50, p_nom_min=50), {}),
    "periods": (
        {"periods": [2030, 2040]},
        changed("wind", build_year=2040),
        {"multi_investment_periods": True},
    ),
    "scenarios with risk": ({}, risky, {}),
    "modules": ({}, changed("wind", p_nom_mod=35), {}),
    "extra": ({}, id, {"extra_functionality": least_gas}),
    "some snapshots": (
        {},
        id,
        {"snapshots": pd.date_range("2030-01-01 06:00", periods=12, freq="h")},
    ),
    "commitment": (
        {},
        changed(
            "gas",
            p_nom_extendable=False,
            p_nom=60,
            committable=True,
            p_min_pu=0.4,
            start_up_cost=200,
            min_up_time=3,
        ),
        {},
    ),
}


def paid(n):
    prices, loads = n.buses_t.marginal_price, n.loads_t.p
    return np.nansum(prices.filter(regex="b$|'b'").to_numpy() * loads.to_numpy())


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.sweep(4)
def test_the_network_holds_what_pypsa_would_leave(feature):
    """By the barrier, or with integers by plans from the relaxation; and for some features by cuts."""
    shape, change, options = FEATURES[feature]
    ours, theirs = network(**shape), network(**shape)
    change(ours), change(theirs)
    assert (
        theirs.optimize(log_to_console=False, solver_options={"mip_rel_gap": 0}, **options)[1]
        == "optimal"
    )
    how = (
        {"method": "nested"}
        if feature in ("inflow", "periods", "extra")
        else {"max_iterations": 99}
    )
    result = nda.pypsa.optimize(ours, gap=1e-7, block_length=6, **options, **how)
    assert result.status == "optimal"
    first = (
        "B"
        if "method" in how
        else "relaxation"
        if feature in ("modules", "commitment")
        else "barrier"
    )
    assert result.history[0].family == first
    assert ours.objective == close(theirs.objective) == result.objective
    assert ours.generators.p_nom_opt.to_numpy() == pytest.approx(
        theirs.generators.p_nom_opt, abs=0.05
    )
    costs = [
        n.statistics.capex().sum().sum() + n.statistics.opex().sum().sum() for n in (ours, theirs)
    ]
    assert costs[0] == close(costs[1], 1e-3)
    if feature not in ("modules", "commitment"):
        assert paid(ours) == close(paid(theirs), 1e-3)
        assert ours.global_constraints.mu.to_numpy() == close(
            theirs.global_constraints.mu.to_numpy(), 1e-2
        )


def test_a_small_network_is_solved_whole_also_by_the_command(tmp_path):
    ours, theirs = network(), network()
    ours.export_to_netcdf(tmp_path / "network.nc")
    theirs.optimize(log_to_console=False)
    assert len(nda.pypsa.optimize(ours).counters.by_stage) == 1
    assert command("solve", tmp_path / "network.nc", "--out", tmp_path / "out").returncode == 0
    for solved in (ours, pypsa.Network(tmp_path / "out" / "network.nc")):
        assert solved.objective == close(theirs.objective) and paid(solved) == close(paid(theirs))


def test_ctrl_c_leaves_the_best_plan():
    def interrupt(line):
        if line.iteration == 4:
            signal.raise_signal(signal.SIGINT)

    result = nda.pypsa.optimize(n := network(), block_length=6, method="nested", callback=interrupt)
    assert result.status == "interrupted" and n.objective == result.upper_bound > result.lower_bound
    assert n.generators_t.p.shape == (HOURS, 3)


def test_an_infeasible_network_is_explained_and_left_unsolved():
    n = network(shedding=False)
    n.generators["p_nom_max"] = 10.0
    result = nda.pypsa.optimize(n, block_length=6)
    assert result.status == "infeasible" and "[" in result.message and n.generators_t.p.empty


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (id, {"cuts": "Z"}, "Z"),
        (id, {"time_limits": 2}, "time_limits"),
    ],
)
def test_what_cannot_be_taken_is_refused_before_any_work(change, options, words):
    change(n := network())
    with pytest.raises(nda.InputError, match=words):
        nda.pypsa.optimize(n, **options)
    assert n._model is None


@pytest.mark.parametrize("entry", ["solve_model", "mga", "rolling", "secure"])
def test_pypsas_other_entry_points(entry):
    def run(**solver):
        n = network()
        if entry == "solve_model":
            n.optimize.create_model()
            n.optimize.solve_model(**solver)
            return n.objective
        if entry == "secure":
            n.add("Line", "twin", bus0="a", bus1="b", x=0.1, s_nom=500)
            n.optimize.optimize_security_constrained(branch_outages=["twin"], **solver)
            return n.objective
        n.optimize(**solver)
        if entry == "mga":
            n.optimize.optimize_mga(
                weights={"Generator": {"p_nom": {"gas": 1}}}, slack=0.05, **solver
            )
            return n.generators.p_nom_opt["gas"]
        n.optimize.fix_optimal_capacities()
        n.optimize.optimize_with_rolling_horizon(horizon=HOURS, **solver)
        return n.statistics.opex().sum() + n.statistics.capex().sum()

    solver = nda.pypsa.Solver(gap=1e-7, method="barrier")
    assert run(remote=solver) == close(run(log_to_console=False), 1e-4)
    if entry == "rolling" and solver.result.status == "stalled":
        default = nda.pypsa.Solver(gap=1e-7)
        assert run(remote=default) == close(run(log_to_console=False), 1e-4)
        assert default.result.status == "optimal"
        pytest.xfail(
            "the barrier alone cannot close a relative gap on a window that costs almost 0"
        )
    assert solver.result.status == "optimal" and solver.result.history[0].family == "barrier"


def test_quadratic_costs_go_whole_to_highs_and_say_so(warned):
    ours, theirs = network(), network()
    for n in (ours, theirs):
        changed("gas", marginal_cost_quadratic=0.01)(n)
    theirs.optimize(log_to_console=False)
    assert tuple(result := nda.pypsa.optimize(ours)) == ("ok", "optimal")
    assert ours.objective == close(theirs.objective, 1e-5)
    assert "quadratic" in result.message and "HiGHS solved it whole" in warned()[0]
