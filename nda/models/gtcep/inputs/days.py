"""Representative days and scenarios from years of hourly data."""

import datetime as dt
import itertools
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from nda import InputError
from nda._support.text import write_files
from nda.errors import as_path, check_list, check_type
from nda.models.gtcep.case import Array, Case, Profile
from nda.models.gtcep.inputs.hourly.assembly import Reading, assemble
from nda.models.gtcep.inputs.loading import load_case, require_valid
from nda.models.gtcep.inputs.matpower.importing import assumptions_with_days, is_imported
from nda.models.gtcep.inputs.saving import case_files
from nda.models.gtcep.inputs.sheets import Source

_FULL_YEAR = 300  # days, from which a calendar year is a scenario of its own


@dataclass(frozen=True, eq=False)
class RepresentativeDays:
    """A case's `scenarios`, `days` and `profiles`, and how well they fit the data.

    `errors` has, by series, the root-mean-square and the largest difference between the duration
    curves, as shares of the series' peak. `notes` says what was mended or assumed. `hourly`
    has the cleaned data, which came from the files named in `sources`.
    """

    scenarios: dict[str, float]
    days: dict[str, float]
    profiles: dict[tuple[str, str], Profile]
    errors: dict[str, tuple[float, float]]
    notes: list[str]
    calendar: dict[str, list[str]] = field(default_factory=dict, repr=False)
    hourly: dict[str, Profile] = field(default_factory=dict, repr=False)
    sources: Sequence[str] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Days that an earlier release pickled have no calendar and no hours."""
        vars(self).update({"calendar": {}, "hourly": {}} | state)

    def applied_to(self, case: Case, keep: str | None = None) -> Case:
        """The case with these days in place of its own.

        Another shape of load cannot keep both the case's "peak" and its "energy". By default a
        network from MATPOWER keeps the peak that the file gave, and any other forecast keeps its energy.
        """
        if keep not in (None, "peak", "energy"):
            raise InputError(f"keep must be 'peak' or 'energy', not {keep!r}")
        changed = replace(case, scenarios=self.scenarios, days=self.days, profiles=self.profiles)
        changed.calendar, changed.hourly = self.calendar, self.hourly
        keeps_peak = keep == "peak" or (keep is None and is_imported(case))
        errors = ", ".join(f"{rms:.1%} for {name}" for name, (rms, _) in self.errors.items())
        words = (
            f"hourly data from {', '.join(self.sources) or 'elsewhere'}; the root-mean-square error "
            f"of the days' duration curves is {errors}"
        )
        changed.assumptions = assumptions_with_days(case, keeps_peak and is_imported(case), words)
        if keeps_peak:
            require_valid(changed)
            ratio = case.peak_mw(case.years[0]) / (changed.peak_mw(case.years[0]) or 1.0)
            for name in ("demand", "scenario_demand"):
                own = {key: float(f"{gwh * ratio:.7g}") for key, gwh in getattr(case, name).items()}
                setattr(changed, name, own)
        return changed

    def save(self, folder: Source, keep: str | None = None) -> list[Path]:
        """Replace the tables of a case folder that change; return where the old ones were copied."""
        if not Path(folder, "case.toml").is_file():
            raise InputError(f"{folder}: this is no case folder; `nda init` makes one")
        require_valid(case := self.applied_to(old := load_case(folder), keep))
        names = ["demand"] * (case.demand != old.demand) + ["scenarios", "days", "profiles"]
        names += [name for name in ("calendar", "hourly") if getattr(case, name)]
        texts, copies = case_files(case), []
        files = {Path(folder, f"{name}.csv"): texts[f"{name}.csv"] for name in names}
        if case.assumptions != old.assumptions:
            files[Path(folder, "ASSUMED.txt")] = texts.get("ASSUMED.txt", "")
        for path in filter(Path.exists, files):
            spares = (path.with_name(f"{path.name}.{k}.bak") for k in itertools.count(1))
            copies.append(Path(shutil.copy(path, next(n for n in spares if not n.exists()))))
        write_files(files)
        return copies


def representative_days(
    files: Sequence[Source] = (),
    *,
    sums: Mapping[str, Source] | None = None,
    days: int = 4,
    scenarios: int | None = None,
    **reading: Any,
) -> RepresentativeDays:
    """Cluster hourly data into `days` days, of which one is the day of peak load.

    Each column of `files` is a series. Each file in `sums` is one series: the sum of those of its
    columns that are plainly its parts. One series must be "load". By default each full calendar
    year is a scenario; with `scenarios`, days of a kind are split by renewable output instead.

    columns: by series in `sums`, the columns that add up to it.
    capacities: by series, the plants' capacity in the file's own unit.
    loads: further series that are loads, for the `load_profile` of some buses.
    timezone: the clock of files that name none, and of the result; by default the load's.
    date_order: "dmy" or "mdy", for dates that could be either.
    align_years: match days to the load's by month and day, even if some dates are shared.
    keep_spikes: keep lone values far above all others, which are otherwise interpolated.
    """
    check_list("files", files)
    check_type("sums", sums, Mapping | None, "a mapping from series to files")
    for file in (*files, *(sums or {}).values()):
        as_path("each file", file)
    check_type("days", days, Integral, "a whole number")
    check_type("scenarios", scenarios, Integral | None, "a whole number")
    notes: list[str] = []
    names, dates, data = assemble(files, sums or {}, Reading(**reading), notes)
    if not 2 <= days <= len(data) or not 1 <= (1 if scenarios is None else scenarios) <= len(data):
        raise InputError(
            f"days must be from 2, and scenarios from 1, to the {len(data)} days of data"
        )
    kinds = _clusters(data, days - 1)
    labels, member = _scenario_members(dates, data, kinds, scenarios, notes)
    weights = np.append(np.bincount(kinds) / len(kinds) * 364, 1.0)
    day_names = [*(f"d{k + 1}" for k in range(len(weights) - 1)), "peak"]
    chosen = np.array([_days_of(data, kinds, member == s, weights) for s in range(len(labels))])
    chances = np.bincount(member) / len(member)
    profiles = {
        (label, name): Profile(np.ones(24), day[0], dict(zip(names[1:], day[1:])))
        for label, own in zip(labels, chosen.round(6))
        for name, day in zip(day_names, own)
    }
    share = np.repeat(np.outer(chances, weights), 24)
    errors = {
        n: _curve_error(data[:, k], chosen[:, :, k].ravel(), share) for k, n in enumerate(names)
    }
    # Scenarios that are years have their own hours. Those that are kinds of day are no years.
    by_scenario: dict[str, Any] = {"": slice(None)}
    if scenarios is None and len(labels) > 1:
        by_scenario = {label: member == k for k, label in enumerate(labels)}
    return RepresentativeDays(
        dict(zip(labels, chances.tolist())),
        dict(zip(day_names, weights.tolist())),
        profiles,
        errors,
        notes,
        {"": [day_names[k] for k in _calendar(dates, data, kinds, weights)]},
        {label: _hours(names, data[own]) for label, own in by_scenario.items()},
        list(dict.fromkeys(Path(file).name for file in (*files, *(sums or {}).values()))),
    )


def _hours(names: list[str], data: Array) -> Profile:
    load, *others = data.transpose(1, 0, 2).reshape(len(names), -1).round(6)
    return Profile(np.ones(len(load)), load, dict(zip(names[1:], others)))


def _calendar(dates: list[int], data: Array, kinds: Array, weights: Array) -> Array:
    """A day for each of 365 dates, as often as its weight says, and where the data mostly have it."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    counts = np.diff(np.round(weights.cumsum()), prepend=0).astype(int)
    places = np.array([dt.date.fromordinal(date).timetuple().tm_yday - 1 for date in dates])
    kinds = np.where(
        np.arange(len(kinds)) == data[:, 0].max(axis=1).argmax(), len(weights) - 1, kinds
    )
    apart = abs(np.arange(365)[:, None] - places.clip(max=364))
    nearness = 0.1 ** np.minimum(np.minimum(apart, 365 - apart), 300)
    fits = nearness @ (kinds[:, None] == np.arange(len(weights))) / nearness.sum(1, keepdims=True)
    slots = np.repeat(np.arange(len(weights)), counts)
    return slots[linear_sum_assignment(fits[:, slots], maximize=True)[1]]


def _clusters(data: Array, count: int) -> Array:
    """Each day's kind, by Ward's method. Load weighs as much as all renewables together."""
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import

    spread = data.std(axis=(0, 2))
    spread[1:] *= np.sqrt(len(spread) - 1)
    features = (data / np.where(spread > 0, spread, 1)[:, None]).reshape(len(data), -1)
    found = fcluster(linkage(features, "ward"), count, "maxclust")
    return np.unique(found, return_inverse=True)[1]


def _scenario_members(
    dates: list[int], data: Array, kinds: Array, count: int | None, notes: list[str]
) -> tuple[list[str], Array]:
    """The scenarios' names, and each day's scenario."""
    if count is None:
        years = np.array([dt.date.fromordinal(date).year for date in dates])
        listed, sizes = np.unique(years, return_counts=True)
        if len(full := listed[sizes >= _FULL_YEAR]) < 2:
            return ["base"], np.zeros(len(dates), int)
        if len(full) < len(listed):
            notes.append("the days of incomplete years count toward the nearest full year")
        return [str(year) for year in full], abs(years[:, None] - full).argmin(axis=1)
    supply = data[:, 1:].sum(axis=(1, 2)) if data.shape[1] > 1 else -data[:, 0].sum(axis=1)
    position = np.empty(len(dates))
    for kind in range(kinds.max() + 1):
        own = np.flatnonzero(kinds == kind)
        position[own[np.argsort(supply[own], kind="stable")]] = (np.arange(len(own)) + 0.5) / len(
            own
        )
    member = np.argsort(np.argsort(position, kind="stable")) * count // len(dates)
    return [f"s{k + 1}" for k in range(count)], member


def _days_of(data: Array, kinds: Array, own: Array, weights: Array) -> Array:
    """A scenario's most typical real day of each kind, and its peak day, scaled to its energy."""
    chosen = []
    for kind in range(len(weights) - 1):
        members = (
            data[(kinds == kind) & own] if ((kinds == kind) & own).any() else data[kinds == kind]
        )
        chosen.append(members[((members - members.mean(axis=0)) ** 2).sum(axis=(1, 2)).argmin()])
    days = np.array([*chosen, data[own][data[own][:, 0].max(axis=1).argmax()]])
    ceiling = np.append(days[-1, 0].max(), data[:, 1:].max(axis=(0, 2)).clip(1.0))[:, None]
    wanted = data[own].mean(axis=(0, 2)) * weights.sum() - days[-1].mean(axis=1)
    # A series that is 0 on all the chosen days cannot be scaled, and takes its mean day instead.
    empty = ~days[:-1].any(axis=(0, 2))
    days[:-1, empty] = data[own].mean(axis=0)[empty]
    for _ in range(200):  # scaling and capping in turn
        have = weights[:-1] @ days[:-1].mean(axis=2)
        factor = np.divide(wanted.clip(0), have, out=np.ones(len(have)), where=have > 0)
        days[:-1] = np.minimum(days[:-1] * factor[:, None], ceiling)
    return days


def _curve_error(hours: Array, values: Array, weights: Array) -> tuple[float, float]:
    actual, order = np.sort(hours.ravel()), np.argsort(values)
    levels = (np.arange(len(actual)) + 0.5) / len(actual) * weights.sum()
    modelled = values[order][np.searchsorted(np.cumsum(weights[order]), levels)]
    error = abs(modelled - actual) / (actual[-1] or 1.0)
    return float(np.sqrt((error**2).mean())), float(error.max())
