"""Estimate the speed-up on many workers, by letting them take turns in one process.

    python -m benchmarks.scaling ieee24-4days --workers 1 16 --gap 0.02
    python -m benchmarks.scaling "brazil(120)" --workers 1 64 --bound 1.8e8

The run is the one that so many workers would make. Its clock is simulated: each batch's messages
are dealt out longest first, and pay a round trip, some of the coordinator's time, and their bytes.
"""

import argparse
import heapq
import threading
import time
from unittest import mock

import nda
from benchmarks.support import multistage
from nda.executors.dispatch import Dispatcher
from nda.executors.protocol import serve
from nda.models import gtcep
from nda.models.gtcep.inputs.loading import is_case

ROUND_TRIP, PER_MESSAGE, BYTES_PER_SECOND = 0.005, 0.0005, 125e6  # assumed: Dask on 1 Gbit/s


class TakingTurns:
    """An executor whose workers run one at a time, and the time that they would have saved."""

    round_trip = ROUND_TRIP

    def __init__(self, count):
        self.lock, self.messages, self.saved = threading.Lock(), [], 0.0
        self._workers = [_Worker(self) for _ in range(count)]

    def workers(self):
        return self._workers

    def close(self):
        pass

    def end_batch(self):
        loads = [0.0] * len(self._workers)
        for seconds, size in sorted(self.messages, reverse=True):
            heapq.heapreplace(loads, loads[0] + seconds)
            self.saved += seconds - PER_MESSAGE - size / BYTES_PER_SECOND
        self.saved -= max(loads) + ROUND_TRIP * bool(self.messages)
        self.messages = []


class _Worker:
    def __init__(self, team):
        self._team, self._memory = team, {}

    def call(self, message):
        with self._team.lock:
            started = time.perf_counter()
            reply = serve(self._memory, message)
            self._team.messages.append((time.perf_counter() - started, len(message) + len(reply)))
        return reply


def simulated(solve, count):
    """The last iteration of a run on so many workers, and its simulated seconds."""
    team, run, marks = TakingTurns(count), Dispatcher.run, []

    def timed(self, jobs, **options):
        results = run(self, jobs, **options)
        if not team.lock.locked():  # or this is a worker's own dispatcher
            team.end_batch()
        return results

    with mock.patch.object(Dispatcher, "run", timed):
        solve(
            executor=team if count > 1 else None,
            callback=lambda h: marks.append((h, h.seconds - team.saved)),
        )
    return marks[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 16, 1000])
    parser.add_argument("--gap", type=float, default=1e-4)
    parser.add_argument("--bound", type=float, help="stop at this lower bound")
    parser.add_argument("--max-iterations", type=int)
    args = parser.parse_args()
    options = {"gap": args.gap, "max_iterations": args.max_iterations}
    if args.bound is not None:
        options["stop"] = lambda history: history[-1].lower_bound >= args.bound
    solve, source = gtcep.solve, args.input
    if not is_case(source):
        solve, source = nda.solve, multistage(source) if source.endswith(")") else nda.read(source)
        options["sampling"] = (
            nda.Sampling(simulations=2) if args.bound or args.max_iterations else None
        )
    for count in args.workers:
        line, seconds = simulated(lambda **own: solve(source, **options, **own), count)
        print(
            f"{count} workers: {seconds:.1f} simulated seconds for {line.seconds:.1f} s of work, to "
            f"a bound of {line.lower_bound:.7g} in {line.iteration} iterations",
            flush=True,
        )


if __name__ == "__main__":
    main()
