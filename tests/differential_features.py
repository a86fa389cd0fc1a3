"""Random small problems with what the plain differential test lacks, against independent optima.

Each trial returns a verdict as `differential.verdict` does. `python -m tests.differential` runs them.
"""

import itertools

import numpy as np

import nda
from nda.models import gtcep
from tests.models.small import (
    ADDITIONS,
    FORMAT_3,
    Plain,
    small_case,
    transition_case,
    with_additions,
    with_format_3,
)
from tests.support import RandomProgram

GAP = 1e-6


def judged(result, optimum, tolerance=1e-5):
    """Whether all of a run's claims agree with the optimum."""
    if np.isinf(optimum):
        wrong = result.objective is not None and result.estimate is None
        return (
            "false status: a plan"
            if wrong
            else "solved"
            if result.status == "infeasible"
            else "open"
        )
    if result.status in ("infeasible", "unbounded"):
        return f"false status: {result.status}"
    slack = tolerance * max(abs(optimum), 1)
    for line in [*result.history, result]:
        if not line.lower_bound - slack <= optimum <= line.upper_bound + slack:
            return f"false bound: {optimum} is not in [{line.lower_bound}, {line.upper_bound}]"
    if result.status == "optimal" and abs(result.objective - optimum) > slack:
        return f"false status: optimal at {result.objective}, and not {optimum}"
    return "solved" if result.status == "optimal" else "open"


def planning(seed):
    """Cases of one to three years, scenarios and periods a day, by each method."""
    rng = np.random.default_rng(seed)
    years, scenarios, periods = (int(n) for n in rng.integers(1, [3, 3, 4]))
    case = small_case(seed, extras=rng.random() < 0.3, years=years, scenarios=scenarios)
    chosen = [name for name in ADDITIONS if rng.random() < 0.25]
    days = dict(case.days), dict(case.profiles)
    with_additions(case, chosen)
    if rng.random() < 0.5:
        case.days, case.profiles = days
    elif later := [name for name in FORMAT_3 if rng.random() < 0.3]:
        with_format_3(case, later)
    for day in case.profiles.values():
        day.load, day.hours = (
            day.load[:periods],
            day.hours[:periods] * 24 / day.hours[:periods].sum(),
        )
        day.availability = {name: own[:periods] for name, own in day.availability.items()}
    method = ("priced", "priced", "nested", "extensive")[seed % 4]
    result = gtcep.solve(case, method=method, gap=GAP, time_limit=20)
    found = judged(result, (plain := Plain(case)).optimum())
    # SciPy's presolve can cut off the optimum, as it does for seed 599.
    return judged(result, plain.optimum(presolve=False)) if found.startswith("false") else found


class Tilted:
    """A coherent measure that can lie below the mean: the dearer of two other distributions."""

    def reweigh(self, probabilities, costs):
        tilts = [probabilities * np.linspace(1, end, len(costs)) for end in (2, 5)]
        return max((tilt / tilt.sum() for tilt in tilts), key=lambda chances: chances @ costs)


def transition(seed):
    """Cases with the additions of format 4, against their extensive form."""
    case, structure = transition_case(seed), ("shared", "adaptive", "foresight")[seed % 3]
    optimum = gtcep.solve(case, structure=structure, method="extensive", gap=1e-8).objective
    method = ("priced", "priced", "nested", "master")[seed // 4 % 4]
    return judged(
        gtcep.solve(case, structure=structure, method=method, gap=GAP, time_limit=20), optimum
    )


def custom_risk(seed):
    program, risk = RandomProgram(seed, states=1, top=2), Tilted()

    def value(t, state):
        if t == len(program.steps):
            return 0.0
        chances, steps = zip(*program.steps[t][0])
        costs = [
            min(cost + program.discount * value(t + 1, out) for out, cost in step.choices(state))
            for step in steps
        ]
        return risk.reweigh(np.array(chances), np.array(costs)) @ costs

    options = {"sampling": seed % 2 == 0, "max_iterations": 60, "gap": GAP}
    result = nda.solve(program.problem(), risk=risk, **options)
    return judged(result, program.sign * value(0, program.start))


def continued(seed):
    """A run that starts from another's result, and then its policy on every scenario."""
    program = RandomProgram(seed, top=1 + seed % 2, complete=seed % 5 > 0)
    problem, cuts = program.problem(), ("auto", "B", "SB+I", "L")
    first = nda.solve(problem, cuts=cuts[seed % 4], max_iterations=1 + seed % 3)
    result = nda.solve(
        problem, cuts=cuts[seed // 4 % 2 * 2], start=first, gap=GAP, max_iterations=200
    )
    if (found := judged(result, program.optimum())) != "solved" or result.objective is None:
        return found
    nodes = [layer[0] for layer in program.steps]
    paths = list(itertools.product(*(range(len(node)) for node in nodes)))
    chances = [np.prod([node[k][0] for node, k in zip(nodes, path)]) for path in paths]
    mean = result.simulate(scenarios=paths).values @ chances
    return "solved" if np.isclose(mean, result.objective) else f"false policy: it costs {mean}"


def _reservoir(seed):
    """Months with whole numbers, for which some best policy keeps whole volumes; and the optimum."""
    rng = np.random.default_rng(seed)
    size, step = int(rng.integers(2, 5)) * 2, 1 + seed % 2
    months = [(rng.integers(1, 9), rng.integers(0, 7, 2)) for _ in range(rng.integers(1, 4))]

    def node(price, inflows):
        own = {"ub": [0, size, 4, 4], "state_in": [0], "state_out": [1]}
        stage = nda.Stage(
            [0, 0, 0, price], [[-1, 1, 1, 0], [0, 0, 1, 1]], [0, 4], ["<=", "=="], **own
        )
        return nda.Node(stage, [nda.Factor([0.5, 0.5], b={0: inflows})])

    def earlier(later, discount, step):
        """The values by volume one turn earlier, if volumes are kept in multiples of `step`."""
        volumes = np.arange(size + 1)
        for price, inflows in reversed(months):
            hydro = volumes[:, None, None] + inflows[:, None] - volumes[::step]
            costs = np.where(hydro < 0, np.inf, price * (4 - hydro.clip(max=4)))
            later = (costs + discount * later[::step]).min(axis=2).mean(axis=1)
        return later

    return (
        [node(*month) for month in months],
        earlier,
        np.zeros(size + 1),
        step,
        int(rng.integers(size)),
    )


def cycle(seed):
    """Against value iteration. A grid of 2 has initial volumes off it."""
    nodes, earlier, values, step, start = _reservoir(seed)
    for _ in range(80):
        values = earlier(values, 0.6, step)
    options = {"prove": True} if step == 1 else {"precision": step}
    problem = nda.Problem.cycle(nodes, discount=0.6, initial_state=[start])
    sampling = nda.Sampling(simulations=2)
    result = nda.solve(problem, max_iterations=15, gap=GAP, sampling=sampling, **options)
    return judged(result, values[start])


def precision(seed):
    nodes, earlier, values, step, start = _reservoir(seed)
    problem = nda.Problem.chain(nodes * 2, initial_state=[start])
    result = nda.solve(problem, precision=step, gap=GAP, max_iterations=100)
    return judged(result, earlier(earlier(values, 1, step), 1, step)[start])


FEATURES = planning, custom_risk, continued, cycle, precision, transition


def trial(seed):
    """The verdict on one problem. Seeds take the features in turn."""
    try:
        return FEATURES[seed % len(FEATURES)](seed // len(FEATURES))
    except Exception as error:
        return f"crash: {error!r}"
