"""How each cluster moves a baseline hazard, at fixed coefficients. See "Influence" in docs/methods.md."""

from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._data.censoring import Censoring
from ..._data.sample import Rows
from ..._inference.baseline import Hazards
from ..._inference.hazards import Slots
from ..._inference.influence import Points, Units
from ..._inference.members import Members, interpolated
from ..._inference.operators import Linear, chosen, diagonal, ranges
from ..._types import Array, Floats

# Some slots, their nodes, and each node's weights at them.
Pieces: TypeAlias = Sequence[tuple[Array, Sequence[int], Sequence[Floats]]]


def hazard_noise(
    rows: Rows,
    units: Units,
    table: Hazards,
    terms: tuple[Floats, Floats, Floats],
    ipcw: Censoring | None,
    pieces: Pieces,
) -> Linear:
    """`terms` are each row's centred predictor and the jump at its event, and each slot's drift."""
    (predictor, jump, drift), slots = terms, Slots.of(rows)
    log_total, hazard, _ = table.increments.T
    drift = np.where(np.isfinite(hazard), drift, 0)
    if table.varying is not None:
        is_linear, parts = table.method != "logistic", predictor.reshape(-1, len(jump))
        apply = partial(_by_nodes, slots, units, table, parts, pieces if is_linear else ())
        events = slots.events(units, jump) if is_linear else slots.events(units).times(drift)
        return events + Linear(len(drift), units.size, apply).times(-drift)
    if table.method == "logistic":
        return (slots.events(units) + _chances(slots, units, predictor, log_total)).times(drift)
    # Only a row that is never at risk can be past the limit.
    risk = np.exp(np.minimum(predictor, 700))
    at_risk = slots.at_risk(units, risk)
    if ipcw is not None:
        at_risk += _retained(ipcw, units, slots, risk)
    return slots.events(units, jump) + at_risk.times(-drift * np.exp(-log_total))


def _by_nodes(
    slots: Slots,
    units: Units,
    table: Hazards,
    parts: Floats,
    pieces: Pieces,
    x: Floats,
    transposed: bool,
) -> Floats:
    """Each risk set's sum of the shares of the risk, or of the chances of an event, where they
    change with time. Without `pieces`, each slot is its own node."""
    from scipy.special import expit

    assert table.varying is not None
    count, log_total = len(slots.time), table.increments[:, 0]
    alone = ((np.array([slot]), [slot], [np.ones(1)]) for slot in range(count))
    total = np.zeros((units.size if transposed else count, x.shape[1]))
    for members, nodes, weights in pieces or alone:
        for node, weight in zip(nodes, weights, strict=True):
            odds = table.varying.at(node) @ parts - log_total[node]
            odds[(slots.first > members[-1]) | (slots.end <= members[0])] = -np.inf
            shares = expit(odds) if table.method == "logistic" else np.exp(np.minimum(odds, 700))
            factors = np.zeros(count)
            factors[members] = weight * np.exp(log_total[node] - log_total[members])
            total += slots.at_risk(units, shares).times(factors).apply(x, transposed)
    return total


def _chances(slots: Slots, units: Units, predictor: Floats, log_total: Floats) -> Linear:
    """Minus the sum over each risk set of the chances of an event, which are not linear in the risk."""
    members, count = interpolated(predictor, np.zeros(len(predictor))), len(slots.time)
    exposed = ranges(
        np.arange(len(predictor)), slots.first, slots.end, 1.0, (len(predictor), count)
    ).T
    apply = partial(_by_members, members, exposed, log_total)
    return Linear(count, len(predictor), apply) @ units.to_rows()


def _by_members(
    members: Members, exposed: Linear, log_total: Floats, x: Floats, transposed: bool
) -> Floats:
    from scipy.special import expit

    total = np.zeros((exposed.columns if transposed else exposed.rows, x.shape[1]))
    for member, predictor in enumerate(members.predictor):
        shares = diagonal(members.shares.rows_at(np.array([member]))[:, 0])
        total += (exposed @ shares).times(-expit(predictor - log_total)).apply(x, transposed)
    return total


def _reciprocal(values: Floats) -> Floats:
    """Where nobody of a cell is at risk, nothing depends on it."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _retained(censoring: Censoring, units: Units, slots: Slots, risk: Floats) -> Linear:
    """The risk of those who stay after a terminal event at T, with the weight p(t) / p(T)."""
    rows, stays, terminal, copies, _ = censoring.in_cells()
    deaths, steps = (Slots.of(rows.with_event(own)) for own in (terminal, terminal | rows.event))
    stratum = steps.stratum
    if copies is not None:
        scale = units.scale[copies.source] * (rows.weighted(np.ones(len(stays))) > 0)
        units, risk = Units(units.codes[copies.source], units.size, scale), risk[copies.source]
        stratum = copies.stratum[stratum]
    # The chance of being observed is the number at risk, over the chance of no terminal event before.
    earlier, before = deaths.before(steps), steps.before(steps)
    observed = steps.total * _reciprocal(deaths.survival(earlier))
    by_deaths = earlier @ deaths.noise(units).times(deaths.sensitivity)
    of_log = steps.at_risk(units).times(_reciprocal(steps.total)) + by_deaths
    joining = steps._replace(event=stays).events(units, risk).times(_reciprocal(observed))
    joiners = np.bincount(steps.end[stays] - 1, rows.weighted(risk)[stays], len(observed))
    joined = joiners * _reciprocal(observed)
    by_weights = diagonal(before(joined)) + before @ diagonal(-joined)
    slot = Points(stratum, steps.time).passed(slots.bounds, slots.time).astype(np.intp) - 1
    is_own = (slot >= slots.bounds[stratum]) & (slots.time[slot] == steps.time)
    to_slots = chosen(np.maximum(slot, 0), len(slots.time), observed * is_own).T
    return to_slots @ (before @ joining + by_weights @ of_log)
