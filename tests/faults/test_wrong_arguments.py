"""Each argument of each public function, given wrong types and shapes, works or raises nda's error."""

import contextlib
import inspect
import traceback

import numpy as np
import pytest

import nda
from nda import report
from nda.models import gtcep, textbook
from tests.support import ROOT

WRONG = [
    None,
    "text",
    -1,
    2.5,
    float("nan"),
    True,
    [],
    [[1, 2], [3]],
    {"a": 1},
    object(),
    lambda *_: None,
]
WRONG += [np.ones((2, 3, 2)), ["a", None]]
FIRST = nda.Stage([1], ub=5, state_out=[0], column_names=["stock"])
LAST = nda.Stage([0, 3], [[1, 1]], [2], ">=", state_in=[0], row_names=["need"])
NODE = nda.Node(LAST, [nda.Factor([0.5, 0.5], b={0: [1, 3]})])
PROBLEM = nda.Problem.chain([FIRST, NODE])
WHOLE = nda.Stage([1, 3, 3], [[1, 1, 0], [1, 0, 1]], [1, 3], ">=", column_names=list("xyz"))
HISTORY = 5 + np.random.default_rng(0).random((48, 1))


def step(t, values):
    return nda.Stage(
        [0, 0, 1], [[-1, 1, -1]], [values[0] - 6], ub=[0, 9, 9], state_in=[0], state_out=[1]
    )


def with_edge(parent, child, probability=1.0, discount=1.0, states=None):
    edge = nda.Edge(parent, child, probability, discount=discount, states=states)
    return nda.Problem({0: FIRST, 1: NODE}, [nda.Edge(None, 0), edge])


def cycle(stages, discount):
    return nda.Problem.cycle(stages, discount=discount, initial_state=[0])


def calls():
    """By name, a function and arguments with which it works."""
    result, par = nda.solve(PROBLEM), nda.fit_par(HISTORY, period=2)
    lattice = nda.fit_lattice(HISTORY.reshape(24, 2, 1), nodes=2)
    fitted = nda.solve(par.problem(step, 2, initial_state=[1]), max_iterations=2)
    paths, chain = result.simulate(3, duals=True), nda.Problem.chain
    result.save("saved.nda")
    nda.write_sof(PROBLEM, "saved.sof.json")
    edges = [nda.Edge(None, 0), nda.Edge(0, 1)]
    turn = nda.Stage([0, 1], ub=1, state_in=[0], state_out=[1])
    listed = [
        (nda.Stage, [1, 1], [[1, 1]], [1]),
        (nda.Stage.from_model, ROOT / "tests" / "data" / "tiny.lp"),
        (nda.Factor, [1.0]),
        (nda.Node, LAST),
        (with_edge, 0, 1),
        (nda.Problem, {0: FIRST, 1: NODE}, edges),
        (chain, [FIRST, NODE]),
        (nda.Problem.tree, [FIRST, LAST], [None, 0], [1, 1]),
        (nda.Problem.lattice, [[FIRST], [LAST]], [[[1]], [[1]]]),
        (nda.Problem.blocks, FIRST, [LAST]),
        (cycle, [turn], 0.5),
        (nda.Problem.from_scenarios, [WHOLE, WHOLE], ["x"]),
        (PROBLEM.with_nodes, {0: FIRST}),
        (chain([FIRST]).with_end, LAST),
        (nda.Sampling,),
        (nda.Strategy,),
        (nda.CVaR, 0.5),
        (nda.TotalVariation, 0.5),
        (nda.BoundStall,),
        (nda.Pattern.parse, "B"),
        (nda.ProcessExecutor, 1),
        (nda.get_backend, "highs"),
        (nda.solve, PROBLEM),
        (nda.solve_extensive, PROBLEM),
        (nda.extensive_form, PROBLEM),
        (nda.evaluate, PROBLEM, [1]),
        (nda.value_of_information, PROBLEM),
        (nda.optimality_gap, result),
        (nda.decompose, WHOLE),
        (nda.solve_expansion, None),
        (nda.split_expansion, None),
        (nda.cost_expansion, None, [[0]]),
        (nda.read, "saved.sof.json"),
        (nda.load_result, "saved.nda"),
        (nda.migrate_result, "saved.nda"),
        (nda.write_sof, PROBLEM, "out.sof.json"),
        (nda.write_mps, PROBLEM, "out.mps"),
        (nda.fit_par, HISTORY, 2),
        (nda.fit_lattice, HISTORY.reshape(24, 2, 1), 2),
        (par.sample, 2, 2),
        (lattice.sample, 2, 2),
        (par.problem, step, 2),
        (lattice.problem, step, 2),
        (fitted.replay, HISTORY[:2]),
        (result.cuts, 0),
        (result.future_cost, 0, [1]),
        (result.simulate, 2),
        (result.decide, 1, [1]),
        (result.end_value, 0),
        (result.water_values,),
        (result.save, "again.nda"),
        (paths.table,),
        (paths.decisions[1].dual, "need"),
        (paths.decisions[1].marginal_value, 0),
        (report.render_report, result),
        (report.write_results, result, "out"),
        (report.plot_bounds, result),
        (report.plot_fan, paths, "stock"),
        (report.plot_future_cost, result, 0),
        (report.plot_water_values, result),
        (gtcep.load_case, "garver"),
        (gtcep.check_case, "garver"),
        (gtcep.save_case, gtcep.load_case("garver"), "case"),
        (gtcep.init_case, "new"),
        (gtcep.from_matpower, ROOT / "tests" / "data" / "three_bus.m"),
        (gtcep.compile_case, "garver"),
        (gtcep.solve, None),
        (gtcep.evaluate, "garver", [{"year": 0}]),
        (gtcep.representative_days, ["none.csv"]),
        (textbook.hydrothermal, 2, 2),
    ]  # fmt: skip
    return [(function, arguments) for function, *arguments in listed]


@pytest.mark.filterwarnings("ignore:More than 20 figures")
def test_no_raw_exception(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    raw, tried = {}, 0
    for function, arguments in calls():
        signature = inspect.signature(function)
        given = signature.bind_partial(*arguments).arguments
        for name, parameter in signature.parameters.items():
            for value in WRONG * (parameter.kind != parameter.VAR_KEYWORD):
                if name == "solver" and callable(value):  # which is a back end, though a bad one
                    continue
                tried += 1
                try:
                    with contextlib.suppress(nda.NdaError):
                        function(**given | {name: value})
                except Exception as error:
                    place = traceback.extract_tb(error.__traceback__)[-1].name
                    raw[f"{function.__qualname__}({name}=)"] = (
                        f"{value!r:.20}: {error!r:.70} in {place}"
                    )
    assert tried > 2000
    assert not raw, "\n".join(f"{call} {what}" for call, what in raw.items())
