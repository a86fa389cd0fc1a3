"""Using a result, steering a run, and being a good guest."""

import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nda
from examples.lifted_cuts import LiftedBenders
from examples.scipy_backend import ScipyModel
from nda.models.textbook import air_conditioners, hydrothermal, newsvendor
from tests.support import ROOT, SOLVERS, RandomProgram, assert_solved, close


@pytest.mark.parametrize("solve", [nda.solve, nda.solve_extensive])
@pytest.mark.parametrize("seed", range(4))
def test_decisions_are_feasible_and_add_up_to_the_objective(seed, solve):
    program = RandomProgram(seed)
    result, total = solve(program.problem()), 0.0
    for t, decisions in result.decisions.items():
        assert decisions.probability.sum() == close(1)
        total += program.discount**t * decisions.probability @ decisions.cost
        for x, outcome, cost in zip(decisions.x, decisions.outcome, decisions.cost):
            stage = program.steps[t][0][outcome.sum()][1].stage(program.sign)
            assert (stage.A @ x <= stage.b + 1e-6).all() and stage.c @ x + stage.offset == close(
                cost
            )
        before = result.decisions[t - 1].x[:, 2:4] if t else [program.start]
        assert set(map(tuple, decisions.state.round(6))) == set(map(tuple, before))
    assert total == close(result.objective)


def test_decisions_by_name():
    result = nda.solve(newsvendor(), gap=1e-9)
    assert result.decisions["sell"]["sold"] == close([60, 100, 100])
    with pytest.raises(nda.InputError, match="no column named 'sould'"):
        result.decisions["sell"]["sould"]


def test_simulation_on_given_and_sampled_scenarios():
    result = nda.solve(air_conditioners())
    given = result.simulate(scenarios=[[0, 0, 0], [0, 0, 1], [0, 1, 0], {1: 1, 2: 1}])
    assert given.values.tolist() == close([40_000, 60_000, 55_000, 95_000])
    assert given.decisions[2]["overtime"].tolist() == [0, 0, 0, 100]
    sampled = result.simulate(400, seed=3)
    assert sampled.estimate.low < 62_500 < sampled.estimate.high
    assert sampled.values.tolist() == result.simulate(400, seed=3).values.tolist()
    with pytest.raises(nda.InputError, match=r"scenarios\[0\] needs an outcome for stage 2"):
        result.simulate(scenarios=[[0, 0, 2]])


def test_evaluating_a_first_stage_decision():
    assert nda.evaluate(newsvendor(), [140]).objective == close(2.5 * 100 - 140)
    assert nda.evaluate(newsvendor(), {"ordered": 60}).objective == close(90)
    broken = nda.evaluate(newsvendor(), {"ordered": -1})
    assert broken.status == "infeasible" and "decision['ordered']" in broken.message


def test_starting_from_cuts_and_continuing():
    problem = hydrothermal(5, 3)
    whole, part = nda.solve(problem, gap=1e-8), nda.solve(problem, max_iterations=2)
    assert part.status == "iteration_limit" and part.iterations == 2
    rest = nda.solve(problem, start=part, gap=1e-8)
    assert rest.history[:2] == part.history
    assert_solved(rest, nda.solve_extensive(problem).objective)
    warm = nda.solve(problem, start={name: whole.cuts(name) for name in problem.nodes}, gap=1e-6)
    assert part.history[0].lower_bound < warm.history[0].lower_bound == close(whole.objective)
    with pytest.warns(nda.NdaWarning, match="only its trial states"):
        other = nda.solve(hydrothermal(3, 4), start=part, gap=1e-8)
    assert_solved(other, nda.solve_extensive(hydrothermal(3, 4)).objective)
    with pytest.raises(nda.InputError, match="another problem"):
        nda.solve(nda.models.library.hydro_cascade(3, 2, lakes=7), start=part)


def test_callbacks_rules_limits_and_stepping():
    problem = hydrothermal(4, 5)
    stopped = nda.solve(problem, callback=lambda line: line.iteration == 2)
    assert (stopped.status, stopped.iterations) == ("stopped", 2)
    assert nda.solve(problem, stop=nda.BoundStall(1, 0.5), gap=0).status == "stopped"
    assert nda.solve(problem, time_limit=0).status == "time_limit"
    with nda.Run(problem) as run:
        first, second = run.step(), run.step()
        assert run.status is None and run.result().history == [first, second]
        assert second.upper_bound == stopped.upper_bound
        assert run.finish().status == "optimal" and run.step() is None


def test_a_hard_first_stage_leaves_time_to_cost_its_plan(monkeypatch):
    now = [time.time()]
    monkeypatch.setattr(time, "time", lambda: now[0])

    class Slow(ScipyModel):
        def solve(self, limits, *, relax=False, **options):
            if limits.seconds_left == 0:
                return nda.Solution(nda.SolveStatus.LIMIT)
            found = super().solve(limits, relax=relax, **options)
            if self.integer.any() and not relax:  # only the first stage has integers
                now[0], found.status = limits.deadline, nda.SolveStatus.LIMIT
            return found

    build = nda.Stage([3, 1], ub=1, integrality=[1, 0], state_out=[0])
    run = nda.Stage([0, 4], [[2, 1]], [1], ">=", state_in=[0])
    result = nda.solve(nda.Problem.chain([build, run]), solver=Slow, time_limit=1000)
    assert result.objective == close(3)


def test_ctrl_c_returns_what_there_is():
    def interrupt(line):
        raise KeyboardInterrupt

    result = nda.solve(hydrothermal(3, 5), callback=interrupt)
    assert result.status == "interrupted" and result.objective == result.history[0].upper_bound


def test_history_table_and_counters():
    result = nda.solve(RandomProgram(0).problem(), cuts="SB+I")
    table, counters = result.history_table(), result.counters
    assert table["family"][:2] == ["SB", "I"] and table["cuts_added"][0] > 0
    assert set(counters.by_family) == {"forward", "SB", "I"} and set(counters.by_stage) == {0, 1, 2}
    assert sum(w.solves for w in counters.by_stage.values()) == sum(
        w.solves for w in counters.by_family.values()
    )


def test_a_heuristic_plan_is_costed():
    def propose(line):
        return {"order": [77]}

    problem = newsvendor((60, 77, 140))
    result = nda.solve(
        problem, cuts="B", strategy=nda.Strategy(heuristic=propose), max_iterations=2
    )
    assert result.objective == close(2.5 * (60 + 77 + 77) / 3 - 77)
    assert nda.solve(problem, cuts="B", max_iterations=2).objective < result.objective - 1


@pytest.mark.parametrize("seed", range(4))
def test_the_example_family_is_exact(seed):
    program = RandomProgram(seed)
    assert_solved(nda.solve(program.problem(), cuts=LiftedBenders(), gap=1e-8), program.optimum())


def test_own_schedule_sampler_risk_and_selection():
    class Twice:
        def next_round(self, history):
            return nda.Round(nda.Benders()) if len(history) < 2 else None

    class Worst:
        def reweigh(self, probabilities, costs):
            return np.eye(len(costs))[costs.argmax()]

    class Newest:
        def select(self, nu, pi, states):
            return [len(nu) - 1]

    assert nda.solve(newsvendor(), risk=Worst()).objective == close(90)
    assert nda.solve(hydrothermal(4, 5), cuts=Twice(), gap=0).iterations == 4  # once more, exactly
    drawn = []
    sampling = nda.Sampling(
        sampler=lambda p, n, rng: drawn.append(n) or np.zeros(n, int), simulations=9
    )
    problem = hydrothermal(3, 5)
    result = nda.solve(
        problem, sampling=sampling, strategy=nda.Strategy(selection=Newest()), max_iterations=21
    )
    assert drawn == [1] * 2 * result.iterations
    assert (
        len(result.cuts(1)[0]) <= 2 and result.lower_bound <= nda.solve_extensive(problem).objective
    )


def test_problems_and_results_pickle():
    problem = pickle.loads(pickle.dumps(hydrothermal(400, 2, 1)))
    result = nda.solve(problem, max_iterations=1, sampling=nda.Sampling(simulations=2))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.history == result.history
    assert copy.simulate(2).values.tolist() == result.simulate(2).values.tolist()


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_threads(solver):
    programs = [RandomProgram(seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda p: nda.solve(p.problem(), solver=solver, gap=1e-8), programs)
    for program, result in zip(programs, results):
        assert_solved(result, program.optimum())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_good_guest(solver, capfd, tmp_path, monkeypatch, request):
    inherited = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    monkeypatch.chdir(tmp_path)
    c, A = np.array([1.0, 2.0]), np.array([[2.0, 2.0]])
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    problem = nda.Problem.chain([nda.Stage(c, A, [3], ">=", integrality=1)], maximize=False)
    assert nda.solve(problem, solver=solver).objective == 2
    nda.solve(RandomProgram(0).problem(), solver=solver, sampling=nda.Sampling(simulations=5))
    assert c.tolist() == [1, 2] and c.flags.writeable and A.tolist() == [[2, 2]]
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_import_loads_no_optional_dependency():
    code = "import sys, nda, nda.models.gtcep, nda.report; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert "numpy" in loaded
    assert not {"mip", "matplotlib", "dask", "distributed", "openpyxl", "cloudpickle"} & set(loaded)
