"""Maps that are computed from other maps, from numbers and from the coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.layout import Shape, extent_of, lattice_in
from fem_reserves.geometry.raster import Raster
from fem_reserves.model.description import Field, Smooth, Tree
from fem_reserves.model.formula import evaluate, names_in
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.values import NOT_NEGATIVE, allowed


@dataclass(frozen=True)
class Coordinate:
    """x on axis 0, and y on axis 1."""

    axis: int

    def __call__(self, points: Array) -> Array:
        return points[:, self.axis].copy()


@dataclass(frozen=True, eq=False)
class Computed:
    """A formula as a function of points. It reads the `inputs`, and the `definitions`, each of
    which is computed once from what comes before it. Lower values are raised to `least`."""

    tree: Tree
    definitions: Mapping[str, Tree]
    inputs: Mapping[str, Field]
    least: float = -np.inf

    @classmethod
    def of(
        cls, tree: Tree, definitions: Mapping[str, Tree], read: Callable[[str], Field]
    ) -> "Computed":
        """With only those definitions that it needs. `read` gives the field of any other name."""
        needed = names_needed(tree, definitions)
        own = {name: definitions[name] for name in definitions if name in needed}
        return cls(tree, own, {name: read(name) for name in sorted(needed - own.keys())})

    def __call__(self, points: Array) -> Array:
        return np.full(len(points), self.value(lambda field: field(points)))

    def value(self, sample: Callable[[Any], Array]) -> Any:
        """Where `sample` takes the values of each input that is not a number."""
        values = {k: sample(v) if callable(v) else v for k, v in self.inputs.items()}
        for name, tree in self.definitions.items():
            values[name] = evaluate(tree, values)
        return np.maximum(evaluate(self.tree, values), self.least)


def names_needed(tree: Tree, definitions: Mapping[str, Tree]) -> set[str]:
    """The names that a formula reads, directly or through definitions that are in order."""
    needed = set(names_in(tree))
    for name in reversed(list(definitions)):
        if name in needed:
            needed |= names_in(definitions[name])
    return needed


def as_field(formula: Computed, key: str, bound: str, habitat: Shape) -> Field:
    """The simplest kind of field that holds a formula, once it is checked against its bound."""
    maps = [field for field in formula.inputs.values() if callable(field)]
    if not maps:
        value = float(formula.value(np.asarray))
        if not allowed(value, bound):
            raise _refusal(key, value, "", bound)
        return value
    rasters = [field for field in maps if isinstance(field, Raster)]
    smooth = all(isinstance(field, Smooth) for field in maps)
    # Solvers read a smooth field at their nodes, and so on the outline too.
    points = _points_in(habitat, with_outline=smooth)
    _check(formula, points, key, bound)
    unclipped = formula
    if bound == NOT_NEGATIVE:
        formula = replace(formula, least=0.0)
    if smooth:
        return Smooth(formula)
    probes = points[:: max(1, len(points) // 20)]
    if len(rasters) < len(maps) or not all(rasters[0].aligned_with(r, probes) for r in rasters):
        return formula
    values = unclipped.value(lambda raster: raster.values)
    if (unfit := ~allowed(values, bound)).any():
        # These pixels are either off the habitat, or so small that the points above missed them.
        points = lattice_in(habitat, min(max(4 * values.size, 40_000), 4_000_000))
        _check(unclipped, points, key, bound)
        values = formula.value(lambda raster: raster.values)
        if (unfit := ~allowed(values, bound)).any():
            values = values[tuple(scipy.ndimage.distance_transform_edt(unfit, None, False, True))]
    return rasters[0].holding(values)


@lru_cache(maxsize=2)
def _points_in(habitat: Shape, with_outline: bool) -> Array:
    """They are kept, since every formula is checked on them again whenever a key is varied."""
    if not with_outline:
        return lattice_in(habitat)
    outline = shapely.segmentize(habitat, extent_of(habitat) / 200)
    return np.vstack([lattice_in(habitat), shapely.get_coordinates(outline)])


def _check(formula: Computed, points: Array, key: str, bound: str) -> None:
    values = formula(points)
    # Rounding takes a formula such as sin(2 pi x) a hair below an intended 0.
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    slack = 1e-12 * largest if bound == NOT_NEGATIVE else 0.0
    if (unfit := np.flatnonzero(~allowed(values + slack, bound))).size:
        worst = unfit[values[unfit].argmin()]
        x, y = points[worst]
        raise _refusal(key, values[worst], f" at ({x:.4g}, {y:.4g})", bound)


def _refusal(key: str, value: float, place: str, bound: str) -> InputError:
    return InputError(
        f"{key}: its formula gives {value:.4g}{place}, but must be finite{bound and ' and '}{bound}"
        " on the whole habitat. Change it, or limit it with min or max."
    )
