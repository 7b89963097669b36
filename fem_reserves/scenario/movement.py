"""A species' fluxes, added up to one diffusivity, one velocity and one potential."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.geometry.raster import triangle_means
from fem_reserves.model.course import Changing
from fem_reserves.model.description import Field, Tree, evaluate, substituted
from fem_reserves.model.formula import parse
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.currents import Direction
from fem_reserves.scenario.fluxes import CURRENT, Flux
from fem_reserves.scenario.formula_maps import Computed
from fem_reserves.scenario.series import derived, formula_field
from fem_reserves.scenario.values import ANY_SIGN, NOT_NEGATIVE, POSITIVE


class Movement(NamedTuple):
    """As in `Traits`, though each may be changing. The potential φ is held as the preference
    e^φ."""

    diffusivity: Field | Changing
    current: tuple[Field, Field] | Changing
    preference: Field | Changing


def movement_of(
    fluxes: Sequence[Flux],
    read: Callable[[str], Any],
    axes: Sequence[Direction | None],
    table: str,
    basemap: Basemap,
) -> Movement:
    """On one side of the fence, where `read` gives the field of a key of the species' `table`.
    `axes` are the directions of the current's two components, or None for east and north."""
    diffusivities: list[Tree] = [("name", "diffusivity")]
    velocities, potentials = list[tuple[Tree, int, Direction | None]](), list[Tree]()
    for flux in fluxes:
        paths: dict[str, Tree] = {key.name: ("name", path) for path, key in flux.paths().items()}
        for parts, formula in ((diffusivities, flux.diffusivity), (potentials, flux.potential)):
            if formula is not None:
                parts.append(substituted(parse(formula, paths), paths))
        for k, formula in enumerate(flux.velocity or ()):
            own = axes[k] if flux == CURRENT else None
            velocities.append((substituted(parse(formula, paths), paths), k, own))

    def field(tree: Tree, what: str, bound: str) -> Any:
        if tree[0] == "name":
            return read(tree[1])
        formula = Computed.of(tree, {}, read)
        return formula_field(formula, f"The {what} of {table}", bound, basemap.raw)

    def resisting(found: Any) -> Any:
        return derived(basemap.resistance, found) if basemap.rough else found

    diffusivity = field(_sum(diffusivities), "diffusivity", NOT_NEGATIVE)
    diffusivity = resisting(diffusivity) if len(diffusivities) > 1 else diffusivity
    if basemap.projection or any(axes):
        speeds = [(field(tree, "velocity", ANY_SIGN), k, own) for tree, k, own in velocities]
        terms = [(x, own or basemap.currents.compass(k)) for x, k, own in speeds if x != 0]
        current = derived(partial(_turned, [own for _, own in terms]), *(x for x, _ in terms))
    else:
        sums = (_sum([tree for tree, k, _ in velocities if k == axis]) for axis in (0, 1))
        current = derived(_pair, *(field(tree, "velocity", ANY_SIGN) for tree in sums))
    potential = _sum(potentials)
    preference = potential[1] if potential[0] == "log" else ("exp", potential)
    liking = resisting(field(preference, "preference", POSITIVE))
    return Movement(diffusivity, current, liking)


class _Velocity(Computed):
    """The sum of the inputs speed0 × part0, speed1 × part1 and so on. A direction changes little
    within a triangle, so its value at the centre multiplies the speed's exact mean."""

    def means(self, corners: Array) -> Array:
        own, centres = self.inputs, corners.mean(axis=1)
        terms = [
            triangle_means(own[f"speed{k}"], corners) * evaluate(own[f"part{k}"], centres)
            for k in range(len(own) // 2)
        ]
        return np.sum(terms, axis=0)


def _pair(east: Field, north: Field) -> tuple[Field, Field]:
    return east, north


def _turned(directions: Sequence[Direction], *speeds: Field) -> tuple[Field, Field]:
    terms = list(zip(speeds, directions, strict=True))
    return _along_axis(terms, 0), _along_axis(terms, 1)


def _along_axis(terms: Sequence[tuple[Field, Direction]], axis: int) -> Field:
    """The velocity along the plane's x or y axis, from speeds in these directions."""
    inputs: dict[str, Field] = {}
    products: list[Tree] = []
    for k, (speed, direction) in enumerate(terms):
        inputs |= {f"speed{k}": speed, f"part{k}": direction[axis]}
        products.append(("*", ("name", f"speed{k}"), ("name", f"part{k}")))
    return _Velocity(_sum(products), {}, inputs) if terms else 0.0


def _sum(parts: list[Tree]) -> Tree:
    return reduce(lambda a, b: ("+", a, b), parts) if parts else ("number", 0.0)
