"""Reading the series for `nda simulate --history`."""

from pathlib import Path
from typing import Any

import numpy as np

from nda.core.processes.dates import dated
from nda.errors import InputError, warn
from nda.io.tables import FaultsError, Table, as_name, heading

_PATH = "path"
_CLOCK = {
    "date",
    "time",
    "datetime",
    "timestamp",
    "year",
    "month",
    "week",
    "day",
    "hour",
    "step",
    "stage",
}


def read_history(path: Path, names: list[str], steps: int | None, calendar: list[int]) -> Any:
    """Values by path, step and series. Without a column "path", rows are cut into paths of `steps`.

    Dated rows are put in order. A `calendar` has a period, and the season in which paths begin.
    """
    wanted = [heading(name) for name in names]
    table = Table.read(path, {*wanted, _PATH, *_CLOCK})
    alike = [name for name in names if wanted.count(heading(name)) > 1]
    table.tell_apart(alike)
    wanted = [name if name in alike else heading(name) for name in names]
    others = [name for name in table.headings if name and name not in (_PATH, *_CLOCK)]
    if wanted == [f"series_{k}" for k in range(len(others))] and wanted[0] not in table:
        wanted = others  # the series were fitted without names, so their order decides
    faults = table.layout_faults(wanted, {_PATH, *_CLOCK} - set(wanted) & set(table.headings))
    paths: dict[str, list[list[float]]] = {}
    for line, cells in table.rows if all(fault.warning for fault in faults) else ():
        paths.setdefault(as_name(table.cell(cells, _PATH)), []).append(row := [])
        for name in wanted:
            try:
                row.append(table.number(table.cell(cells, name)))
            except ValueError as error:
                faults.append(table.fault(line, name, str(error)))
    if errors := [fault for fault in faults if not fault.warning]:
        raise FaultsError(errors[:20])
    for fault in faults:
        warn(str(fault))
    if len({len(rows) for rows in paths.values()}) != 1:
        lengths = ", ".join(f"{name}: {len(rows)}" for name, rows in list(paths.items())[:8])
        raise InputError(
            f"{path}: it needs rows, and as many for each path ({lengths or 'there are none'})"
        )
    values = np.array(list(paths.values()))
    period, first = calendar or (None, None)
    if _PATH not in table and (record := dated(str(path), values[0], _dates(table), period)):
        record.refuse_gaps(str(path))
        early = 0 if record.seasons is None else int((record.seasons == first).argmax())
        if record.seasons is not None and record.seasons[early] != first:
            raise InputError(f"{path}: no date lies in season {first}, in which the policy begins")
        if early:
            warn(
                f"{path}: the policy begins at {record.text(early)}, so the {early} rows before are left out."
            )
        values = record.values[None, early:]
    if _PATH in table or steps is None or values.shape[1] <= steps:
        return values
    if left := values.shape[1] % steps:
        warn(f"{path}: the last {left} rows do not fill a path of {steps} steps, and are left out.")
    return values[0, : values.shape[1] - left].reshape(-1, steps, len(names))


def _dates(table: Table) -> list[str]:
    """The rows' dates as text, from a column of them or from years and months; empty if there are none."""
    if own := [name for name in ("datetime", "timestamp", "date", "time") if name in table]:
        parts = ["date", "time"] if own == ["date", "time"] else own[:1]
        return [" ".join(str(table.cell(cells, name)) for name in parts) for _, cells in table.rows]
    if "year" not in table or "month" not in table or "hour" in table:
        return []
    parts = [name for name in ("year", "month", "day") if name in table]
    rows = (
        [as_name(table.cell(cells, name)).zfill(2) for name in parts] for _, cells in table.rows
    )
    return ["-".join(row) for row in rows]
