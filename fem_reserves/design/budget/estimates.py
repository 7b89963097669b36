"""What moves would gain, from their patches and the adjoint, spread over the workers.

The **scores** are the goal, and then each outcome of `design.at_least`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fem_reserves.design.budget.patches import Moves, Patches, Side, resolved
from fem_reserves.design.objective import TIE_BREAK
from fem_reserves.design.solver import DesignSolver, State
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


def _weights(solver: DesignSolver, measures: Array) -> Array:
    """A formula may have no slope at 0, so an amount that is missing is taken as a trace."""
    about = np.maximum(np.nan_to_num(measures), solver.equations.negligible or 1e-12)
    steps = 1e-4 * np.maximum(about, 1e-3 * about.max())
    lower = np.minimum(steps, about / 2)
    with np.errstate(all="ignore"):
        slopes = [
            (solver.objective.scores(about + up) - solver.objective.scores(about - down))
            / (up + down).sum()
            for up, down in zip(np.diag(steps), np.diag(lower), strict=True)
        ]
    weights = np.nan_to_num(np.transpose(slopes), posinf=0.0, neginf=0.0)
    if solver.objective.goal.name == AREA:
        weights[0, :2] = TIE_BREAK / solver.objective.level
    return weights


def _worth(
    solver: DesignSolver, weights: Array, mesh_data: MeshCoefficients, w: Array, inside: Array
) -> Array:
    """The scores per unit of area, at the corners of triangles, from the densities there."""
    sides = 2 * np.arange(len(w))[:, None] + ~inside
    worth = np.einsum("ast,stk->atk", weights[:, sides], w)
    harvests, rates = mesh_data.harvests, mesh_data.reaction
    for k, (s, row) in enumerate(zip(harvests.species, harvests.rows, strict=True)):
        catch = -np.where(inside, rates[1, row], rates[0, row])[:, None] * w[s]
        worth += weights[:, k - 1 - len(harvests.rows), None, None] * catch
    if weights[:, -1].any():
        recovered = expit((w[0] / solver.objective.level - 1) * 4 / _SMOOTHING)
        worth += weights[:, -1, None, None] * (recovered * ~inside[:, None])
    return worth


def _with_efforts(mesh_data: MeshCoefficients, factors: Array) -> MeshCoefficients:
    if (factors == 1).all():
        return mesh_data
    by_row = np.ones(mesh_data.reaction.shape[:2])
    by_row[0, mesh_data.harvests.rows] = factors
    return mesh_data.scaled("reaction", by_row)


def guide_at(solver: DesignSolver, state: State) -> Guide:
    discrete = solver.equations.discrete(np.flatnonzero(state.chosen))
    w = discrete.from_corners(state.densities)
    factors = efforts(discrete.mesh_data, discrete.region)
    weights = _weights(solver, discrete.measure(w))
    worth = partial(_worth, solver, weights, _with_efforts(discrete.mesh_data, factors))
    inside, slopes = discrete.nodes.reserved, np.zeros((len(weights), discrete.size))
    for s, places in enumerate(discrete.nodes.dofs[:, discrete.nodes.cells]):
        # Only the recovered area is not linear in the densities, and any small step suits the rest.
        level = solver.objective.level if s == 0 and 0 < solver.objective.level < np.inf else 0.0
        step = np.zeros((discrete.count, 1, 1))
        step[s] = 1e-4 * (level or state.densities.max() or 1.0)
        rise = worth(state.densities + step, inside) - worth(state.densities - step, inside)
        rise *= discrete.mesh_data.areas[:, None] / (6 * step.sum())
        slopes += [np.bincount(places.ravel(), own.ravel(), discrete.size) for own in rise]
    adjoint = np.array([discrete.at_corners(one) for one in adjoints(discrete, w, slopes)])
    present = np.diff(solver.cutter.members.indptr) > 0
    regions = np.array(
        [solver.equations.region(state.chosen), solver.equations.region(~state.chosen & present)]
    )
    _, emptied = solver.equations.emptied(state.chosen, state.densities)
    return Guide(state, weights, adjoint, emptied, regions, factors)


def estimate(solver: DesignSolver, guide: Guide, moves: Moves) -> Estimates:
    patches, regions = solver.cutter.cut(moves), guide.regions
    among, before = patches.triangle, regions[0, patches.triangle]
    after = np.where(patches.changed, regions[1, among], before)
    flipped, old = (before > 0) != (after > 0), guide.state.densities[:, among]
    guess = solver.equations.restocked(old, after > 0, flipped | guide.emptied[:, among], among)
    mesh_data = solver.cutter.coefficients(solver.equations.mesh_data, patches)
    mesh_data = _with_efforts(mesh_data, guide.efforts)
    gains, new = resolved(
        mesh_data,
        solver.equations.kinetics,
        solver.equations.laws,
        patches,
        (Side(before, old), Side(after, guess)),
        guide.adjoint[:, :, among],
        partial(_worth, solver, guide.weights, mesh_data),
    )
    gains += _by_displacement(solver, guide, patches, 1.0 * (after > 0) - (before > 0))
    held, capacity = (
        np.bincount(patches.patch, focal * mesh_data.areas * (flipped & (after > 0)))
        for focal in (new[0].mean(axis=1), solver.equations.stocks[1, 0, among])
    )
    return Estimates(gains, np.where(capacity > 0, held / (capacity + 1e-300), 1.0))


def _by_displacement(solver: DesignSolver, guide: Guide, patches: Patches, closed: Array) -> Array:
    """What each move gains by the effort that it displaces onto all the open ground. `closed` is 1
    on the patches' triangles that become reserves, and −1 on those that cease to be."""
    mesh_data, inside = solver.equations.mesh_data, guide.regions[0] > 0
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


def _estimate(shared: tuple[DesignSolver, Guide], moves: Moves) -> Estimates:
    return estimate(*shared, moves)


def estimates(
    solver: DesignSolver, guide: Guide, moves: Moves, executor: Executor, layers: int = 0
) -> Estimates:
    """On patches with so many `layers` of triangles about each move, or else the solver's."""
    if not len(moves):
        return Estimates(np.empty((len(guide.weights), 0)), np.empty(0))
    cutter = replace(solver.cutter, layers=layers or solver.cutter.layers)
    each = solver.equations.triangles / len(guide.state.chosen)
    sizes = np.cumsum([8 * cutter.layers**2 + 3 * each * len(move) for move in moves])
    starts = np.flatnonzero(np.diff(sizes // _CHUNK_TRIANGLES, prepend=-1)).tolist()
    chunks = [moves[a:b] for a, b in zip(starts, [*starts[1:], len(moves)], strict=True)]
    done = executor.all(_estimate, (replace(solver, cutter=cutter), guide), chunks)
    return Estimates(*(np.concatenate(own, axis=-1) for own in zip(*done, strict=True)))
