"""The planning problem, unit by unit: which designs are allowed, and what they cost."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from fem_reserves.design.fencing import Fencing
from fem_reserves.design.goals import Goal
from fem_reserves.design.targets.covering import Covering
from fem_reserves.geometry.layout import Shape, areas_within
from fem_reserves.geometry.units import Units
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.options import Cells, Options

_LEAST_TENURE = 0.02


def spendable(budget: float) -> float:
    """With a margin for rounding, so that three costs of 0.1 are within a budget of 0.3."""
    return budget * (1 + 1e-12)


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """A design is the `locked` units and `picks` of the `free` ones; the `barred` are locked out.
    `near` marks the units where the `focal` species starts at design.candidate_density or more.
    With `design.add`, `joined` marks those that are part of what exists or would join it, and
    `covered` those that lie within a named reserve. `cost` is that of the land. `fencing` is free
    until a planner has measured it on its mesh.

    The `cells` of a design are some of the `options`. It has as many of their sites as there are
    `releases`. A unit that is bought at each stage is open for the part of the run that is its
    `tenure`. The `covering` has the targets, the least area and the boundary, if any count."""

    rules: DesignSection
    units: Units
    density: Array
    near: Array
    cost: Array
    locked: Array
    barred: Array
    free: Array
    joined: Array
    covered: Array
    focal: str
    fencing: Fencing
    options: Options
    releases: int
    tenure: Array
    covering: Covering | None

    @classmethod
    def of(cls, landscape: Landscape) -> Self:
        scenario = landscape.scenario
        locked, barred, cost = landscape.terms
        units = landscape.units
        rules, near, density = scenario.design, units.present, np.full(len(units), np.nan)
        if scenario.has_animals:
            density = units.average(landscape.species[0].outside.initial)
            near = near & (density >= rules.candidate_density * (1 - 1e-12))
        free = np.setdiff1d(np.flatnonzero(near), [*locked, *barred])
        joined, covered = np.zeros((2, len(units)), dtype=bool)
        if rules.add:
            own = landscape.given_layout() if scenario.has_animals else None
            shared = _protected_areas(units, own.protected if own else landscape.parcels.reserved)
            covered, joined = shared > 0.999 * units.areas, shared > 1e-10 * units.side**2
            free, joined[locked] = free[~covered[free]], True
            covered[locked] = False
            if rules.cost == "area" and np.array_equal(cost, units.areas):
                cost = np.maximum(cost - shared, 0)
        if rules.contiguous:
            free = _in_one_piece(units, free)
        covering = Covering.of(landscape, free) if rules.covers else None
        free, focal = covering.free if covering else free, scenario.names.focal
        terms = cost, locked, barred, free, joined, covered, focal, Fencing.free(len(units))
        options, start, end = landscape.options, scenario.time.start, Goal.of(scenario).time
        tenure = np.ones(1)
        if options.years and end is not None:
            tenure = np.maximum((end - np.array(options.years)) / (end - start), _LEAST_TENURE)
        choices = options, scenario.release.count * scenario.releases, tenure
        space = cls(rules, units, density, near, *terms, *choices, covering)
        if scenario.has_animals:
            space._check()
        return space

    @property
    def picks(self) -> int:
        """0 if the budget decides."""
        if isinstance(self.rules.add, str):
            return 0
        return self.rules.add or self.rules.size - len(self.locked)

    @property
    def is_fixed(self) -> bool:
        """Whether the locked-in units fill design.size, which leaves a single design."""
        return not (self.picks or self.rules.spends)

    @property
    def size(self) -> int:
        """The units in each design."""
        return len(self.locked) + self.picks

    @property
    def existing(self) -> Array:
        """The units of the baseline."""
        return self.locked if self.rules.add else self.locked[:0]

    @property
    def count(self) -> int:
        """How many designs there are, before the budget and contiguity."""
        return math.comb(len(self.free), self.picks)

    @property
    def usable(self) -> Array:
        return np.union1d(self.locked, self.free)

    @property
    def has_baseline(self) -> bool:
        """Whether there are reserves that exist, and that every design adds to."""
        return bool(self.rules.add and (self.rules.names_reserves or len(self.locked)))

    @property
    def place_type(self) -> type:
        """Twenty million designs must fit in memory."""
        return np.int16 if len(self.units) < 2**15 else np.int32

    @property
    def open_options(self) -> Array:
        """The free units at each stage, and then the sites."""
        options = self.options
        purchases = self.free + options.units * np.arange(options.stages)[:, None]
        return np.append(purchases, np.arange(options.purchases, options.size))

    def added(self, cells: Cells) -> Array:
        """A design's units that have to be bought."""
        return np.setdiff1d(self.options.units_of(cells), self.existing)

    def numbers(self, cells: Cells) -> list[int]:
        """The ids of a design's units."""
        return self.units.numbers(self.options.units_of(cells))

    def years(self, cells: Cells) -> list[float]:
        """In which each of the `added` units is bought, if that is a choice."""
        stages = self.options.bought(np.setdiff1d(cells, self.existing))[1]
        return [self.options.years[k] for k in stages] if self.options.years else []

    def price(self, cells: Cells, stage: int | None = None) -> float:
        """Of the units of a design that have to be bought, and of their fence: up to a stage, or
        else in all."""
        units, stages = self.options.bought(np.setdiff1d(cells, self.existing))
        land = self.cost[units if stage is None else units[stages <= stage]].sum()
        return float(land) + self.fence_price(np.setdiff1d(cells, self.existing), stage)

    def fence_price(self, cells: Cells, stage: int | None = None) -> float:
        if not self.rules.fence_cost or stage == -1:
            return 0.0
        fencing = self.fencing.until(self.options.stages if stage is None else stage, self.options)
        return fencing.cost(np.isin(np.arange(self.options.size), cells))

    def toll(self, cells: Cells) -> float:
        """What is minimised beside the goal, or in its place: the penalty on the perimeter and, if
        the least cost is sought, the price."""
        if not (covering := self.covering):
            return 0.0
        penalty = covering.penalty * covering.length(covering.marks(self.options.units_of(cells)))
        return penalty + (self.price(cells) if self.rules.seeks_least_cost else 0.0)

    def unmet(self, cells: Cells) -> int:
        """How many targets a design misses."""
        if not (covering := self.covering):
            return 0
        return int((~covering.features.are_met(covering.held(self.options.units_of(cells)))).sum())

    def is_affordable(self, cells: Cells) -> bool:
        return all(
            self.price(cells, k) <= spendable(x) for k, x in enumerate(self.rules.allowances)
        )

    def completed(self, picked: Array) -> Array:
        """Designs, as rows of ascending units, from rows of free units."""
        locked = np.broadcast_to(self.locked, (len(picked), len(self.locked)))
        return np.sort(np.hstack([locked, picked]), axis=1).astype(self.place_type)

    def contacts(self, cells: Array) -> Array:
        """For each row of units, the length of edge that each pair of them shares, in sides."""
        return self.units.contact_between(cells[:, :, None], cells[:, None, :])

    def pieces(self, cells: Array) -> Array:
        """How many connected reserves each design is. All that exists already counts as one."""
        own, joined = np.arange(cells.shape[1], dtype=np.int16), self.joined[cells]
        linked = (self.contacts(cells) > 0) | (joined[:, :, None] & joined[:, None, :])
        label, apart = np.broadcast_to(own, cells.shape), self.joined.any() & ~joined.any(axis=1)
        while True:
            lowest = np.where(linked, label[:, None, :], label[:, :, None]).min(axis=2)
            lowest = np.take_along_axis(lowest, lowest, axis=1)
            if (lowest == label).all():
                return (label == own).sum(axis=1) + apart
            label = lowest

    def infeasible(self, opening: str) -> InputError:
        """The error for finding no design. The budget has been checked, so the cause includes
        the fence or contiguity."""
        if self.covering:
            return InputError(
                f"{opening} no design of that size and cost that meets the targets and "
                'design.min_area. Relax one of these, or set design.add = "least cost".'
            )
        if self.rules.fence_cost and not self.rules.contiguous:
            return InputError(
                f"{opening} no design that {self.rules.money_key} pays for with its fence. "
                "Raise the budget, or lower design.fence_cost."
            )
        used: dict[str, object] = {"budget": self.rules.budget, "budgets": self.rules.budgets}
        used |= {"locked_in": len(self.locked)}
        others = [
            f"design.{k}" for k, on in (used | {"locked_out": len(self.barred)}).items() if on
        ]
        size = "" if self.rules.spends else f"{self.size} "
        return InputError(
            f"{opening} no connected design of {size}candidate units"
            + (f" that also keeps {' and '.join(others)}" if others else "")
            + ". Turn off design.contiguous, or relax "
            + " or ".join([*others, "design.candidate_density"])
            + "."
        )

    def _check(self) -> None:
        rules = self.rules
        key, count = ("design.add", rules.add) if rules.add else ("design.size", rules.size)
        if self.is_fixed and self.releases:
            raise InputError(
                "design.locked_in fills design.size, so only the sites are left to choose. Name "
                "those units in design.cells and use `release`, or raise design.size."
            )
        if self.picks < 0:
            raise InputError(
                f"design.locked_in has {len(self.locked)} units, more than design.size "
                f"({rules.size}). Raise the size, or unlock some."
            )
        fewest = 1 if rules.spends else self.picks
        if len(self.free) < fewest:
            barred = self.near[self.barred].sum()
            cause = f", and design.locked_out bars {barred} of them" if barred else ""
            if rules.add and (taken := self.near.sum() - barred - len(self.free)):
                cause += f", and {taken} of them are reserved already"
            if rules.min_area:
                cause += ", and some may be in no reserve of design.min_area"
            raise InputError(
                f"{key} is {count!r}, but only {self.near.sum()} units have a {self.focal} "
                f"density of at least design.candidate_density ({rules.candidate_density:g})"
                f"{cause}. The densest has {self.density.max():.3g}. Relax one of these."
            )
        paid = np.setdiff1d(self.locked, self.existing)
        cheapest = self.cost[paid].sum() + np.sort(self.cost[self.free])[:fewest].sum()
        if cheapest > spendable(
            math.inf if rules.money is None or rules.has_features else rules.money
        ):
            locked = f", {self.cost[paid].sum():,.12g} of it for design.locked_in"
            raise InputError(
                f"{rules.money_key} is {rules.money:,.12g}, but the cheapest design costs "
                f"{cheapest:,.12g}"
                f"{locked if len(paid) else ''}. Raise the budget"
                + ("." if rules.spends else f", or lower {key}.")
            )
        if rules.years and self.cost[paid].sum() > spendable(rules.allowances[0]):
            raise InputError(
                f"design.locked_in costs {self.cost[paid].sum():,.12g}, which is more than the "
                "first of design.budgets. Raise that or, if they exist, use design.add."
            )
        limits.require(
            len(self.free) * self.options.stages**2,
            limits.PAIRS_OF_OPTIONS,
            "units, times the square of the number of years in design.budgets",
            "Join some years, or use larger units.",
        )
        if len(thin := self.locked[~self.near[self.locked]]):
            names = self.units.listed(thin)
            note(
                f"design.locked_in keeps units [{names}], which are not candidates.",
                Severity.INPUT,
                code="locked-non-candidates",
            )


def _in_one_piece(units: Units, free: Array) -> Array:
    """A unit in several pieces would join reserves that lie apart."""
    split = shapely.get_num_geometries(units.shapes[free]) > 1
    if split.any():
        note(
            f"design.contiguous: units [{units.listed(free[split])}] are in separate pieces, so no "
            "design takes them. To make them candidates, give each piece as a unit of its own.",
            Severity.INPUT,
            code="split-units",
        )
    return free[~split]


def _protected_areas(units: Units, protected: Shape) -> Array:
    """A unit that only shares an edge with the protected ground gets a sliver of it."""
    return areas_within(units.shapes, protected.buffer(1e-6 * units.side, join_style="mitre"))
