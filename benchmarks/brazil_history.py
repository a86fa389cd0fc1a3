"""Fit Brazil's inflows, train on the first 60 years, and replay the rest.

    python -m benchmarks.brazil_history [--seconds 60]

Each replayed path is two years long, and starts with the lakes as in the published runs.
"""

import argparse
import dataclasses
import runpy

import numpy as np

import nda
from benchmarks.support import HARDWARE, MULTISTAGE

STEPS, TRAINED = 24, 60


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of training, for each policy")
    seconds, problems = parser.parse_args().seconds, runpy.run_path(str(MULTISTAGE / "problems.py"))
    data, months = problems["brazil_data"](), problems["brazil"](12).nodes
    years, shape = data["inflows"], {"initial_state": data["stored"], "discount": 0.9906}

    def month(t, inflows):
        stage = months[t % 12].stage
        return dataclasses.replace(stage, b=[*inflows, *stage.b[4:]])

    print(
        f"{HARDWARE}\n{nda.fit_par(years.reshape(-1, 4), 12)}\n\n| Policy | Mean cost, million |\n|---|---|"
    )
    unseen = np.array([years[k : k + 2].reshape(STEPS, 4) for k in range(TRAINED, len(years) - 1)])
    for name, order in (("Autoregressive", None), ("Independent inflows", 0)):
        process = nda.fit_par(years[:TRAINED].reshape(-1, 4), 12, order=order)
        options = {"time_limit": seconds, "workers": 2, "sampling": nda.Sampling(simulations=2)}
        paths = nda.solve(process.problem(month, STEPS, **shape), **options).replay(unseen)
        print(f"| {name} | {paths.estimate.mean / 1e6:.2f} |", flush=True)
    known = [
        nda.Problem.chain([month(t, own) for t, own in enumerate(path)], **shape) for path in unseen
    ]
    print(
        f"| Perfect foresight | {np.mean([nda.solve_extensive(own).objective for own in known]) / 1e6:.2f} |"
    )


if __name__ == "__main__":
    main()
