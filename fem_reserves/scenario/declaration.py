"""What a scenario declares of its species, in one form whichever tables it uses.

The thesis's [prey] and [predator] become plain species here: their laws of growth become terms, and
their keys become parameters. Nothing that builds or solves a model asks which tables it came from.
"""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from fem_reserves.geometry.blocks import random_levels
from fem_reserves.model import thesis
from fem_reserves.model.description import BLOW_UP_REMEDY, Tree
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.populations import PredatorSection, PreySection
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.species_keys import SpeciesSection
from fem_reserves.scenario.values import Section


class DeclaredSide(NamedTuple):
    """A species outside the reserves, or inside. `taxis` is its speed toward each other species."""

    terms: Mapping[str, Tree]
    taxis: Mapping[str, float]


class DeclaredSpecies(NamedTuple):
    """`section` is its table, whose dotted key is `table`. `coefficients` lists the keys there that
    set its diffusion, its taxis and the parameters of its own terms. `threshold` and `needs_focal`
    are as in `Species`."""

    name: str
    table: str
    section: Any
    sides: tuple[DeclaredSide, DeclaredSide]
    coefficients: tuple[str, ...]
    threshold: float | None = None
    needs_focal: bool = False

    def own(self, key: str, inside: bool) -> Any:
        """What one side's table says of a dotted key; None if the reserves follow the outside."""
        table = self.section.reserve if inside else self.section
        if key.startswith("taxis."):
            return table.taxis.get(key.removeprefix("taxis."), None if inside else 0.0)
        value = attrgetter(key)(table)
        return None if isinstance(value, str) and value == "outside" else value

    def given(self, key: str, inside: bool) -> tuple[Any, str]:
        """The value that holds on one side, and the scenario's key from which it comes."""
        if inside and (value := self.own(key, inside=True)) is not None:
            return value, f"{self.table}.reserve.{key}"
        return self.own(key, inside=False), f"{self.table}.{key}"


class Declaration(NamedTuple):
    """A term may read a key of a species' table as a parameter, under a name such as prey.rate.
    `parameters` are those that the model has even if no term reads them. The other fields are as in
    `Model`, but `term_signs` need not list a term whose sign is 1, and with no `capacity` the
    scenario's [disturbance] chooses one."""

    species: tuple[DeclaredSpecies, ...]
    parameters: tuple[str, ...] = ()
    term_signs: Mapping[str, int] = {}
    capacity: str | None = None
    blow_up_remedy: str = BLOW_UP_REMEDY


def declaration_of(scenario: Scenario) -> Declaration:
    if scenario.is_thesis:
        return _prey_and_predator(scenario)
    return Declaration(tuple(_species(scenario, *one) for one in scenario.species.items()))


def _species(scenario: Scenario, name: str, section: SpeciesSection) -> DeclaredSpecies:
    def terms(formulas: Mapping[str, str | float]) -> dict[str, Tree]:
        return {k: scenario.parameters.parsed(x, scenario.species) for k, x in formulas.items()}

    reserve, outside = section.reserve, DeclaredSide(terms(section.terms), section.taxis)
    inside = DeclaredSide({**outside.terms, **terms(reserve.terms)}, section.taxis | reserve.taxis)
    coefficients = ["diffusivity"] if section.diffusivity != 0 or reserve.diffusivity else []
    if inside.taxis:
        coefficients += [*(f"taxis.{other}" for other in inside.taxis), "taxis_epsilon"]
    table, sides = scenario.key_of(name), (outside, inside)
    return DeclaredSpecies(name, table, section, sides, tuple(coefficients), section.threshold)


def _prey_and_predator(scenario: Scenario) -> Declaration:
    """Where a table gives no initial densities, they are random by block."""
    levels = random_levels(scenario.landscape.seed, scenario.landscape.blocks)
    prey, predator = _started(scenario.prey, levels[0]), _started(scenario.predator, levels[1])
    hunted, movement = scenario.predator.present, ("diffusivity", "taxis", "taxis_epsilon")
    outside, inside = (
        DeclaredSide(thesis.prey_terms(side.growth), {"predator": -side.taxis})
        for side in (scenario.prey, scenario.prey.reserve)
    )
    keys = ("rate", "threshold", "capacity")
    coefficients = (*keys, "predation", *movement) if hunted else (*keys, "diffusivity")
    threshold = scenario.prey.threshold
    species = [DeclaredSpecies("prey", "prey", prey, (outside, inside), coefficients, threshold)]
    if hunted:
        outside, inside = (
            DeclaredSide(thesis.predator_terms(), {"prey": side.taxis})
            for side in (scenario.predator, scenario.predator.reserve)
        )
        sides, own = (outside, inside), ("conversion", "mortality", *movement)
        species.append(
            DeclaredSpecies("predator", "predator", predator, sides, own, needs_focal=True)
        )
    unbounded = "allee" in (scenario.prey.growth, scenario.prey.reserve.growth)
    return Declaration(
        species=tuple(species),
        parameters=tuple(f"prey.{key}" for key in keys),
        term_signs=thesis.TERM_SIGNS,
        capacity="prey.capacity",
        blow_up_remedy=thesis.ALLEE_REMEDY if unbounded else BLOW_UP_REMEDY,
    )


def _started(table: PreySection | PredatorSection, initial: Array) -> Section:
    return table.model_copy(update={"initial": initial}) if table.initial is None else table
