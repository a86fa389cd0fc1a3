"""Rows whose limit grows with the units that stand."""

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.system import System


def standing_rows(
    model: Builder,
    system: System,
    year: int,
    assets: Array,
    per_unit: Array,
    standing: Array,
    sense: str = "<=",
) -> Array:
    """New rows, asset by period, whose right side is `per_unit` times the asset's standing units."""
    rows = model.rows(per_unit.shape, sense, per_unit * system.existing[year, assets, None])
    units = np.isin(system.owner, assets)
    place = np.searchsorted(assets, system.owner[units])
    model.add(
        rows[place], -per_unit[place] * system.effect(year)[units, None], standing[units, None]
    )
    return rows


def limit_by_standing(
    model: Builder,
    system: System,
    year: int,
    assets: Array,
    columns: Array,
    per_unit: Array,
    standing: Array,
) -> None:
    """Hold each asset's columns to `per_unit` times its standing units, where their number can change."""
    growing = np.isin(assets, system.owner)
    per_unit = np.broadcast_to(per_unit, columns.shape)[growing]
    rows = standing_rows(model, system, year, assets[growing], per_unit, standing)
    model.add(rows, 1, columns[growing])
