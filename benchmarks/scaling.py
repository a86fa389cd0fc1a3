"""Estimate the speed-up on many workers, by replaying one measured run.

    python -m benchmarks.scaling ieee24-4days [--max-iterations N]

It runs on two local workers and records every batch: each task's seconds and the bytes moved.
The replay deals tasks out longest first. A task that holds several independent solves is split
evenly among them. Each batch pays one round trip, and each message some of the coordinator's time.
"""

import argparse
import heapq
import time

import numpy as np

import nda
from nda.executors import dispatch
from nda.models import gtcep
from nda.models.gtcep.loading import is_case

ROUND_TRIP, PER_MESSAGE, BYTES_PER_SECOND = 0.005, 0.0005, 125e6  # assumed: Dask on 1 Gbit/s


def record(solve):
    """A run's batches as (seconds of each indivisible task, bytes), and its time between batches."""
    batches, waited, run = [], 0.0, dispatch.Dispatcher.run

    def recording(self, jobs, **options):
        nonlocal waited
        started, before = time.perf_counter(), self.bytes_moved
        results = run(self, jobs, **options)
        waited += time.perf_counter() - started
        # A job on a resident model is a run of solves, one per row of its longest array.
        counts = [
            max(len(a) for a in j.args if isinstance(a, np.ndarray)) if j.resident else 1
            for j in jobs
        ]
        seconds = [self.seconds[k] for k in range(len(jobs))]
        batches.append((np.repeat(np.divide(seconds, counts), counts), self.bytes_moved - before))
        return results

    dispatch.Dispatcher.run = recording
    try:
        return batches, solve().seconds - waited
    finally:
        dispatch.Dispatcher.run = run


def replay(batches, serial, workers):
    total = serial
    for tasks, size in batches:
        loads = [0.0] * min(workers, len(tasks))
        for task in sorted(tasks, reverse=True):
            heapq.heapreplace(loads, loads[0] + task)
        remote = len(loads) > 1
        total += max(loads) + remote * (
            ROUND_TRIP + PER_MESSAGE * len(loads) + size / BYTES_PER_SECOND
        )
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("--max-iterations", type=int)
    args = parser.parse_args()
    solve, source = (
        (gtcep.solve, args.input) if is_case(args.input) else (nda.solve, nda.read(args.input))
    )
    batches, serial = record(lambda: solve(source, workers=2, max_iterations=args.max_iterations))
    one, longest = replay(batches, serial, 1), sum(tasks.max() for tasks, _ in batches)
    print(
        f"{len(batches)} batches, {sum(size for _, size in batches) / 1e6:.0f} MB, {one:.1f} s of work"
    )
    print(
        f"serial: {serial:.1f} s in the coordinator, {longest:.1f} s in each batch's longest task"
    )
    for workers in (2, 16, 64, 256, 1000):
        print(
            f"{workers} workers: an estimated speed-up of {one / replay(batches, serial, workers):.1f}"
        )


if __name__ == "__main__":
    main()
