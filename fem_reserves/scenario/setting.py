"""A scenario with its files read: the ground, the populations and the planning units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import shapely

from fem_reserves import limits
from fem_reserves.errors import InputError, did_you_mean
from fem_reserves.feedback import note
from fem_reserves.geometry.blocks import random_levels
from fem_reserves.geometry.layout import Feature, Layout, lattice_in, repaired
from fem_reserves.geometry.simplify import fit_shapes
from fem_reserves.geometry.units import Units, block_units, tiled_units
from fem_reserves.model.fence import Fence
from fem_reserves.model.species import Predator, Prey, Species, evaluate
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.outlines import read_features
from fem_reserves.readers.vector_file import attribute, matches
from fem_reserves.scenario.ground import Ground
from fem_reserves.scenario.loading import as_data, load_scenario, require_input_files
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.reserves import drawn_reserves
from fem_reserves.scenario.schema import Scenario

_MAPS = ("initial", "diffusivity", "rate", "capacity")
_DRAWN = ("discs", "polygons", "reserves", "groups")


class Setting:
    """Poses the problem for any design on one landscape."""

    def __init__(self, scenario: Scenario, ground: Ground | None = None) -> None:
        require_input_files(scenario)
        self.scenario = scenario
        self.ground = ground or Ground(scenario)
        prey, predator = random_levels(scenario.landscape.seed, scenario.landscape.blocks)
        self.species = [self._species("prey", Prey, prey)]
        if scenario.predator.present:
            self.species.append(self._species("predator", Predator, predator))
        self._note_unsuitable_ground()

    def _species(self, name: str, kind: type[Prey | Predator], random: Any) -> Species:
        section = getattr(self.scenario, name)
        outside = {key: getattr(section, key) for key in kind.__dataclass_fields__}
        if outside["initial"] is None:
            outside["initial"] = random
        own = {key: value for key, value in section.reserve if value is not None}
        if own.get("initial") == "outside":
            del own["initial"]
        for values, prefix in ((outside, name), (own, f"{name}.reserve")):
            for key in filter(values.__contains__, _MAPS):
                values[key] = self.ground.field(values[key], f"{prefix}.{key}")
        return Species(name, kind(**outside), kind(**outside | own))

    @property
    def prey(self) -> tuple[Prey, Prey]:
        """The prey's parameters outside and in the reserves."""
        return cast(Prey, self.species[0].outside), cast(Prey, self.species[0].reserve)

    def _note_unsuitable_ground(self) -> None:
        for side in self.prey:
            least = {"allee-logistic": side.threshold, "logistic": 0.0}.get(side.growth)
            if least is not None and callable(side.capacity):
                poor = (evaluate(side.capacity, lattice_in(self.ground.habitat)) <= least).mean()
                if poor:
                    note(
                        f"prey.capacity is at most {least:g} on {poor:.1%} of the habitat. Under "
                        f"the {side.growth} law that ground is unsuitable: the prey only declines."
                    )

    @cached_property
    def units(self) -> Units:
        """The planning units."""
        design, ground = self.scenario.design, self.ground
        if design.units_file is not None:
            return self._own_units(
                VectorSource(
                    "design.units_file", design.units_file, design.units_layer, design.units_filter
                )
            )
        if ground.blocks and design.units == "square" and design.unit_size is None:
            return block_units(ground.blocks)
        return tiled_units(ground.habitat, design.units, design.unit_size)

    def _own_units(self, source: VectorSource) -> Units:
        ground = self.ground
        features = read_features(source, ground.declared, ground.raw, ground.projection)
        limits.require(len(features), limits.UNITS, f"units in {source}", "Filter or merge them.")
        ids = [v for f in features for k, v in f.attributes.items() if k.lower() == "id"]
        if ids and ids != list(range(len(features))):
            note(
                f"{source}: units are numbered from 0 in the file's order, and not by its id: unit "
                f"0 has the id {ids[0]!r}. Every key and output uses our numbers; see units.csv."
            )
        shapes = [feature.shape for feature in features]
        total = sum(shape.area for shape in shapes)
        overlap = 1 - shapely.union_all(shapes).area / total
        if overlap > 0.01:
            raise InputError(f"{source}: {overlap:.0%} of the units' area overlaps. Separate them.")
        spacing = float(np.sqrt(np.median([shape.area for shape in shapes if shape.area > 0])))
        size = min(ground.resolution.size, spacing)
        fitted = fit_shapes(shapes, ground.raw, ground.habitat, size, "The planning units")
        return Units(
            tuple(
                Feature(feature.name, shape, {"unit": index, **feature.attributes})
                for index, (feature, shape) in enumerate(zip(features, fitted, strict=True))
            ),
            spacing,
            spacing,
        )

    def check_units(self, cells: Sequence[int], key: str) -> None:
        """Refuse unit numbers that name no ground."""
        for cell in cells:
            if cell >= len(self.units):
                raise InputError(
                    f"{key} has {cell}, but units run from 0 to {len(self.units) - 1}."
                )
            if self.units.areas[cell] == 0:
                raise InputError(f"{key} has {cell}, a unit with no ground in the habitat.")

    def layout(self, cells: Sequence[int]) -> Layout:
        """The habitat with these units reserved."""
        reserves = tuple(self.units.features[cell] for cell in cells)
        protected = shapely.union_all([shapely.Polygon(), *(r.shape for r in reserves)])
        return replace(self.ground.layout, protected=protected, reserves=reserves)

    @cached_property
    def _drawn(self) -> Layout:
        return drawn_reserves(self.scenario.design, self.ground)

    def _with_named(self, cells: Sequence[int]) -> Layout:
        named = self.scenario.design.cells or ()
        self.check_units(named, "design.cells")
        units, drawn = self.layout(sorted({*named, *cells})), self._drawn
        protected = repaired(shapely.union_all([units.protected, drawn.protected]))
        return replace(drawn, protected=protected, reserves=(*units.reserves, *drawn.reserves))

    def given_layout(self) -> Layout:
        """The design that the scenario names."""
        layout, design = self._with_named(()), self.scenario.design
        ruled = self.scenario.prey.fences or self.scenario.predator.fences
        units = self.units.features if ruled and (design.cells or design.add) else ()
        self.check_rules([*units, *layout.reserves])
        return layout

    def design_layout(self, cells: Sequence[int]) -> Layout:
        """A design from the search: these units and, with `design.add`, the named design."""
        return self._with_named(cells) if self.scenario.design.add else self.layout(cells)

    def problem(self, layout: Layout) -> Problem:
        """The scenario's populations, methods and times on a layout."""
        scenario = self.scenario
        species = tuple(
            replace(kind, fences=tuple(self.fence(kind.name, r) for r in layout.reserves))
            for kind in self.species
        )
        return Problem(
            layout,
            species,
            self.ground.resolution,
            scenario.time,
            scenario.grid,
            scenario.mesh.degree,
            self.ground.rough,
        )

    def fence(self, species: str, reserve: Feature) -> Fence:
        """The general fence, changed by each rule that picks this reserve."""
        section = getattr(self.scenario, species)
        law = dict(section.fence)
        for rule in section.fences:
            if _picks(rule, reserve):
                law |= {key: value for key, value in rule if key in law and value is not None}
        return Fence(**law)

    def check_rules(self, reserves: Sequence[Feature]) -> None:
        """Refuse a fence rule that picks none of these reserves: it is probably misspelt."""
        for kind in self.species if reserves else ():
            for rule in getattr(self.scenario, kind.name).fences:
                if not any(_picks(rule, reserve) for reserve in reserves):
                    hint = did_you_mean(rule.name, (r.name for r in reserves)) if rule.name else ""
                    for name in rule.where or ():
                        attribute(reserves[-1], name, f"{kind.name}.fences")
                    wanted = rule.name or rule.where
                    raise InputError(f"{kind.name}.fences: no reserve matches {wanted!r}. {hint}")

    def varied(self, overrides: dict[str, Any]) -> "Setting":
        """The setting with some keys changed, none of which may alter the ground or the units."""
        other = Setting(load_scenario(self.scenario, overrides), self.ground)
        if "units" in self.__dict__:
            other.units = self.units
        if "_drawn" in self.__dict__ and not any(f"design.{key}" in overrides for key in _DRAWN):
            other._drawn = self._drawn
        return other

    def reserving(self, cells: Sequence[int]) -> "Setting":
        """The setting whose scenario names the design that `design_layout` gives."""
        design = self.scenario.design
        overrides: dict[str, Any] = {f"design.{key}": None for key in _DRAWN if not design.add}
        named = design.cells if design.add and design.cells else ()
        present = [*self.units.features, *(self._drawn.reserves if design.add else ())]
        for kind in self.species:
            rules = getattr(self.scenario, kind.name).fences
            kept = [rule for rule in rules if any(_picks(rule, reserve) for reserve in present)]
            overrides[f"{kind.name}.fences"] = as_data(tuple(kept))
        return self.varied(overrides | {"design.cells": sorted({*named, *cells})})


def _picks(rule: Any, reserve: Feature) -> bool:
    if rule.name is not None:
        return bool(" ".join(rule.name.split()).casefold() == reserve.name.casefold())
    known = {name.lower() for name in reserve.attributes}
    return known >= {name.lower() for name in rule.where} and matches(reserve, rule.where, "")
