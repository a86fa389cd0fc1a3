"""The tuner's constants, each with its reason. `python -m benchmarks.ablation` measures them.

Work is counted in nominal seconds, which unlike real ones are the same in every run.
"""

import math

# Solving MIPs well within the present gap gains nothing. Their gap is this share of the run's,
# which counts as at most the second figure. A relaxation's plans are rough anyway, and may be looser.
INNER_SHARE, WIDEST_GAP = 0.1, 0.01
RELAXED_SHARE, WIDEST_RELAXED_GAP = 1 / 3, 0.3
# Share of the time left for a first-stage MIP while there is no plan, so that one is found in time.
FIRST_SHARE = 0.4
# Where cuts are exact, some cut gains far more than this share of the gap; the others only add rows.
LEAST_GAIN = 1e-3
# Solves of a node in a sampled pass, over which the cost of going there is spread.
SOLVES_PER_VISIT = 16
# Trial states at which a cut may earn its place while the bound still rises fast.
SHORT_MEMORY = 150
# Solves per pass from which sampled passes may beat full ones on integer problems.
PORTFOLIO_FROM = 50
# A portfolio ends once the last half of its work has closed less than a share of the gap, and not
# before some work: for linear cuts, and for exact ones in a run without limits.
LINEAR_PATIENCE, LAST_PATIENCE = (0.2, 1.0), (0.1, 60.0)
# One choice of a portfolio lasts for this share of the work so far, and for at least this work,
# since a single iteration says little. One path says less still, so sampled trials have two.
TRIAL_SHARE, LEAST_TRIAL, SAMPLED_TRIAL = 0.05, 0.2, 2
# Factor on the work so far after which a choice is tried again, as the best family changes.
STALE = 4
# Share of the work so far that one full pass of a new choice may take.
AFFORDABLE = 0.25
# Work on sampled passes between two full ones, which alone give plans, as a multiple of one.
COSTING_PAUSE = 4
# Time kept for a last full pass before the time limit, as a multiple of the one before.
CLOSING_MARGIN = 2

# The race with the extensive form goes by the clock. The decomposition first runs alone: for seconds
# in which most easy problems end, more for each entry of the extensive form since its root takes
# longer, and for at most a share of the time limit.
HEAD_START, HEAD_START_PER_ENTRY, HEAD_START_SHARE = 1.5, 4e-5, 0.25
# Share of that head start where the extensive form is tiny, and so needs no process of its own.
TINY_SHARE = 0.1
# The extensive form's usual share of the time, with which it takes under 1.5 times as long as alone.
USUAL_SHARE = 0.78
# What is left to the one that is losing, so that it can come back.
LOSERS_SHARE = 0.1
# The decomposition is losing if its gap is this many times the other's, or if it is behind and the
# last half of its time has left this share of its gap.
FAR_BEHIND, RESTING = 3, 0.95
# It is winning if it has the better bound, and the last half of its time left this share of its gap,
# or the solver has had these seconds. A solver's bound often rests that long at the root.
CONVERGING, CHANCE = 1 / 3, 42.0
# Seconds in which a solver mostly has a plan. If it has none, the one with the better bound goes first.
FIRST_PLAN = 4.0
# With a gap this many times smaller, its progress since this share of its time counts. Its bound
# rests while it costs its last plans.
FAR_AHEAD, LONG_MEMORY = 10, 0.2

# For the ablation: the values that turn each rule off.
NEUTRAL: dict[str, dict[str, float]] = {
    "loose MIP gaps": {"INNER_SHARE": 0.0, "RELAXED_SHARE": 0.0},
    "least gain of a cut": {"LEAST_GAIN": 0.0},
    "several paths": {"SOLVES_PER_VISIT": 1},
    "short memory": {"SHORT_MEMORY": 600},
    "sampled integer passes": {"PORTFOLIO_FROM": math.inf},
}
