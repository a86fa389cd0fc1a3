"""Dask, on local clusters that are bound to loopback."""

import contextlib
import subprocess
import sys
import threading

import distributed
import pytest

import nda
from nda.models import gtcep
from tests.core.test_executors import Deadly
from tests.models.small import small_case
from tests.support import ROOT, RandomProgram, assert_solved, command

PROGRAM = RandomProgram(2)


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def local_cluster(workers, **scheduler):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False} | scheduler,
    )


@contextlib.contextmanager
def local_client(workers, **scheduler):
    with (
        local_cluster(workers, **scheduler) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=5) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT))
        with local_client(2) as shared:
            yield shared


def _runs_held():
    import gc

    from nda.executors import cluster

    gc.collect()
    return sum(type(own) is cluster._Models for own in gc.get_objects())


def held(client):
    return sum(client.run(_runs_held).values())


def eventually(condition):
    return any(condition() or threading.Event().wait(0.1) for _ in range(600))


def test_work_goes_through_the_scheduler_and_leaves_nothing(client):
    case = small_case(0)
    assert_solved(
        gtcep.solve(case, executor=client, gap=1e-7), gtcep.solve(case, gap=1e-7).objective
    )
    assert client.cluster.scheduler.task_prefixes["nda_solve"].state_counts["memory"] > 2
    done = command("solve", "garver", "--scheduler", client.scheduler.address, "--json")
    assert '"objective": 110' in done.stdout
    assert eventually(lambda: not held(client))


def test_a_cluster_serves_in_place_of_a_client(client):
    assert_solved(
        nda.solve(PROGRAM.problem(), executor=client.cluster, gap=1e-8), PROGRAM.optimum()
    )


def test_a_killed_coordinator_leaves_no_models(client):
    code = """
import sys, distributed, nda
from tests.support import RandomProgram
wait = lambda line: print(flush=True) or input()
nda.solve(RandomProgram(0).problem(), executor=distributed.Client(sys.argv[1]), callback=wait)
"""
    assert eventually(lambda: not held(client))
    line, pipe = [sys.executable, "-c", code, client.scheduler.address], subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe) as process:
        process.stdout.readline()
        before = held(client)
        process.kill()
    assert before == 2 and eventually(lambda: not held(client))


def test_workers_that_die_and_that_join_late(tmp_path):
    counts = []
    with local_client(1) as client:

        def grow(line):
            if line.iteration == 2:
                client.cluster.scale(2)
                client.wait_for_workers(2)
                threading.Event().wait(0.6)  # the executor looks twice a second
            counts.append(held(client))

        deadly = Deadly(tmp_path / "died")
        result = nda.solve(PROGRAM.problem(), cuts="I", executor=client, callback=grow, gap=1e-8)
        assert_solved(result, PROGRAM.optimum())
        assert max(counts[:2]) <= 1 and counts[-1] == 2
        result = nda.solve(PROGRAM.problem(), cuts=deadly, executor=client, gap=1e-8)
    assert (tmp_path / "died").exists()
    assert_solved(result, PROGRAM.optimum())


def test_an_adaptive_cluster_that_starts_with_no_workers():
    with local_client(0) as client:
        timed = gtcep.solve("garver", executor=client, time_limit=0.5)
        assert timed.status == "time_limit" and timed.objective is None
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms")
        assert_solved(gtcep.solve("garver", executor=client, gap=1e-6), 110)
        assert client.cluster.scheduler.task_prefixes["nda_solve"].state_counts["memory"] > 2


@pytest.mark.parametrize("idle", [False, True])
def test_a_scheduler_that_goes_away_leaves_the_result_so_far(idle):
    with local_client(2) as client:
        scheduler = client.cluster.scheduler

        def lose(line):
            if line.iteration == 2:
                scheduler.idle_timeout = 0.2
                client.sync(scheduler.close) if not idle else None
                assert eventually(lambda: scheduler.status.name == "closed")

        with pytest.raises(nda.SolverError, match="scheduler has gone away") as caught:
            nda.solve(PROGRAM.problem(), cuts="I", executor=client, callback=lose, gap=1e-8)
        client.cluster.scheduler_comm = None  # or closing waits half a minute for the scheduler
    kept = caught.value.result
    assert kept.iterations == 2 and kept.lower_bound <= PROGRAM.optimum() <= kept.upper_bound
    assert_solved(nda.solve(PROGRAM.problem(), start=kept, gap=1e-8), PROGRAM.optimum())
