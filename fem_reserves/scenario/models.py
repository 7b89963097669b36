"""The `Model` that a scenario describes: by [species], or by the thesis's [prey] and [predator]."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np

from fem_reserves.geometry.blocks import random_levels
from fem_reserves.geometry.layout import lattice_in
from fem_reserves.model.description import (
    BOUNDARY_LOSS,
    HARVEST,
    Field,
    Model,
    Smooth,
    Species,
    Traits,
    Tree,
    evaluate,
    substituted,
)
from fem_reserves.model.fence import Fence
from fem_reserves.model.formula import evaluate as value_of
from fem_reserves.model.formula import names_in, nearest_name
from fem_reserves.model.harvest import harvest_term, rate_name
from fem_reserves.model.products import expanded
from fem_reserves.model.thesis import Keys, thesis_model
from fem_reserves.model.viability import refuse_losses_from_nothing
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.formula_maps import names_needed
from fem_reserves.scenario.populations import FenceRule
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.species_keys import formula_maps

_THESIS_MAPS = ("initial", "diffusivity", "rate", "capacity")
_FENCE_NUMBERS = ("gamma_out", "gamma_in", "survival")
_MOST_TURNING = 3.0
"""In degrees: how far north may be from the y axis before a current gets a note."""
_MOST_INLINED_NODES = 2_000
"""Definitions that each read the last one twice would double a term's size at every step."""


def model_of(scenario: Scenario, basemap: Basemap) -> Model:
    """With no fences yet: those depend on the design.

    A parameter that is a formula in numbers and rasters is written out in the terms, so that a
    factor such as r/K can be averaged from the maps beneath it. One that is `Smooth` is not.
    """
    if scenario.is_thesis:
        return _with_ecology(_preset(scenario, basemap), scenario, basemap)
    sides = _Side(scenario, basemap, inside=False), _Side(scenario, basemap, inside=True)
    species = tuple(
        Species(name, sides[0].traits(name), sides[1].traits(name), section.threshold)
        for name, section in scenario.species.items()
    )
    terms = [
        t for one in species for side in (one.outside, one.reserve) for t in side.terms.values()
    ]
    names = sorted({name for term in terms for name in names_in(term)} - scenario.species.keys())
    outside, reserve = ({name: side.parameter(name) for name in names} for side in sides)
    note_unused_parameters(scenario)
    for one in species:
        _note_idle_fence(scenario, one)
    model = Model(species, (outside, reserve), capacity=_capacity(scenario, names))
    refuse_losses_from_nothing(model, _trial_points(model, basemap))
    return _with_ecology(model, scenario, basemap)


@np.errstate(all="ignore")
def _trial_points(model: Model, basemap: Basemap) -> Array:
    """A few all over the habitat, and the extremes of each map that acts on a species which is
    absent. A fixed quota may be taken from only one small place."""
    places = {kind.name: s for s, kind in enumerate(model.species)}
    found, fine = [lattice_in(basemap.raw, 100)], None
    for (s, kind), (side, fields) in product(enumerate(model.species), enumerate(model.parameters)):
        mapped = {name for name, field in fields.items() if callable(field)}
        terms = [tree for tree in kind.sides[side].terms.values() if names_in(tree) & mapped]
        for term in terms:
            pieces = [x for shape, x in expanded(term, places).items() if s not in shape.powers]
            if not pieces:
                continue
            fine = lattice_in(basemap.raw) if fine is None else fine
            own = {name: evaluate(fields[name], fine) for name in names_in(term) - places.keys()}
            factors = [value_of(x, dict.fromkeys(places, 1.0) | own) for x in pieces]
            for values in map(np.nan_to_num, (*own.values(), *factors)):
                found.append(fine[[np.argmin(values), np.argmax(values)]])
    return np.unique(np.vstack(found), axis=0)


def _warn_of_turning(table: str, basemap: Basemap) -> None:
    if basemap.projection is None:
        return
    if (angle := basemap.projection.turning(lattice_in(basemap.raw, 400))) > _MOST_TURNING:
        note(
            f"{table}.current: east and north are taken as they are at the habitat's centre. It is "
            f"so wide that this turns the current by up to {angle:.0f}° at its ends."
        )


def _with_ecology(model: Model, scenario: Scenario, basemap: Basemap) -> Model:
    """With the harvests, the currents, the preferences and the open boundary."""
    losses = {HARVEST: bool(scenario.names.harvested), BOUNDARY_LOSS: basemap.openness != 0}
    for name in (name for name, used in losses.items() if used and name in model.term_signs):
        raise InputError(f"A term is named {name}, as a key of the scenario is. Rename the term.")
    columns = dict(model.columns) | {name: -1 for name, used in losses.items() if used}
    parameters = dict(model.parameters[0]), dict(model.parameters[1])
    for s, kind in enumerate(model.species):
        section, table = scenario.section_of(kind.name), scenario.key_of(kind.name)
        harvested, sides = kind.name in scenario.names.harvested, []
        for inside, traits in zip((False, True), kind.sides, strict=True):
            east, north, gamma, harvest, preference = (
                _field_of(scenario, basemap, kind.name, key, inside)
                for key in (
                    "current.east",
                    "current.north",
                    "boundary_loss",
                    "harvest",
                    "preference",
                )
            )
            terms = dict(traits.terms)
            if harvested:
                parameters[inside][rate_name(kind.name)] = harvest
                terms[HARVEST] = harvest_term(kind.name)
            sides.append(
                replace(
                    traits,
                    terms=terms,
                    current=(east, north),
                    boundary_loss=gamma,
                    preference=preference,
                )
            )
        if any(part != 0 for side in sides for part in side.current):
            _warn_of_turning(table, basemap)
        if section.harvest_displaced and not harvested:
            note(
                f"{table}.harvest_displaced has no effect: there is no {table}.harvest.",
                Severity.INPUT,
            )
        if any(side.boundary_loss for side in sides) and basemap.openness == 0:
            note(
                f"{table}.boundary_loss has no effect: landscape.open_boundary is not set.",
                Severity.INPUT,
            )
        model = model.with_species(
            s,
            outside=sides[0],
            reserve=sides[1],
            harvested=harvested,
            harvest_displaced=section.harvest_displaced,
        )
    return replace(model, parameters=parameters, columns=columns, openness=basemap.openness)


def _field_of(scenario: Scenario, basemap: Basemap, name: str, key: str, inside: bool) -> Any:
    """A species' key on one side of the fence."""
    section, table = scenario.section_of(name), scenario.key_of(name)
    if inside and attrgetter(key)(section.reserve) is not None:
        key = f"reserve.{key}"
    value = attrgetter(key)(section)
    return basemap.field(value, f"{table}.{key}", None, scenario.parameters, inside)


def _capacity(scenario: Scenario, names: list[str]) -> str | None:
    """The parameter that degradation lowers, among the names that the terms read."""
    rules = scenario.disturbance
    name = rules.degraded or next((name for name in ("K", "capacity") if name in names), None)
    if name not in names and (rules.degraded or rules.degradation):
        raise InputError(
            "disturbance.degradation lowers the parameter that disturbance.degraded names, or else "
            "K. That must be a number or a map which a term reads, and not a formula in others. "
            + did_you_mean(name or "K", names)
        )
    return name


def _preset(scenario: Scenario, basemap: Basemap) -> Model:
    """Where [prey] or [predator] gives no initial densities, they are random by block."""

    def sides(name: str, random: Array) -> tuple[Keys, Keys]:
        section = dict(scenario.section_of(name))
        outside = section | {
            "initial": random if section["initial"] is None else section["initial"]
        }
        own = {key: x for key, x in section["reserve"] if x is not None and x != "outside"}
        inside = outside | own
        for values, prefixes in ((outside, (name, name)), (inside, (name, f"{name}.reserve"))):
            for key in filter(values.__contains__, _THESIS_MAPS):
                where = f"{prefixes[key in own]}.{key}"
                values[key] = basemap.field(
                    values[key], where, None, scenario.parameters, values is inside
                )
        return outside, inside

    prey, predator = random_levels(scenario.landscape.seed, scenario.landscape.blocks)
    note_unused_parameters(scenario)
    if scenario.disturbance.degraded:
        note("disturbance.degraded is not used: degradation lowers prey.capacity.", Severity.INPUT)
    model = thesis_model(
        sides("prey", prey), sides("predator", predator) if scenario.predator.present else None
    )
    for parameters, law in zip(
        model.parameters, (scenario.prey.growth, scenario.prey.reserve.growth), strict=True
    ):
        least = {"allee-logistic": parameters["prey.threshold"], "logistic": 0.0}.get(law)
        if least is not None and callable(capacity := parameters["prey.capacity"]):
            poor = (capacity(lattice_in(basemap.raw)) <= least).mean()
            if poor:
                note(
                    f"prey.capacity is at most {least:g} on {poor:.1%} of the habitat. Under "
                    f"the {law} law that ground is unsuitable: the prey only declines."
                )
    return model


def fence_of(scenario: Scenario, name: str, picks: Callable[[FenceRule], bool]) -> Fence:
    """A species' fence around one reserve: the general one, changed by each rule that `picks`."""
    section = scenario.section_of(name)
    law: dict[str, Any] = {"open": True}
    for layer in (section.fence, *filter(picks, section.fences)):
        given = {k: v for k, v in layer if k in (*_FENCE_NUMBERS, "open") and v is not None}
        if given and not scenario.is_thesis:
            given.setdefault("open", False)
        law |= given
    law.setdefault("gamma_in", law.get("gamma_out", Fence.gamma_out))
    return Fence(**law)


def note_unused_parameters(scenario: Scenario) -> None:
    """Such a parameter is probably misspelt, as when `--set` gives k for K."""
    parameters, used = scenario.parameters, set[str]()
    formulas: list[str | float] = [
        text for key, text in formula_maps(scenario) if not key.startswith("parameters.")
    ]
    for section in scenario.species.values():
        formulas += [*section.terms.values(), *section.reserve.terms.values()]
    trees = [parameters.parsed(formula, scenario.species) for formula in formulas]
    for definitions in map(parameters.definitions, (False, True)):
        used.update(*(names_needed(tree, definitions) for tree in trees))
    given = parameters.side(inside=False)
    for name in given:
        if name not in used:
            hint = nearest_name(name, [other for other in given if other in used])
            hint = f" {hint}" if "Did you" in hint else ""
            note(f"parameters.{name} has no effect: no term or map uses it.{hint}", Severity.INPUT)


def _note_idle_fence(scenario: Scenario, species: Species) -> None:
    rules = scenario.species[species.name].fences
    choices = [[], *([rule] for rule in rules)]
    fenced = any(not fence_of(scenario, species.name, own.__contains__).open for own in choices)
    if fenced and species.outside.diffusivity == species.reserve.diffusivity == 0:
        note(
            f"species.{species.name} has a fence, but its diffusivity is 0. What crosses a fence "
            "is in proportion to the diffusivity, so its gammas and survival have no effect.",
            Severity.INPUT,
        )


class _Side:
    """Builds the fields and the terms of the reserves, or of the ground outside them."""

    def __init__(self, scenario: Scenario, basemap: Basemap, inside: bool) -> None:
        self._scenario, self._basemap, self._inside = scenario, basemap, inside
        self._parameters = scenario.parameters
        self._given = self._parameters.side(inside)
        self._definitions = self._parameters.definitions(inside)
        self._fields: dict[str, Field] = {}

    def _field(self, value: Any, key: str) -> Field:
        return self._basemap.field(value, key, parameters=self._parameters, inside=self._inside)

    def parameter(self, name: str) -> Field:
        """The field of a parameter or a coordinate."""
        if name not in self._given:
            return self._basemap.coordinate(name, "A term")
        if name not in self._fields:
            key = self._parameters.key(name, self._inside)
            self._fields[name] = self._field(self._given[name], key)
        return self._fields[name]

    def traits(self, name: str) -> Traits:
        section = self._scenario.species[name]
        own = {k: v for k, v in section.reserve if self._inside and v not in (None, "outside")}
        keys = (f"species.{name}", f"species.{name}.reserve")
        initial, diffusivity = (
            self._field(own.get(key, getattr(section, key)), f"{keys[key in own]}.{key}")
            for key in ("initial", "diffusivity")
        )
        own_terms = own.get("terms", {})
        terms = {
            term: self._term(formula, f"{keys[term in own_terms]}.terms.{term}")
            for term, formula in (section.terms | own_terms).items()
        }
        taxis = section.taxis | own.get("taxis", {})
        epsilon = own.get("taxis_epsilon", section.taxis_epsilon)
        return Traits(initial, diffusivity, terms, taxis, epsilon)

    def _term(self, formula: str | float, key: str) -> Tree:
        tree = self._parameters.parsed(formula, self._scenario.species)
        for name in sorted(names_in(tree) - self._given.keys() - self._scenario.species.keys()):
            self._basemap.coordinate(name, key)
        for name in reversed(self._definitions):
            if name in names_in(tree) and not isinstance(self.parameter(name), Smooth):
                inlined = substituted(tree, {name: self._definitions[name]})
                depths = list(_depths(inlined))
                if max(depths) <= limits.FORMULA_DEPTH and len(depths) <= _MOST_INLINED_NODES:
                    tree = inlined
        return tree


def _depths(tree: Tree, depth: int = 1) -> Iterator[int]:
    """That of every node."""
    yield depth
    for part in () if tree[0] in ("name", "number") else tree[1:]:
        yield from _depths(part, depth + 1)
