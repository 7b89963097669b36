"""What events do to the densities at some places: the nodes of a mesh, or the cells of a grid."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.prepared import prepared
from fem_reserves.model.course import Pulse
from fem_reserves.model.description import Model, Tree
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError

_ROUNDING = 1e-9


class ImpossiblePulse(InputError):
    """It gives a density that is negative, or not finite."""


def with_pulses_as_terms(model: Model, pulses: Sequence[Pulse], alone: bool) -> Model:
    """Each of their formulas, less the density itself, becomes a term. It stands `alone`, or else
    beside the model's own terms as a rate of that much in each of its intervals."""
    signs = ({} if alone else dict(model.term_signs)) | {one.key: 1 for one in pulses}
    model = replace(model, term_signs=signs)
    for s, kind in enumerate(model.species):
        sides = []
        for side, traits in enumerate(kind.sides):
            terms = {} if alone else dict(traits.terms)
            for one in (x for x in pulses if x.species == s and x.becomes):
                change: Tree = ("-", one.becomes[side], ("name", kind.name))
                terms[one.key] = change if alone else ("/", change, ("number", one.every or 1.0))
            sides.append(replace(traits, terms=terms))
        harvested = kind.harvested and not alone
        model = model.with_species(s, outside=sides[0], reserve=sides[1], harvested=harvested)
    return model


def overlaps(place: Shape, cells: Array) -> tuple[Array, Array, Array]:
    """The cells that a place meets, and the area and the centre of its part of each. They are given
    by their corners. A place that a simplified coast has cut off goes to the nearest."""
    low, high = np.reshape(place.bounds, (2, 2))
    (near,) = np.nonzero(((cells.max(axis=1) > low) & (cells.min(axis=1) < high)).all(axis=1))
    parts = shapely.polygons(cells[near])
    place = prepared(place)
    cut = ~shapely.contains(place, parts)
    met = shapely.intersects(place, parts)
    parts[cut & met] = shapely.intersection(parts[cut & met], place)
    met &= shapely.area(parts) > 0
    if met.any():
        centres = shapely.get_coordinates(shapely.centroid(parts[met]))
        return near[met], shapely.area(parts[met]), centres
    centres = cells.mean(axis=1)
    nearest = np.linalg.norm(centres - (low + high) / 2, axis=1).argmin(keepdims=True)
    return (
        nearest,
        np.minimum(place.area, shapely.area(shapely.polygons(cells[nearest]))),
        centres[nearest],
    )


def increments(
    pulses: Sequence[Pulse],
    densities: Array,
    areas: Array,
    cover: Callable[[Pulse], Array],
    change: Callable[[Pulse], Array],
) -> Array:
    """What they add together to densities given as (species, places). `cover` gives the part of
    each place on which one acts, and `change` what its formula adds there."""
    found = np.zeros(densities.shape)
    for one in pulses:
        part = cover(one)
        if one.becomes:
            found[one.species] += np.where(part > 0, part * change(one), 0.0)
        elif part.any():
            found[one.species] += one.added * part / (part @ areas)
    return found


def checked(
    pulses: Sequence[Pulse],
    time: float,
    model: Model,
    densities: Array,
    gains: Array,
    points: Array,
) -> Array:
    """The `increments`, unless they are impossible. A density that they empty is left at 0, and not
    a rounding error below it."""
    after = densities + gains
    for s, place in np.argwhere(~np.isfinite(after) | (after < -_ROUNDING * abs(densities)))[:1]:
        keys = [f"{one.key}.becomes" for one in pulses if one.species == s and one.becomes]
        remedy = (
            "Bound it, as in max(0, …)."
            if np.isfinite(after[s, place])
            else "Look in it for a division by 0."
        )
        if len(keys) > 1:
            remedy = "Events at one time add their changes, so write them as one formula."
        raise ImpossiblePulse(
            f"{' and '.join(keys)} would take the density of {model.species[s].name} from "
            f"{densities[s, place]:.4g} to {after[s, place]:.4g}, at t = {time:.10g} and "
            "({:.4g}, {:.4g}). {}".format(*points[place], remedy)
        )
    return np.maximum(gains, -densities)
