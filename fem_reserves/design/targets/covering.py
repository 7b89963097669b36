"""The covering problem: which of the free units together hold enough of every feature."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
import shapely
from scipy.sparse import csr_array, diags_array

from fem_reserves.design.fencing import Fencing
from fem_reserves.design.targets.clumps import (
    Checker,
    Clumps,
    beside,
    clumps_of,
    no_clumps,
    small_sets,
    too_small,
    with_existing,
)
from fem_reserves.readers.feature_tables import read_boundaries
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note
from fem_reserves.scenario.features import ROUNDING, Features
from fem_reserves.scenario.landscape import Landscape

_SETS_PER_UNIT, _MOST_SETS = 12, 30_000


@dataclass(frozen=True, eq=False)
class Covering:
    """Designs here mark the `free` units. `kept` marks the parcels that every design has.

    `shares` is (free units, features still short): each unit's part in what is missing, up to 1.
    Those features are `short`. `boundary` gives the length that a design adds to the `perimeter` of
    what is kept, and each unit of that has a `penalty`."""

    features: Features
    free: Array
    kept: Array
    short: Array
    shares: csr_array
    clumps: Clumps
    boundary: Fencing
    perimeter: float
    penalty: float

    @classmethod
    def of(cls, landscape: Landscape, free: Array) -> Self:
        """Of the `free` units, those that could be in no reserve of design.min_area are left out.
        A target that the rest cannot meet is refused."""
        parcels, features, rules = landscape.parcels, landscape.features, landscape.scenario.design
        kept = np.arange(len(parcels)) >= len(parcels.units)
        kept[landscape.planning.terms(parcels.units).locked_in] = True
        kept[landscape.named_cells if rules.add else []] = True
        free, clumps = free[~kept[free]], no_clumps(int((~kept[free]).sum()))
        if rules.min_area:
            if landscape.planning.is_unmapped:
                raise InputError(
                    "design.min_area needs a map of the units. Give design.units_file."
                )
            terms = parcels.contact, parcels.areas
            clumps = clumps_of(*terms, free, np.flatnonzero(kept), rules.min_area)
            lonely = np.concatenate([free[:0], *too_small(clumps, free >= 0)])
            free = np.delete(free, lonely[lonely < len(free)])
            clumps = clumps_of(*terms, free, np.flatnonzero(kept), rules.min_area)
        held = features.held(kept)
        _require_reachable(features, held + features.amounts[free].sum(axis=0), rules.min_area)
        (short,) = np.nonzero(~features.are_met(held))
        missing = (features.targets * (1 - ROUNDING / 2) - held)[short]
        shares = csr_array(features.amounts[free][:, short] @ diags_array(1 / missing))
        np.minimum(shares.data, 1.0, out=shares.data)
        penalty, whole = _penalty(landscape), Fencing.free(len(parcels))
        whole = _outlines(landscape) if penalty else whole
        boundary = whole.among(free, kept)
        return cls(features, free, kept, short, shares, clumps, boundary, whole.cost(kept), penalty)

    def marks(self, units: Array) -> Array:
        """From places among all units."""
        return np.isin(self.free, units)

    def held(self, units: Array) -> Array:
        """Of each feature, with these units and all that is kept."""
        parcels = self.kept.copy()
        parcels[units] = True
        return self.features.held(parcels)

    def missing(self, picked: Array) -> Array:
        """The part of each `short` feature's gap that is left."""
        return np.asarray(1 - self._by_feature @ picked)

    @cached_property
    def _by_feature(self) -> csr_array:
        return csr_array(self.shares.T)

    @cached_property
    def small_sets(self) -> list[tuple[list[int], list[int]]]:
        """The smallest of those of `clumps`."""
        most = min(max(_SETS_PER_UNIT * len(self.free), 2_000), _MOST_SETS)
        return list(islice(small_sets(self.clumps), most)) if self.clumps.least else []

    def allows(self, picked: Array) -> bool:
        return bool((self.missing(picked) <= 0).all()) and not too_small(self.clumps, picked)

    def length(self, picked: Array) -> float:
        """A design's whole perimeter."""
        return self.perimeter + self.boundary.cost(picked)

    def mended(self, picked: Array, prices: Array) -> Array:
        """With more units, each the most useful for its price, until it is allowed."""
        picked, prices = picked.copy(), np.maximum(prices, 1e-9 * (abs(prices).max(initial=0) or 1))
        missing = self.missing(picked)
        while (unmet := missing > 0).any():
            own = self._by_feature[np.flatnonzero(unmet)]
            useful = np.minimum(own.data, np.repeat(missing[unmet], np.diff(own.indptr)))
            merits = np.bincount(own.indices, useful, len(picked)) * ~picked / prices
            if not merits.any():
                break
            picked[best := merits.argmax()] = True
            missing[self._features_in(best)] -= self._shares_in(best)
        while small := too_small(self.clumps, picked):
            for nodes in small:
                rim = beside(self.clumps, nodes)
                if not with_existing(self.clumps, picked)[rim].any():
                    lacking = self.clumps.least - self.clumps.areas[nodes].sum()
                    picked[
                        rim[(np.minimum(self.clumps.areas[rim], lacking) / prices[rim]).argmax()]
                    ] = True
        return picked

    def _features_in(self, unit: int | np.integer) -> Array:
        return self.shares.indices[self.shares.indptr[unit] : self.shares.indptr[unit + 1]]

    def _shares_in(self, unit: int | np.integer) -> Array:
        return self.shares.data[self.shares.indptr[unit] : self.shares.indptr[unit + 1]]

    def spare(self, picked: Array) -> Array:
        """The units of a design without any one of which it still meets its targets."""
        (own,), room = np.nonzero(picked), -self.missing(picked)
        rows = self.shares[own]
        needed = np.repeat(np.arange(len(own)), np.diff(rows.indptr))[
            rows.data > room[rows.indices]
        ]
        return np.delete(own, needed)

    def pruned(self, picked: Array, price: Fencing) -> Array:
        """Without the units that it can do without, and that cost more than they save. The dearest
        go first."""
        picked, checker, room = picked.copy(), Checker(self.clumps), -self.missing(picked)
        spare, savings = self.spare(picked), price.beside(picked)
        for unit in spare[np.argsort(-savings[spare], kind="stable")].tolist():
            features, shares = self._features_in(unit), self._shares_in(unit)
            saves = price.beside(picked)[unit] if price.shared.nnz else savings[unit]
            if saves >= 0 and (shares <= room[features]).all() and checker.may_flip(picked, unit):
                picked[unit] = False
                room[features] -= shares
        return picked


def _require_reachable(features: Features, most: Array, min_area: float | None) -> None:
    (lost,) = np.nonzero(~features.are_met(most))
    lines = [
        f"{features.origins[k]}: the target for {features.names[k]} is {features.targets[k]:,.6g}, "
        f"but what exists and all the free units together hold only {most[k]:,.6g}."
        for k in lost[:5]
    ]
    if len(lost) > 5:
        lines.append(f"The same is so of {listing([features.names[k] for k in lost[5:]])}.")
    if lines:
        remedy = f"Lower {'it' if len(lost) == 1 else 'them'}, or lock out fewer units"
        raise InputError(
            "\n  ".join([*lines, remedy + ", or lower design.min_area" * bool(min_area) + "."])
        )


def _penalty(landscape: Landscape) -> float:
    own, project = landscape.scenario.design.boundary_penalty, landscape.planning.project
    penalty = own if own is not None else project.penalty if project else 0.0
    if penalty and landscape.planning.is_unmapped and not (project and project.boundaries):
        if own:
            raise InputError("design.boundary_penalty needs a map of the units, or a bound.dat.")
        text = "The project has no BOUNDNAME, so its BLM has no effect, as in Marxan."
        note(text, Severity.INPUT, code="marxan-no-boundaries")
        return 0.0
    return penalty


def _outlines(landscape: Landscape) -> Fencing:
    """Each parcel's perimeter, and what each pair of them shares."""
    parcels, project = landscape.parcels, landscape.planning.project
    if not (project and project.boundaries):
        return Fencing(shapely.length(parcels.shapes), parcels.contact)
    table, count = read_boundaries(project.boundaries), len(parcels)
    low, high = np.sort([table.units(k, parcels.units.ids) for k in (0, 1)], axis=0)
    # As in Marxan, a unit's own lengths add up, and a pair's counts once.
    rows = table.once(
        np.where(low == high, -np.arange(len(low)) - 1, low * count + high), "that pair"
    )
    lengths = csr_array((table.amounts[rows], (low[rows], high[rows])), (count, count))
    own = lengths.diagonal()
    shared = csr_array(lengths + lengths.T - 2 * diags_array(own))
    shared.eliminate_zeros()
    return Fencing(own + shared.sum(axis=1), shared)
