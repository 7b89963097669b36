"""The error from patches that are smaller than the triangles, and about as wide as √(D/r).

Animals neither keep to such patches nor mix across them, so no mean is right, and two meshes that
both miss them agree. To second order, a wave of amplitude g and wave number k in the per-capita
rate moves the total by up to the part 2 mean(g²) D k² / (r (r + D k²)²).
"""

import numpy as np
import scipy

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.description import Model
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.averaging import Averager, fields_read
from fem_reserves.solvers.lengths import settled
from fem_reserves.solvers.windows import maps_of, patchy_triangles

_TILES, _SIDE = 96, 32


def unresolved_errors(mesh: Mesh, model: Model, densities: Array) -> Array:
    """About how far each species' total is off, as (species, triangles), from the mean densities
    in that same form. It is 0 on triangles within which no map changes much. The rest share what a
    sample of them shows, so only sums over many mean much."""
    amounts, errors = densities * mesh.areas, np.zeros(densities.shape)
    amounts = amounts * patchy_triangles(maps_of(model), mesh.corners)
    weights = (amounts / (amounts.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    for side in (0, 1):
        own = mesh.inside == bool(side)
        if (sums := np.cumsum(weights * own))[-1] > 0:
            chosen = np.searchsorted(sums, sums[-1] * (np.arange(_TILES) + 0.5) / _TILES)
            parts = _parts(model, side, mesh.corners[chosen], densities.max(axis=1))
            shares = amounts[:, chosen] / weights[chosen]
            part = (parts * shares).sum(axis=1) / (shares.sum(axis=1) + 1e-300)
            errors += part[:, None] * amounts * own
    return errors


def _tiles(corners: Array) -> tuple[Array, Array]:
    """A lattice of points about each triangle, twice as long and as high as it is, which is the
    ground of a node. And the square of the wave number of each of its cosine waves."""
    sides = np.roll(corners, 1, axis=1) - corners
    along = sides[np.arange(len(sides)), np.linalg.norm(sides, axis=2).argmax(axis=1)]
    normal = along[:, ::-1] * (-1, 1) / np.linalg.norm(along, axis=1, keepdims=True)
    across = normal * np.ptp(np.einsum("tki,ti->tk", corners, normal), axis=1)[:, None]
    axes, counts = (
        2 * np.stack([along, across], axis=1),
        np.indices((_SIDE, _SIDE)).reshape(2, -1).T,
    )
    points = corners.mean(axis=1, keepdims=True) + ((counts + 0.5) / _SIDE - 0.5) @ axes
    return points.reshape(-1, 2), np.pi**2 / (axes**2).sum(axis=2) @ (counts**2).T


@np.errstate(all="ignore")  # A tile may reach past the coast, where a formula has no value.
def _parts(model: Model, side: int, corners: Array, usual: Array) -> Array:
    """The relative error about each triangle, as (species, triangles)."""
    (points, waves), reaction, count = _tiles(corners), Reaction.of(model), len(usual)
    if not reaction.coefficients:
        return np.zeros((count, len(corners)))
    at = Averager(np.repeat(points[:, None], 3, axis=1), False)
    p = at.preferences(model, side) if model.prefers else np.ones((count, len(points)))
    local = np.vstack(
        [at.rows(x, side, fields_read(model, x, side), p) for x in reaction.coefficients]
    )

    def tiled(values: Array) -> Array:
        return values.reshape(len(values), *waves.shape)

    ratios = tiled(p) / tiled(p).mean(axis=2, keepdims=True)
    means = (tiled(local) * np.exp(np.tensordot(reaction.degrees, np.log(ratios), 1))).mean(axis=2)
    w, r = settled(reaction, np.nan_to_num(means), usual)
    densities = (w[..., None] * ratios).reshape(count, -1)
    g = tiled(reaction.rates(densities, local).at(densities)) / w[..., None]
    power = scipy.fft.dctn(g.reshape(count, -1, _SIDE, _SIDE), axes=(2, 3), norm="ortho") ** 2
    D = tiled(np.array([at.mean(kind.sides[side].diffusivity) for kind in model.species]))
    spread = waves / (1 / (D * ratios)).mean(axis=2, keepdims=True)
    effects = power.reshape(g.shape) * spread / (r[..., None] + spread) ** 2
    return np.asarray(np.minimum(np.nan_to_num(2 * effects.mean(axis=2) / r), 1))
