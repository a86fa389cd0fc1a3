"""Rerun the three studies of Vergara, Gil and Hinojosa (2024) with their plain algorithm.

    python -m benchmarks.studies [CASE ...] [--out studies]

One stage per year, one averaged cut per iteration, a fixed pattern, and at most 50 iterations.
Without a case, it runs the two below.
"""

import argparse
import dataclasses
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nda
from nda.io.tables import csv_text
from nda.models import gtcep
from nda.report import plot_bounds

FAMILIES = ["B", "I", "SB", "L", "auto"]
PATTERNS = [form.format(k) for form in ("I+{}SB", "{}SB+I") for k in (2, 3, 4, 5)]
PLAIN = nda.Strategy(multicut=False, lp_phase=False, stabilize=False)


def cut_down(name, candidates):
    """Three years, the first scenario, a day of two periods, and only the named candidates."""
    case = gtcep.load_case(name)
    for asset in case.assets:
        asset.max_new = min(asset.max_new, candidates.get(asset.name, 0))
    key, day = next(iter(case.profiles.items()))

    def halves(values):
        return np.roll(values, -8).reshape(2, -1).mean(axis=1)

    profile = gtcep.Profile(
        np.full(2, 12.0), halves(day.load), {n: halves(v) for n, v in day.availability.items()}
    )
    demand = dict(
        list(case.demand.items())[:3] if name == "ieee6" else list(case.demand.items())[2:]
    )
    return dataclasses.replace(
        case, name=f"{name}-cut", demand=demand, scenarios={key[0]: 1.0}, profiles={key: profile}
    )


def default_cases():
    six = {
        "Gas-cand-1": 1,
        "Gas-cand-2": 2,
        "Coal-cand-2": 2,
        "Diesel-cand": 1,
        "2-6": 2,
        "4-6": 2,
        "5-6": 1,
        "3-5": 1,
    }
    large = dict.fromkeys(
        (
            "CCGT-23",
            "OCGT-1",
            "OCGT-7",
            "Solar-3",
            "Solar-19",
            "6-10",
            "7-8",
            "14-16",
            "16-17",
            "1-5",
        ),
        1,
    )
    return [cut_down("ieee6", six), cut_down("ieee24", large)]


def study(case, folder, gap, time_limit):
    problem = gtcep.compile_case(case)
    runs = {"extensive": nda.solve_extensive(problem, gap=gap, time_limit=time_limit)}
    for cuts in FAMILIES + PATTERNS:
        strategy = nda.Strategy() if cuts == "auto" else PLAIN
        runs[cuts] = nda.solve(
            problem, cuts=cuts, gap=gap, max_iterations=50, time_limit=time_limit, strategy=strategy
        )
    assert max(r.lower_bound for r in runs.values()) <= min(
        r.upper_bound for r in runs.values()
    ) * (1 + 1e-7)

    columns = "status", "iterations", "seconds", "lower_bound", "upper_bound", "gap"
    rows = [{"cuts": name} | {c: getattr(run, c) for c in columns} for name, run in runs.items()]
    (folder / f"{case.name}-runs.csv").write_text(csv_text(["cuts", *columns], rows))
    lines = [{"cuts": name} | vars(line) for name, run in runs.items() for line in run.history]
    (folder / f"{case.name}-bounds.csv").write_text(csv_text(list(lines[0]), lines))
    print(f"\n{case.name}\n\n| Cuts | Status | Iterations | Seconds | Gap |\n|---|---|---|---|---|")
    for row in rows:
        print(
            "| {cuts} | {status} | {iterations} | {seconds:.1f} | {gap:.2%} |".format(**row),
            flush=True,
        )

    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
    plot_bounds({name: runs[name] for name in [*FAMILIES, "I+3SB"]}, ax=left)
    left.legend(loc="lower right", ncols=2, fontsize="x-small")
    best = min(run.upper_bound for run in runs.values())
    left.set(title=f"{case.name}: convergence", ylim=(0.7 * best, 1.3 * best))
    colours = ["tab:blue" if run.status == "optimal" else "lightgrey" for run in runs.values()]
    right.barh(list(runs), [run.seconds for run in runs.values()], color=colours)
    right.set(title="Run time (grey: the gap stayed open)", xlabel="seconds")
    right.invert_yaxis()
    figure.savefig(folder / f"{case.name}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="bundled cases or folders, at their full size")
    parser.add_argument("--out", type=Path, default=Path("studies"))
    parser.add_argument("--gap", type=float, default=1.5e-4)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each run")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for case in [gtcep.load_case(name) for name in args.cases] or default_cases():
        study(case, args.out, args.gap, args.time_limit)


if __name__ == "__main__":
    main()
