"""The fields and the terms of the reserves, or of the ground outside them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fem_reserves.model.course import Changing, value_at
from fem_reserves.model.description import HARVEST, Field, Smooth, Traits, Tree, substituted
from fem_reserves.model.formula import names_in
from fem_reserves.model.harvest import harvest_term
from fem_reserves.runtime import limits
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.changes import Changes
from fem_reserves.scenario.declaration import Declaration, DeclaredSpecies
from fem_reserves.scenario.flux_keys import fluxes_of
from fem_reserves.scenario.fluxes import CURRENT
from fem_reserves.scenario.formula_maps import Computed
from fem_reserves.scenario.movement import movement_of
from fem_reserves.scenario.moving import Kind, with_moving_named
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.series import Clock, Formula, Frames, Series
from fem_reserves.scenario.species_keys import COORDINATES, TIME
from fem_reserves.scenario.values import ANY_SIGN

_MOST_INLINED_NODES = 2_000
"""Definitions that each read the last one twice would double a term's size at every step."""


class Values(NamedTuple):
    """Some fields at the start, and those of them that change."""

    values: dict[str, Any]
    changes: dict[str, Changing]


class Side:
    """`changing` has each field so far that depends on time, by its key. `moving` has the names of
    the terms' moving patterns."""

    def __init__(
        self,
        scenario: Scenario,
        declared: Declaration,
        basemap: Basemap,
        changes: Changes,
        inside: bool,
    ) -> None:
        self._basemap, self._inside, self._names = basemap, inside, scenario.names
        self._species = {one.name: one for one in declared.species}
        self._parameters, self._changes = scenario.parameters, changes
        self._given, self._start = self._parameters.side(inside), scenario.time.start
        self._definitions = self._parameters.definitions(inside)
        self._fields: dict[str, Field | Changing] = {}
        self.changing: dict[str, Changing] = {}
        self.moving: dict[Tree, str] = {}

    def _field(self, value: Any, key: str) -> Any:
        if key not in self._fields:
            self._fields[key] = found = self._changes.field(value, key, self._inside)
            if isinstance(found, Changing):
                self.changing[f"{key} (in the reserves)" if self._inside else key] = found
        return self._fields[key]

    def _key(self, species: DeclaredSpecies, key: str) -> Any:
        """The field of a key of a species' table."""
        return self._field(*species.given(key, self._inside))

    def _parameter(self, name: str) -> Any:
        """The field of any name in a term that is not a density which is solved for."""
        species, _, key = name.partition(".")
        if key:
            return self._key(self._species[species], key)
        if name in self._names.absent:
            return 0.0
        if name in self._given:
            return self._field(self._given[name], self._parameters.key(name, self._inside))
        return self._changes.of_name(name, "A term", self._inside)

    def _at_the_start(self, fields: Mapping[str, Any]) -> Values:
        changes = {name: x for name, x in fields.items() if isinstance(x, Changing)}
        return Values({name: value_at(x, self._start) for name, x in fields.items()}, changes)

    def parameters(self, names: list[str]) -> Values:
        """These, and the moving patterns."""
        fields = {name: self._parameter(name) for name in names}
        for tree, name in self.moving.items():
            formula = Computed.of(tree, {}, self._parameter)
            fields[name] = Formula(formula, "A term", ANY_SIGN, self._basemap.raw)
        return self._at_the_start(fields)

    def traits(self, species: DeclaredSpecies) -> Traits:
        value, key = species.given("initial", self._inside)
        initial = self._changes.fixed(value, key, inside=self._inside)
        side = species.sides[self._inside]
        table = f"{species.table}.reserve" if self._inside else species.table
        given = [species.given(key, self._inside) for key in CURRENT.paths()]
        axes = self._basemap.currents.axes(given, self._parameters, self._inside)
        movement = movement_of(
            fluxes_of(species.section),
            lambda key: self._key(species, key),
            axes,
            table,
            self._basemap,
        )
        terms = {k: self.written_out(tree, f"{table}.terms.{k}") for k, tree in side.terms.items()}
        terms = {k: with_moving_named(x, self._kind, self.moving) for k, x in terms.items()}
        if species.name in self._names.harvested:
            terms[HARVEST] = harvest_term(species.name)
        values, changes = self._at_the_start(movement._asdict())
        return Traits(
            initial=initial,
            terms=terms,
            taxis=side.taxis,
            boundary_loss=self._key(species, "boundary_loss"),
            changes=changes,
            **values,
        )

    def _kind(self, name: str) -> Kind:
        field = None if name in self._names.species else self._parameter(name)
        if isinstance(field, Clock | Series):
            return "other" if isinstance(getattr(field, "values", ()), Frames) else "time"
        if isinstance(field, float):
            return "number"
        return "place" if isinstance(field, Smooth) else "other"

    def written_out(self, tree: Tree, key: str) -> Tree:
        """A term with the formulas of its parameters in place of their names."""
        for name in names_in(tree) & {*COORDINATES, TIME} - {*self._given, *self._names.reported}:
            if isinstance(field := self._changes.of_name(name, key, self._inside), Changing):
                self.changing[key] = field
        for name in reversed(self._definitions):
            read = name in names_in(tree) and name not in self._names.reported
            if read and not isinstance(self._parameter(name), Smooth):
                inlined = substituted(tree, {name: self._definitions[name]})
                depths = list(_depths(inlined))
                if max(depths) <= limits.FORMULA_DEPTH and len(depths) <= _MOST_INLINED_NODES:
                    tree = inlined
        return tree


def _depths(tree: Tree, depth: int = 1) -> Iterator[int]:
    """The depth of every node of a formula."""
    yield depth
    for part in () if tree[0] in ("name", "number") else tree[1:]:
        yield from _depths(part, depth + 1)
