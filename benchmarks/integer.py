"""Race `nda.solve` against HiGHS on the extensive form, on problems with integer recourse.

    python -m benchmarks.integer [--only REGEX] [--store FILE]

HiGHS runs directly, with its own defaults, for 40 s. nda has one worker and 60 s. It must then have
a gap no wider than HiGHS's or, where HiGHS finishes, take at most 1.5 times as long plus 3 s.
"""

import argparse
import csv
import re
import sys

import nda
from benchmarks.support import DATA, HARDWARE, highs, instance


def names():
    rows = csv.DictReader((DATA / "expected.csv").read_text().splitlines())
    public = [
        r["name"] for r in rows if r["integers"] == "yes" and r["expect"] in ("optimal", "bounds")
    ]
    more = sorted(path.name for path in (DATA / "siplib").iterdir())
    return [*public, *more, "lot_sizing(3, 8)", "lot_sizing(4, 4)", "lot_sizing(5, 3)"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression on the instances' names")
    parser.add_argument(
        "--store", help="a file that keeps nda's runs, so that they are not repeated"
    )
    wanted, misses = re.compile((args := parser.parse_args()).only), 0
    print(f"{HARDWARE}\n\n| Instance | HiGHS, 40 s | nda, 60 s | Met |\n" + "|---" * 4 + "|")
    for name in filter(wanted.search, names()):
        problem = instance(name)
        peer = highs(nda.extensive_form(problem), problem.maximize, 40)
        [ours] = nda.compare({name: problem}, {"auto": {}}, baseline=False, store=args.store).trials
        slack = 1e-6 * abs(ours.objective or 0)
        assert ours.lower_bound <= peer.upper + slack and peer.lower <= ours.upper_bound + slack
        is_done = ours.status == "optimal"
        met = (
            is_done and ours.seconds <= 1.5 * peer.seconds + 3
            if peer.is_done
            else ours.gap <= peer.gap + 1e-12
            and ours.objective is not None  # equal but for rounding
        )
        cells = [
            f"{run.seconds:.1f} s" if done else f"{run.gap:.3%}"
            for run, done in ((peer, peer.is_done), (ours, is_done))
        ]
        misses += not met
        print(f"| `{name}` | {' | '.join(cells)} | {'yes' if met else 'NO'} |", flush=True)
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
