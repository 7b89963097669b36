"""What two coarse meshes can both get wrong in the same way, so that their agreement shows nothing.

A small feature of a map can be averaged away on both. And both can hold still a front that should
move: between two stable states, or against a current.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.raster import Raster
from fem_reserves.geometry.resistance import unfollowed
from fem_reserves.model.description import Field, Model
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.adaptivity.trial import Trial
from fem_reserves.solvers.averaging import Averager
from fem_reserves.solvers.bounds import extremes
from fem_reserves.solvers.changing.schedule import moments_of
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.lengths import fastest_rates, mixing_lengths

_UNSEEN, _NOTABLE = 0.7, 0.1
"""A feature is hidden if it stands above the means about it by these parts of the field's range, in
its triangle and on the whole map."""
_STEEP = 0.4
"""A front changes by this part of a species' largest density along one side."""
_PINNING = 4.0
"""In mixing lengths. Half of this, on the finer mesh, pins only a front that hardly moves."""
_PRESENT = 1e-3
_CLINGING, _STEEPEST_FALL = 0.7, 0.7
"""From this part of the speed that would wash a population out, the logarithm of its density may
fall only so much along a side."""


def hidden_features(model: Model, mesh: Mesh, lengths: Array, rough: bool) -> Array:
    """The triangles that hold a peak, a pit or a strip of some field which no mean about them
    shows. That is harmless if they are smaller than the mixing `lengths`, but not for a barrier or
    a corridor."""
    hidden, sizes = np.zeros(len(mesh.areas), dtype=bool), np.sqrt(2.3 * mesh.areas)
    mixed = sizes < lengths.min(axis=0) / 2
    for side, parameters in enumerate(model.parameters):
        own = np.flatnonzero(mesh.inside == side)
        traits, corners = [kind.sides[side] for kind in model.species], mesh.corners[own]
        passages = [x for one in traits for x in (one.diffusivity, one.preference)]
        others = [*parameters.values(), *(x for one in traits for x in (one.initial, *one.current))]
        for field in (
            dict.fromkeys(x for x in (*passages, *others) if callable(x)) if len(own) else ()
        ):
            if isinstance(field, Raster) and not rough:
                continue
            found = _unseen(field, corners, mesh.triangles[own])
            hidden[own] |= (
                found | unfollowed(field, corners) if field in passages else found & ~mixed[own]
            )
    return hidden


def hidden_in_time(model: Model, mesh: Mesh, lengths: Array, rough: bool) -> Array:
    """The `hidden_features` at any of a model's moments, and on the way between them if they move.
    So are the edges of a small place at which an event acts."""
    moments, sizes = moments_of(model), np.sqrt(2.3 * mesh.areas)
    hidden = np.any([hidden_features(now, mesh, lengths, rough) for now in moments], axis=0)
    if model.moving and hidden.any():
        swept = shapely.multipoints(mesh.corners[hidden].reshape(-1, 2)).convex_hull
        hidden |= shapely.contains_xy(swept, *mesh.centroids.T) & (
            sizes > sizes[hidden].min() / 1.5
        )
    places = [one.place for one in model.course.pulses if one.place] if model.course else []
    triangles = shapely.STRtree(shapely.polygons(mesh.corners)) if places else None
    for part in (x for place in places for x in shapely.get_parts(place)):
        assert triangles is not None
        near = triangles.query(part.boundary, "intersects")
        hidden[near] |= sizes[near] > 2 * part.area / part.length
    return np.asarray(hidden)


def _unseen(field: Field, corners: Array, triangles: Array) -> Array:
    means, (least, most) = Averager(corners, True).mean(field), extremes(field, corners)
    if not np.isfinite(means).all():  # Only what a term makes of it need be finite.
        return np.zeros(len(means), dtype=bool)
    beyond = []
    for sign, end in ((1, most), (-1, least)):
        shown = np.full(triangles.max() + 1, -np.inf)
        np.maximum.at(shown, triangles, sign * means[:, None])
        beyond.append(sign * end - shown[triangles].max(axis=1))
    spans = np.where(np.isfinite(most - least), most - least, 0.0)
    notable = _NOTABLE * max(np.ptp(means), spans.max(), abs(means).mean())
    return np.asarray((np.max(beyond, axis=0) > np.maximum(_UNSEEN * spans, notable)) & (spans > 0))


def held_fronts(trial: Trial, reach: float) -> Array:
    """How many times too long each side is, as (triangles, 3), near a front that only the mesh may
    be holding. The front needs room to move, so all within `reach` of it count."""
    discrete, mesh, nodes = trial.discrete, trial.problem.mesh, trial.discrete.nodes
    bistable = discrete.viability.is_bistable[nodes.reserved * 1].T
    sides = mesh.lengths(np.arange(mesh.triangles.size)).reshape(-1, 3)
    excess, drifts = np.zeros(sides.shape), discrete.mesh_data.current.size or discrete.chases
    if not (bistable.any() or drifts):
        return excess
    w, D = discrete.at_corners(trial.state), discrete.own(discrete.mesh_data.diffusivity)
    coefficients = discrete.own(discrete.mesh_data.reaction)
    rates = fastest_rates(discrete.reaction, coefficients, trial.densities[:, None] + 0 * D)
    lengths = np.where(D > 0, mixing_lengths(D, rates), np.inf)
    against = np.full(D.shape, np.inf)
    if drifts:
        against, upstream = _against_currents(trial, D, coefficients)
        for own, longest, most in zip(w, upstream, trial.densities, strict=True):
            logs = np.log(own + _PRESENT * most + 1e-300)
            falls = abs(logs[:, [1, 2, 0]] - logs) / _STEEPEST_FALL
            excess = np.maximum(excess, np.minimum(falls, sides / longest[:, None]))
    for s, own in enumerate(w):
        steep = abs(own[:, [1, 2, 0]] - own) > _STEEP * trial.densities[s]
        pinning = np.where(bistable[s], _PINNING * lengths[s], np.inf)
        for longest, front in ((pinning, steep), (against[s], own > _PRESENT * trial.densities[s])):
            if (held := front & ((too_long := sides / longest[:, None]) > 1)).any():
                near = KDTree(mesh.centroids[held.any(axis=1)]).query(mesh.centroids)[0] <= reach
                excess = np.maximum(excess, too_long * near[:, None])
    return excess


def _speeds(discrete: DiscreteProblem, w: Array) -> Array:
    """Of the current and taxis together, as (species, triangles)."""
    data = discrete.mesh_data
    velocity = np.zeros((discrete.count, 2, len(data.areas)))
    if data.current.size:
        velocity += discrete.own(data.current).reshape(velocity.shape)
    slopes = np.einsum("stk,tka->sat", discrete.at_corners(w), data.gradient)
    for (s, other), chi in zip(data.pairs, discrete.own(data.chi), strict=True):
        steepness = np.linalg.norm(slopes[other], axis=0) + discrete.own(data.epsilon)[s]
        velocity[s] += chi * slopes[other] / steepness
    return np.asarray(np.linalg.norm(velocity, axis=1))


@np.errstate(all="ignore")
def _against_currents(trial: Trial, D: Array, coefficients: Array) -> tuple[Array, Array]:
    """A population spreads upstream at 2√(D r), and a faster drift sweeps it away. Large triangles
    spread it faster than that. These are the longest sides, as (species, triangles): where it
    should be swept away; and where it only just holds on, by a thin tail that reaches upstream."""
    discrete, own = trial.discrete, np.arange(trial.discrete.count)
    rare = 1e-6 * trial.densities[:, None] + 0 * D
    growth = discrete.reaction.rates(rare, coefficients).jacobian[own, own]
    speed = _speeds(discrete, trial.state)
    ratio = speed / np.sqrt(4 * D * growth)
    longest = np.fmax(np.sqrt(D / growth * np.maximum(25 * (ratio - 1), 1)), 0.6 * speed / growth)
    swept = np.where((growth > 0) & (ratio > 1), np.where(D > 0, longest, speed / growth), np.inf)
    return swept, np.where((ratio > _CLINGING) & (ratio <= 1), np.sqrt(D / growth) / 2, np.inf)
