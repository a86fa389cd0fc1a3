"""Workers on a Dask cluster."""

import asyncio
import contextlib
import ctypes
import os
import threading
import time
import uuid
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from nda.cancellation import CANCELLED
from nda.errors import SolverError
from nda.executors.protocol import WorkerLost, serve

_LOOK_EVERY = 0.5  # seconds between asking the scheduler who has joined
_PATIENCE = 600.0  # seconds to wait for a cluster that has no worker
_DASK_TRIM = 65536  # bytes


class DaskExecutor:
    """The workers of a `distributed.Client`, one job at a time on each.

    Messages go by `Client.run`: a task's round trip costs several times as much, and the scheduler
    would move a task to a worker that lacks its solver model.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        self._workers: dict[str, DaskWorker] = {}
        self._looked = -_PATIENCE

    def workers(self) -> list["DaskWorker"]:
        """The workers that the scheduler knows; waits if there is none."""
        started = time.monotonic()
        alive = [worker for worker in self._workers.values() if not worker.lost]
        while not alive or len(alive) < len(self._workers) or started - self._looked > _LOOK_EVERY:
            self._looked, known = time.monotonic(), {w.address: w for w in alive}
            self._workers = {
                address: known.get(address) or DaskWorker(self.client, address)
                for address in sorted(self.client.nthreads())
            }
            if not (alive := list(self._workers.values())):
                if time.monotonic() - started > _PATIENCE:
                    raise SolverError(f"the Dask cluster has had no worker for {_PATIENCE:.0f} s")
                time.sleep(0.1)
        return alive

    def close(self) -> None:
        """Free the workers' models and stop their solves. The client stays open."""
        workers, self._workers = self._workers, {}
        if workers:
            tokens = [worker.token for worker in workers.values()]
            with contextlib.suppress(OSError, RuntimeError):
                self.client.run(_forget, tokens, on_error="ignore")


class DaskWorker:
    """One Dask worker, and this run's memory on it."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.token, self.lost, self._called = uuid.uuid4().hex, False, False

    def call(self, message: bytes) -> bytes:
        """Send a message and wait for the answer."""
        arguments = self.token, message, self._called
        self._called = True
        try:
            return self.client.run(_serve, *arguments, workers=[self.address])[self.address]
        except (OSError, KeyError, WorkerLost) as error:
            self.lost = True
            time.sleep(_LOOK_EVERY)  # the scheduler needs a moment to drop it
            raise WorkerLost(f"{self.address}: {error}") from None


# On a Dask worker: each run's memory, the thread that solves for it, and its stop signal.
_RUNS: dict[str, tuple[dict[Hashable, Any], ThreadPoolExecutor, threading.Event]] = {}


async def _serve(token: str, message: bytes, called_before: bool) -> bytes:
    if token not in _RUNS:
        if called_before:
            raise WorkerLost("it restarted at the same address")
        _keep_freed_memory(True)
        stop = threading.Event()
        _RUNS[token] = {}, ThreadPoolExecutor(1, initializer=CANCELLED.set, initargs=(stop,)), stop
    memory, thread, _ = _RUNS[token]
    return await asyncio.get_running_loop().run_in_executor(thread, serve, memory, message)


def _forget(tokens: list[str]) -> None:
    for token in _RUNS.keys() & set(tokens):
        _, thread, stop = _RUNS.pop(token)
        stop.set()
        thread.shutdown(wait=False)
    _keep_freed_memory(bool(_RUNS))


def _keep_freed_memory(keep: bool) -> None:
    """Lift, or put back, Dask's default of handing freed memory to the system at once.

    Under it a solver's work arrays are paged in anew for every solve, which takes a third longer.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASK_TRIM):
        with contextlib.suppress(OSError, AttributeError):  # only glibc has this setting
            mallopt, trim_threshold, mmap_threshold = ctypes.CDLL("libc.so.6").mallopt, -1, -3
            # The larger values are those that glibc would reach by itself.
            mallopt(trim_threshold, 64 << 20 if keep else _DASK_TRIM)
            mallopt(mmap_threshold, 32 << 20 if keep else 128 << 10)
