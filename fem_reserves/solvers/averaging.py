"""A species' coefficients and initial density on each triangle."""

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.geometry.raster import Raster, sampled_means, triangle_means
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.model.growth import cubic
from fem_reserves.model.species import Local, Prey, Species, evaluate

_FINEST_SAMPLING = 32


def local_means(species: Species, corners: Array, inside: Array, rough: bool) -> Local:
    """On triangles given as (n, 3, 2). Unless `rough`, no field varies within one."""
    local = species.local(corners.mean(axis=1), inside)
    for side, mask in ((species.outside, ~inside), (species.reserve, inside)):
        if not (rough and mask.any()):
            continue
        if isinstance(side.diffusivity, Diffusivity):
            local.diffusivity[mask] = side.diffusivity.effective(corners[mask])
        else:
            local.diffusivity[mask] = triangle_means(side.diffusivity, corners[mask])
        if isinstance(side, Prey) and (callable(side.rate) or callable(side.capacity)):
            local.c1[mask], local.c2[mask], local.c3[mask] = _growth(side, corners[mask])
    return local


def initial_means(species: Species, corners: Array, inside: Array, rough: bool) -> Array:
    if not rough:
        return species.initial(corners.mean(axis=1), inside)
    values = np.empty(len(corners))
    for side, mask in ((species.outside, ~inside), (species.reserve, inside)):
        if mask.any():
            values[mask] = triangle_means(side.initial, corners[mask])
    return values


def _growth(prey: Prey, corners: Array) -> Array:
    """The cubic is averaged, and not the capacity. That is exact on one grid of pixels; two
    different grids are sampled, a few times to a pixel."""
    fields, points = (prey.rate, prey.capacity), corners[:: 1 + len(corners) // 20, 0]
    maps = [field for field in fields if callable(field)]
    rasters = [field for field in maps if isinstance(field, Raster)]
    if len(rasters) == len(maps) and rasters[0].aligned_with(rasters[-1], points):
        rate, capacity = (field.values if isinstance(field, Raster) else field for field in fields)
        terms = cubic(prey.growth, rate, prey.threshold, capacity)
        return np.array(
            [
                triangle_means(rasters[0].holding(term) if np.ndim(term) else term, corners)
                for term in terms
            ]
        )

    def terms_at(places: Array) -> Array:
        rate, capacity = (evaluate(field, places) for field in fields)
        return np.array(cubic(prey.growth, rate, prey.threshold, capacity))

    pixel = min((raster.pixel for raster in rasters), default=np.inf)
    parts = np.clip(2 * np.ptp(corners, axis=1).max() / pixel, 6, _FINEST_SAMPLING)
    return sampled_means(terms_at, corners, int(parts))
