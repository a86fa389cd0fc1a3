"""The stopping rule of Pereira and Pinto (1991). It is a test and no proof, and can stop early."""

import math
import statistics

import nda
from nda.models.textbook import air_conditioners


def pereira_pinto(history: list[nda.Iteration], errors: float = 1.96) -> bool:
    """Whether the bound is within the confidence interval of the last iteration's paths."""
    line = history[-1]
    costs = line.path_costs
    if len(costs) < 2 or line.relax != "none" or not all(map(math.isfinite, costs)):
        return False
    reach = errors * statistics.stdev(costs) / math.sqrt(len(costs))
    mean = statistics.fmean(costs)
    return min(abs(line.lower_bound - mean), abs(line.upper_bound - mean)) <= reach


if __name__ == "__main__":
    options = {"strategy": nda.Strategy.textbook(), "sampling": nda.Sampling(paths=100)}
    print(nda.solve(air_conditioners(), cuts="B", stop=pereira_pinto, **options).lower_bound)
