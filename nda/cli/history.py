"""Reading the series for `nda simulate --history`."""

from pathlib import Path
from typing import Any

import numpy as np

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


def read_history(path: Path, names: list[str], steps: int | None) -> Any:
    """Values by path, step and series. Without a column "path", rows are cut into paths of `steps`."""
    wanted = [heading(name) for name in names]
    table = Table.read(path, {*wanted, _PATH, *_CLOCK})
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
    if _PATH in table or steps is None or values.shape[1] <= steps:
        return values
    if left := values.shape[1] % steps:
        warn(f"{path}: the last {left} rows do not fill a path of {steps} steps, and are left out.")
    return values[0, : values.shape[1] - left].reshape(-1, steps, len(names))
