"""A scenario with its files read: the ground, the populations and the planning units."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import shapely

from fem_reserves.geometry.layout import Feature, Layout, Shape, repaired
from fem_reserves.geometry.units import Units
from fem_reserves.model.course import Pulse
from fem_reserves.model.fence import Fence
from fem_reserves.readers.vector_file import attribute, matches
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.changes import Changes
from fem_reserves.scenario.features import Features, features_of
from fem_reserves.scenario.fitting import fitted_reserves, fitted_units
from fem_reserves.scenario.history import dated, new_opening, usual_opening, with_dated_units
from fem_reserves.scenario.loading import as_data, load_scenario, require_input_files
from fem_reserves.scenario.models import fence_of, model_of
from fem_reserves.scenario.options import Cells, Options
from fem_reserves.scenario.parcels import Parcels
from fem_reserves.scenario.planning import Planning, Terms
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.reserves import Reserves, read_reserves
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.sites import Sites, sites_of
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
        self.species, self._is_frozen = self.model.species, False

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
        if not self.scenario.has_animals:  # There will be no mesh.
            return self.planning.units, Layout(self.basemap.raw, self.parcels.reserved)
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
            if not self.planning.units.present[cell]:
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
    def parcels(self) -> Parcels:
        own = self._reserves if self.scenario.design.add else Reserves()
        reserved = shapely.union_all([own.mapped, *(one.shape for one in own.drawn)])
        return Parcels(self.planning.units, repaired(reserved & self.basemap.raw))

    @cached_property
    def features(self) -> Features:
        return features_of(self.scenario.design, self.planning.project, self.parcels, self.basemap)

    @cached_property
    def sites(self) -> Sites:
        """Those of [release]."""
        planning = self.planning if self.scenario.release.sites is None else None
        return sites_of(self.scenario, self.basemap, planning)

    @cached_property
    def options(self) -> Options:
        """What a design from the search is made of."""
        sites = len(self.sites.ids) if self.scenario.releases else 0
        return Options(len(self.planning.units), self.scenario.design.years, sites)

    @cached_property
    def _standing(self) -> dict[int, float]:
        """When each unit opens that is not for a design to choose. Only with time.from_steady, or
        with years, does it matter that the others are new."""
        design, places = self.scenario.design, self.planning.places
        if not (self.scenario.time.from_steady or design.budgets or design.bought):
            return {}
        locked = self.terms.locked_in.tolist() if design.add else []
        added = places(design.added, "design.added").tolist() if design.added else []
        found = dict.fromkeys({*self.named_cells, *locked} - {*added}, usual_opening(self.scenario))
        for year, units in (design.bought or {}).items():
            found |= dict.fromkeys(places(units, "design.bought").tolist(), float(year))
        return found

    def _openings(self, cells: Cells, standing: Mapping[int, float]) -> dict[int, float]:
        """Of each unit that these options have."""
        years = self.scenario.design.years
        units, stages = (x.tolist() for x in Options(len(self.units), years).bought(cells))
        times = years or (new_opening(self.scenario),)
        return {k: standing.get(k, times[stage]) for k, stage in zip(units, stages, strict=True)}

    def unit_openings(self, cells: Cells) -> list[float]:
        """When each unit of a design opens in its `design_layout`, in the order of the units."""
        return [*self._openings(cells, self._standing if self.scenario.design.add else {}).values()]

    def _with_units(self, layout: Layout, cells: Cells, standing: Mapping[int, float]) -> Layout:
        since = {k: x for k, x in self._openings(cells, standing).items() if self.units.areas[k]}
        units = [self.units.features[cell] for cell in since]
        protected = shapely.union_all([layout.protected, *(unit.shape for unit in units)])
        layout = replace(layout, protected=repaired(protected), reserves=(*units, *layout.reserves))
        return with_dated_units(layout, units, list(since.values()), self.scenario)

    def layout(self, cells: Cells) -> Layout:
        """The habitat with these units reserved, and nothing else."""
        bare = replace(self.basemap.layout_on(self.habitat), outlines=self._fitted[1].outlines)
        return self._with_units(bare, cells, {})

    def _with_named(self, cells: Cells) -> Layout:
        return self._with_units(self._beside_units, [*self.named_cells, *cells], self._standing)

    def given_layout(self) -> Layout:
        """The design that the scenario names."""
        units = self.planning.units.features if self._joint else ()
        self.check_rules([*units, *self._reserves.features])
        return self._with_named(()) if self._joint else self._dated(self._drawn)

    def design_layout(self, cells: Cells) -> Layout:
        """A design from the search: the units of these `options` and, with `design.add`, the
        named design."""
        return self._with_named(cells) if self.scenario.design.add else self.layout(cells)

    def design_problem(self, cells: Cells) -> Problem:
        """That of a `design_layout`, with the releases at its sites."""
        problem, animals = self.problem(self.design_layout(cells)), self.scenario.release.animals
        if animals is None:
            return problem
        pulses = self.sites.release.pulses(self.options.sites_of(cells).tolist(), animals)
        return self.with_pulses(problem, pulses)

    def with_pulses(self, problem: Problem, pulses: Sequence[Pulse]) -> Problem:
        """Its model then has a course, even with none."""
        model = problem.model.with_pulses(pulses, self._changes.steady_course())
        return replace(problem, model=model)

    def as_at_the_start(self) -> "Landscape":
        """If the conditions of time.start lasted. The events still happen."""
        other, course = copy(self), self.model.course
        other.model, other._is_frozen = self.model.frozen(), True
        if course and course.pulses:
            other.model = other.model.with_pulses(course.pulses, self._changes.steady_course())
        other.species = other.model.species
        return other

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
        law = fence_of(self.scenario, species, lambda rule: _picks(rule, reserve), self._changes)
        return replace(law, changes=()) if self._is_frozen else law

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
        kept = ["planning", "_fitted", "_reserves", "_drawn", "parcels", "features"]
        if any(f"design.{key}" in overrides for key in _DRAWN):
            kept = kept[: 1 if self._joint and self._reserves.features else 2]
        kept += ["sites"] * (other.scenario.release == self.scenario.release)
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    def reserving(self, cells: Cells) -> "Landscape":
        """The landscape whose scenario names the design that `design_problem` poses."""
        design = self.scenario.design
        dropped = () if design.add else (*_DRAWN, "since_field")
        overrides: dict[str, Any] = {f"design.{key}": None for key in dropped}
        named = self.named_cells if design.add else []
        present = [*self.units.features, *(self._reserves.features if design.add else ())]
        for kind in self.species:
            rules = self.scenario.section_of(kind.name).fences
            kept = [rule for rule in rules if any(_picks(rule, reserve) for reserve in present)]
            overrides[f"{self.scenario.key_of(kind.name)}.fences"] = as_data(tuple(kept))
        standing, by_year = self._standing if design.add else {}, dict[str, list[int]]()
        every = self._openings([*named, *cells], standing)
        new = [cell for cell in every if cell not in standing]
        for cell in new if design.budgets else ():
            by_year.setdefault(f"{every[cell]:.12g}", []).extend(self.units.numbers([cell]))
        for year, units in (design.bought or {}).items() if design.add else ():
            by_year.setdefault(year, []).extend(units)
        added = self.units.numbers(new) if new and self.scenario.time.from_steady else None
        overrides |= {"design.cells": self.units.numbers([*every]), "design.added": added}
        return self.varied(overrides | {"design.bought": by_year or None} | self._as_events(cells))

    def _as_events(self, cells: Cells) -> dict[str, Any]:
        """The keys that put a design's releases among the events."""
        scenario, rules = self.scenario, self.scenario.release
        if rules.animals is None:
            return {}
        centres, times = self.sites.given[self.options.sites_of(cells)], scenario.release_times
        events = [
            {"time": time, "species": rules.species or scenario.names.focal}
            | {"add": rules.animals / len(centres) / len(times)}
            | {"where": {"discs": [[*centre, rules.radius]]}}
            for centre in centres.tolist()
            for time in times
        ]
        return {"events": [*as_data(scenario.events), *events], "release": None}


def _picks(rule: Any, reserve: Feature) -> bool:
    if rule.name is not None:
        return bool(" ".join(rule.name.split()).casefold() == reserve.name.casefold())
    known = {name.lower() for name in reserve.attributes}
    return known >= {name.lower() for name in rule.where} and matches(reserve, rule.where, "")
