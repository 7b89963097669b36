"""A species' fluxes, added up to one diffusivity, one velocity and one potential."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from fem_reserves.geometry.raster import Raster
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.model.description import Field, Tree, substituted
from fem_reserves.model.formula import parse
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.fluxes import Flux
from fem_reserves.scenario.formula_maps import Computed, as_field
from fem_reserves.scenario.values import ANY_SIGN, NOT_NEGATIVE, POSITIVE


class Movement(NamedTuple):
    """As in `Traits`. The potential φ is held as the preference e^φ."""

    diffusivity: Field
    current: tuple[Field, Field]
    preference: Field


def movement_of(
    fluxes: Sequence[Flux], read: Callable[[str], Field], table: str, basemap: Basemap
) -> Movement:
    """On one side of the fence, where `read` gives the field of a key of the species' `table`."""
    diffusivities: list[Tree] = [("name", "diffusivity")]
    eastward, northward, potentials = list[Tree](), list[Tree](), list[Tree]()
    for flux in fluxes:
        paths: dict[str, Tree] = {key.name: ("name", path) for path, key in flux.paths().items()}
        formulas = flux.diffusivity, *(flux.velocity or (None, None)), flux.potential
        sums = diffusivities, eastward, northward, potentials
        for parts, formula in zip(sums, formulas, strict=True):
            if formula is not None:
                parts.append(substituted(parse(formula, paths), paths))

    def field(tree: Tree, what: str, bound: str) -> Field:
        if tree[0] == "name":
            return read(tree[1])
        return as_field(Computed.of(tree, {}, read), f"The {what} of {table}", bound, basemap.raw)

    def resisting(found: Field) -> Field:
        """A map's barriers must count by their resistance, and not be averaged away."""
        if not (isinstance(found, Raster) and basemap.rough):
            return found
        pixels = found.values, found.place, found.pixel
        return Diffusivity(
            *pixels, basemap.resolution.size, basemap.raw, basemap.resolution.automatic
        )

    diffusivity = field(_sum(diffusivities), "diffusivity", NOT_NEGATIVE)
    diffusivity = resisting(diffusivity) if len(diffusivities) > 1 else diffusivity
    east, north = (field(_sum(parts), "velocity", ANY_SIGN) for parts in (eastward, northward))
    potential = _sum(potentials)
    preference = potential[1] if potential[0] == "log" else ("exp", potential)
    liking = resisting(field(preference, "preference", POSITIVE))
    return Movement(diffusivity, (east, north), liking)


def _sum(parts: list[Tree]) -> Tree:
    return reduce(lambda a, b: ("+", a, b), parts) if parts else ("number", 0.0)
