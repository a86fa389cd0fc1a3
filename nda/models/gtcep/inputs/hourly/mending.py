"""Columns as whole days of 24 values, with gaps filled and slips mended."""

from collections.abc import Sequence

import numpy as np

from nda import InputError
from nda.models.gtcep.case import Array
from nda.models.gtcep.inputs.hourly.sheet import Sheet
from nda.models.gtcep.inputs.hourly.stamps import DAY

Days = dict[int, Array]  # by ordinal date
_LONGEST_FILLED = 6  # hours; a day with a longer gap is left out
_MOST_YEARS = 200
_SPIKE = 2.0  # times its neighbours, and times all values that are no spikes


def whole_days(
    sheet: Sheet,
    names: Sequence[str],
    moments: Array,
    keep_spikes: bool,
    is_load: bool,
    notes: list[str],
) -> list[Days]:
    """Each column's days, given the rows' moments. What was mended goes into `notes`."""
    first = int(moments.min()) // DAY
    hours = moments // 60 - 24 * first
    if (span := int(hours.max()) // 24 * 24 + 24) > _MOST_YEARS * 8784:
        raise InputError(f"{sheet.name}: the dates span more than {_MOST_YEARS} years")
    columns, counts = [], np.zeros(3, int)
    for name in names:
        values = sheet.columns[name]()
        known = ~np.isnan(values)
        if (
            is_load
            and (zeros := values == 0).any()
            and _is_far_from_zero(values[known & np.isin(hours // 24, hours[known & ~zeros] // 24)])
        ):
            known &= ~zeros
            notes.append(f"{sheet.name}: {name!r} has {zeros.sum()} zeros, which count as gaps")
        count = np.bincount(hours[known], minlength=span)
        if not (have := np.flatnonzero(count)).size:
            raise InputError(f"{sheet.name}: the column {name!r} has no values")
        means = np.bincount(hours[known], values[known], span)[have] / count[have]
        if (spikes := lone_spikes(means)).any():
            notes.append(_spike_note(sheet, name, means[spikes], keep_spikes))
        used = ~spikes | keep_spikes
        edges = np.concatenate([[-1], have, [span]])
        gap = (np.diff(edges) - 1)[np.searchsorted(have, np.arange(span))] * (count == 0)
        whole = (gap <= _LONGEST_FILLED).reshape(-1, 24).all(axis=1)
        days = np.interp(np.arange(span), have[used], means[used]).reshape(-1, 24)
        columns.append({first + int(k): days[k] for k in np.flatnonzero(whole)})
        twice = np.unique(moments[known], return_counts=True)
        repeated = len(np.unique(twice[0][twice[1] > 1] // 60))
        filled = (count == 0).reshape(-1, 24)[whole].sum()
        counts = np.maximum(counts, [repeated, filled, (~whole).sum()])
    steps = np.diff(np.unique(moments))
    if len(steps) and (step := np.median(steps)) < 60:
        notes.append(f"{sheet.name}: values every {step:g} minutes are averaged over each hour")
    mended = (
        "hours have several values, as at a clock change, and take their mean",
        "missing hours are interpolated",
        f"days with gaps of over {_LONGEST_FILLED} hours are left out",
    )
    notes += [f"{sheet.name}: {count} {what}" for count, what in zip(counts, mended) if count]
    return columns


def _is_far_from_zero(load: Array) -> bool:
    """Whether a load is seldom 0, and otherwise never near it, so that its zeros are a meter's.

    Days that are 0 throughout are left out of `load`, since any number of those is an outage.
    """
    others = load[load != 0]
    return len(others) > 0.9 * len(load) and bool(others.min() > 0.1 * np.median(others))


def lone_spikes(values: Array) -> Array:
    """Which values stand alone, far above all the others."""
    around = np.pad(values, 1, constant_values=0.0)
    alone = values > _SPIKE * np.maximum(np.maximum(around[:-2], around[2:]), 0)
    usual = values[~alone].max(initial=0.0)
    return alone & (values > _SPIKE * usual) & (usual > 0) & (alone.mean() < 0.1)


def _spike_note(sheet: Sheet, name: str, spikes: Array, kept: bool) -> str:
    found = f"{sheet.name}: {name!r} has {len(spikes)} lone spikes, up to {spikes.max():g}"
    fate = "which are kept" if kept else "which are interpolated; --keep-spikes keeps them"
    return f"{found}, {fate}"
