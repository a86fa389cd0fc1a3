"""Rerun the study of Vergara, Gil and Hinojosa (2024) with their plain algorithm, at full size.

    python -m benchmarks.studies [CASE ...] [--out studies] [--time-limit 300] [--workers 1]

One stage per year, one averaged cut per iteration, a fixed pattern, and an empty pool to start
from. Without a case, it runs the paper's two systems, which takes an hour.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import nda
from benchmarks.support import highs
from nda.io.tables import csv_text
from nda.models import gtcep
from nda.report import plot_bounds

PATTERNS = ["B", "I", "SB", "I+3SB", "3SB+I"]
PLAIN = nda.Strategy.textbook()


def study(case, folder, **options):
    runs = {cuts: gtcep.solve(case, cuts=cuts, strategy=PLAIN, **options) for cuts in PATTERNS}
    stage = nda.extensive_form(gtcep.compile_case(case))
    whole = highs(stage, seconds=options["time_limit"], mip_rel_gap=options["gap"])
    ends = {"lower_bound": whole.lower, "upper_bound": whole.upper, "gap": whole.gap}
    status = nda.Status.OPTIMAL if whole.is_done else nda.Status.TIME_LIMIT
    runs["extensive"] = nda.Summary(status=status, objective=None, seconds=whole.seconds, **ends)
    assert max(r.lower_bound for r in runs.values()) <= min(
        r.upper_bound for r in runs.values()
    ) * (1 + 1e-7)

    columns = "status", "iterations", "seconds", "lower_bound", "upper_bound", "gap"
    rows = [{"cuts": name} | {c: getattr(run, c) for c in columns} for name, run in runs.items()]
    (folder / f"{case.name}-runs.csv").write_text(csv_text(["cuts", *columns], rows))
    lines = [{"cuts": name} | vars(line) for name, run in runs.items() for line in run.history]
    (folder / f"{case.name}-bounds.csv").write_text(csv_text(list(lines[0]), lines))
    print(f"\n{case.name}\n\n| Cuts | Status | Iterations | Seconds | Bound | Plan | Gap |")
    print("|---" * 7 + "|")
    for row in rows:
        line = "{cuts} | {status} | {iterations} | {seconds:.0f} | {lower_bound:,.0f} | {upper_bound:,.0f}"
        print(f"| {line.format(**row)} | {row['gap']:.1%} |", flush=True)

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    plot_bounds({name: runs[name] for name in PATTERNS}, ax=axes)
    axes.legend(loc="lower right", ncols=2, fontsize="x-small")
    best = min(run.upper_bound for run in runs.values())
    axes.set(title=case.name, ylim=(0.6 * best, 1.25 * best))
    figure.savefig(folder / f"{case.name}.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="bundled cases or folders, at their full size")
    parser.add_argument("--out", type=Path, default=Path("studies"))
    parser.add_argument("--gap", type=float, default=1.5e-4)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each run")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    options = {"gap": args.gap, "time_limit": args.time_limit, "workers": args.workers}
    for name in args.cases or ("ieee6", "ieee24"):
        study(gtcep.load_case(name), args.out, **options)


if __name__ == "__main__":
    main()
