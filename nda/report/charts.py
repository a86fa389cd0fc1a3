"""Small SVG charts, with all text escaped."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

COLOURS = (
    *("#2f6690", "#e08e2b", "#3f9c6d", "#8e6bb0", "#d9b930"),
    *("#4fb3c8", "#9c6644", "#d77fa1", "#8a8f98", "#c23b32"),
)
_PALE, _DARK = np.array([253, 240, 213]), np.array([140, 45, 20])
_WIDTH, _HEIGHT = 440, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 432, 22, 212


def svg(body: Iterable[str], label: str, height: int = _HEIGHT) -> str:
    """A picture that scales with its column."""
    frame = f'viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(label)}"'
    return f"<svg {frame}>{''.join(body)}</svg>"


def text(x: float, y: float, words: object, anchor: str = "middle") -> str:
    """A label."""
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(str(words))}</text>'


def legend(colours: Mapping[str, str]) -> str:
    """A key, as HTML so that it wraps."""
    keys = (
        f'<span><i style="background:{c}"></i>{escape(name)}</span>' for name, c in colours.items()
    )
    return f'<p class="legend">{"".join(keys)}</p>'


class _Axis:
    """A scale with round ticks."""

    def __init__(self, low: float, high: float, start: float, end: float) -> None:
        rough = (high - low) / 4 or abs(high) / 100 or 1.0
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(k * power for k in (1, 2, 5, 10) if k * power >= rough)
        first = math.floor(low / step)
        self.ticks = step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)
        self._ends = start, end

    def __call__(self, value: float) -> float:
        return float(np.interp(value, self.ticks[[0, -1]], self._ends))

    def grid(self, unit: str) -> list[str]:
        lines = [f'<path class="grid" d="M{_LEFT} {self(v):.1f}H{_RIGHT}"/>' for v in self.ticks]
        labels = [
            text(
                _LEFT - 5,
                self(v) + 4,
                f"{v:,.8g}" if abs(v) < 1e6 else f"{v:.3g}".replace("e+0", "e"),
                "end",
            )
            for v in self.ticks
        ]
        return [*lines, *labels, text(2, 11, unit, "start")]


def stacked(
    labels: Sequence[object],
    series: Mapping[str, Sequence[float]],
    colours: Mapping[str, str],
    unit: str,
    across: str,
) -> str:
    """Stacked bars, one per label, with their key."""
    series = {name: values for name, values in series.items() if any(abs(v) > 1e-6 for v in values)}
    if not series:
        return f"<p>All are 0 {escape(unit)}.</p>"
    table = np.array(list(series.values())).reshape(-1, len(labels))
    y = _Axis(table.clip(max=0).sum(0).min(), table.clip(min=0).sum(0).max(), _BOTTOM, _TOP)
    slot, body = (_RIGHT - _LEFT) / len(labels), y.grid(unit)
    width = min(slot * (0.7 if len(labels) < 12 else 0.92), 70)
    for k, label in enumerate(labels):
        middle, ends = _LEFT + (k + 0.5) * slot, [0.0, 0.0]
        for name, value in zip(series, table[:, k].tolist()):
            top, bottom = sorted((y(ends[value < 0]), y(ends[value < 0] + value)))
            ends[value < 0] += value
            body.append(
                f'<rect x="{middle - width / 2:.1f}" y="{top:.1f}" width="{width:.1f}" '
                f'height="{bottom - top:.1f}" fill="{colours[name]}">'
                f"<title>{escape(f'{name}, {label}: {value:,.1f} {unit}')}</title></rect>"
            )
        if k % math.ceil(len(labels) / 8) == 0:
            body.append(text(middle, _BOTTOM + 16, label))
    body.append(text((_LEFT + _RIGHT) / 2, _HEIGHT - 4, across))
    return svg(body, f"{unit} by {across}") + legend({name: colours[name] for name in series})


def steps(series: Mapping[str, Sequence[tuple[float, float]]], unit: str, across: str) -> str:
    """Step lines through `(x, y)` points, with their key."""
    points = np.array([point for line in series.values() for point in line]).reshape(-1, 2)
    x = _Axis(0, points[:, 0].max(initial=0), _LEFT, _RIGHT - 10)
    y = _Axis(points[:, 1].min(), points[:, 1].max(), _BOTTOM, _TOP)
    body = y.grid(unit) + [text(x(tick), _BOTTOM + 16, f"{tick:g}") for tick in x.ticks]
    colours = dict(zip(series, itertools.cycle(COLOURS)))
    for name, line in series.items():
        for a, b in line[:1]:
            path = f"M{x(a):.1f} {y(b):.1f}" + "".join(f"H{x(p):.1f}V{y(q):.1f}" for p, q in line)
            body.append(f'<path d="{path}h.1" class="line" stroke="{colours[name]}"/>')
            body.append(f'<circle cx="{x(a):.1f}" cy="{y(b):.1f}" r="3" fill="{colours[name]}"/>')
    body.append(text((_LEFT + _RIGHT) / 2, _HEIGHT - 4, across))
    return svg(body, f"{unit} by {across}") + legend(colours)


def _frame(points: Any, unit: str, across: str) -> tuple[Any, list[str]]:
    """What turns rows of x and y into a path's text, and the axes around some points."""
    x = _Axis(points[:, 0].min(), points[:, 0].max(), _LEFT, _RIGHT - 20)
    y = _Axis(points[:, 1].min(), points[:, 1].max(), _BOTTOM, _TOP)
    body = y.grid(unit) + [text(x(tick), _BOTTOM + 16, f"{tick:g}") for tick in x.ticks]
    body.append(text((_LEFT + _RIGHT) / 2, _HEIGHT - 4, across))
    return lambda rows: "M" + "L".join(f"{x(a):.1f} {y(b):.1f}" for a, b in rows) + "h.1", body


def lines(series: Mapping[str, Any], unit: str, across: str) -> str:
    """Lines through rows of x and y, with their key."""
    path, body = _frame(np.vstack(list(series.values())), unit, across)
    colours = dict(zip(series, itertools.cycle(COLOURS)))
    body += [
        f'<path d="{path(own)}" class="line" stroke="{colours[n]}"/>'
        for n, own in series.items()
        if len(own)
    ]
    return svg(body, f"{unit} by {across}") + legend(colours)


def fan(stages: Any, values: Any, unit: str) -> str:
    """The median of some values by stage, within bands for the middle 50% and 90%."""
    x = np.unique(stages)
    levels = np.transpose([np.percentile(values[stages == t], [5, 25, 50, 75, 95]) for t in x])
    rows = [np.column_stack([x, level]) for level in levels]
    path, body = _frame(np.vstack(rows), unit, "stage")
    for low, high, shade in ((0, 4, 0.15), (1, 3, 0.3)):
        band = path(np.vstack([rows[low], rows[high][::-1]]))
        body.append(
            f'<path d="{band}" fill="{COLOURS[0]}" stroke="{COLOURS[0]}" stroke-width="4" opacity="{shade}"/>'
        )
    body.append(f'<path d="{path(rows[2])}" class="line" stroke="{COLOURS[0]}"/>')
    return svg(body, f"{unit} by stage")


def heat_map(rows: Mapping[str, Sequence[float]], unit: str, down: str, across: str) -> str:
    """A cell for each value, darker as it is larger. A few extreme values do not set the scale."""
    table = np.array(list(rows.values()), dtype=float)
    if np.isnan(table).all():
        return "<p>The solver gave no values.</p>"
    low, high = np.nanpercentile(table, [2, 95])
    high = high if high > low + 1 else max(np.nanmax(table), low + 1)

    def colour(value: float) -> str:
        share = np.nan_to_num((value - low) / (high - low)).clip(0, 1)
        return "#{:02x}{:02x}{:02x}".format(*(_PALE + share * (_DARK - _PALE)).astype(int))

    width, height = (_RIGHT - _LEFT) / table.shape[1], (_BOTTOM - _TOP) / len(table)
    body = [text(2, 11, down, "start"), text((_LEFT + _RIGHT) / 2, _HEIGHT - 4, across)]
    for k, (name, values) in enumerate(zip(rows, table.tolist())):
        if k % math.ceil(len(table) / 12) == 0:
            body.append(text(_LEFT - 4, _TOP + (k + 0.5) * height + 4, name[:7], "end"))
        body += [
            f'<rect x="{_LEFT + j * width:.1f}" y="{_TOP + k * height:.1f}" width="{width + 0.4:.1f}" '
            f'height="{height + 0.4:.1f}" fill="{colour(value)}">'
            f"<title>{escape(f'{name}, {across} {j + 1}: {value:,.1f} {unit}')}</title></rect>"
            for j, value in enumerate(values)
        ]
    labelled = range(0, table.shape[1], math.ceil(table.shape[1] / 8))
    body += [text(_LEFT + (j + 0.5) * width, _BOTTOM + 16, j + 1) for j in labelled]
    key = {f"{value:,.0f} {unit}": colour(value) for value in np.linspace(low, high, 4)}
    extremes = f"From {np.nanmin(table):,.1f} to {np.nanmax(table):,.1f} {escape(unit)}."
    return (
        svg(body, f"{unit} by {down} and {across}")
        + legend(key)
        + f'<p class="legend">{extremes}</p>'
    )
