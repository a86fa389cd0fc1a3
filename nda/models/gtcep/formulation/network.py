"""Linearised power flow with candidate circuits, and controllable links."""

from dataclasses import dataclass

import numpy as np

from nda.models.builder import Array, Builder
from nda.models.gtcep.formulation.standing import standing_rows
from nda.models.gtcep.system import System


@dataclass(frozen=True)
class Choices:
    """The numbers of circuits that corridors may have, one entry per corridor and number.

    `chosen` is the column that is 1 for the number that stands, and `reach` the largest angle
    difference across the corridor in that case.
    """

    corridor: Array
    circuits: Array
    chosen: Array
    reach: Array
    angle_limit: Array


def add_choices(model: Builder, system: System, year: int, standing: Array) -> Choices:
    """Turn each corridor's ordered binaries into one indicator per number of circuits."""
    max_new, existing = system.max_new[system.lines], system.existing[year, system.lines]
    corridor = np.repeat(np.arange(len(max_new)), max_new + 1)
    new = np.arange(len(corridor)) - (np.cumsum(max_new + 1) - max_new - 1)[corridor]
    chosen = model.columns(len(corridor), ub=1.0)
    link = model.rows(len(corridor), "==", new == 0, (1, chosen))
    unit = system.first_unit[system.lines][corridor] + new
    more = new < max_new[corridor]
    model.add(link[new > 0], -1, standing[unit[new > 0] - 1])
    model.add(link[more], 1, standing[unit[more]])

    loaded = system.max_mw[system.lines] / abs(system.susceptance)
    distance = _angle_distances(system, loaded, existing > 0)
    circuits = existing[corridor] + new
    apart = distance[system.from_bus, system.to_bus][corridor]
    reach = np.where(circuits > 0, np.minimum(apart, loaded[corridor]), apart)
    return Choices(corridor, circuits, chosen, reach, distance[system.reference])


def _angle_distances(system: System, loaded: Array, built: Array) -> Array:
    """Limits on angle differences: shortest paths over existing circuits and the angle limit."""
    buses = len(system.load_share)
    distance = np.full((buses, buses), np.inf)
    distance[system.reference] = np.radians(system.case.max_angle_degrees)
    np.minimum.at(distance, (system.from_bus[built], system.to_bus[built]), loaded[built])
    distance = np.minimum(distance, distance.T)
    np.fill_diagonal(distance, 0)
    from scipy.sparse.csgraph import shortest_path  # slow to import, and only planning needs it

    return shortest_path(np.where(np.isfinite(distance), distance, 0), directed=False)


def add_flows(
    model: Builder, system: System, choices: Choices, balance: Array
) -> tuple[Array, Array]:
    """Add flows to the balance rows (bus by period); return the columns of angles and of their parts.

    A corridor's angle difference is split into one part per number of circuits, of which only
    the chosen one may be nonzero: the convex hull of the choice, with no big-M. Angles are in
    units of 1 / base_mva radians, which keeps coefficients near 1.
    """
    base, periods = system.case.base_mva, balance.shape[1]
    limit, reach = base * choices.angle_limit[:, None], base * choices.reach[:, None]
    angle = model.columns(balance.shape, lb=-limit, ub=limit)
    part = model.columns((len(reach), periods), lb=-reach, ub=reach)
    across = model.rows(
        (len(system.lines), periods),
        "==",
        0,
        (1, angle[system.from_bus]),
        (-1, angle[system.to_bus]),
    )
    model.add(across[choices.corridor], -1, part)
    open_choice = system.max_new[system.lines][choices.corridor] > 0
    for sign in (1, -1):
        model.rows(
            part[open_choice].shape,
            "<=",
            0,
            (sign, part[open_choice]),
            (-reach[open_choice], choices.chosen[open_choice, None]),
        )
    flow = (choices.circuits * system.susceptance[choices.corridor] / base)[:, None]
    model.add(balance[system.from_bus[choices.corridor]], -flow, part)
    model.add(balance[system.to_bus[choices.corridor]], flow, part)
    return angle, part


def add_projected_flows(
    model: Builder, system: System, choices: Choices, balance: Array
) -> tuple[Array, Array]:
    """The same hull as `add_flows` has, with one column for each corridor's flow in place of the parts.

    For each number of circuits, the flow is near what that number would carry, by as much as the
    other numbers are chosen. Most of these rows are slack, so a warm LP takes far fewer pivots.
    """
    base, periods, corridor = system.case.base_mva, balance.shape[1], choices.corridor
    limit, reach = base * choices.angle_limit[:, None], base * choices.reach
    angle = model.columns(balance.shape, lb=-limit, ub=limit)
    per_circuit, most = system.susceptance / base, np.zeros(len(system.lines))
    np.maximum.at(most, corridor, reach * choices.circuits)
    flow = model.columns((len(most), periods), lb=-most[:, None], ub=most[:, None])
    is_open = system.max_new[system.lines][corridor] > 0
    one, other = np.nonzero(corridor[:, None] == corridor)
    leeway = reach[other] * abs(choices.circuits[one] - choices.circuits[other])
    for sign, kept in ((1, np.ones(len(corridor), bool)), (-1, is_open)):
        circuits, own = sign * choices.circuits[kept, None], corridor[kept]
        rows = model.rows(
            flow[own].shape,
            np.where(is_open[kept, None], "<=", "=="),
            0,
            (sign, flow[own]),
            (-circuits, angle[system.from_bus[own]]),
            (circuits, angle[system.to_bus[own]]),
        )
        pairs = leeway > 0
        model.add(
            rows[(np.cumsum(kept) - 1)[one[pairs]]],
            -leeway[pairs, None],
            choices.chosen[other[pairs], None],
        )
    model.add(balance[system.from_bus], -per_circuit[:, None], flow)
    model.add(balance[system.to_bus], per_circuit[:, None], flow)
    return angle, flow


def add_links(model: Builder, system: System, year: int, standing: Array, balance: Array) -> Array:
    """Add the DC links to the balance rows, and return their flow columns."""
    links, rating = system.links, system.max_mw[system.links, None]
    most = rating * (system.existing[year] + system.max_new)[links, None]
    flow = model.columns((len(links), balance.shape[1]), lb=-most, ub=most)
    for sign, ends in zip((-1, 1), system.link_ends):
        model.add(
            standing_rows(model, system, year, links, rating + 0 * flow, standing), sign, flow
        )
        model.add(balance[ends], sign, flow)
    return flow
