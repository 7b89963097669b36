"""Estimates of many moves, spread over the workers, and the surrogate that they calibrate."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fem_reserves.arrays import Array
from fem_reserves.design.budget.patches import Patches, Side, resolved
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.evaluator import TIE_BREAK, Evaluator, State
from fem_reserves.executor import Executor
from fem_reserves.model.harvest import effort_factor
from fem_reserves.solvers.fem.setup import efforts
from fem_reserves.solvers.longrun.adjoint import adjoints

_CHUNK_TRIANGLES = 4_000
_PAIRS = 48
_SMOOTHING = 0.1
"""For estimates, ground recovers gradually over this fraction of the threshold."""
_DEAD = 0.05
"""A lone unit that holds less than this part of its capacity is below the critical size."""


class Guide(NamedTuple):
    """What estimates about a state share. `adjoint` is at the corners, like its densities.
    `regions` has the triangles' now, and with every unit changed."""

    state: State
    adjoint: Array
    emptied: Array
    regions: Array


class Estimates(NamedTuple):
    """For each move: its gain, and the focal species in what it reserves, as a part of the
    capacity."""

    gain: Array
    stocked: Array


def _worth(evaluator: Evaluator, focal: Array, inside: Array) -> Array:
    """The goal per unit of area, at the corners of triangles."""
    outside, level = ~inside[:, None], evaluator.level
    if evaluator.goal.name == "recovered_area":
        recovered = expit((focal / level - 1) * 4 / _SMOOTHING)
        return outside * recovered + TIE_BREAK * focal / level
    return focal if evaluator.goal.name == evaluator.names.total else focal * outside


def guide_at(evaluator: Evaluator, state: State) -> Guide:
    model = evaluator.model(np.flatnonzero(state.chosen))
    # Without a threshold the goal is linear in the density, and any small step will do.
    scale = evaluator.level if 0 < evaluator.level < np.inf else state.densities[0].max() or 1.0
    step = 1e-4 * scale
    focal, inside = state.densities[0], model.nodes.reserved
    slope = (_worth(evaluator, focal + step, inside) - _worth(evaluator, focal - step, inside)) / (
        2 * step
    )
    slope *= model.mesh_data.areas[:, None] / 3
    slope = np.bincount(model.nodes.dofs[0, model.nodes.cells].ravel(), slope.ravel(), model.size)
    (found,) = adjoints(model, model.from_corners(state.densities), slope[None])
    present = np.diff(evaluator.cutter.members.indptr) > 0
    regions = np.array([evaluator.region(state.chosen), evaluator.region(~state.chosen & present)])
    return Guide(state, model.at_corners(found), evaluator.emptied(state)[1], regions)


def estimate(evaluator: Evaluator, guide: Guide, moves: Array) -> Estimates:
    """Each row of `moves` has units that change sides together."""
    state, adjoint, emptied, regions = guide
    patches = evaluator.cutter.cut(moves)
    among, before = patches.triangle, regions[0, patches.triangle]
    after = np.where(patches.changed, regions[1, among], before)
    flipped, old = (before > 0) != (after > 0), state.densities[:, among]
    guess = evaluator.restocked(old, after > 0, flipped | emptied[:, among], among)
    sides = Side(before, old), Side(after, guess)
    mesh_data = evaluator.cutter.coefficients(evaluator.mesh_data, patches)
    factors = efforts(evaluator.mesh_data, regions[0])
    mesh_data.reaction[0, mesh_data.harvests.rows] *= factors[:, None]
    gain, new = resolved(
        mesh_data,
        evaluator.kinetics,
        evaluator.laws,
        patches,
        sides,
        adjoint[:, among],
        partial(_worth, evaluator),
    )
    gain += _by_displacement(evaluator, guide, patches, 1.0 * (after > 0) - (before > 0))
    held, room = (
        np.bincount(patches.patch, focal * mesh_data.areas * (flipped & (after > 0)))
        for focal in (new[0].mean(axis=1), evaluator.stocks[1, 0, among])
    )
    return Estimates(gain, np.where(room > 0, held / (room + 1e-300), 1.0))


def _by_displacement(evaluator: Evaluator, guide: Guide, patches: Patches, closed: Array) -> Array:
    """What each move gains by the effort that it displaces onto all the open ground. `closed` is 1
    on the patches' triangles that become reserves, and −1 on those that cease to be."""
    mesh_data, inside = evaluator.mesh_data, guide.regions[0] > 0
    gain = np.zeros(patches.patch[-1] + 1 if len(patches.patch) else 0)
    for s, row, displaced in zip(*mesh_data.harvests, strict=True):
        outside, reserve = mesh_data.reaction[:, row] * mesh_data.areas
        price = (guide.adjoint[s] * guide.state.densities[s]).mean(axis=1) @ (outside * ~inside)
        shut_out, left_open = (outside - reserve) @ inside, outside @ ~inside
        more, less = (
            np.bincount(patches.patch, x[patches.triangle] * closed)
            for x in (outside - reserve, outside)
        )
        factors = [
            effort_factor(displaced, shut_out + a, left_open - b)
            for a, b in zip(more, less, strict=True)
        ]
        gain += price * np.subtract(factors, effort_factor(displaced, shut_out, left_open))
    return gain


def _estimate(shared: tuple[Evaluator, Guide], moves: Array) -> Estimates:
    return estimate(*shared, moves)


def estimates(
    evaluator: Evaluator, guide: Guide, moves: list[Array], executor: Executor
) -> list[Estimates]:
    """For each array of moves."""
    size = max(1, _CHUNK_TRIANGLES // (30 + 3 * evaluator.triangles // len(guide.state.chosen)))
    chunks = [[rows[k : k + size] for k in range(0, len(rows), size)] for rows in moves]
    done = iter(executor.all(_estimate, (evaluator, guide), [one for own in chunks for one in own]))
    found = (np.hstack([np.empty((2, 0)), *(next(done) for _ in own)]) for own in chunks)
    return [Estimates(*columns) for columns in found]


def rims(evaluator: Evaluator, locked: Array, side: float) -> tuple[Array, Array]:
    """For each unit by itself, beside what exists: the fence that it would add, in sides, and the
    amount of the focal species that it has room for."""
    members = evaluator.cutter.members
    mesh_data, inside = evaluator.mesh_data, evaluator.regions(np.flatnonzero(locked)[None])[0] > 0
    other, unit = mesh_data.facing // 3, np.repeat(evaluator.unit, 3)
    sign = np.where(inside[other], -1, evaluator.unit[other] != unit) * (mesh_data.facing >= 0)
    fence = (sign * mesh_data.lengths).reshape(-1, 3).sum(axis=1) * ~inside
    return members @ fence / side, members @ evaluator.room


class Surrogate(NamedTuple):
    """See `annealing`. `bias` is what a real solve added to an estimate of `worth`, or NaN."""

    worth: Array
    bias: Array
    fence_cost: float

    def corrected(self, picked: Array) -> Array:
        """An estimate that was not checked is taken to be as wrong as those of its kind were."""
        bias = self.bias.copy()
        for kind in (picked, ~picked):
            known = bias[kind & ~np.isnan(bias)]
            bias[kind & np.isnan(bias)] = np.median(known) if len(known) > 2 else 0.0
        return self.worth + bias


def calibrated(
    old: Surrogate,
    stale: Array,
    state: State,
    tools: tuple[Evaluator, Proposer, Executor],
    random: np.random.Generator,
) -> Surrogate:
    """So that changing any one of the `stale` units of this design gains what its patch says, and
    changing two neighbours does so on the whole."""
    evaluator, proposer, executor = tools
    free, contact = proposer.free, proposer.contact
    picked, edges = state.chosen[free], contact.tocoo()
    touching = contact @ picked
    front = stale & ((touching > 0) | proposer.market.anchored | picked)
    alike = (edges.row < edges.col) & (picked[edges.row] == picked[edges.col])
    (pairs,) = np.nonzero(alike & front[edges.row] & front[edges.col])
    pairs = random.permutation(pairs)[:_PAIRS]
    ends = np.column_stack([edges.row[pairs], edges.col[pairs]])
    moves = [free[stale, None], free[ends]]
    singles, both = estimates(evaluator, guide_at(evaluator, state), moves, executor)
    gain, dead = np.zeros(len(free)), np.zeros(len(free), dtype=bool)
    gain[stale], dead[stale] = singles.gain, singles.stocked < _DEAD
    extra = (both.gain - gain[ends].sum(axis=1)) / (2 * edges.data[pairs])
    extra = extra[np.isfinite(extra) & ~dead[ends].any(axis=1)]
    b = float(np.median(extra)) if len(extra) else old.fence_cost
    worth = np.where(picked, -gain, gain) - 2 * b * touching
    kept = old.worth - (b - old.fence_cost) * proposer.rim
    # A dead unit's population cannot fall below 0, which hides what its fence would cost a clump.
    worth = np.where(dead & ~picked, np.minimum(worth, kept), worth)
    return Surrogate(np.where(stale & np.isfinite(worth), worth, kept), old.bias, b)
