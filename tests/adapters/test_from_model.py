"""One model written in each real library: maximise 5 + 3 sell - keep + 2 batch."""

import subprocess
import sys

import highspy
import linopy
import mip
import pandas as pd
import pyomo.environ as pyo
import pytest

import nda
from tests.support import close

LP = """Maximize
 obj: 0 stock - keep + 3 sell + 2 batch + 5
Subject To
 balance: keep + sell - stock = 0
 least: keep >= 1
 crew: sell + 2 batch <= 7.5
Bounds
 sell <= 4
 batch <= 9
General
 batch
End
"""


def in_highspy(_):
    model = highspy.Highs()
    model.silent()
    stock, keep = model.addVariable(name="stock"), model.addVariable(obj=-1, name="keep")
    sell, batch = model.addVariable(0, 4, 3, name="sell"), model.addIntegral(0, 9, 2, name="batch")
    model.addConstr(keep + sell - stock == 0, name="balance")
    model.addConstr(keep >= 1, name="least")
    model.addConstr(sell + 2 * batch <= 7.5, name="crew")
    model.changeObjectiveOffset(5)
    model.changeObjectiveSense(highspy.ObjSense.kMaximize)
    return model, stock, keep


def in_lp_file(folder):
    (folder / "model.lp").write_text(LP)
    return folder / "model.lp", "stock", "keep"


def in_mps_file(folder):
    in_highspy(folder)[0].writeModel(str(folder / "model.mps"))
    return str(folder / "model.mps"), 0, 1


def in_python_mip(_):
    model = mip.Model(solver_name="CBC")
    stock, keep, sell = model.add_var("stock"), model.add_var("keep"), model.add_var("sell", ub=4)
    batch = model.add_var("batch", ub=9, var_type=mip.INTEGER)
    model += keep + sell == stock, "balance"
    model += keep >= 1, "least"
    model += sell + 2 * batch <= 7.5, "crew"
    model.objective = mip.maximize(5 + 3 * sell - keep + 2 * batch)
    return model, stock, keep


def in_pyomo(_):
    m = pyo.ConcreteModel()
    m.stock, m.keep, m.sell = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 4))
    m.batch = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.balance = pyo.Constraint(expr=m.keep + m.sell - m.stock == 0)
    m.least = pyo.Constraint(expr=m.keep >= 1)
    m.crew = pyo.Constraint(expr=m.sell + 2 * m.batch <= 7.5)
    m.profit = pyo.Objective(expr=5 + 3 * m.sell - m.keep + 2 * m.batch, sense=pyo.maximize)
    m.stock.fix(99)  # as one does to try a stage by itself
    return m, m.stock, m.keep


def in_linopy(_):
    model = linopy.Model()
    stock, keep = model.add_variables(name="stock"), model.add_variables(0, name="keep")
    sell = model.add_variables(0, 4, name="sell")
    batch, one = model.add_variables(0, 9, name="batch", integer=True), model.add_variables(1, 1)
    model.add_constraints(keep + sell - stock == 0, name="balance")
    model.add_constraints(keep >= 1, name="least")
    model.add_constraints(sell + 2 * batch <= 7.5, name="crew")
    model.add_objective(5 * one + 3 * sell - keep + 2 * batch, sense="max")  # it has no constants
    return model, stock, keep


@pytest.mark.parametrize(
    "write", [in_highspy, in_lp_file, in_mps_file, in_python_mip, in_pyomo, in_linopy]
)
def test_names_offset_and_sense_are_kept(write, tmp_path, capfd):
    model, stock, keep = write(tmp_path)
    capfd.readouterr()
    stage = nda.Stage.from_model(model, state_in=[stock], state_out=keep)
    assert capfd.readouterr() == ("", "")
    assert stage.column_names[:4] == ("stock", "keep", "sell", "batch")
    assert stage.row_names == ("balance", "least", "crew") and stage.maximize
    result = nda.solve(nda.Problem.chain([stage], initial_state={"stock": 4.5}))
    assert result.objective == close(5 + 3 * 3.5 - 1 + 2 * 2)
    assert result.decide(0, [5], b={"crew": 4})["batch"] == [0]


def test_pyomo_with_indexed_unused_and_fixed_variables_and_a_range():
    m = pyo.ConcreteModel()
    m.before, m.after, m.fee = pyo.Var(["a", "b"]), pyo.Var(["a", "b"], bounds=(0, 9)), pyo.Var()
    m.fee.fix(7)
    m.before["b"].fix(0)
    m.move = pyo.Constraint(expr=(1, m.after["a"] - m.before["a"], 2))
    m.cost = pyo.Objective(expr=m.fee - m.after["a"])
    stage = nda.Stage.from_model(m, state_in="before", state_out=[m.after])
    assert (stage.state_in.tolist(), stage.state_out.tolist()) == ([0, 1], [2, 3])
    assert sorted(stage.row_names) == ["move_lower", "move_upper"] and m.before["b"].fixed
    problem = nda.Problem.chain([stage] * 2, initial_state={"before[b]": 0, "before[a]": 1})
    assert nda.solve(problem).objective == close(14 - 3 - 5)
    with pytest.raises(nda.InputError, match="stage 0 minimises"):
        nda.Problem.chain([stage], initial_state=[0, 0], maximize=True)


def test_linopy_coordinates_and_a_highspy_range():
    model = linopy.Model()
    x = model.add_variables(0, 3, [pd.Index(["north", "south"], name="lake")], name="volume")
    model.add_constraints(x >= 1, name="least")
    model.add_objective(x.sum())
    stage = nda.Stage.from_model(model, state_out="volume")
    assert stage.column_names == ("volume[north]", "volume[south]") and len(stage.state_out) == 2
    assert stage.row_names == ("least[north]", "least[south]")
    highs = in_highspy(None)[0]
    highs.changeRowBounds(1, 1, 2)
    highs.changeRowBounds(2, -highspy.kHighsInf, highspy.kHighsInf)
    stage = nda.Stage.from_model(highs, state_in=[0])
    assert stage.row_names == ("balance", "least_lower", "crew", "least_upper")
    assert nda.solve(nda.Problem.chain([stage], initial_state=[5])).objective == close(34)
    assert nda.solve(nda.Problem.chain([stage], initial_state=[7])).status == "infeasible"


def test_what_is_not_linear_is_refused(tmp_path):
    curved = in_pyomo(None)[0]
    curved.curve = pyo.Constraint(expr=curved.sell * curved.keep <= 3)
    squared, _, keep = in_linopy(None)
    squared.add_objective(keep * keep, overwrite=True)
    (tmp_path / "q.lp").write_text("Minimize\n obj: x + [ x^2 ] / 2\nSubject To\n c: x >= 1\nEnd\n")
    (tmp_path / "bad.mps").write_text("NAME\nROWS\n N c\nCOLUMNS\n x c 1 other 2\nRHS\nENDATA\n")
    for model, message in (
        (curved, "curve.*nonlinear"),
        (squared, "quadratic"),
        (tmp_path / "q.lp", "quadratic"),
        (tmp_path / "bad.mps", "damaged.*other"),
        (tmp_path / "none.lp", "no such file"),
        (curved.sell, "not ScalarVar"),
        ([1], "not list"),
    ):
        with pytest.raises(nda.InputError, match=message):
            nda.Stage.from_model(model)


def test_no_library_is_imported_unasked():
    code = "import sys, nda; print({'pyomo', 'linopy', 'mip', 'gurobipy'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
