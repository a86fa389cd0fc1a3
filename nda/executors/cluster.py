"""Workers on a Dask cluster."""

import contextlib
import threading
import time
from collections.abc import Hashable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any

import distributed

from nda.cancellation import CANCELLED
from nda.errors import SolverError
from nda.executors.protocol import WorkerLost, serve

_LOOK_EVERY = 0.5  # seconds between asking the scheduler who has joined or left


class DaskExecutor:
    """The workers of a `distributed.Client` or of a cluster, one task at a time on each.

    A worker's solver models are the result of a task, so Dask frees them when the client goes away.
    """

    round_trip = 0.015  # seconds that the scheduler adds to a task

    def __init__(self, source: Any) -> None:
        self._source = source
        self._client: Any = None
        self._workers: dict[str, DaskWorker] = {}
        self._looked = 0.0
        self._demand: Any = None

    def workers(self) -> list["DaskWorker"]:
        """The workers that the scheduler knows. If there is none, a waiting task asks for one."""
        alive = {w.address: w for w in self._workers.values() if not w.lost}
        stale = time.monotonic() - self._looked > _LOOK_EVERY
        if stale or not alive or len(alive) < len(self._workers):
            client = self._connected()
            self._workers = {a: alive.get(a) or DaskWorker(client, a) for a in _addresses(client)}
            self._looked = time.monotonic()
            if self._workers:
                self._demand = None
            elif self._demand is None or self._demand.done():
                self._demand = client.submit(nda_wants_a_worker, pure=False)
        return list(self._workers.values())

    def _connected(self) -> Any:
        if isinstance(self._source, distributed.Client):
            return self._source
        if self._client is None:
            with _scheduler_needed():
                self._client = distributed.Client(self._source, set_as_default=False)
        return self._client

    def close(self) -> None:
        """Free the workers' models and stop their solves. The user's client stays open."""
        for worker in self._workers.values():
            worker.release()
        if self._client is not None:
            self._client.close()
        self._workers, self._demand, self._client = {}, None, None


class DaskWorker:
    """One Dask worker, and this run's memory on it."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address, self.lost, self._calls = client, address, False, 0
        self._memory: Any = None
        self._task: Any = None

    def call(self, message: bytes) -> bytes:
        """Run a task on this worker, and wait for its answer."""
        here = {"workers": [self.address], "pure": False}
        try:
            with _scheduler_needed(self.client):
                self._memory = self._memory or self.client.submit(nda_models, **here)
                task = self.client.submit(nda_solve, self._memory, message, self._calls, **here)
            self._task, self._calls = task, self._calls + 1
            while not self.lost:
                with contextlib.suppress(TimeoutError):
                    return task.result(_LOOK_EVERY)
                running = _addresses(self.client)
                # The task could wait for ever. If no other worker runs, a pause is waited out.
                if self.address not in (running or _addresses(self.client, paused=True)):
                    break
            raise WorkerLost("it has left the cluster, or is paused or busy")
        except (WorkerLost, distributed.KilledWorker, CancelledError, OSError) as error:
            self.release()
            raise WorkerLost(f"{self.address}: {error}") from None

    def release(self) -> None:
        """Give up the task under way, and the models."""
        self.lost = True
        for future in filter(None, (self._task, self._memory)):
            future.release()
        self._task = self._memory = None


def _addresses(client: Any, paused: bool = False) -> list[str]:
    """The workers that take tasks. One that is short of memory is paused, and takes none.

    Those whose threads all do other work are left out, while any is free.
    """
    with _scheduler_needed(client):
        workers = client.scheduler_info(n_workers=-1)["workers"]
        running = sorted(a for a, info in workers.items() if paused or info["status"] == "running")
        tasks = client.processing()
    others = {a: sum(not str(key).startswith("nda_") for key in tasks.get(a, ())) for a in running}
    return [a for a in running if others[a] < workers[a]["nthreads"]] or running


@contextlib.contextmanager
def _scheduler_needed(client: Any = None) -> Iterator[None]:
    try:
        if client is not None and client.status != "running":
            raise OSError(f"its client is {client.status}")
        yield
    except (OSError, RuntimeError, AttributeError, distributed.client.ClosedClientError) as error:
        raise SolverError(
            f"the Dask scheduler has gone away ({error}); it may have shut down after its idle "
            "timeout. The result so far is kept"
        ) from None


# What follows runs on the workers. The functions' names are those that the dashboard shows.


class _Models:
    """One run's memory, and the one thread that solves for it."""

    def __init__(self) -> None:
        self.memory: dict[Hashable, Any] = {}
        self.calls, self.stop = 0, threading.Event()
        self.thread = ThreadPoolExecutor(1, initializer=CANCELLED.set, initargs=(self.stop,))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Models, ()  # solver models cannot be spilled or moved; the run builds them again


def nda_wants_a_worker() -> None:
    """Nothing; but while this waits, an adaptive cluster sees work to be done."""


def nda_models() -> _Models:
    """An empty memory."""
    return _Models()


def nda_solve(models: _Models, message: bytes, calls: int) -> bytes:
    """Answer a message, and give up if the task is cancelled."""
    if models.calls != calls:
        raise WorkerLost("it has lost its models")
    models.calls += 1
    task = distributed.get_worker().state.tasks.get(distributed.worker.thread_state.key)
    answer = models.thread.submit(serve, models.memory, message)
    while wait([answer], _LOOK_EVERY).not_done:
        if task is not None and task.state == "cancelled":
            models.stop.set()
    return answer.result()
