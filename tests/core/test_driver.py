"""What every method does alike."""

import gc
import pickle
import threading
import time
import weakref

import pytest

import nda
from nda.core.nested.graph import Graph
from nda.models import gtcep, library
from tests.decomposition.test_split import capacity_model
from tests.support import ROOT, close

LONG = {
    "auto": lambda **options: nda.solve(library.server_location(15, 45, 40), **options),
    "extensive": lambda **options: nda.solve_extensive(
        library.server_location(15, 45, 40), **options
    ),
    "sampled": lambda **options: nda.solve(library.hydro_cascade(60), gap=0, **options),
    "priced": lambda **options: gtcep.solve("ieee6", gap=0, **options),
}


@pytest.mark.parametrize("name", LONG)
def test_cancelling_reaches_into_a_run(name):
    threading.Timer(1.0, (cancel := threading.Event()).set).start()
    started = time.perf_counter()
    assert LONG[name](cancel=cancel, time_limit=100).status == "stopped"
    assert time.perf_counter() - started < 30  # the benchmarks hold it to two seconds


@pytest.mark.parametrize("method", ["auto", "nested", "barrier", "extensive"])
def test_every_method_has_a_history_and_calls_back(method):
    seen = []
    result = nda.solve(library.hydro_cascade(3, 3), method=method, callback=seen.append)
    assert result.status == "optimal" and seen == list(result.history) != []
    assert (
        nda.decompose(capacity_model(48)[0]).solve(method=method, max_iterations=0).iterations == 0
    )


@pytest.mark.parametrize(("method", "option"), [("extensive", "cuts"), ("barrier", "cuts")])
def test_an_option_that_a_method_cannot_heed_is_refused_by_name(method, option):
    with pytest.raises(nda.InputError, match=f"{option} does not apply"):
        nda.solve(library.hydro_cascade(2, 2), method=method, cuts="B")


@pytest.mark.parametrize(
    "problem", [library.knapsacks(3, 2, items=4), library.hydro_cascade(12, 4)]
)
def test_a_finished_run_frees_its_graph_without_a_collection(problem, monkeypatch):
    graphs, build = [], Graph.__init__

    def watched(self, *args, **options):
        graphs.append(weakref.ref(self))
        build(self, *args, **options)

    monkeypatch.setattr(Graph, "__init__", watched)
    gc.disable()
    try:
        nda.solve(
            problem,
            max_iterations=3,
            sampling=nda.Sampling(simulations=4) if len(problem.nodes) > 3 else None,
        )
        assert graphs and all(graph() is None for graph in graphs)
    finally:
        gc.enable()


def test_what_release_0_3_pickled():
    old = pickle.loads((ROOT / "tests" / "data" / "objects-0.3.pickle").read_bytes())
    assert sum(old["plan"].costs.values()) == close(old["plan"].objective)
    assert old["plan"].table("dispatch") and gtcep.check_case(old["case"]) == []
    assert old["sampling"].paths is None and old["strategy"].turns
    assert nda.solve(old["problem"], sampling=old["sampling2"], max_iterations=2).iterations == 2
    assert old["res"].simulate(3).values.shape == (3,) and old["sim"].foresight is None
    assert old["info"].status == old["gap"].status == "optimal"


def test_the_files_of_format_3(tmp_path):
    data, optimum = ROOT / "tests" / "data", library.control_optimum(3, 2)
    result = nda.load_result(data / "result-format-3.nda")
    assert result.objective == close(optimum, 1e-4) and len(result.kinked_cuts(0)[0])
    (path := tmp_path / "run").write_bytes((data / "kinks-format-3.checkpoint").read_bytes())
    resumed = nda.solve(result.problem, cuts="R", checkpoint=path)
    assert resumed.objective == close(optimum, 1e-4) and resumed.history[0].family == "L"
