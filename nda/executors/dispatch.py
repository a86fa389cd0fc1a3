"""Hand jobs to workers, keep their residents up to date, and redo what a lost worker had."""

import contextlib
import math
import pickle
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from nda._support import threads
from nda.cancellation import CANCELLED, HALT, adopt_thread, is_halted
from nda.errors import InputError, SolverError, TimeUp, warn
from nda.executors.processes import ProcessExecutor
from nda.executors.protocol import (
    Executor,
    Job,
    Order,
    Resident,
    Unshippable,
    Worker,
    WorkerLost,
    carry_out,
    pack,
)

BRIEF = 0.002  # effort of one solve, below which it runs in the caller's thread
_WORTH_STARTING = 0.4  # effort to be spent before processes are started; about what that takes
_MOST_DEATHS = 4  # of workers under one job
_PATIENCE, _WARN_AFTER = 600.0, 10.0  # seconds to wait for a first worker
_ALWAYS_USED = 16  # workers; more get a share only of work that is long next to their messages
_PER_MESSAGE = 0.001  # seconds of the coordinator's time
_FIRST_TRIPS = 50  # made however slow they are, so that a cluster in trouble is noticed early
GRACE = 0.5  # seconds that a solver gets to hand in its bound, past a deadline or a halt


class _Lane:
    """A worker (None for this process), the thread that waits on it, and what it has been sent."""

    def __init__(
        self, worker: Worker | None, cancelled: threading.Event, running: threading.Event
    ) -> None:
        self.worker = worker
        self.thread = ThreadPoolExecutor(1, "nda", adopt_thread, (cancelled, running, HALT.get()))
        self.versions: dict[Hashable, tuple[Resident, Any]] = {}
        self.memory: dict[Hashable, Any] = {}

    def run(self, jobs: Sequence[Job]) -> list[tuple[Any, float]]:
        orders = [self._order(job) for job in jobs]
        try:
            if self.worker is None:
                return carry_out(self.memory, orders)
            reply = self.worker.call(pack(orders))
            if isinstance(answer := pickle.loads(reply), BaseException):
                raise answer
            return answer
        except TimeUp:  # some orders were not carried out, but the other residents are intact
            for key, *_ in orders:
                self.versions.pop(key, None)
            raise
        except BaseException:
            self.versions.clear()
            raise

    def _order(self, job: Job) -> Order:
        if (resident := job.resident) is None:
            return None, None, None, job.function, job.args
        sender, known = self.versions.get(resident.key, (None, None))
        known = known if sender is resident else None  # a new object replaces its key's old one
        version, changes = resident.changes(known)
        self.versions[resident.key] = resident, version
        make = resident.build() if known is None else None
        return resident.key, make, changes, job.function, job.args


class Dispatcher:
    """Runs batches of jobs. The methods never learn which executor is behind it.

    With `workers=N` the processes start only once the work done so far would have paid for them.
    An `inline` dispatcher, as one on a worker is, runs everything in the caller's thread.
    """

    def __init__(
        self,
        workers: int = 1,
        executor: Any = None,
        deadline: float = math.inf,
        *,
        inline: bool = False,
    ) -> None:
        self._inline = inline
        self._executor: Executor | None = _as_executor(executor, workers)
        self._unpaid = _WORTH_STARTING if executor is None else 0.0
        self._width, self._deadline, self._trips = workers, deadline, 0
        self._stretch = 1.0  # what resident jobs have lately taken, over their effort
        self._give_up = with_grace(deadline)
        self._cancelled, self._running = threading.Event(), threading.Event()
        self._running.set()
        self.referee: Callable[[], None] | None = None  # called before each batch, and during it
        self._lanes: dict[Worker | None, _Lane] = {}
        self._keeps_brief = False
        self.finished: dict[int, Any] = {}  # results of the last batch, even if it was cut short

    def width(self, effort: float = math.inf) -> int:
        """Into how many jobs to split work of some effort."""
        if self._executor is None:
            return 1
        count = self._width if self._unpaid > 0 else len(self._executor.workers())
        return max(min(count, workers_that_pay(effort * self._stretch)), 1)

    @contextlib.contextmanager
    def keeping_brief_jobs(self, keep: bool) -> Iterator[None]:
        """Meanwhile, if `keep`, batches of brief solves run in this process."""
        self._keeps_brief = keep
        try:
            yield
        finally:
            self._keeps_brief = False

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Meanwhile, solves in this process wait. Workers finish what they have been sent."""
        self._running.clear()
        try:
            yield
        finally:
            self._running.set()

    def run(self, jobs: Sequence[Job], *, brief: bool = False) -> list[Any]:
        """The jobs' results, in order. `brief` promises that no single solve is long."""
        done: dict[int, tuple[Any, float]] = {}
        self.finished = {}
        if self.referee is not None:
            self.referee()
        if is_halted():
            raise TimeUp
        remote, effort = False, sum(job.effort for job in jobs)
        if self._executor is not None and (len(jobs) > 1 or (jobs and jobs[0].resident is None)):
            self._unpaid -= effort
            too_short = brief and effort < 3 * getattr(self._executor, "round_trip", 0.0)
            remote = self._unpaid <= 0 and not (too_short and self._trips >= _FIRST_TRIPS)
            remote &= not (brief and self._keeps_brief)
            self._trips += remote
        try:
            if (brief or self._inline) and not remote:
                done.update(enumerate(self._lane(None).run(jobs)))
            else:
                self._run_all(jobs, done, remote)
        except Unshippable as error:
            warn(
                f"Solving in this process alone: the workers cannot be used ({error}). Define "
                "plug-ins in an importable module, or install cloudpickle."
            )
            self.close()
            self._executor = None
            return self.run(jobs, brief=brief)
        finally:
            self.finished = {index: result for index, (result, _) in list(done.items())}
        if remote and jobs[0].resident is not None and effort < math.inf:
            taken = sum(seconds for _, seconds in done.values())
            self._stretch = (self._stretch + taken / max(effort, 1e-9)) / 2
        return [self.finished[index] for index in range(len(jobs))]

    def _run_all(self, jobs: Sequence[Job], done: dict[int, Any], remote: bool) -> None:
        deaths: Counter[int] = Counter()
        while len(done) < len(jobs):
            workers: Sequence[Worker | None] = [None]
            if remote and self._executor is not None:
                workers = self._workers(self._executor)
                for gone in self._lanes.keys() - {None, *workers}:
                    self._lanes.pop(gone).thread.shutdown(wait=False)
            waiting = [index for index in range(len(jobs)) if index not in done]
            shared = deque(index for index in waiting if jobs[index].resident is None)
            effort = sum(job.effort for job in jobs) * self._stretch
            workers = workers[: len(jobs) if shared else workers_that_pay(effort)]
            own: list[list[int]] = [[] for _ in workers]
            for index in waiting:
                if jobs[index].resident is not None:
                    own[jobs[index].slot % len(workers)].append(index)
            lanes = [(self._lane(w), mine) for w, mine in zip(workers, own) if mine or shared]
            self._wait(
                [
                    lane.thread.submit(_work, lane, jobs, mine, shared, done, deaths)
                    for lane, mine in lanes
                ]
            )

    def _workers(self, executor: Executor) -> Sequence[Worker]:
        """The executor's workers, once it has any."""
        started, warned = time.monotonic(), False
        while not (workers := executor.workers()):
            if is_halted():
                raise TimeUp
            if time.time() > self._deadline:
                warn("The time limit has passed while the cluster had no worker.")
                raise TimeUp
            if (waited := time.monotonic() - started) > _PATIENCE:
                raise SolverError(f"the cluster has had no worker for {_PATIENCE:.0f} s")
            if waited > _WARN_AFTER and not warned:
                warn("The cluster has no worker; waiting for one.")
            warned = waited > _WARN_AFTER
            time.sleep(0.1)
        return workers

    def _wait(self, futures: list[Any]) -> None:
        """Wait in short naps, so that a halt and the deadline get through a long solve."""
        give_up = self._give_up
        try:
            while wait(futures, timeout=0.1).not_done:
                if self.referee is not None:
                    self.referee()
                if is_halted():
                    give_up = min(give_up, time.time() + GRACE)
                if time.time() > give_up:
                    raise TimeUp
        except BaseException:
            self.close()
            raise
        for future in futures:
            future.result()

    def _lane(self, worker: Worker | None) -> _Lane:
        if worker not in self._lanes:
            self._lanes[worker] = _Lane(worker, self._cancelled, self._running)
        return self._lanes[worker]

    def close(self) -> None:
        """Stop all work and free the workers. The dispatcher can be used again."""
        self._cancelled.set()
        if self._executor is not None:
            self._executor.close()
        for lane in self._lanes.values():
            lane.thread.shutdown(wait=False, cancel_futures=True)
        self._lanes, self._cancelled = {}, threading.Event()
        threads.give_back()


def with_grace(deadline: float) -> float:
    """The time at which a solver that overruns a deadline is no longer waited for."""
    left = deadline - time.time()
    return deadline + min(max(GRACE, 0.03 * left), 0.08 * left + 0.05)


def workers_that_pay(seconds: float) -> int:
    """Among how many workers to share some work: a power of two, so that models seldom move."""
    best = math.sqrt(min(seconds, 1e9) / _PER_MESSAGE)  # least `seconds / n + n * _PER_MESSAGE`
    return 2 ** int(math.log2(max(best, _ALWAYS_USED)))


def _work(
    lane: _Lane,
    jobs: Sequence[Job],
    own: list[int],
    shared: deque[int],
    done: dict[int, Any],
    deaths: Counter[int],
) -> None:
    """Run a lane's own jobs in one message, then shared ones as they come."""
    # After a death the suspects travel alone, which finds the one to blame.
    batches = deque([[index] for index in own] if deaths else [own] if own else [])
    cancelled = CANCELLED.get() or threading.Event()
    while not cancelled.is_set():
        try:
            batch = batches.popleft() if batches else [shared.popleft()]
        except IndexError:
            return
        try:
            done.update(zip(batch, lane.run([jobs[index] for index in batch])))
        except WorkerLost as error:
            if cancelled.is_set():
                return
            deaths.update(batch)
            if len(batch) == 1 and deaths[batch[0]] >= _MOST_DEATHS:
                raise SolverError(f"{jobs[batch[0]].label} kills its worker ({error})") from None
            warn(f"A worker was lost ({error}); its work is done again.")
            return


def _as_executor(executor: Any, workers: int) -> Executor | None:
    if executor is None:
        return ProcessExecutor(workers) if workers > 1 else None
    if hasattr(executor, "scheduler_info"):  # a client, or a cluster
        from nda.executors.cluster import DaskExecutor

        return DaskExecutor(executor)
    if not callable(getattr(executor, "workers", None)):
        raise InputError(
            f"executor must be a Dask client or cluster, or an nda.Executor, not {executor!r}"
        )
    return executor
