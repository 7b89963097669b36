"""What moves would gain, from their patches and the adjoint, spread over the workers.

The **scores** are the goal, and then each outcome of `design.at_least`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fem_reserves.design.budget.patches import Moves, Patches, Side, resolved
from fem_reserves.design.evaluator import TIE_BREAK, Evaluator, State
from fem_reserves.model.harvest import effort_factor
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import Executor
from fem_reserves.solvers.fem.coefficients import MeshCoefficients
from fem_reserves.solvers.fem.setup import efforts
from fem_reserves.solvers.longrun.adjoint import adjoints

_CHUNK_TRIANGLES = 4_000
_SMOOTHING = 0.1
"""For estimates, ground recovers gradually over this fraction of the threshold."""


class Guide(NamedTuple):
    """What estimates about a state share. `weights` are each score's derivatives by the measures.
    Its `adjoint` is at the corners, like the densities. `regions` has the triangles' now, and with
    every unit changed. `efforts` are the factors on the harvests outside."""

    state: State
    weights: Array
    adjoint: Array
    emptied: Array
    regions: Array
    efforts: Array


class Estimates(NamedTuple):
    """For each move: its gain in each score, as (scores, moves), and the focal species in what it
    reserves, as a part of the capacity."""

    gains: Array
    stocked: Array

    @property
    def gain(self) -> Array:
        """In the goal."""
        return self.gains[0]


def _weights(evaluator: Evaluator, measures: Array) -> Array:
    """A formula may have no slope at 0, so an amount that is missing is taken as a trace."""
    about = np.maximum(np.nan_to_num(measures), evaluator.floor or 1e-12)
    steps = 1e-4 * np.maximum(about, 1e-3 * about.max())
    lower = np.minimum(steps, about / 2)
    with np.errstate(all="ignore"):
        slopes = [
            (evaluator.scores(about + up) - evaluator.scores(about - down)) / (up + down).sum()
            for up, down in zip(np.diag(steps), np.diag(lower), strict=True)
        ]
    weights = np.nan_to_num(np.transpose(slopes), posinf=0.0, neginf=0.0)
    if evaluator.goal.name == AREA:
        weights[0, :2] = TIE_BREAK / evaluator.level
    return weights


def _worth(
    evaluator: Evaluator, weights: Array, mesh_data: MeshCoefficients, w: Array, inside: Array
) -> Array:
    """The scores per unit of area, at the corners of triangles, from the densities there."""
    sides = 2 * np.arange(len(w))[:, None] + ~inside
    worth = np.einsum("ast,stk->atk", weights[:, sides], w)
    harvests, rates = mesh_data.harvests, mesh_data.reaction
    for k, (s, row) in enumerate(zip(harvests.species, harvests.rows, strict=True)):
        catch = -np.where(inside, rates[1, row], rates[0, row])[:, None] * w[s]
        worth += weights[:, k - 1 - len(harvests.rows), None, None] * catch
    if weights[:, -1].any():
        recovered = expit((w[0] / evaluator.level - 1) * 4 / _SMOOTHING)
        worth += weights[:, -1, None, None] * (recovered * ~inside[:, None])
    return worth


def _with_efforts(mesh_data: MeshCoefficients, factors: Array) -> MeshCoefficients:
    if (factors == 1).all():
        return mesh_data
    reaction = mesh_data.reaction.copy()
    reaction[0, mesh_data.harvests.rows] *= factors[:, None]
    return mesh_data._replace(reaction=reaction)


def guide_at(evaluator: Evaluator, state: State) -> Guide:
    model = evaluator.model(np.flatnonzero(state.chosen))
    w, factors = model.from_corners(state.densities), efforts(model.mesh_data, model.region)
    weights = _weights(evaluator, model.measure(w))
    worth = partial(_worth, evaluator, weights, _with_efforts(model.mesh_data, factors))
    inside, slopes = model.nodes.reserved, np.zeros((len(weights), model.size))
    for s, places in enumerate(model.nodes.dofs[:, model.nodes.cells]):
        # Only the recovered area is not linear in the densities, and any small step suits the rest.
        level = evaluator.level if s == 0 and 0 < evaluator.level < np.inf else 0.0
        step = np.zeros((model.count, 1, 1))
        step[s] = 1e-4 * (level or state.densities.max() or 1.0)
        rise = worth(state.densities + step, inside) - worth(state.densities - step, inside)
        rise *= model.mesh_data.areas[:, None] / (6 * step.sum())
        slopes += [np.bincount(places.ravel(), own.ravel(), model.size) for own in rise]
    adjoint = np.array([model.at_corners(one) for one in adjoints(model, w, slopes)])
    present = np.diff(evaluator.cutter.members.indptr) > 0
    regions = np.array([evaluator.region(state.chosen), evaluator.region(~state.chosen & present)])
    return Guide(state, weights, adjoint, evaluator.emptied(state)[1], regions, factors)


def estimate(evaluator: Evaluator, guide: Guide, moves: Moves) -> Estimates:
    patches, regions = evaluator.cutter.cut(moves), guide.regions
    among, before = patches.triangle, regions[0, patches.triangle]
    after = np.where(patches.changed, regions[1, among], before)
    flipped, old = (before > 0) != (after > 0), guide.state.densities[:, among]
    guess = evaluator.restocked(old, after > 0, flipped | guide.emptied[:, among], among)
    mesh_data = evaluator.cutter.coefficients(evaluator.mesh_data, patches)
    mesh_data = _with_efforts(mesh_data, guide.efforts)
    gains, new = resolved(
        mesh_data,
        evaluator.kinetics,
        evaluator.laws,
        patches,
        (Side(before, old), Side(after, guess)),
        guide.adjoint[:, :, among],
        partial(_worth, evaluator, guide.weights, mesh_data),
    )
    gains += _by_displacement(evaluator, guide, patches, 1.0 * (after > 0) - (before > 0))
    held, room = (
        np.bincount(patches.patch, focal * mesh_data.areas * (flipped & (after > 0)))
        for focal in (new[0].mean(axis=1), evaluator.stocks[1, 0, among])
    )
    return Estimates(gains, np.where(room > 0, held / (room + 1e-300), 1.0))


def _by_displacement(evaluator: Evaluator, guide: Guide, patches: Patches, closed: Array) -> Array:
    """What each move gains by the effort that it displaces onto all the open ground. `closed` is 1
    on the patches' triangles that become reserves, and −1 on those that cease to be."""
    mesh_data, inside = evaluator.mesh_data, guide.regions[0] > 0
    gains, harvests = np.zeros((len(guide.weights), patches.patch[-1] + 1)), mesh_data.harvests
    for k, (s, row, displaced) in enumerate(zip(*harvests, strict=True)):
        if not displaced:
            continue
        outside, reserve = mesh_data.reaction[:, row] * mesh_data.areas
        # An animal that is caught is lost to the landscape, and gained by the yield.
        lost = guide.adjoint[:, s] - guide.weights[:, k - 1 - len(harvests.rows), None, None]
        prices = (lost * guide.state.densities[s]).mean(axis=2) @ (outside * ~inside)
        shut_out, left_open = (outside - reserve) @ inside, outside @ ~inside
        more, less = (
            np.bincount(patches.patch, x[patches.triangle] * closed)
            for x in (outside - reserve, outside)
        )
        factors = [
            effort_factor(displaced, shut_out + a, left_open - b)
            for a, b in zip(more, less, strict=True)
        ]
        gains += np.outer(prices, np.subtract(factors, guide.efforts[k]))
    return gains


def _estimate(shared: tuple[Evaluator, Guide], moves: Moves) -> Estimates:
    return estimate(*shared, moves)


def estimates(
    evaluator: Evaluator, guide: Guide, moves: Moves, executor: Executor, layers: int = 0
) -> Estimates:
    """On patches with so many `layers` of triangles about each move, or else the evaluator's."""
    if not len(moves):
        return Estimates(np.empty((len(guide.weights), 0)), np.empty(0))
    cutter = replace(evaluator.cutter, layers=layers or evaluator.cutter.layers)
    each = evaluator.triangles / len(guide.state.chosen)
    sizes = np.cumsum([8 * cutter.layers**2 + 3 * each * len(move) for move in moves])
    starts = np.flatnonzero(np.diff(sizes // _CHUNK_TRIANGLES, prepend=-1)).tolist()
    chunks = [moves[a:b] for a, b in zip(starts, [*starts[1:], len(moves)], strict=True)]
    done = executor.all(_estimate, (replace(evaluator, patches=cutter), guide), chunks)
    return Estimates(*(np.concatenate(own, axis=-1) for own in zip(*done, strict=True)))
