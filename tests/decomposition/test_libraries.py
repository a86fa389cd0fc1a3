"""Whole models of other libraries: split, solved and loaded; and one model for each scenario."""

import highspy
import linopy
import mip
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import nda
from tests.support import close

# Buy at 1, and pay 0.5 and 2 for what is short of 2 and of 5. So buy 5, and the prices are 0 and 1.
DEMANDS, PENALTIES, BLOCKS = (2, 5), (0.5, 2), [None, 0, 1]


def solved(model, **labels):
    answer = nda.decompose(model, **labels).solve(gap=1e-9)
    assert answer.objective == close(5) and answer.x == close([5, 0, 0])
    return answer


def test_pyomo():
    m = pyo.ConcreteModel()
    m.buy, m.short = pyo.Var(bounds=(0, 9)), pyo.Var([0, 1], bounds=(0, None))
    m.need = pyo.Constraint([0, 1], rule=lambda m, k: (DEMANDS[k], m.buy + m.short[k], 20))
    m.cost = pyo.Objective(expr=m.buy + sum(p * m.short[k] for k, p in enumerate(PENALTIES)))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    answer = solved(m, blocks={"buy": None, "short[0]": 0, "short[1]": 1})
    assert (
        m.buy.value is None and answer.duals == close([0, 1]) and answer.dual("need[1]") == close(1)
    )
    answer.load()
    assert (pyo.value(m.cost), m.dual[m.need[1]]) == close((5, 1))


def test_linopy():
    m, index = linopy.Model(), pd.Index([0, 1], name="k")
    buy, short = m.add_variables(0, 9, name="buy"), m.add_variables(0, coords=[index], name="short")
    need = m.add_constraints(buy + short >= pd.Series(DEMANDS, index), name="need")
    m.add_objective(buy + (short * pd.Series(PENALTIES, index)).sum())
    solved(m, blocks=BLOCKS).load()
    assert (float(buy.solution), m.objective.value, *need.dual.values) == close((5, 5, 0, 1))


def test_python_mip():
    m = mip.Model(solver_name="CBC")
    m.verbose = 0
    buy = m.add_var("buy", ub=9, obj=1)
    rows = [m.add_constr(buy + m.add_var(obj=p) >= d) for d, p in zip(DEMANDS, PENALTIES)]
    solved(m, stages=[0, 1, 2]).load()
    assert (buy.x, m.objective_value, rows[1].pi) == close((5, 5, 1))
    buy.ub = 4
    m.optimize()  # the model answers for itself again
    assert (buy.x, m.objective_value) == close((4, 6))


def test_highspy():
    h = highspy.Highs()
    h.silent()
    buy = h.addVariable(0, 9, 1)
    for demand, penalty in zip(DEMANDS, PENALTIES):
        h.addConstr(demand <= buy + h.addVariable(obj=penalty) <= 20)
    solved(h, blocks=BLOCKS).load()
    assert (h.val(buy), *h.getSolution().row_dual) == close((5, 0, 1))


def scenario(demand, price=1, order=(0, 1), most=9):
    m = pyo.ConcreteModel()
    m.short, m.open = pyo.Var(bounds=(0, None)), pyo.Var(order, domain=pyo.Binary)
    m.limit = pyo.Constraint(expr=m.open[0] + m.open[1] <= most)
    m.need = pyo.Constraint(expr=m.open[0] + 3 * m.open[1] + m.short >= demand)
    m.cost = pyo.Objective(expr=price * m.open[0] + 2 * m.open[1] + 1.5 * m.short + demand)
    return m


def test_scenarios_are_matched_by_name_and_the_first_cost_counts_once():
    models = {"low": scenario(1), "high": scenario(4, order=(1, 0))}
    problem = nda.Problem.from_scenarios(models, ["open"], {"high": 0.6, "low": 0.4})
    result = nda.solve(problem)
    assert result.objective == close(2 + 0.6 * 1.5 + 0.4 + 0.6 * 4)
    assert result.decisions[0]["open"].tolist() == [[0, 1]]
    assert set(result.simulate(3).table("open")["name"]) == {"open[0]", "open[1]"}
    assert nda.evaluate(problem, {"open": [1, 1]}).objective == close(3 + 2.8)
    assert result.decide(1, {"open": 0}, b={"need": 2})["short"] == close([2])


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (scenario(4, most=1), "row 'limit'"),
    ],
)
def test_first_stages_that_differ(other, words):
    with pytest.raises(nda.InputError, match=words):
        nda.Problem.from_scenarios([scenario(1), other], first_stage=["open"])


def test_a_first_stage_variable_that_a_scenario_lacks():
    with pytest.raises(nda.InputError, match=r"scenario 0: .*'opens'"):
        nda.Problem.from_scenarios([scenario(1)], first_stage=["opens"])


def test_a_family_in_a_factor():
    stage = nda.Stage([1, 2], np.eye(2), 0, ">=", row_names=["need[0]", "need[1]"])
    for needs, cost in (([1, 3], 6), ([[1, 3], [0, 2]], 4)):
        node = nda.Node(stage, [nda.Factor([0.5, 0.5], b={"need": needs})])
        assert nda.solve(nda.Problem.chain([node])).objective == close(cost)
