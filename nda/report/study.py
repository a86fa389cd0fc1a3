"""The page of the paper's three studies: its tables, its figures, and whether its findings hold."""

import math
from collections.abc import Mapping, Sequence
from html import escape

from nda import Comparison, InputError, Trial
from nda.bench.comparing import BASELINE
from nda.errors import check_type
from nda.models.gtcep.studies import MIXED, SINGLE
from nda.report.charts import steps
from nda.report.markup import card, page, table


def render_study(runs: Comparison) -> str:
    """The result of `gtcep.study`, as HTML text."""
    check_type("runs", runs, Comparison, "the result of gtcep.study")
    trials = {trial.label: trial for trial in runs.trials}
    if trials.keys() != {BASELINE, *SINGLE, *MIXED}:
        raise InputError("runs must be the result of gtcep.study")
    single, mixed = (
        [trials[label] for label in own] for own in ((BASELINE, *SINGLE), ("SB", *MIXED))
    )
    ends = max(t.lower_bound for t in runs.trials), min(t.upper_bound for t in runs.trials)
    figures = {
        f"{name}, million USD": f"{value:,.1f}"
        for name, value in zip(("best bound", "best plan"), ends)
        if math.isfinite(value)
    }
    told = "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in findings(trials).items())
    if runs.disagreements():
        told = f"<dt>Warning</dt><dd>The bounds of these runs contradict each other.</dd>{told}"
    cards = [
        card(
            "The extensive form against single families",
            "Costs are in million USD.",
            _table(single),
            wide=True,
        ),
        *(_bounds(trial) for trial in single),
        card("Patterns of SB and I", "The first row is SB alone.", _table(mixed), wide=True),
        *(_bounds(trial) for trial in mixed[1:]),
    ]
    return page(
        f"The paper's studies: {runs.trials[0].problem}", figures, f"<dl>{told}</dl>", cards
    )


def findings(trials: Mapping[str, Trial]) -> dict[str, str]:
    """For each of the paper's findings, whether these runs confirm it."""

    def rank(label: str) -> tuple[float, float]:
        own = trials[label]
        return (0.0, own.seconds) if own.status == "optimal" else (1.0, own.gap)

    def verdict(holds: bool, *labels: str) -> str:
        reasons = "; ".join(_ending(trials[own]) for own in labels)
        return f"{'Confirmed' if holds else 'Not confirmed'}: {reasons}."

    best, best_mixed = (min(own, key=rank) for own in ((*SINGLE, *MIXED), MIXED))
    is_solved = {label: own.status == "optimal" for label, own in trials.items()}
    return {
        "Decomposition beats the extensive form": verdict(
            rank(best) < rank(BASELINE), best, BASELINE
        ),
        "B stalls, and SB closes the gap": verdict(
            is_solved["SB"] and not is_solved["B"], "B", "SB"
        ),
        "I alone is the weakest": verdict(max(SINGLE, key=rank) == "I", "I"),
        "Mixing in I saves time": verdict(rank(best_mixed) < rank("SB"), best_mixed, "SB"),
    }


def _ending(trial: Trial) -> str:
    if trial.status == "optimal":
        return f"{trial.label} is optimal in {trial.seconds:,.1f} s"
    gap = f"a gap of {trial.gap:.3%}" if math.isfinite(trial.gap) else "no gap"
    return f"{trial.label} ends {trial.status.replace('_', ' ')} with {gap}"


def _table(trials: Sequence[Trial]) -> str:
    def shown(value: float, form: str) -> str:
        return format(value, form) if math.isfinite(value) else "none"

    forms = {"seconds": ",.1f", "lower_bound": ",.1f", "upper_bound": ",.1f", "gap": ".3%"}
    rows = [
        [
            t.label,
            t.status.replace("_", " "),
            t.iterations,
            *(shown(getattr(t, n), f) for n, f in forms.items()),
        ]
        for t in trials
    ]
    return table(["Method", "Status", "Iterations", "Seconds", "Bound", "Plan", "Gap"], rows, 2)


def _bounds(trial: Trial) -> str:
    series = {
        name: points
        for name, k in (("best plan", 2), ("proven bound", 1))
        if (points := [(line[0], line[k]) for line in trial.bounds if math.isfinite(line[k])])
    }
    picture = (
        steps(series, "million USD", "seconds") if series else "<p>There is no finite bound.</p>"
    )
    return card(f"Bounds over time: {trial.label}", f"{_ending(trial)}.", picture)
