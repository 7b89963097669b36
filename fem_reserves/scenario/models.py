"""The `Model` that a scenario declares, with its maps read as fields."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from fem_reserves.geometry.layout import lattice_in
from fem_reserves.model.course import EVENTS, Changing
from fem_reserves.model.description import (
    BOUNDARY_LOSS,
    HARVEST,
    Model,
    Species,
    evaluate,
)
from fem_reserves.model.fence import Fence
from fem_reserves.model.formula import evaluate as value_of
from fem_reserves.model.formula import names_in, nearest_name
from fem_reserves.model.products import expanded
from fem_reserves.model.viability import refuse_losses_from_nothing
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.changes import Changes
from fem_reserves.scenario.declaration import Declaration, DeclaredSpecies, declaration_of
from fem_reserves.scenario.events import pulses_of
from fem_reserves.scenario.formula_maps import names_needed
from fem_reserves.scenario.populations import FenceRule
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.sides import Side
from fem_reserves.scenario.species_keys import may_change, values_in
from fem_reserves.scenario.taxis_scale import with_epsilons

_FENCE_NUMBERS = ("gamma_out", "gamma_in", "survival")
_TRIAL_TIMES = np.arange(8) * 0.618034 % 1
"""As parts of the run. They fall into step with no season."""


def model_of(scenario: Scenario, basemap: Basemap, changes: Changes | None = None) -> Model:
    """With no fences yet: those depend on the design.

    A parameter that is a formula in numbers and rasters is written out in the terms, so that a
    factor such as r/K can be averaged from the maps beneath it. One that is `Smooth` is not.
    """
    declared, names = declaration_of(scenario), scenario.names
    changes = changes or Changes(scenario, basemap)
    term_signs = _term_signs(declared, scenario, basemap.openness != 0)
    sides = [Side(scenario, declared, basemap, changes, inside) for inside in (False, True)]
    species = tuple(
        Species(
            name=one.name,
            outside=sides[0].traits(one),
            reserve=sides[1].traits(one),
            threshold=one.threshold,
            harvested=one.name in names.harvested,
            harvest_displaced=one.section.harvest_displaced,
            needs_focal=one.needs_focal,
        )
        for one in declared.species
    )
    pulses = pulses_of(scenario, basemap, lambda *x: tuple(one.written_out(*x) for one in sides))
    terms = [term for one in species for side in one.sides for term in side.terms.values()]
    terms += [tree for one in pulses for tree in one.becomes]
    moving = frozenset(name for side in sides for name in side.moving.values())
    read = sorted(set(declared.parameters).union(*map(names_in, terms)) - {*names.species, *moving})
    outside, reserve = (side.parameters(read) for side in sides)
    fences = {
        key: field
        for key, value in values_in(scenario)
        if key.endswith(_FENCE_NUMBERS)
        and ".fence" in key
        and may_change(key)
        and value is not None
        if isinstance(field := changes.number(value, key), Changing)
    }
    model = Model(
        species=species,
        term_signs=term_signs,
        parameters=(outside.values, reserve.values),
        changes=(outside.changes, reserve.changes),
        moving=moving,
        course=changes.course(sides[0].changing | sides[1].changing | fences, pulses),
        openness=basemap.openness,
        absent=names.absent,
        capacity=_capacity(scenario, declared, read),
        blow_up_remedy=declared.blow_up_remedy,
    )
    _note_unused_parameters(scenario)
    for one, built in zip(declared.species, species, strict=True):
        _note_idle_keys(scenario, one, built, basemap)
    if scenario.is_thesis:
        _note_unsuitable_ground(scenario, model, basemap)
    if _may_act_where_absent(model):
        course = model.course
        span = (course.period or course.end - course.start) if course and course.fields else 0.0
        for time in np.unique(scenario.time.start + span * _TRIAL_TIMES):
            refuse_losses_from_nothing(now := model.at(time), _trial_points(now, basemap))
    return with_epsilons(model, scenario, declared, basemap)


def _term_signs(declared: Declaration, scenario: Scenario, is_open: bool) -> dict[str, int]:
    """The columns of the mass balance: see `Model.term_signs`."""
    terms = [term for one in declared.species for side in one.sides for term in side.terms]
    signs = dict(declared.term_signs)
    keys = {HARVEST: scenario.names.harvested, BOUNDARY_LOSS: is_open, EVENTS: scenario.events}
    for key in filter(keys.get, keys):
        if key in terms:
            raise InputError(
                f"A term is named {key}, as a key of the scenario is. Rename the term."
            )
        if key != EVENTS:
            signs[key] = -1
    return signs | {term: 1 for term in terms + [EVENTS] * bool(keys[EVENTS]) if term not in signs}


def _capacity(scenario: Scenario, declared: Declaration, read: Sequence[str]) -> str | None:
    """The parameter that degradation lowers, among the names that the terms `read`."""
    rules = scenario.disturbance
    if declared.capacity:
        if rules.degraded:
            note(
                f"disturbance.degraded is not used: degradation lowers {declared.capacity}.",
                Severity.INPUT,
                code="unused-key",
                subject="disturbance.degraded",
            )
        return declared.capacity
    names = [name for name in read if "." not in name]
    name = rules.degraded or next((name for name in ("K", "capacity") if name in names), None)
    if name not in names and (rules.degraded or rules.degradation):
        raise InputError(
            "disturbance.degradation lowers the parameter that disturbance.degraded names, or else "
            "K. That must be a number or a map which a term reads, and not a formula in others. "
            + did_you_mean(name or "K", names)
        )
    return name


def _may_act_where_absent(model: Model) -> bool:
    """Whether some term has a part without its own species' density as a factor, or with
    another factor that may cancel it."""
    places = {kind.name: s for s, kind in enumerate(model.species)}
    return any(
        s not in shape.powers or shape.factors
        for s, kind in enumerate(model.species)
        for side in kind.sides
        for term in side.terms.values()
        for shape in expanded(term, places)
    )


@np.errstate(all="ignore")
def _trial_points(model: Model, basemap: Basemap) -> Array:
    """Where to look for losses from nothing: a few points all over the habitat, and the extremes of
    each map that acts where a species is absent. A fixed quota may apply to one small place."""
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


def fence_of(
    scenario: Scenario,
    name: str,
    picks: Callable[[FenceRule], bool],
    changes: Changes | None = None,
) -> Fence:
    """A species' fence around one reserve: the general one, changed by each rule that `picks`.
    `changes` gives the values of any keys that are no plain numbers."""
    section, table = scenario.section_of(name), scenario.key_of(name)
    rules = {f"fences.{k}": rule for k, rule in enumerate(section.fences) if picks(rule)}
    law: dict[str, Any] = {"open": True}
    for key, layer in {"fence": section.fence, **rules}.items():
        given = {k: v for k, v in layer if k in (*_FENCE_NUMBERS, "open") and v is not None}
        if given and section.fence.implied:
            given.setdefault("open", False)
        for k, value in given.items():
            law[k] = (
                changes.number(value, f"{table}.{key}.{k}") if changes and k != "open" else value
            )
    law.setdefault("gamma_in", law.get("gamma_out", Fence.gamma_out))
    changing = tuple((k, x) for k, x in law.items() if isinstance(x, Changing))
    return Fence(**law, changes=changing).at(scenario.time.start)


def _note_unused_parameters(scenario: Scenario) -> None:
    """Such a parameter is probably misspelt, as when `--set` gives k for K."""
    parameters, used = scenario.parameters, set[str]()
    trees = scenario.formulas().values()
    for definitions in map(parameters.definitions, (False, True)):
        used.update(*(names_needed(tree, definitions) for tree in trees))
    given = parameters.side(inside=False)
    for name in given:
        if name not in used:
            hint = nearest_name(name, [other for other in given if other in used])
            hint = f" {hint}" if "Did you" in hint else ""
            note(
                f"parameters.{name} has no effect: no term or map uses it.{hint}",
                Severity.INPUT,
                code="unused-key",
                subject=f"parameters.{name}",
            )


def _note_idle_keys(
    scenario: Scenario, declared: DeclaredSpecies, species: Species, basemap: Basemap
) -> None:
    """Keys of a species that have no effect, for want of another."""
    table = declared.table

    def idle(key: str, text: str) -> None:
        note(text, Severity.INPUT, code="unused-key", subject=f"{table}.{key}")

    choices = [[], *([rule] for rule in declared.section.fences)]
    fenced = any(not fence_of(scenario, species.name, own.__contains__).open for own in choices)
    if fenced and all(x.diffusivity == 0 and not x.changes for x in species.sides):
        idle(
            "fence",
            f"{table} has a fence, but its diffusivity is 0. What crosses a fence is in proportion "
            "to the diffusivity, so its gammas and survival have no effect.",
        )
    if species.harvest_displaced and not species.harvested:
        idle(
            "harvest_displaced",
            f"{table}.harvest_displaced has no effect: there is no {table}.harvest.",
        )
    if any(side.boundary_loss for side in species.sides) and basemap.openness == 0:
        idle(
            "boundary_loss",
            f"{table}.boundary_loss has no effect: landscape.open_boundary is not set.",
        )


def _note_unsuitable_ground(scenario: Scenario, model: Model, basemap: Basemap) -> None:
    """Under the thesis's laws of growth, a map of the capacity may mark ground as unsuitable."""
    laws = scenario.prey.growth, scenario.prey.reserve.growth
    for parameters, law in zip(model.parameters, laws, strict=True):
        least = {"allee-logistic": parameters["prey.threshold"], "logistic": 0.0}.get(law)
        if least is not None and callable(capacity := parameters["prey.capacity"]):
            poor = (capacity(lattice_in(basemap.raw)) <= least).mean()
            if poor:
                note(
                    f"prey.capacity is at most {least:g} on {poor:.1%} of the habitat. Under "
                    f"the {law} law that ground is unsuitable: the prey only declines.",
                    code="unsuitable-ground",
                    subject=law,
                )
