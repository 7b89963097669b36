"""What two coarse meshes can both get wrong in the same way, so that their agreement shows nothing.

A small feature of a map can be averaged away on both. And both can hold still a front that should
move: between two stable states, or against a current.
"""

import numpy as np
from scipy.spatial import KDTree

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.raster import Raster
from fem_reserves.geometry.resistance import unfollowed
from fem_reserves.model.description import Field, Model
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.adaptivity.trial import Trial, is_bistable
from fem_reserves.solvers.averaging import Averager
from fem_reserves.solvers.bounds import extremes
from fem_reserves.solvers.lengths import fastest_rates, mixing_lengths

_UNSEEN, _NOTABLE = 0.7, 0.1
"""A feature is hidden if it stands above the means about it by these parts of the field's range, in
its triangle and on the whole map."""
_STEEP = 0.4
"""A front changes by this part of a species' largest density along one side."""
_PINNING = 4.0
"""In mixing lengths. Half of this, on the finer mesh, pins only a front that hardly moves."""
_PRESENT = 1e-3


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
    bistable = is_bistable(discrete)[nodes.reserved * 1].T
    sides = mesh.lengths(np.arange(mesh.triangles.size)).reshape(-1, 3)
    excess = np.zeros(sides.shape)
    if not (bistable.any() or discrete.mesh_data.current.size):
        return excess
    w, D = discrete.at_corners(trial.state), discrete.own(discrete.mesh_data.diffusivity)
    coefficients = discrete.own(discrete.mesh_data.reaction)
    rates = fastest_rates(discrete.reaction, coefficients, trial.densities[:, None] + 0 * D)
    lengths = np.where(D > 0, mixing_lengths(D, rates), np.inf)
    against = np.full(D.shape, np.inf)
    if discrete.mesh_data.current.size:
        against = _against_currents(trial, D, coefficients)
    for s, own in enumerate(w):
        steep = abs(own[:, [1, 2, 0]] - own) > _STEEP * trial.densities[s]
        pinning = np.where(bistable[s], _PINNING * lengths[s], np.inf)
        for longest, front in ((pinning, steep), (against[s], own > _PRESENT * trial.densities[s])):
            if (held := front & ((too_long := sides / longest[:, None]) > 1)).any():
                near = KDTree(mesh.centroids[held.any(axis=1)]).query(mesh.centroids)[0] <= reach
                excess = np.maximum(excess, too_long * near[:, None])
    return excess


@np.errstate(all="ignore")
def _against_currents(trial: Trial, D: Array, coefficients: Array) -> Array:
    """The longest sides, as (species, triangles). A population spreads upstream at 2√(D r), and a
    faster current sweeps it away. Large triangles spread it faster than that."""
    discrete, own = trial.discrete, np.arange(trial.discrete.count)
    rare = 1e-6 * trial.densities[:, None] + 0 * D
    growth = discrete.reaction.rates(rare, coefficients).jacobian[own, own]
    current = discrete.own(discrete.mesh_data.current)
    speed = np.hypot(current[::2], current[1::2])
    ratio = speed / np.sqrt(4 * D * growth)
    longest = np.fmax(np.sqrt(D / growth * np.maximum(25 * (ratio - 1), 1)), 0.6 * speed / growth)
    return np.where((growth > 0) & (ratio > 1), np.where(D > 0, longest, speed / growth), np.inf)
