"""Other people's formats and libraries: the right value, or an nda error that names the cause."""

import csv
import datetime
import json
import subprocess
import sys
import time
import zipfile

import distributed
import highspy
import mip
import numpy as np
import openpyxl
import pyomo.environ as pyo
import pytest
from pyomo import dae

import nda
from nda.models import gtcep
from tests.faults.models import optimum, written
from tests.support import refusal


def close(value):
    return pytest.approx(value, rel=1e-4, abs=1e-5)


# python-mip and highspy


def two_choices(kind):
    """Maximise 2 x + y between 0 and 1. That gives 3, or 2 if only one may be taken."""
    model = mip.Model(solver_name="CBC")
    model.verbose = 0
    x, y = (model.add_var(name, ub=1, var_type=kind) for name in "xy")
    model.add_constr(x + y <= 5)
    model.objective = mip.maximize(2 * x + y)
    return model, x, y


def test_python_mip_special_ordered_set():
    model, x, y = two_choices(mip.CONTINUOUS)
    model.add_sos([(x, 1), (y, 2)], 1)
    with refusal(r"\bsos|special ordered"):
        (optimum(model))


def test_python_mip_lazy_constraint():
    model, x, y = two_choices(mip.BINARY)
    model.add_lazy_constr(x + y <= 1)
    with refusal("lazy"):
        (optimum(model))


def test_python_mip_ranged_row(tmp_path):
    text = "NAME t\nROWS\n N cost\n L r\nCOLUMNS\n x cost 1 r 1\nRHS\n RHS r 5\n"
    text += "RANGES\n RNG r 3\nBOUNDS\n UP B x 10\nENDATA\n"
    model = mip.Model(solver_name="CBC")
    model.verbose = 0
    model.read(str(written(tmp_path / "model.mps", text)))
    with refusal("range|two limits"):
        (optimum(model))


def test_highspy_linear_objective():
    model, objective = highspy.Highs(), highspy.HighsLinearObjective()
    model.silent()
    model.addVariable(1, 4)
    objective.weight, objective.offset, objective.coefficients = 1, 0, [-2.0]
    objective.priority, objective.abs_tolerance, objective.rel_tolerance = 1, 0, 0
    model.addLinearObjective(objective)
    with refusal("objective"):
        (optimum(model))


@pytest.mark.parametrize("library", ["highspy", "python-mip"])
def test_a_matrix_of_variables_as_the_state(library):
    if library == "highspy":
        model = highspy.Highs()
        model.silent()
        matrix = model.addVariables(2, 2)
    else:
        model = mip.Model(solver_name="CBC")
        matrix = model.add_var_tensor((2, 2), "x")
    assert nda.Stage.from_model(model, state_out=matrix.ravel()).state_out.tolist() == [0, 1, 2, 3]
    assert (nda.Stage.from_model(model, state_out=matrix).state_out.tolist()) == ([0, 1, 2, 3])


# MPS files


def two_objectives(folder, header):
    """With 0 <= x <= 4, the first free row is x and the second is -2 x."""
    rows = "ROWS\n N first\n N second\n L r\nCOLUMNS\n x first 1 r 1\n x second -2\n"
    return written(folder / "model.mps", f"NAME t\n{header}\n{rows}RHS\n RHS r 4\nENDATA\n")


def test_mps_objsense_maximize_on_one_line(tmp_path):
    assert optimum(two_objectives(tmp_path, "OBJSENSE\n    MAXIMIZE")) == close(4)
    path = two_objectives(tmp_path, "OBJSENSE MAXIMIZE")
    assert (optimum(path)) == (close(4))


@pytest.mark.parametrize("header", ["OBJNAME second", "OBJNAME\n    second"], ids=["one", "two"])
def test_mps_objname(header, tmp_path):
    with refusal("OBJNAME"):
        (optimum(two_objectives(tmp_path, header)))


def test_mps_free_row_with_the_name_of_a_constraint(tmp_path):
    text = "NAME t\nROWS\n N cost\n G r\n N r\nCOLUMNS\n x cost 1 r 1\nRHS\n RHS r 4\nENDATA\n"
    with pytest.raises(nda.InputError, match=r"twice|same name|duplicate |repeated"):
        nda.Stage.from_model(written(tmp_path / "model.mps", text))


def least_two(folder, *, rows="", rhs="", before_end="", after_end=""):
    """Minimise x, which must be at least 2."""
    text = f"NAME t\nROWS\n N cost\n G r\n{rows}COLUMNS\n x cost 1 r 1\nRHS\n RHS r 2\n{rhs}"
    return written(folder / "model.mps", f"{text}{before_end}ENDATA\n{after_end}")


@pytest.mark.parametrize("section", ["LAZYCONS", "SOS", "INDICATORS", "PWLOBJ"])
def test_mps_section_that_a_linear_model_does_not_have(section, tmp_path):
    with pytest.raises(nda.InputError, match=f"line 9: the section {section} is not supported"):
        optimum(least_two(tmp_path, before_end=f"{section}\n G other\n"))


@pytest.mark.parametrize("newline", ["\r", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.lp", "\\ Coût\nMinimize\n cost: x\nSubject To\n r: x >= 2\nEnd\n"),
        ("a.mps", "ROWS\n N cost\n G r\nCOLUMNS\n é cost 1 r 1\nRHS B\n B r 2\nENDATA\n"),
    ],
)
def test_a_model_s_file_as_editors_save_it(name, text, encoding, newline, tmp_path):
    (path := tmp_path / name).write_text(text, encoding=encoding, newline=newline)
    assert optimum(path) == close(2)


def test_mps_model_that_goes_on_after_its_end(tmp_path):
    assert optimum(least_two(tmp_path, after_end="Written by hand\n")) == close(2)
    with pytest.raises(nda.InputError, match="line 10: the model goes on after ENDATA"):
        optimum(least_two(tmp_path, after_end="QUADOBJ\n x x 2\nENDATA\n"))


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ({}, []),
        ({"rows": " N other\n"}, ["further N rows, such as 'other'"]),
        ({"rows": " L s\n", "rhs": " SECOND s 1\n"}, ["only the first RHS set"]),
    ],
)
def test_mps_parts_that_solvers_read_differently_are_warned_of(parts, said, tmp_path, warned):
    assert optimum(least_two(tmp_path, **parts)) == close(2)
    assert len(warned()) == len(said) and all(words in " ".join(warned()) for words in said)


# Pyomo


def least_x():
    """Minimise x between 1 and 10."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.least = pyo.Constraint(expr=m.x >= 1)
    m.cost = pyo.Objective(expr=m.x)
    return m


def with_fixed_supply():
    m = least_x()
    m.supply = pyo.Var()
    m.supply.fix(2)
    m.demand = pyo.Constraint(expr=m.x + m.supply >= 5)
    return m


def test_pyomo_fixed_variable_in_a_row_with_a_random_right_side():
    factor = nda.Factor([0.5, 0.5], b={"demand": [5, 7]})
    assert (optimum(with_fixed_supply(), factor)) == (close(4))


def test_pyomo_fixed_variable_with_a_random_value():
    factor = nda.Factor([0.5, 0.5], lb={"supply": [0, 1]}, ub={"supply": [0, 1]})
    assert (optimum(with_fixed_supply(), factor)) == (close(4.5))


def test_pyomo_special_ordered_set_in_a_suffix():
    m = least_x()
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    assert optimum(m) == close(1)
    m.sosno[m.x] = 1
    with pytest.raises(nda.InputError, match="special ordered set"):
        optimum(m)


def test_pyomo_derivative_must_be_discretised():
    m = least_x()
    m.time = dae.ContinuousSet(bounds=(0, 3))
    m.level = pyo.Var(m.time, bounds=(0, None))
    m.rate = dae.DerivativeVar(m.level)
    m.filling = pyo.Constraint(m.time, rule=lambda m, t: m.rate[t] == 1)
    m.enough = pyo.Constraint(expr=m.x >= m.level[3])
    with pytest.raises(nda.InputError, match="rate, which is not discretised"):
        optimum(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    assert optimum(m) == close(3)


def test_pyomo_unused_variable_of_a_deactivated_block():
    m = least_x()
    m.off = pyo.Block()
    m.off.units = pyo.Var(domain=pyo.Integers, bounds=(0.2, 0.8))
    m.off.deactivate()
    assert optimum(m) == close(1)


def test_pyomo_deactivated_block_as_the_stage():
    m = pyo.ConcreteModel()
    m.stage = least_x()
    m.stage.deactivate()
    with refusal("activ"):
        (optimum(m.stage))


def test_pyomo_sparse_variables_as_states_are_matched_by_index():
    first, second = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.after, second.before = (pyo.Var(pyo.PositiveIntegers, dense=False) for _ in range(2))
    first.one = pyo.Constraint(expr=first.after[1] == 1)
    first.two = pyo.Constraint(expr=first.after[2] == 2)
    second.cost = pyo.Objective(expr=second.before[2] + 10 * second.before[1])

    def value():
        stages = (
            nda.Stage.from_model(first, state_out=first.after),
            nda.Stage.from_model(second, state_in=second.before),
        )
        return nda.solve(nda.Problem.chain(stages)).objective

    assert (value()) == (close(12))


def test_pyomo_bridge_prints_nothing():
    code = (
        "import nda, pyomo.environ as pyo\n"
        "m = pyo.ConcreteModel()\n"
        "m.x = pyo.Var(bounds=(0, 1))\n"
        "m.cost = pyo.Objective(expr=m.x)\n"
        "nda.Stage.from_model(m)\n"
    )
    # In a new process, since Pyomo says it only once.
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=25)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_pyomo_bound_without_a_value():
    m = least_x()
    m.capacity = pyo.Param(mutable=True)
    m.spare = pyo.Var(bounds=(0, m.capacity))
    with pytest.raises(nda.InputError, match=r"capacity|spare"):
        nda.Stage.from_model(m)


def test_pyomo_kernel_block():
    import pyomo.kernel as kernel

    block = kernel.block()
    block.x = kernel.variable(lb=1)
    block.cost = kernel.objective(block.x)
    with refusal("kernel|not block"):
        (optimum(block))


def test_pyomo_model_without_variables():
    with pytest.raises(nda.InputError, match=r"variable|column"):
        nda.Stage.from_model(pyo.ConcreteModel())


# Workbooks


def case_with_sheet(folder, edit):
    """A small case whose thermal plants are a worksheet, with a column of retirement years."""
    case = gtcep.load_case("garver")
    for plant in case.thermal.values():
        plant.retirement_year = 9
    gtcep.save_case(case, folder / "case")
    with open(folder / "case" / "thermal.csv", newline="") as file:
        rows = list(csv.reader(file))
    (folder / "case" / "thermal.csv").unlink()
    book = openpyxl.Workbook()
    book.active.title = "thermal"
    for row in rows:
        book.active.append(row)
    edit(book.active, rows[0].index("retirement_year") + 1)
    book.save(folder / "case" / "plants.xlsx")
    return folder / "case" / "plants.xlsx"


def retirement_years(path):
    return [plant.retirement_year for plant in gtcep.load_case(path).thermal.values()]


def test_xlsx_formula_without_a_saved_value(tmp_path):
    path = case_with_sheet(tmp_path, lambda sheet, column: sheet.cell(3, column, "=4+5"))
    with refusal("formula"):
        (retirement_years(path))


def test_xlsx_merged_cells(tmp_path):

    def merge(sheet, column):
        sheet.merge_cells(start_row=2, end_row=4, start_column=column, end_column=column)

    path = case_with_sheet(tmp_path, merge)
    assert (retirement_years(path)) == ([9, 9, 9])


@pytest.mark.parametrize("shown_as", ["hh:mm", "[h]:mm"])
def test_xlsx_time_of_24_00(shown_as, tmp_path):

    def loads(clock):
        book = openpyxl.Workbook()
        book.active.append(["date", "time", "load"])
        for day in range(1, 5):
            for hour in range(1, 25):
                book.active.append([datetime.date(2030, 1, day), clock(hour), 100 + hour + day])
                book.active.cell(book.active.max_row, 2).number_format = shown_as
        book.save(tmp_path / "hours.xlsx")
        days = gtcep.representative_days([tmp_path / "hours.xlsx"], days=2)
        return [profile.load.tolist() for profile in days.profiles.values()]

    as_text = loads(lambda hour: f"{hour:02}:00")
    assert loads(lambda hour: hour / 24) == as_text


# MATPOWER


def network(folder, *, gen="", gencost="2 0 0 2 20 0", more=""):
    """A plant of up to 200 MW at bus 1, and a load of 100 MW at bus 2."""
    text = f"""function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 100 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; {gen}];
mpc.branch = [1 2 0 0.1 0 300 0 0 0 0 1 -360 360];
mpc.gencost = [{gencost}];
{more}
"""
    return written(folder / "small.m", text)


def test_matpower_statement_under_a_false_condition(tmp_path):
    path = network(tmp_path, more="a = 1;\nb = 2;\nif (a>=b)\n  mpc.baseMVA = 50;\nend")
    with refusal(r"line 1[01]\b"):
        gtcep.from_matpower(path)


def test_matpower_piecewise_linear_cost_beyond_its_last_point(tmp_path):
    # 10 a MWh up to 50 MW, and 30 from there on: 5,000 at 200 MW.
    path = network(tmp_path, gencost="1 0 0 3 0 0 50 500 100 2000")
    assert ([plant.variable_cost for plant in gtcep.from_matpower(path)[0].thermal.values()]) == (
        [close(25)]
    )


def test_matpower_dispatchable_load(tmp_path):
    path = network(tmp_path, gen="2 -50 0 0 0 1 100 1 0 -50", gencost="2 0 0 2 20 0; 2 0 0 2 900 0")

    def counted_or_noted():
        case, notes = gtcep.from_matpower(path)
        counted = case.peak_mw(case.years[0]) == pytest.approx(150, rel=0.01)
        return counted or any("dispatchable" in note.lower() for note in notes)

    assert counted_or_noted()


# StochOptFormat


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        ({"type": "Reals", "dimension": 2}, 0),
        ({"type": "HyperRectangle", "lower": [1, 2], "upper": [3, 4]}, 3),
    ],
    ids=["Reals", "HyperRectangle"],
)
def test_sof_linear_vector_set(domain, expected, tmp_path):
    both = {"type": "VectorOfVariables", "variables": ["x", "y"]}
    terms = [{"variable": name, "coefficient": 1} for name in "xy"]
    model = {
        "version": {"major": 1, "minor": 7},
        "variables": [{"name": "x"}, {"name": "y"}],
        "objective": {
            "sense": "min",
            "function": {"type": "ScalarAffineFunction", "terms": terms, "constant": 0},
        },
        "constraints": [
            {"function": both, "set": {"type": "Nonnegatives", "dimension": 2}},
            {"function": both, "set": domain},
        ],
    }
    file = {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {}, "successors": {"only": 1}},
        "nodes": {"only": {"subproblem": "only"}},
        "subproblems": {"only": {"state_variables": {}, "subproblem": model}},
    }
    problem = nda.read(written(tmp_path / "model.sof.json", json.dumps(file)))
    assert nda.solve(problem).objective == close(expected)


# Checkpoints and workers


def stock_problem(outcomes):
    """Buy at 1, and then pay 3 for each unit short of an even demand from 0 to 10."""
    buy = nda.Stage([1], ub=10, state_out=[0])
    use = nda.Stage([0, 3], [[1, 1]], [0], ">=", state_in=[0])
    demand = nda.Factor(np.full(outcomes, 1 / outcomes), b={0: np.linspace(0, 10, outcomes)})
    return nda.Problem.chain([buy, nda.Node(use, [demand])])


@pytest.mark.parametrize("state", ['{"other": 1}', "[1]"], ids=["keys missing", "a list"])
def test_a_checkpoint_with_a_malformed_state(state, tmp_path):
    problem, path = stock_problem(3), tmp_path / "run.checkpoint"
    nda.solve(problem, checkpoint=path, max_iterations=1)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"state.json": state}).items():
            archive.writestr(name, content)
    with pytest.raises(nda.InputError, match=r"run\.checkpoint"):
        nda.solve(problem, checkpoint=path)


def test_a_paused_dask_worker_does_not_stall_the_run():

    def pause(dask_worker):  # as Dask does to a worker that is short of memory
        dask_worker.status = distributed.Status.paused

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=0,  # so that nothing lifts the pause
        silence_logs=50,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )
    with cluster, distributed.Client(cluster, set_as_default=False, timeout=5) as client:
        assert nda.solve(stock_problem(40), executor=client, time_limit=8).status == "optimal"
        client.run(pause, workers=[min(client.nthreads())])
        deadline = time.monotonic() + 3
        while len(cluster.scheduler.running) > 1 and time.monotonic() < deadline:
            time.sleep(0.05)
        assert len(cluster.scheduler.running) == 1
        assert client.submit(abs, -1).result(3) == 1  # the cluster still works
        assert nda.solve(stock_problem(40), executor=client, time_limit=8).status == "optimal"


def test_smps_with_tabs_and_period_names_that_have_spaces(tmp_path):
    core = "NAME t\nROWS\n N cost\n L cap\n G need\nCOLUMNS\n buy cost 1 cap 1\n buy need 1\n"
    core += " short cost 3 need 1\n"
    written(tmp_path / "t.cor", core + "RHS\n rhs cap 10 need 2\nENDATA\n")
    written(
        tmp_path / "t.tim", "TIME t\nPERIODS\n buy\tcap\tTIME 1\n short\tneed\tTIME 2\nENDATA\n"
    )
    written(
        tmp_path / "t.sto", "STOCH t\nINDEP DISCRETE\n rhs need 2 0.5\n rhs need 4 0.5\nENDATA\n"
    )
    assert nda.solve(nda.read(tmp_path / "t.cor")).objective == close(4)


@pytest.mark.parametrize(
    ("name", "words"), [("SolverGurobi", "ordered set"), ("SolverX", "SolverX")]
)
def test_python_mip_on_another_solver(name, words):
    """A stand-in, since python-mip reaches Gurobi only with a full licence."""
    model = two_choices(mip.CONTINUOUS)[0]
    counts = {"update": lambda self: None, "get_int_attr": lambda self, what: what == "NumSOS"}
    model.solver.__class__ = type(name, (type(model.solver),), counts)
    with pytest.raises(nda.InputError, match=words):
        nda.Stage.from_model(model)
