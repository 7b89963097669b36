"""A model's coefficients and initial densities on each triangle."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import signed_areas
from fem_reserves.geometry.raster import Raster, sample_weights, sampled_means, triangle_means
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.model import formula
from fem_reserves.model.description import Field, Model, Smooth, Traits, Tree, evaluate
from fem_reserves.model.harvest import effort_factor
from fem_reserves.model.reaction import Coefficients, Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError

_FINEST_SAMPLING = 32
_BATCH = 2_000


class Means(NamedTuple):
    """The one list of a model's coefficients. Each is (rows, triangles), and `MeshCoefficients`
    has each under the same name, for both sides of the fence."""

    diffusivity: Array  # a row for each species
    epsilon: Array  # ε of taxis, for each species
    initial: Array  # the initial density of each species
    chi: Array  # the speed of taxis, for each of `Model.taxis_pairs`
    reaction: Array  # the coefficients of the `Reaction`
    preference: Array  # e to the potential, for each species; no rows if none has one
    current: Array  # the velocity, east and north for each species; no rows if none has one


def side_means(model: Model, reaction: Reaction, side: int, corners: Array, rough: bool) -> Means:
    """Outside the reserves (side 0) or inside, on triangles given as (n, 3, 2). Unless `rough`, no
    map of pixels varies within one, and the value at its centre serves."""
    traits, ones = [kind.sides[side] for kind in model.species], np.ones(len(corners))
    centres = (corners[:, 0] + corners[:, 1] + corners[:, 2]) / 3

    @cache
    def at_centres(name: str) -> Array | float:
        field = parameters[name]
        return field(centres) if callable(field) else field

    def mean(field: Field) -> Array:
        if not rough or isinstance(field, Smooth):
            return evaluate(field, centres)
        if isinstance(field, Diffusivity):
            return field.effective(corners)
        return triangle_means(field, corners)

    rows = np.empty((reaction.structure.rows, len(corners)))
    # A species' name is left only in the sign of a divisor, which is taken at the start.
    parameters = {kind.name: kind.sides[side].initial for kind in model.species}
    parameters.update(model.parameters[side])
    for own in reaction.coefficients:
        trees = own.trees[side]
        fields = {name: parameters[name] for tree in trees for name in formula.names_in(tree)}
        block = rows[own.first : own.first + own.copies * len(trees)]
        if rough and any(callable(x) and not isinstance(x, Smooth) for x in fields.values()):
            block[:] = _averaged(own, trees, fields, corners)
        else:
            values = {name: at_centres(name) for name in fields}
            for k, tree in enumerate(trees):
                block[k :: len(trees)] = formula.evaluate(tree, values)
            if own.copies > 1:
                block[:: len(trees)] /= own.copies
        if not np.isfinite(block).all():
            x, y = centres[np.isfinite(block).all(axis=0).argmin()]
            raise InputError(
                f"From t = 0, {own.key} is not finite at ({x:.4g}, {y:.4g}), with the parameters "
                f"{('outside', 'inside')[side]} the reserves. Look for a division by a parameter "
                "that is 0 there, or a root or logarithm of a negative one. Bound it, as in "
                "max(K, 0.001)."
            )
    preferences = [mean(one.preference) for one in traits] if model.prefers else []
    currents = [mean(part) for one in traits for part in one.current] if model.drifts else []
    return Means(
        diffusivity=np.array([mean(one.diffusivity) for one in traits]),
        epsilon=np.outer([one.taxis_epsilon for one in traits], ones),
        initial=np.array([mean(one.initial) for one in traits]),
        chi=np.outer([model.speeds(*pair)[side] for pair in model.taxis_pairs], ones),
        reaction=rows,
        preference=np.reshape(preferences, (len(preferences), len(corners))),
        current=np.reshape(currents, (len(currents), len(corners))),
    )


def own_means(
    model: Model,
    reaction: Reaction,
    corners: Array,
    inside: Array,
    rough: bool,
    areas: Array | None = None,
) -> Means:
    """For one design: each triangle is on its own side of the fence, and displaced effort counts.
    The triangles cover the habitat, or else stand for the given `areas` of it."""

    def means(side: int, mask: Array) -> Means:
        return side_means(model, reaction, side, corners[mask], rough and bool(mask.any()))

    outside, reserve, harvests = means(0, ~inside), means(1, inside), reaction.harvests
    if harvests.displaced.any():
        areas = abs(signed_areas(corners)) if areas is None else areas
        shut_out = (means(0, inside).reaction - reserve.reaction) @ areas[inside]
        left_open = outside.reaction @ areas[~inside]
        for row, displaced in zip(harvests.rows, harvests.displaced, strict=True):
            outside.reaction[row] *= effort_factor(displaced, shut_out[row], left_open[row])
    if inside.all() or not inside.any():
        return reserve if inside.any() else outside
    order = np.argsort(np.argsort(inside, kind="stable"))
    return Means(*(np.hstack(parts)[:, order] for parts in zip(outside, reserve, strict=True)))


def point_values(
    model: Model, reaction: Reaction, points: Array, inside: Array, areas: Array | None = None
) -> Means:
    """The coefficients at points, in place of their means over triangles."""
    return own_means(model, reaction, np.repeat(points[:, None], 3, axis=1), inside, False, areas)


def current_at(traits: Traits, points: Array, near: Array) -> Array:
    """The current at points of the outline, as (2, points). A formula is read there, since one that
    runs along the outline may cross it a little way in. A map keeps its means `near` them."""
    pairs = zip(traits.current, near, strict=True)
    return np.array([part(points) if isinstance(part, Smooth) else mean for part, mean in pairs])


def _values(
    trees: Sequence[Tree], values: Mapping[str, Array | float], shape: tuple[int, ...]
) -> Array:
    return np.array([np.broadcast_to(formula.evaluate(tree, values), shape) for tree in trees])


@np.errstate(all="ignore")  # The caller refuses what is not finite.
def _averaged(
    own: Coefficients, trees: Sequence[Tree], fields: Mapping[str, Field], corners: Array
) -> Array:
    """One product's rows, where its formulas read a map that varies within triangles. The formulas
    are averaged, and not the parameters in them: r/K, not K. That is exact on one grid of pixels.
    Maps on different grids are sampled, a few times to a pixel."""
    maps = [field for field in fields.values() if callable(field)]
    rasters = [field for field in maps if isinstance(field, Raster)]
    shares = np.append(1 / own.copies, np.ones(len(trees) - 1))[:, None]

    def at(points: Array) -> Array:
        values = {name: x(points) if callable(x) else x for name, x in fields.items()}
        return shares * _values(trees, values, (len(points),))

    points = corners[:: 1 + len(corners) // 20, 0]
    if len(rasters) == len(maps) and all(rasters[0].aligned_with(r, points) for r in rasters):
        values = {name: x.values if isinstance(x, Raster) else x for name, x in fields.items()}
        pixels = _values(trees, values, rasters[0].values.shape)  # type: ignore[arg-type]
        if np.isfinite(pixels).all():
            if own.copies == 1:
                return np.array([rasters[0].holding(one).means(corners) for one in pixels])
            if (rows := _by_class(pixels, rasters[0], corners, own.copies)) is not None:
                return rows
    pixel = min((raster.pixel for raster in rasters), default=np.inf)
    parts = int(np.clip(2 * np.ptp(corners, axis=1).max() / pixel, 6, _FINEST_SAMPLING))
    if own.copies > 1:
        weights = sample_weights(-(-parts // own.copies) * own.copies)
        batches = (corners[k : k + _BATCH] for k in range(0, len(corners), _BATCH))
        samples = (
            at((weights @ own).reshape(-1, 2)).reshape(len(trees), len(own), -1) for own in batches
        )
        return np.hstack([_strata(one, own.copies) for one in samples])
    return sampled_means(at, corners, parts)


def _by_class(pixels: Array, grid: Raster, corners: Array, count: int) -> Array | None:
    """Exact rows, if the constants of the factors have at most `count` sets of values, as on a map
    of land cover. Each copy of the product takes one set, with the coefficient of its pixels."""
    rows, left = np.zeros((count, len(pixels), len(corners))), np.ones(pixels[0].shape, dtype=bool)
    constants = pixels[1:].reshape(len(pixels) - 1, -1)
    for own in rows:
        own[1:] = values = constants[:, [left.argmax()]]
        alike = left & (constants == values).all(axis=0).reshape(left.shape)
        own[0], left = grid.holding(pixels[0] * alike).means(corners), left & ~alike
    return None if left.any() else rows.reshape(-1, len(corners))


def _strata(samples: Array, count: int) -> Array:
    """Samples as (formulas, triangles, points) are sorted by the constants of the factors, and cut
    into equal groups. Within a group the constants differ little, so their means can stand in.
    Where a group does straddle two classes of land, the geometric mean of a constant errs least:
    it treats 1/(1 + h u) and 1/(K + u) alike."""
    order = np.lexsort(samples[:0:-1])
    groups = np.take_along_axis(samples, order[None], axis=2).reshape(*samples.shape[:2], count, -1)
    means, constants = groups.mean(axis=3), groups[1:]
    positive = constants.min(axis=3) > 0
    means[1:][positive] = np.exp(np.log(constants[positive]).mean(axis=1))
    return np.asarray(means.transpose(2, 0, 1).reshape(count * len(samples), -1))
