"""A model as data. Each species has a density w, which obeys

    ∂w/∂t = −∇·J + (the sum of its terms) − F w,    J = −D p ∇(w/p) + V w + Σₒ kₒ w ∇o/(|∇o| + ε),

where F is a harvest, and o runs over the densities of the other species. Every flux that is linear
in w is part of the diffusivity D, the velocity V or the preference p, whose logarithm is a
potential that the species climbs.

A model that changes in time has the values of one moment, and knows how to find those `at` another.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_reserves.model.course import EVENTS, Changing, Course, Pulse
from fem_reserves.model.fence import Fence
from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError

Field = float | Callable[[Array], Array]
"""A constant, or a function of points with shape (n, 2)."""


@dataclass(frozen=True)
class Smooth:
    """A formula in the coordinates. Any other field that varies is a map, made of pixels."""

    function: Callable[[Array], Array]

    def __call__(self, points: Array) -> Array:
        return self.function(points)


def is_map(field: Field) -> bool:
    return callable(field) and not isinstance(field, Smooth)


def evaluate(field: Field, points: Array) -> Array:
    """A field's values at points."""
    return field(points) if callable(field) else np.full(len(points), float(field))


Tree = tuple[Any, ...]
"""A formula: ("number", 1.5), ("name", "K"), ("neg", a), (operator, a, b) for + - * / ^, or
(function, *arguments)."""


HARVEST, BOUNDARY_LOSS = "harvest", "boundary_loss"
"""Two losses that the mass balance shows beside the terms, as positive amounts."""
BLOW_UP_REMEDY = "It needs a term that limits its growth at high densities."


def substituted(tree: Tree, trees: Mapping[str, Tree]) -> Tree:
    """With other formulas in place of some names."""
    if tree[0] in ("name", "number"):
        return trees.get(tree[1], tree)
    return (tree[0], *(substituted(part, trees) for part in tree[1:]))


@dataclass(frozen=True)
class Traits:
    """One species on one side of the fence. `taxis` is its speed toward each other species, or away
    from it if negative. `current` is the velocity V, east and north. `boundary_loss` is γ where
    the habitat's outline is open, and may be infinite. The fields that depend on time are also
    among its `changes`."""

    initial: Field
    diffusivity: Field
    terms: Mapping[str, Tree] = field(default_factory=dict)
    taxis: Mapping[str, float] = field(default_factory=dict)
    taxis_epsilon: float = 1e-5
    current: tuple[Field, Field] = (0.0, 0.0)
    boundary_loss: float = 0.0
    preference: Field = 1.0
    changes: Mapping[str, Changing] = field(default_factory=dict)

    def at(self, time: float) -> "Traits":
        return replace(self, **{name: one.at(time) for name, one in self.changes.items()})


@dataclass(frozen=True)
class Species:
    """One species on both sides, and its fence around each reserve in turn. `threshold` is the
    density from which ground outside the reserves counts as recovered.

    A species that is `harvested` has the term `HARVEST`. The part `harvest_displaced` of the effort
    that reserves shut out moves to the ground outside them.

    One that `needs_focal` is taken to be absent wherever the focal species is rare. For any other,
    its terms decide whether it would live on.
    """

    name: str
    outside: Traits
    reserve: Traits
    threshold: float | None = None
    fences: tuple[Fence, ...] = ()
    harvested: bool = False
    harvest_displaced: float = 0.0
    needs_focal: bool = False

    @property
    def sides(self) -> tuple[Traits, Traits]:
        return self.outside, self.reserve

    def initial(self, points: Array, inside: Array) -> Array:
        """The initial density at points, each of which is in a reserve or not."""
        values = np.empty(len(points))
        for side, mask in zip(self.sides, (~inside, inside), strict=True):
            values[mask] = evaluate(side.initial, points[mask])
        return values


@dataclass(frozen=True, eq=False)
class Model:
    """Species and the parameters of their terms. The first species is the focal one."""

    species: tuple[Species, ...]
    term_signs: Mapping[str, int]
    """The columns of the mass balance, among which is every term. One with the sign −1 is a loss
    that is shown as a positive amount."""
    parameters: tuple[Mapping[str, Field], Mapping[str, Field]] = ({}, {})
    """The value of every name in the terms but the species', outside the reserves and inside."""
    openness: Field = 0.0
    """1 where the habitat's outline is open, and 0 where it is a wall."""
    absent: tuple[str, ...] = ()
    """Species that are held at 0. Terms read them as parameters, and results report zeros."""
    capacity: str | None = None
    """The parameter that habitat degradation lowers."""
    blow_up_remedy: str = BLOW_UP_REMEDY
    """The last sentence of the message if a density grows without bound."""
    course: Course | None = None
    """None if it does not change in time."""
    changes: tuple[Mapping[str, Changing], Mapping[str, Changing]] = ({}, {})
    """Those of the `parameters` that depend on time."""
    moving: frozenset[str] = frozenset()
    """Those of the `changes` that stand for a pattern which moves, as exp(−(x − t)²) does."""

    def at(self, time: float, held: frozenset[str] = frozenset()) -> "Model":
        """With the values of a time on the calendar, but for any parameters that are `held`."""
        species = tuple(
            replace(
                kind,
                outside=kind.outside.at(time),
                reserve=kind.reserve.at(time),
                fences=tuple(law.at(time) for law in kind.fences),
            )
            for kind in self.species
        )
        outside, inside = (
            {**values, **{k: x.at(time) for k, x in changes.items() if k not in held}}
            for values, changes in zip(self.parameters, self.changes, strict=True)
        )
        return replace(self, species=species, parameters=(outside, inside))

    def frozen(self) -> "Model":
        """With its present values for ever, and no events."""
        if self.course is None:
            return self
        species = tuple(
            replace(
                kind,
                outside=replace(kind.outside, changes={}),
                reserve=replace(kind.reserve, changes={}),
                fences=tuple(replace(law, changes=()) for law in kind.fences),
            )
            for kind in self.species
        )
        return replace(self, species=species, course=None, changes=({}, {}), moving=frozenset())

    def with_pulses(self, pulses: Sequence[Pulse], steady: Course) -> "Model":
        """With further events. `steady` is its course if it has none."""
        course = self.course or steady
        course = course.keeping([*course.pulses, *pulses])
        return replace(self, course=course, term_signs={**self.term_signs, EVENTS: 1})

    @property
    def has_long_run(self) -> bool:
        return self.course is None or self.course.without_end is None

    def in_the_long_run(self) -> "Model":
        """As it is after its last change, unless it is periodic."""
        if (course := self.course) is None or course.period:
            return self
        if key := course.without_end:
            raise InputError(
                f"There is no long run, since {key} goes on changing the model for ever. If the "
                "model repeats, set time.period. Otherwise use `simulate`, or let the change end: "
                "give events an until, and write a trend as values and times."
            )
        return self.at(course.last_change).frozen()

    @property
    def period(self) -> float | None:
        return self.course.period if self.course else None

    @property
    def transport_changes(self) -> bool:
        """Whether anything but the reactions depends on time."""
        fences = any(law.changes for kind in self.species for law in kind.fences)
        return fences or any(side.changes for kind in self.species for side in kind.sides)

    @cached_property
    def names(self) -> Names:
        return Names(
            tuple(kind.name for kind in self.species),
            self.absent,
            tuple(kind.name for kind in self.species if kind.harvested),
        )

    @property
    def invades_alone(self) -> bool:
        """Whether the focal species is known to meet no other while it is rare."""
        return all(kind.needs_focal for kind in self.species[1:])

    @property
    def taxis_pairs(self) -> list[tuple[int, int]]:
        """The place of each species that has taxis, and of the one that it responds to."""
        return [
            (s, o)
            for s, kind in enumerate(self.species)
            for o, other in enumerate(self.species)
            if any(other.name in side.taxis for side in kind.sides)
        ]

    @property
    def recovery_level(self) -> float:
        """The density that counts as above the focal species' threshold, or NaN if it has none.
        Blocks that start at the threshold must not count by rounding."""
        threshold = self.species[0].threshold
        return np.nan if threshold is None else threshold * (1 + 1e-9)

    @property
    def drifts(self) -> bool:
        """Whether any species has a current."""
        sides = (side for kind in self.species for side in kind.sides)
        return any(side.current != (0, 0) or "current" in side.changes for side in sides)

    @property
    def prefers(self) -> bool:
        """Whether any species prefers some ground to other."""
        sides = (side for kind in self.species for side in kind.sides)
        return any(side.preference != 1 or "preference" in side.changes for side in sides)

    @property
    def has_maps(self) -> bool:
        sides = [side for kind in self.species for side in kind.sides]
        own = [x for one in sides for x in (one.initial, one.diffusivity, one.preference)]
        own += [x for one in sides for x in one.current]
        return any(map(is_map, [*own, *(x for one in self.parameters for x in one.values())]))

    def speeds(self, s: int, o: int) -> list[float]:
        """The speed of taxis of species s toward species o, outside the reserves and inside."""
        return [side.taxis.get(self.species[o].name, 0.0) for side in self.species[s].sides]

    def with_species(self, place: int, **changes: Any) -> "Model":
        species = list(self.species)
        species[place] = replace(species[place], **changes)
        return replace(self, species=tuple(species))

    def scaled(self, parameter: str, factor: float) -> "Model":
        """With a parameter multiplied wherever a term reads it."""
        return self.times(parameter, ("number", factor))

    def times(self, parameter: str, factor: Tree) -> "Model":
        """The same, by a formula."""
        new: dict[str, Tree] = {parameter: ("*", factor, ("name", parameter))}
        model = self
        for s, kind in enumerate(self.species):
            outside, reserve = (
                replace(side, terms={k: substituted(tree, new) for k, tree in side.terms.items()})
                for side in kind.sides
            )
            model = model.with_species(s, outside=outside, reserve=reserve)
        return model

    def focal_alone(self) -> "Model":
        """With every other density held at 0, and the world as it is at present."""
        others = tuple(kind.name for kind in self.species[1:])
        outside, inside = ({**side, **dict.fromkeys(others, 0.0)} for side in self.parameters)
        absent = others + self.absent
        alone = replace(self, species=self.species[:1], parameters=(outside, inside), absent=absent)
        return alone.frozen()
