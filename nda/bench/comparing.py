"""Running problems against settings, each in a fresh process and under the same limits."""

import hashlib
import json
import logging
import math
import os
import queue
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nda._support.text import read_text, write_text
from nda.api import solve
from nda.core.expansion.protocol import Expansion
from nda.core.options import options_of
from nda.core.problem import Problem
from nda.errors import InputError, as_path, check_flag, check_number, check_type, warn
from nda.executors.background import Background
from nda.expansions import solve_expansion

logger = logging.getLogger("nda.progress")
FORMAT = 1  # of a store
BASELINE = "extensive form"
_GRACE_SECONDS, _GRACE_SHARE = 30, 0.5  # beyond its time limit, after which a run is ended
_AGREEMENT = 1e-6  # relative
_COLUMNS = "problem", "label", "status", "lower_bound", "upper_bound", "objective", "gap", "seconds"


@dataclass(frozen=True)
class Trial:
    """One problem under one setting. A run that raised an error has the status "failed".

    `bounds` has the seconds, the lower bound and the upper bound after each iteration.
    """

    problem: str
    label: str
    status: str
    lower_bound: float = -math.inf
    upper_bound: float = math.inf
    objective: float | None = None
    gap: float = math.inf
    seconds: float = math.nan
    iterations: int = 0
    message: str = ""
    bounds: list[list[float]] = field(default_factory=list, repr=False)


@dataclass(frozen=True)
class Comparison:
    """The trials of `compare`, by problem and then by setting."""

    trials: list[Trial]

    def disagreements(self) -> list[tuple[Trial, Trial]]:
        """The pairs in which the first's lower bound is above the second's upper bound."""
        return [
            (one, other)
            for one in self.trials
            for other in self.trials
            if one.problem == other.problem and _is_above(one.lower_bound, other.upper_bound)
        ]

    def table(self) -> dict[str, list[Any]]:
        """A row for each trial, by column, as `pandas.DataFrame` takes it."""
        odd = {id(trial) for pair in self.disagreements() for trial in pair}
        names = *_COLUMNS, "iterations", "message"
        columns = {name: [getattr(trial, name) for trial in self.trials] for name in names}
        return columns | {"agrees": [id(trial) not in odd for trial in self.trials]}

    def __str__(self) -> str:
        rows = [_COLUMNS] + [
            tuple(
                f"{v:.8g}" if isinstance(v := getattr(trial, n), float) else str(v)
                for n in _COLUMNS
            )
            for trial in self.trials
        ]
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _is_above(lower: float, upper: float) -> bool:
    return lower > upper and not math.isclose(lower, upper, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)


def compare(
    problems: Mapping[str, Problem | Expansion],
    settings: Mapping[str, Mapping[str, Any]],
    *,
    time_limit: float = 60,
    baseline: bool = True,
    store: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Comparison:
    """Solve each problem under each setting, one run at a time, and check that all bounds agree.

    settings: the options of `solve` by label. The further `options` hold for all of them.
    baseline: whether the solver's own extensive form runs too, on each problem that has one.
    store: a file that keeps each finished run, so that a second call does only what is missing.

        >>> from nda.models import textbook
        >>> runs = compare({"news": textbook.newsvendor()}, {"Benders": {"cuts": "B"}})
        >>> runs.table()["status"]
        ['optimal', 'optimal']
    """
    check_type("problems", problems, Mapping, "a mapping from names to problems")
    check_type("settings", settings, Mapping, "a mapping from labels to options")
    check_number("time_limit", time_limit, 0)
    check_flag("baseline", baseline)
    plans = [
        (str(name), str(label), problem, own | {"time_limit": time_limit})
        for name, problem in problems.items()
        for label, own in _settings_for(name, problem, settings, options, baseline).items()
    ]
    path = None if store is None else as_path("store", store)
    known, trials = _stored(path), []
    for number, (name, label, problem, own) in enumerate(plans, 1):
        key = _key(name, label, problem, own)
        if key not in known or known[key].status == "failed":
            known[key] = _in_fresh_process(name, label, problem, own)
            if path is not None:
                saved = {"holds": "comparison", "format": FORMAT}
                write_text(
                    path, json.dumps(saved | {"trials": {k: asdict(v) for k, v in known.items()}})
                )
        trials.append(trial := known[key])
        words = "Run %d of %d: %s with %s ended %s, at a gap of %.3g after %.1f s."
        logger.info(words, number, len(plans), name, label, trial.status, trial.gap, trial.seconds)
    runs = Comparison(trials)
    for one, other in runs.disagreements():
        warn(
            f"On {one.problem}, the lower bound {one.lower_bound:.10g} of {one.label} is above the "
            f"upper bound {other.upper_bound:.10g} of {other.label}, so one of them is false."
        )
    return runs


def _settings_for(
    name: str, problem: Any, settings: Mapping[str, Any], options: dict[str, Any], baseline: bool
) -> dict[str, dict[str, Any]]:
    """Each label's options, checked before any run begins."""
    check_type(
        f"problems[{name!r}]", problem, Problem | Expansion, "an nda.Problem or nda.Expansion"
    )
    found = {}
    if baseline and not getattr(problem, "is_cyclic", False):
        kept = {key: options[key] for key in ("solver", "gap", "workers", "risk") if key in options}
        found[BASELINE] = kept | {"method": "extensive"}
    for label, own in settings.items():
        check_type(f"settings[{label!r}]", own, Mapping, "a mapping of options")
        if "time_limit" in own:
            raise InputError(f"settings[{label!r}] has a time_limit, but all runs get the same one")
        found[label] = options | dict(own)
        options_of(
            {key: v for key, v in found[label].items() if key not in ("method", "checkpoint")}
        )
    return found


def _key(name: str, label: str, problem: Problem | Expansion, options: dict[str, Any]) -> str:
    digest = problem.fingerprint() if isinstance(problem, Problem) else problem.digest
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr((name, label, digest, sorted(options.items()))))
    return hashlib.sha256(text.encode()).hexdigest()


def _stored(path: Path | None) -> dict[str, Trial]:
    if path is None or not path.exists():
        return {}
    try:
        saved = json.loads(read_text(path, 1 << 30))
        if saved["holds"] != "comparison" or saved["format"] > FORMAT:
            raise ValueError("it holds something else, or needs a newer nda")
        return {key: Trial(**own) for key, own in saved["trials"].items()}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: this is not the store of a comparison ({error})") from None


def _in_fresh_process(name: str, label: str, problem: Any, options: dict[str, Any]) -> Trial:
    started = time.perf_counter()
    job = Background(_run, problem, options)
    try:
        found = job.news.get(timeout=_GRACE_SECONDS + (1 + _GRACE_SHARE) * options["time_limit"])
    except queue.Empty:
        found = TimeoutError("the run went far beyond its time limit, and was ended")
    finally:
        job.close()
    if isinstance(found, BaseException):
        message = f"{type(found).__name__}: {found}"
        return Trial(name, label, "failed", seconds=time.perf_counter() - started, message=message)
    return Trial(name, label, **found)


def _run(_: Callable[[Any], None], problem: Any, options: dict[str, Any]) -> dict[str, Any]:
    result = (solve if isinstance(problem, Problem) else solve_expansion)(problem, **options)
    lines: list[Any] = [*result.history, result]
    fields = {name: getattr(result, name) for name in (*_COLUMNS[3:], "iterations", "message")}
    bounds = [[line.seconds, line.lower_bound, line.upper_bound] for line in lines]
    return fields | {"status": result.status.value, "bounds": bounds}
