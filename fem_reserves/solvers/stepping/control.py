"""Step control: the errors that a step is allowed, and the trends of rare populations.

Errors are relative for as long as a species could come back, since regrowth multiplies them. A
population is one species in one connected region. While one is rare, BDF2 factors out its
exponential growth or decline, its trend, so that it can take long steps without losing accuracy.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem.operator import Operator

TOTALS_SHARE = 0.05
"""The local error allowed in each total, as a multiple of `time.tolerance`. A single fertile
population is allowed the tolerance itself."""
FIELD_SHARE, CHASE_SHARE = 2.0, 20.0
"""The same for each field in L2, without and with taxis. The species chase each other in fast,
small waves, which cost much to resolve and barely move the totals."""
NEWTON_SHARE = 0.1
"""Newton's last change, as a part of the error allowed in the field."""
FLOOR = 1e-4
"""Errors are absolute below this part of a species' present size or, if it is lost, of its peak."""
RARE = 0.05
"""A species or a population is rare below this part of its own peak."""
SEED = 1e-3
"""A population is also rare below this part of its species' peak."""
_EMPTIED = 1e-7
"""A steep species can reach 0, so its errors are absolute below this part of its peak."""
_FILLING = 0.01
"""A stage that starts empty has absolute errors up to this part of what it is about to receive."""


NORM, TOTAL, OUTSIDE, INSIDE, LARGEST = range(5)


class Sizes(NamedTuple):
    """Of one vector of unknowns."""

    species: (
        Array  # (species, 5) the L2 norm, the total, that on each side, and the largest density
    )
    populations: Array  # their totals


class Rules(NamedTuple):
    """The first three are the relative local errors that are allowed."""

    totals: float
    population: float
    field: float
    positive: bool  # whether densities must not turn negative
    relative: bool  # whether a rare population is followed by relative errors
    fertile: Array  # by population: whether it could grow while rare
    founded: Array  # by population: whether it has animals at the start
    expected: Array  # (species, 2) the L2 norm and the total that its sources are about to give it
    revival: Array  # these four are those of `Viability`
    needs: Array
    reacting: Array
    steep: Array


class Control:
    """For a run that starts from `w`. If it `awaits` more reserves, whatever could come back in a
    reserve could do so anywhere.

    `of` is each unknown's population, of which each species has the same number. `peak` has the
    largest sizes so far. `lost` and `floors` are those of `set_floors`.
    """

    def __init__(
        self, operator: Operator, tolerance: float, w: Array, awaits: bool = False
    ) -> None:
        discrete, unforced = operator.discrete, operator.forcing is None
        nodes, viability, count = discrete.nodes, discrete.viability, discrete.count
        fertile, revival = viability.fertile, viability.revival
        if awaits:
            fertile = np.array([fertile.any(axis=0)] * 2)
            revival = np.array([revival.min(axis=0)] * 2)
        part = np.empty(len(nodes.mass), dtype=np.int64)
        part[nodes.cells] = discrete.parts[:, None]
        self.tolerance, self.of = tolerance, np.empty(discrete.size, dtype=np.uint32)
        self.of[nodes.dofs] = part + (part.max() + 1) * np.arange(count)[:, None]
        inside, filled = (np.bincount(part, nodes.inside) > 0) * 1, abs(w[nodes.dofs])
        if viability.supplied.any():
            pace = discrete.pace(w)
            for _ in range(count):
                source = discrete.reaction.rates(filled, nodes.coefficients).source
                filled = np.fmax(filled, source / pace)
        self.rules = Rules(
            totals=TOTALS_SHARE * tolerance,
            population=float(tolerance),
            field=tolerance * (CHASE_SHARE if discrete.chases else FIELD_SHARE),
            positive=operator.positive and unforced,
            relative=unforced,
            fertile=fertile[inside].T.ravel(),
            founded=np.bincount(self.of, abs(w), count * len(inside)) > 0,
            expected=np.column_stack([np.sqrt(filled**2 @ nodes.mass), filled @ nodes.mass]),
            revival=revival[inside].min(axis=0),
            needs=viability.needs,
            reacting=viability.reacting,
            steep=viability.steep,
        )
        self._layout = nodes.dofs, nodes.mass, nodes.inside, part, len(inside)
        self.peak = self.sizes(w)
        self.lost, self.floors = np.zeros(count, dtype=bool), np.zeros((count, 2))

    def sizes(self, w: Array) -> Sizes:
        return Sizes(*_sizes(*self._layout, w))

    def set_floors(self, now: Sizes) -> None:
        """For each species: whether it is past coming back, and the L2 norm and the total below
        which its errors are absolute. It is lost if it is too thin to increase, or needs one that
        is lost and gone. A species that was never there is allowed the others' rounding."""
        _set_floors(self.rules, now.species, self.peak.species, self.lost, self.floors)

    def error(self, estimate: Array, now: Sizes) -> float:
        """An estimate of a step's error, as a multiple of what is allowed."""
        sizes = self.sizes(estimate)
        return float(_error(self.rules, sizes, now, self.peak, self.lost, self.floors))

    def trends(self, now: Sizes, then: Sizes, step: float) -> Array:
        """Each population's rate of growth over the last step if it is rare and fertile, or else
        its species' if that is rare. A species without reactions has none, so that its total is
        kept. Nor has a steep one, whose fall is not exponential."""
        return np.asarray(_trends(self.rules, now, then, self.peak, step))


@kernel
def _sizes(
    dofs: Array, mass: Array, inside: Array, part: Array, parts: int, w: Array
) -> tuple[Array, Array]:
    """`part` is each node's connected region. Its nodes mostly come in runs."""
    species, populations = np.zeros((len(dofs), 5)), np.zeros(len(dofs) * parts)
    for s in range(len(dofs)):
        squares = largest = run = 0.0
        for n in range(len(mass)):
            density = w[dofs[s, n]]
            run += mass[n] * density
            squares, largest = squares + mass[n] * density * density, max(largest, density)
            if n + 1 == len(mass) or part[n + 1] != part[n]:
                populations[s * parts + part[n]] += run
                species[s, OUTSIDE + inside[n]] += run
                run = 0.0
        species[s, NORM], species[s, LARGEST] = np.sqrt(squares), largest
        species[s, TOTAL] = species[s, OUTSIDE] + species[s, INSIDE]
    return species, populations


@kernel
def _set_floors(rules: Rules, now: Array, peak: Array, lost: Array, floors: Array) -> None:
    count = len(lost)
    for s in range(count):
        lost[s] = now[s, LARGEST] < rules.revival[s] or peak[s, TOTAL] == 0 or not rules.relative
    for _ in range(count - 1):  # Up a food chain
        for s in range(count):
            for o in range(count):
                gone = lost[o] and abs(now[o, TOTAL]) <= FLOOR * peak[o, TOTAL]
                lost[s] |= rules.needs[s, o] and gone and rules.expected[o, TOTAL] <= peak[o, TOTAL]
    for k in (NORM, TOTAL):
        rounding = 0.0
        for s in range(count):
            rounding = max(rounding, 1e-13 * peak[s, k])
        for s in range(count):
            floor = FLOOR * peak[s, k] + rounding if lost[s] else FLOOR * abs(now[s, k])
            floor += rules.steep[s] * _EMPTIED * peak[s, k]
            filling = peak[s, TOTAL] < _FILLING * rules.expected[s, TOTAL]
            floors[s, k] = floor + filling * _FILLING * rules.expected[s, k] + 1e-150


@inner
def _established(fertile: bool, founded: bool, own_peak: float, species_peak: float) -> bool:
    """A region that started empty fills as a power of the time at first, and has no trend."""
    return fertile and (founded or own_peak > SEED * species_peak)


@kernel
def _error(
    rules: Rules, estimate: Sizes, now: Sizes, peak: Sizes, lost: Array, floors: Array
) -> float:
    worst, parts = 0.0, len(peak.populations) // len(lost)
    for s in range(len(lost)):
        relative = estimate.species[s, NORM] / (now.species[s, NORM] + floors[s, NORM])
        if np.isnan(relative):
            return np.inf
        worst, most = max(worst, relative / rules.field), peak.species[s, TOTAL]
        for side in (OUTSIDE, INSIDE):
            scale = abs(now.species[s, side]) + floors[s, TOTAL]
            worst = max(worst, abs(estimate.species[s, side]) / scale / rules.totals)
        if lost[s] or most < _FILLING * rules.expected[s, TOTAL]:
            continue
        for p in range(s * parts, (s + 1) * parts):
            if _established(rules.fertile[p], rules.founded[p], peak.populations[p], most):
                floor = rules.steep[s] * _EMPTIED * peak.populations[p] + 1e-150
                relative = abs(estimate.populations[p]) / (abs(now.populations[p]) + floor)
                worst = max(worst, relative / rules.population)
    return worst


@kernel
def _trends(rules: Rules, now: Sizes, then: Sizes, peak: Sizes, step: float) -> Array:
    trends = np.zeros(len(peak.populations))
    parts = len(trends) // len(peak.species)
    for s in range(len(peak.species)):
        if rules.steep[s]:
            continue
        whole, before, most = now.species[s, TOTAL], then.species[s, TOTAL], peak.species[s, TOTAL]
        shared = 0.0
        if rules.reacting[s] and 0 < whole < RARE * most and before > 0:
            shared = np.log(whole / before) / step
        for p in range(s * parts, (s + 1) * parts):
            own, earlier, trends[p] = now.populations[p], then.populations[p], shared
            if _established(rules.fertile[p], rules.founded[p], peak.populations[p], most):
                rare = 0 < own < max(RARE * peak.populations[p], SEED * most) and earlier > 0
                trends[p] = np.log(own / earlier) / step if rare else 0.0
    return trends
