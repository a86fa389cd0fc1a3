"""Turn off each switch and each tuning rule in turn, and print what it is worth.

    python -m benchmarks.ablation [--only REGEX] [--instances REGEX] [--quick]

The default run sets each instance's goal: its proven optimum, or the bound that it has after a few
seconds. A figure is the time to that goal without the part, over the time with it. A run is stopped
at four times the default's time, and ">" means that it needed more. `--quick` tries each part only on the
instance that it is meant for, which takes minutes and not most of an hour.
"""

import argparse
import contextlib
import dataclasses
import math
import re
from unittest import mock

import nda
from benchmarks import two_stage
from benchmarks.support import DATA, HARDWARE, instance
from nda.core.auto import tuning
from nda.models import gtcep, library
from nda.models.gtcep.system import System
from nda.models.gtcep.years import as_expansion

_SAMPLED = {"sampling": nda.Sampling(simulations=2)}  # the closing simulation is not timed
# The seconds after which the default run's bound becomes the goal, and further options.
INSTANCES = {
    "brazil(12)": (3, _SAMPLED),
    "brazil(48)": (5, _SAMPLED | {"workers": 2}),
    "brazil(3)": (9, {"gap": 1e-6}),
    "battery(24, 30)": (2, _SAMPLED),
    "control(8)": (4, _SAMPLED),
    "lot_sizing(4)": (4, {}),
    "knapsacks(5, 3)": (4, {}),
    "weekly_lake": (6, _SAMPLED),
    "sslp_10_50_50": (9, {}),
    "sslp_5_25_100": (9, {}),
    "stormG2_125": (9, {}),
    "cargo_4node_256": (9, {}),
    "assets_large": (9, {}),
    "pgp2": (9, {}),
    "fxm3_6": (9, {}),
    "pltexpA5_6": (9, {}),
    "sizes3": (4, {}),
    "netdes 30-10-L-01": (9, {}),
    "lot_sizing(3, 8)": (4, {}),
    "dcap342_300": (6, {}),
    "model-energy": (9, {}),
    "rts-2045": (25, {"gap": 0.001, "workers": 2}),
    "ieee6-mini": (9, {"method": "nested", "gap": 0.02}),
}
MEANT_FOR = {
    "brazil(12)": ("dual_pool", "several paths", "selection", "short memory", "tuning"),
    "brazil(48)": ("replicas", "stretches"),
    "brazil(3)": ("warm_up",),
    "pgp2": ("bulk",),
    "weekly_lake": ("turns",),
    "lot_sizing(4)": ("pieces",),
    "battery(24, 30)": ("share_cuts", "first_guess"),
    "rts-2045": ("tight_bound",),
    "ieee6-mini": ("lp_phase", "branching"),
    "knapsacks(5, 3)": (
        "sampled integer passes",
        "loose MIP gaps",
        "warm_starts",
        "least gain of a cut",
    ),
    "sslp_5_25_100": ("enumeration", "multicut"),
    "stormG2_125": ("stabilize",),
    "netdes 30-10-L-01": ("binary_first",),
    "pltexpA5_6": ("basis_sweep",),
    "fxm3_6": ("cache",),
    "lot_sizing(3, 8)": ("extensive",),
    "dcap342_300": ("dual_decomposition",),
    "model-energy": ("level_set", "moving_bounds"),
}
_LIMIT, _PAYS = 4, 1.1


def variants():
    """By name, the fields of `Strategy` and the tuning constants that turn one part off."""
    switches = [f.name for f in dataclasses.fields(nda.Strategy) if f.default is True]
    names = *switches, "multicut", "lp_phase", "stabilize", "selection"
    rules = {name: ({}, constants) for name, constants in tuning.NEUTRAL.items()}
    return {name: ({name: False}, {}) for name in names} | rules


@dataclasses.dataclass
class Watch:
    """A callback that ends a run at a goal or a time. It sets the tuner's constants where it is unpickled."""

    sign: int
    goal: float
    seconds: float
    constants: dict

    def __setstate__(self, state):
        vars(self).update(state)
        vars(tuning).update(self.constants)

    def __call__(self, line):
        bound = line.lower_bound if self.sign > 0 else -line.upper_bound
        return bound >= self.goal or line.seconds > self.seconds


def week_by_week(name):
    """The split problem that `nda.pypsa` makes of a network."""
    import pypsa

    import nda.pypsa

    with mock.patch.object(nda.Split, "solve", autospec=True, side_effect=StopIteration) as solve:
        with contextlib.suppress(StopIteration):
            nda.pypsa.optimize(pypsa.Network(DATA / "pypsa" / f"{name}.nc"), method="nested")
        return solve.call_args.args[0].problem


def problem_of(name):
    if name in (*gtcep.bundled_cases(), "rts-2045"):
        case = gtcep.load_case(DATA / name if name == "rts-2045" else name)
        return as_expansion(System(case), "shared")
    if name == "weekly_lake":
        return library.weekly_lake()
    if name.startswith("netdes"):
        return two_stage.instance(name)
    return week_by_week(name) if name == "model-energy" else instance(name)


def histories(name, problem, parts, seconds, goal=math.inf):
    """For each part, the seconds and the bound after each iteration without it; inf once it is optimal."""
    sign, settings = -1 if getattr(problem, "maximize", False) else 1, {}
    # The race would hide the parts of the decomposition, so only its own instance has it.
    usual = (
        {"extensive": "extensive" in MEANT_FOR.get(name, ())}
        if isinstance(problem, nda.Problem)
        else {}
    )
    for part, (fields, constants) in parts.items():
        watch = Watch(sign, goal, seconds, constants)
        settings[part] = {"strategy": nda.Strategy(**usual | fields), "callback": watch}
    limits = {"time_limit": 1.2 * seconds + 2, "baseline": False}
    found = {}
    for trial in nda.compare({name: problem}, settings, **limits, **INSTANCES[name][1]).trials:
        assert trial.status != "failed", trial.message
        found[trial.label] = [
            (when, low if sign > 0 else -high) for when, low, high in trial.bounds
        ]
        found[trial.label] += [(trial.seconds, math.inf)] * (trial.status == "optimal")
    return found


def seconds_to(goal, history):
    return next((when for when, bound in history if bound >= goal), math.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression on the parts' names")
    parser.add_argument("--instances", default="", help="a regular expression on their names")
    parser.add_argument("--quick", action="store_true", help="one instance for each part")
    args = parser.parse_args()
    parts = {k: v for k, v in variants().items() if re.search(args.only, k)}
    ratios = {part: {} for part in parts}
    for name in filter(re.compile(args.instances).search, INSTANCES):
        chosen = {k: v for k, v in parts.items() if not args.quick or k in MEANT_FOR.get(name, ())}
        if not chosen:
            continue
        problem = problem_of(name)
        [default] = histories(name, problem, {"nothing": ({}, {})}, INSTANCES[name][0]).values()
        goal = last if (last := default[-1][1]) == math.inf else last - 1e-4 * abs(last)
        before = seconds_to(goal, default)
        runs = histories(name, problem, chosen, _LIMIT * before, goal)
        times = {part: seconds_to(goal, history) for part, history in runs.items()}
        # Most parts do not touch an instance, so the median is the default's time, with less noise.
        usual = sorted([before, *times.values()])[len(times) // 2] if len(times) > 8 else before
        for part, seconds in times.items():
            ratios[part][name] = seconds / usual
        print(name, f"{usual:.2f} s", {k: round(ratios[k][name], 2) for k in chosen}, flush=True)
    print(f"\n{HARDWARE}\n\n| Without | Slowest | Next | Fastest |\n" + "|---" * 4 + "|")
    for part, own in ((part, own) for part, own in ratios.items() if own):
        order = sorted(own, key=own.get, reverse=True)
        cells = [
            f"{f'> {_LIMIT}' if own[name] > _LIMIT else f'{own[name]:.2f}'} on `{name}`"
            for name in (order[0], order[min(1, len(order) - 1)], order[-1])
        ]
        print(f"| {part}{' (does not pay)' * (own[order[0]] < _PAYS)} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
