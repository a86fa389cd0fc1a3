"""Run every row of expected.csv, and race the peers on the large instances.

    python -m benchmarks.public_sets [--only REGEX] [--no-peers]

A peer gets the time that would meet the target ratio, and a tenth more; ">" means it needed more.
"""

import argparse
import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.support import DATA, HARDWARE

# How many times as fast as HiGHS's extensive form, and as SCIP's Benders, nda aims to be.
TARGETS = {
    **dict.fromkeys(("sslp_10_50_50", "sslp_10_50_100", "sslp_15_45_15"), (10, 3)),
    **dict.fromkeys(
        ("stormG2_1000", "pltexpA6_6", "fxm4_16", "assets_large", "cargo_4node_32768"), (3, 3)
    ),
}
PUBLISHED = {"20term": 254_300, "ssn": 9.9, "storm": 15_498_700, "lands_lsw": 225.6, "gbd": 1655.63}
HIGHS = """
import sys, nda
from benchmarks.support import highs, instance
problem = instance(sys.argv[1])
print(highs(nda.extensive_form(problem), problem.maximize, mip_rel_gap=1e-6).upper)
"""
SCIP = """
import sys, pyscipopt
model = pyscipopt.Model()
model.hideOutput()
model.setParam("reading/storeader/usebenders", True)
model.setParam("limits/gap", 1e-6)
model.readProblem(sys.argv[1])
model.optimize()
print(model.getStatus(), model.getObjVal())
"""


def run(line, limit=None):
    """A command's seconds and what it did, or None in place of that if it took too long."""
    started = time.perf_counter()
    try:
        done = subprocess.run(
            [sys.executable, *map(str, line)], capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        done = None
    return time.perf_counter() - started, done


def solve(path, *options, limit=None):
    return run(["-m", "nda", "solve", path, "--workers", 2, "--json", *options], limit)


def judge(row, done):
    """Whether the outcome is the expected one, and a few words on it."""
    if row["expect"] == "refuse" or done.returncode:
        return row["expect"] == "refuse" and done.returncode == 2, f"exit status {done.returncode}"
    found = json.loads(done.stdout)
    if row["expect"] == "sampled":
        if not (estimate := found.get("estimate")) or estimate["low"] is None:
            return False, f"{found['status']}, no estimate"
        low, high = found.get("optimum_interval") or (estimate["low"], estimate["high"])
        inside = low <= PUBLISHED.get(row["name"], estimate["mean"]) <= high
        half = estimate["high"] - estimate["mean"]
        words = f"{found['status']}, estimate {estimate['mean']:.8g} ± {half:.3g}, optimum from {low:.8g}"
        return inside and found["status"] != "optimal", words
    optimum = float(row["objective"])
    slack, low, high = (
        float(row["tolerance"]) * abs(optimum),
        found["lower_bound"],
        found["upper_bound"],
    )
    valid = (low is None or low <= optimum + slack) and (high is None or high >= optimum - slack)
    if found["status"] == "optimal":
        return valid, f"optimal, {found['objective']:.9g}"
    words = f"{found['status']}, {low and round(low, 2)} to {high and round(high, 2)}"
    return valid and row["expect"] == "bounds", words


def race(row, path, ours):
    """The peers' seconds, as text."""
    limits = [1.1 * ratio * ours for ratio in TARGETS[row["name"]]]
    seconds, done = run(["-c", HIGHS, row["name"]], limits[0])
    optimum, tolerance = float(row["objective"]), float(row["tolerance"])
    right = done and not done.returncode and abs(float(done.stdout) / optimum - 1) <= tolerance
    times = [f"> {seconds:.0f}" if done is None else f"{seconds:.1f}" if right else "failed"]
    if row["stages"] != "2":
        return [*times, "two stages only"]
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("cor", "tim", "sto"):
            Path(folder, f"p.{suffix}").write_bytes(next(path.glob(f"*.{suffix}")).read_bytes())
        Path(folder, "p.smps").write_text("p.cor\np.tim\np.sto\n")
        seconds, done = run(["-c", SCIP, Path(folder, "p.smps")], limits[1])
    if done is None:
        return [*times, f"> {seconds:.0f}"]
    words = done.stdout.split()[-2:]
    right = not done.returncode and abs(float(words[1]) / float(row["objective"]) - 1) <= float(
        row["tolerance"]
    )
    return [*times, f"{seconds:.1f}" if right else "failed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression on the instances' names")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument(
        "--open-limit", type=float, default=120, help="seconds for rows whose gap may stay open"
    )
    args = parser.parse_args()
    print(f"{HARDWARE}; seconds are of the whole command.\n")
    print(
        "| Instance | Outcome | As expected | nda | HiGHS extensive | SCIP Benders |\n"
        + "|---" * 6
        + "|"
    )
    failures = 0
    for row in csv.DictReader((DATA / "expected.csv").read_text().splitlines()):
        if not re.search(args.only, row["name"]):
            continue
        path, exact = DATA / row["format"] / row["name"], row["expect"] == "optimal"
        limit = (
            args.open_limit
            if row["expect"] == "bounds" or (row["integers"] == "yes" and not exact)
            else 120
        )
        # A decision from a sample is not optimal, so its cost alone does not bracket the optimum.
        more = ("--replications", 5) if row["name"] in PUBLISHED else ()
        seconds, done = solve(path, "--gap", 1e-6 if exact else 1e-4, "--time-limit", limit, *more)
        right, words = judge(row, done)
        failures += not right
        peers = (
            race(row, path, seconds) if row["name"] in TARGETS and not args.no_peers else ["", ""]
        )
        cells = [row["name"], words, "yes" if right else "NO", f"{seconds:.1f}", *peers]
        print(f"| {' | '.join(cells)} |", flush=True)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
