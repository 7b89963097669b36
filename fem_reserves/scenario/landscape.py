"""A scenario with its files read: the ground, the populations and the planning units."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import shapely

from fem_reserves.geometry.layout import Feature, Layout, Shape, repaired
from fem_reserves.geometry.units import Units
from fem_reserves.model.fence import Fence
from fem_reserves.readers.vector_file import attribute, matches
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.changes import Changes
from fem_reserves.scenario.fitting import fitted_reserves, fitted_units
from fem_reserves.scenario.history import dated, new_opening, usual_opening, with_dated_units
from fem_reserves.scenario.loading import as_data, load_scenario, require_input_files
from fem_reserves.scenario.models import fence_of, model_of
from fem_reserves.scenario.planning import Planning, Terms
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.reserves import Reserves, read_reserves
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.time_axes import with_time_axes

_DRAWN = ("discs", "polygons", "reserves", "groups")


class Landscape:
    """Poses the problem for any design on one landscape."""

    def __init__(self, scenario: Scenario, basemap: Basemap | None = None) -> None:
        require_input_files(scenario)
        self.scenario = scenario = scenario if basemap else with_time_axes(scenario)
        self.basemap = basemap or Basemap(scenario)
        self._changes = Changes(scenario, self.basemap)
        self.model = model_of(scenario, self.basemap, self._changes)
        self.species = self.model.species

    @cached_property
    def planning(self) -> Planning:
        return Planning(self.scenario, self.basemap)

    @cached_property
    def _reserves(self) -> Reserves:
        return read_reserves(self.scenario.design, self.basemap)

    @property
    def _joint(self) -> bool:
        """Whether units are reserved beside the other reserves, and must share edges with them."""
        return bool(self.scenario.design.add or self.scenario.design.cells)

    @cached_property
    def _fitted(self) -> tuple[Units, Layout]:
        reserves = self._reserves if self._joint else Reserves()
        return fitted_units(self.planning.units, reserves, self.basemap, self.named_cells)

    @cached_property
    def _drawn(self) -> Layout:
        return fitted_reserves(self._reserves, self.basemap)

    def _dated(self, layout: Layout) -> Layout:
        return dated(layout, self._reserves, self.scenario, self.basemap.snap)

    @cached_property
    def _beside_units(self) -> Layout:
        return self._dated(self._fitted[1])

    @property
    def units(self) -> Units:
        """The planning units, fitted to the mesh. `cells` are places among them, and not ids."""
        return self._fitted[0]

    @property
    def habitat(self) -> Shape:
        """As it is meshed wherever there are units."""
        return self._fitted[1].habitat

    @cached_property
    def named_cells(self) -> list[int]:
        cells = self.scenario.design.cells
        places = self.planning.places(cells, "design.cells").tolist() if cells else []
        for cell in places:
            if self.planning.units.areas[cell] == 0:
                number = self.planning.units.ids[cell]
                raise InputError(
                    f"design.cells has {number}, a unit with no ground in the habitat."
                )
        return places

    @cached_property
    def terms(self) -> Terms:
        """The units' locks and costs. They are checked first on the units as given, since fitting
        those to the mesh takes a while."""
        self.planning.terms(None)
        return self.planning.terms(self.units)

    @cached_property
    def _standing(self) -> frozenset[int]:
        """The units that exist already. It matters only to time.from_steady that others are new."""
        design = self.scenario.design
        if not self.scenario.time.from_steady:
            return frozenset()
        locked = self.terms.locked_in.tolist() if design.add else []
        added = self.planning.places(design.added, "design.added").tolist() if design.added else []
        return frozenset({*self.named_cells, *locked} - {*added})

    def _openings(self, cells: Sequence[int], standing: Collection[int]) -> list[float]:
        usual, new = usual_opening(self.scenario), new_opening(self.scenario)
        return [usual if cell in standing else new for cell in cells]

    def unit_openings(self, cells: Sequence[int]) -> list[float]:
        """When each of these units opens in a `design_layout`."""
        return self._openings(cells, self._standing if self.scenario.design.add else ())

    def _with_units(
        self, layout: Layout, cells: Sequence[int], standing: Collection[int] = ()
    ) -> Layout:
        cells = [cell for cell in cells if self.units.areas[cell] > 0]
        units = [self.units.features[cell] for cell in cells]
        protected = shapely.union_all([layout.protected, *(unit.shape for unit in units)])
        layout = replace(layout, protected=repaired(protected), reserves=(*units, *layout.reserves))
        return with_dated_units(layout, units, self._openings(cells, standing), self.scenario)

    def layout(self, cells: Sequence[int]) -> Layout:
        """The habitat with these units reserved, and nothing else."""
        bare = replace(self.basemap.layout_on(self.habitat), outlines=self._fitted[1].outlines)
        return self._with_units(bare, cells)

    def _with_named(self, cells: Sequence[int]) -> Layout:
        cells = sorted({*self.named_cells, *cells})
        return self._with_units(self._beside_units, cells, self._standing)

    def given_layout(self) -> Layout:
        """The design that the scenario names."""
        units = self.planning.units.features if self._joint else ()
        self.check_rules([*units, *self._reserves.features])
        return self._with_named(()) if self._joint else self._dated(self._drawn)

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
            replace(self.model, species=species),
            self.basemap.resolution,
            scenario.time,
            scenario.grid,
            scenario.mesh.degree,
            self.basemap.rough,
        )

    def fence(self, species: str, reserve: Feature) -> Fence:
        """The general fence, changed by each rule that picks this reserve."""
        return fence_of(self.scenario, species, lambda rule: _picks(rule, reserve), self._changes)

    def fence_key(self, species: str, reserve: Feature, name: str) -> str | None:
        """The key from which a reserve's fence takes one of its coefficients, if any gives it."""
        section, key = self.scenario.section_of(species), self.scenario.key_of(species)
        for k, rule in reversed(list(enumerate(section.fences))):
            if getattr(rule, name) is not None and _picks(rule, reserve):
                return f"{key}.fences.{k}.{name}"
        return None if getattr(section.fence, name) is None else f"{key}.fence.{name}"

    def check_rules(self, reserves: Sequence[Feature]) -> None:
        """Refuse a fence rule that picks none of these reserves: it is probably misspelt."""
        if not reserves:
            return
        for kind in self.species:
            for rule in self.scenario.section_of(kind.name).fences:
                if not any(_picks(rule, reserve) for reserve in reserves):
                    hint = did_you_mean(rule.name, (r.name for r in reserves)) if rule.name else ""
                    key = f"{self.scenario.key_of(kind.name)}.fences"
                    for name in rule.where or ():
                        attribute(reserves[-1], name, key)
                    wanted = rule.name or rule.where
                    raise InputError(f"{key}: no reserve matches {wanted!r}. {hint}")

    def varied(self, overrides: dict[str, Any]) -> "Landscape":
        """The landscape with some keys changed, none of which may alter the ground or the units."""
        other = Landscape(load_scenario(self.scenario, overrides), self.basemap)
        kept = ["planning", "_fitted", "_reserves", "_drawn"]
        if any(f"design.{key}" in overrides for key in _DRAWN):
            kept = kept[: 1 if self._joint and self._reserves.features else 2]
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    def reserving(self, cells: Sequence[int]) -> "Landscape":
        """The landscape whose scenario names the design that `design_layout` gives."""
        design = self.scenario.design
        dropped = () if design.add else (*_DRAWN, "since_field")
        overrides: dict[str, Any] = {f"design.{key}": None for key in dropped}
        named = self.named_cells if design.add else []
        present = [*self.units.features, *(self._reserves.features if design.add else ())]
        for kind in self.species:
            rules = self.scenario.section_of(kind.name).fences
            kept = [rule for rule in rules if any(_picks(rule, reserve) for reserve in present)]
            overrides[f"{self.scenario.key_of(kind.name)}.fences"] = as_data(tuple(kept))
        every = sorted({*named, *cells})
        new = [cell for cell in every if not (design.add and cell in self._standing)]
        added = self.units.numbers(new) if new and self.scenario.time.from_steady else None
        return self.varied(
            overrides | {"design.cells": self.units.numbers(every), "design.added": added}
        )


def _picks(rule: Any, reserve: Feature) -> bool:
    if rule.name is not None:
        return bool(" ".join(rule.name.split()).casefold() == reserve.name.casefold())
    known = {name.lower() for name in reserve.attributes}
    return known >= {name.lower() for name in rule.where} and matches(reserve, rule.where, "")
