"""A model's coefficients and initial densities on each triangle."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import signed_areas
from fem_reserves.geometry.raster import Raster, sample_weights, sampled_means, triangle_means
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.model import formula
from fem_reserves.model.description import Field, Model, Smooth, Traits, Tree, evaluate, is_map
from fem_reserves.model.harvest import effort_factor
from fem_reserves.model.reaction import Coefficients, Reaction, preference_name
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.formula_maps import Computed
from fem_reserves.solvers.bounds import bounds, sources
from fem_reserves.solvers.quadrature import formula_means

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


def has_formula(field: Field) -> bool:
    """Whether it reads x or y."""
    return any(isinstance(source, Smooth) for source in sources(field))


class Averager:
    """Means over triangles given as (n, 3, 2), which may all be mere points.

    Unless `rough`, no map of pixels varies within one, and the value at its centre serves. Unless
    `exact`, so does that of a formula which is gentle on all of them, to second order."""

    def __init__(self, corners: Array, rough: bool, exact: bool = False) -> None:
        self.corners, self.rough, self.exact = corners, rough, exact
        self.centres = (corners[:, 0] + corners[:, 1] + corners[:, 2]) / 3
        self._extended = bool((corners[:, 0] != corners[:, 1]).any())
        self._known: dict[Hashable, tuple[Sequence[Field], Array]] = {}

    def _once(self, name: Hashable, fields: Sequence[Field], means: Callable[[], Array]) -> Array:
        """`means()`, which is remembered by its name and the fields that it reads. The fields are
        kept too, so that no others take their ids."""
        key = name, *map(identity, fields)
        if key not in self._known:
            self._known[key] = fields, means()
        return self._known[key][1].copy()

    def of_pixels(self, raster: Raster) -> Array:
        return raster.means(self.corners)

    def _of_map(self, field: Field) -> Array:
        if isinstance(field, Raster):
            return self.of_pixels(field)
        return triangle_means(field, self.corners)

    def mean(self, field: Field, exact: bool = False) -> Array:
        mapped = self.rough and any(map(is_map, sources(field)))
        if self._extended and has_formula(field):
            found = bounds(field, self.corners)
            if exact or self.exact or mapped or found.doubt.any():
                return formula_means(field, self.corners, found)
        elif mapped:
            return self._once("mean", [field], lambda: self._of_map(field))
        return evaluate(field, self.centres)

    def diffusivity(self, field: Field) -> Array:
        """A formula counts by its resistance, as a map does, so that a barrier holds."""
        if self.rough and isinstance(field, Diffusivity):
            return self._once("effective", [field], lambda: field.effective(self.corners))
        mean = self.mean(field)
        if not has_formula(field) or not mean.any():
            return mean
        floored: Tree = ("max", ("name", "D"), ("number", 1e-12 * mean.max()))
        resistance = Computed(("/", ("number", 1.0), floored), {}, {"D": field})
        return np.asarray(np.minimum(1 / self.mean(resistance), mean))

    def conductivity(self, traits: Traits) -> Array:
        """D p, which is the diffusivity of w/p."""
        D, p = traits.diffusivity, traits.preference
        if has_formula(D) and has_formula(p):
            product = Computed(("*", ("name", "D"), ("name", "p")), {}, {"D": D, "p": p})
            return self.diffusivity(product)
        probes = self.centres[:: 1 + len(self.centres) // 20]
        if isinstance(D, Raster) and isinstance(p, Diffusivity) and D.aligned_with(p, probes):
            return self.diffusivity(_times(p, D))
        return self.diffusivity(D) * self.diffusivity(p)

    def preferences(self, model: Model, side: int) -> Array:
        means = [self.mean(kind.sides[side].preference) for kind in model.species if model.prefers]
        return np.reshape(means, (len(means), len(self.corners)))

    def rows(self, own: Coefficients, side: int, fields: Mapping[str, Field], p: Array) -> Array:
        """One product's coefficients, from the `fields_read` and the mean preferences p."""
        trees = own.trees[side]
        # A node on a jump of preference needs a copy of the product for each side of the jump.
        rough = self.rough or (self._extended and own.degrees[1:].any())
        if rough and any(map(is_map, fields.values())):
            name, read = (own.copies, *trees, *fields), [*fields.values()]
            block = self._once(name, read, lambda: _averaged(own, trees, fields, self))
        else:
            block = np.tile(
                [self.mean(Computed.of(x, {}, fields.__getitem__)) for x in trees], (own.copies, 1)
            )
            block[:: len(trees)] /= own.copies
        if own.degrees.any():
            block /= np.tile((p ** own.degrees[..., None]).prod(axis=1), (own.copies, 1))
        return block

    def reactions(self, model: Model, reaction: Reaction, side: int, p: Array) -> Array:
        """All the coefficients of the `Reaction`."""
        blocks = [np.zeros((0, len(self.corners)))]
        for own in reaction.coefficients:
            blocks.append(self.rows(own, side, fields_read(model, own, side), p))
            if not (finite := np.isfinite(blocks[-1]).all(axis=0)).all():
                x, y = self.centres[finite.argmin()]
                raise InputError(
                    f"From t = 0, {own.key} is not finite at ({x:.4g}, {y:.4g}), with the "
                    f"parameters {('outside', 'inside')[side]} the reserves. Look for a division "
                    "by a parameter that is 0 there, or a root or logarithm of a negative one. "
                    "Bound it, as in max(K, 0.001)."
                )
        return np.vstack(blocks)


def identity(field: Field) -> object:
    """A map of diffusivity is a new object in each model, around the same pixels."""
    if isinstance(field, Raster):
        return type(field), id(field.values), id(field.place)
    return (id(field),) if callable(field) else field


@lru_cache(maxsize=4)
def _times(a: Diffusivity, b: Raster) -> Diffusivity:
    return replace(a, values=a.values * b.values)


def fields_read(model: Model, own: Coefficients, side: int) -> dict[str, Field]:
    # A species' name is left only in the sign of a divisor, which is taken at the start.
    fields = {kind.name: kind.sides[side].initial for kind in model.species}
    fields |= {preference_name(s): x.sides[side].preference for s, x in enumerate(model.species)}
    fields.update(model.parameters[side])
    return {name: fields[name] for tree in own.trees[side] for name in formula.names_in(tree)}


def side_means(model: Model, reaction: Reaction, side: int, over: Averager) -> Means:
    """Outside the reserves (side 0) or inside."""
    traits, ones = [kind.sides[side] for kind in model.species], np.ones(len(over.corners))
    preferences = over.preferences(model, side)
    currents = [over.mean(part) for one in traits for part in one.current] if model.drifts else []
    return Means(
        diffusivity=np.array([over.diffusivity(one.diffusivity) for one in traits]),
        epsilon=np.outer([one.taxis_epsilon for one in traits], ones),
        initial=np.array([over.mean(one.initial, exact=True) for one in traits]),
        chi=np.outer([model.speeds(*pair)[side] for pair in model.taxis_pairs], ones),
        reaction=over.reactions(model, reaction, side, preferences),
        preference=preferences,
        current=np.reshape(currents, (len(currents), len(ones))),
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
        return side_means(
            model, reaction, side, Averager(corners[mask], rough and bool(mask.any()))
        )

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
    own: Coefficients, trees: Sequence[Tree], fields: Mapping[str, Field], over: Averager
) -> Array:
    """One product's rows, where its formulas read a map that varies within triangles. The formulas
    are averaged, and not the parameters in them: r/K, not K. That is exact on one grid of pixels.
    Maps on different grids are sampled, a few times to a pixel. Formulas are integrated."""
    maps, corners = [field for field in fields.values() if callable(field)], over.corners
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
                return np.array([over.of_pixels(rasters[0].holding(one)) for one in pixels])
            if (rows := _by_class(pixels, rasters[0], over, own.copies)) is not None:
                return rows
    whole = Computed.of(trees[0], {}, fields.__getitem__)
    if own.copies == 1 and any(map(has_formula, maps)):
        return np.array(
            [formula_means(Computed.of(x, {}, fields.__getitem__), corners) for x in trees]
        )
    pixel = min((raster.pixel for raster in rasters), default=np.inf)
    parts = int(np.clip(2 * np.ptp(corners, axis=1).max() / pixel, 6, _FINEST_SAMPLING))
    if own.copies > 1:
        weights = sample_weights(-(-parts // own.copies) * own.copies)
        batches = (corners[k : k + _BATCH] for k in range(0, len(corners), _BATCH))
        samples = (
            at((weights @ own).reshape(-1, 2)).reshape(len(trees), len(own), -1) for own in batches
        )
        rows = np.hstack([_strata(one, own.copies) for one in samples])
        if has_formula(whole):  # The samples only share out the coefficient, whose mean is known.
            sizes = abs(rows[:: len(trees)]) + 1e-300
            missed = formula_means(whole, corners) - rows[:: len(trees)].sum(axis=0)
            rows[:: len(trees)] += missed * (sizes / sizes.sum(axis=0))
        return rows
    return sampled_means(at, corners, parts)


def _by_class(pixels: Array, grid: Raster, over: Averager, count: int) -> Array | None:
    """Exact rows, if the constants of the factors have at most `count` sets of values, as on a map
    of land cover. Each copy of the product takes one set, with the coefficient of its pixels."""
    rows = np.zeros((count, len(pixels), len(over.corners)))
    left = np.ones(pixels[0].shape, dtype=bool)
    constants = pixels[1:].reshape(len(pixels) - 1, -1)
    for own in rows:
        own[1:] = values = constants[:, [left.argmax()]]
        alike = left & (constants == values).all(axis=0).reshape(left.shape)
        own[0], left = over.of_pixels(grid.holding(pixels[0] * alike)), left & ~alike
    return None if left.any() else rows.reshape(-1, len(over.corners))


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
