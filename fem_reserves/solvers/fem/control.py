"""Step control: the errors that a step is allowed, and the trends of rare populations.

Errors are relative for as long as a species could come back, since regrowth multiplies them. A
population is one species in one connected region. While one is rare, the solver factors out its
exponential growth or decline, its trend, so that it can take long steps without losing accuracy.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.setup import Nodes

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
_ROUNDING = 1e-15
_FILLING = 0.01
"""A stage that starts empty has absolute errors up to this part of what it is about to receive."""


class Control(NamedTuple):
    """The first three are the relative local errors that are allowed."""

    totals: float
    population: float
    field: float
    positive: bool  # whether densities must not turn negative
    faint: float  # a density under this part of its species' largest never shortens a step
    of: Array  # each unknown's population; each species has the same number of them
    fertile: Array  # by population: whether it could grow while rare
    founded: Array  # by population: whether it has animals at the start
    expected: Array  # (species, 2) the L2 norm and the total that its sources are about to give it
    revival: Array  # these four are those of `Viability`
    needs: Array
    reacting: Array
    life_cycle: Array


class Sizes(NamedTuple):
    """Of one vector of unknowns."""

    species: Array  # (species, 2) the L2 norm and the total
    sides: Array  # (species, 2) the totals outside and inside
    populations: Array
    largest: Array  # by species


def control_of(
    model: DiscreteProblem, tolerance: float, w: Array, positive: bool = True, awaits: bool = False
) -> Control:
    """For a run that starts from `w`. If it `awaits` more reserves, whatever could come back in a
    reserve could do so anywhere."""
    nodes, viability, count = model.nodes, model.viability, model.count
    if awaits:
        fertile, revival = viability.fertile.any(axis=0), viability.revival.min(axis=0)
        viability = viability._replace(
            fertile=np.array([fertile] * 2), revival=np.array([revival] * 2)
        )
    part = np.empty(len(nodes.mass), dtype=np.int64)
    part[nodes.cells] = model.parts[:, None]
    of = np.empty(model.size, dtype=np.int64)
    of[nodes.dofs] = part + (part.max() + 1) * np.arange(count)[:, None]
    inside = (np.bincount(part, nodes.inside) > 0) * 1
    filled = abs(w[nodes.dofs])
    for _ in range(count if viability.supplied.any() else 0):
        source = model.reaction.rates(filled, nodes.coefficients).source
        filled = np.fmax(filled, source / model.pace(w))
    return Control(
        totals=TOTALS_SHARE * tolerance,
        population=float(tolerance),
        field=tolerance * (CHASE_SHARE if model.chases else FIELD_SHARE),
        positive=positive,
        faint=_ROUNDING,
        of=of,
        fertile=viability.fertile[inside].T.ravel(),
        founded=np.bincount(of, abs(w), count * len(inside)) > 0,
        expected=np.column_stack([np.sqrt(filled**2 @ nodes.mass), filled @ nodes.mass]),
        revival=viability.revival[inside].min(axis=0),
        needs=viability.needs,
        reacting=viability.reacting,
        life_cycle=viability.life_cycle,
    )


def empty_sizes(control: Control) -> Sizes:
    count = len(control.revival)
    return Sizes(
        np.zeros((count, 2)), np.zeros((count, 2)), np.zeros(len(control.fertile)), np.zeros(count)
    )


@kernel
def size_up(nodes: Nodes, control: Control, w: Array, out: Sizes) -> None:
    for p in range(len(out.populations)):
        out.populations[p] = 0.0
    for i in range(len(w)):
        out.populations[control.of[i]] += nodes.shares[i] * w[i]
    for s in range(len(nodes.dofs)):
        squares = total = inside = largest = 0.0
        for n in range(len(nodes.mass)):
            density = w[nodes.dofs[s, n]]
            amount = nodes.mass[n] * density
            squares, largest = squares + amount * density, max(largest, density)
            total = total + amount * (not nodes.inside[n])
            inside = inside + amount * nodes.inside[n]
        out.species[s, 0], out.species[s, 1], out.largest[s] = (
            np.sqrt(squares),
            total + inside,
            largest,
        )
        out.sides[s, 0], out.sides[s, 1] = total, inside


@inner
def set_floors(control: Control, now: Sizes, peak: Array, lost: Array, floors: Array) -> None:
    """For each species: whether it is past coming back, and the L2 norm and the total below which
    its errors are absolute. It is lost if it is too thin to increase, or needs one that is lost and
    gone. A species that was never there is allowed the others' rounding."""
    count = len(lost)
    for s in range(count):
        lost[s] = now.largest[s] < control.revival[s] or peak[s, 1] == 0 or not control.positive
    for _ in range(count - 1):  # Up a food chain
        for s in range(count):
            for o in range(count):
                gone = lost[o] and abs(now.species[o, 1]) <= FLOOR * peak[o, 1]
                lost[s] |= control.needs[s, o] and gone and control.expected[o, 1] <= peak[o, 1]
    for k in range(2):
        rounding = 0.0
        for s in range(count):
            rounding = max(rounding, 1e-13 * peak[s, k])
        for s in range(count):
            floor = FLOOR * peak[s, k] + rounding if lost[s] else FLOOR * abs(now.species[s, k])
            filling = peak[s, 1] < _FILLING * control.expected[s, 1]
            floors[s, k] = floor + filling * _FILLING * control.expected[s, k] + 1e-150


@inner
def _established(control: Control, p: int, peaks: Array, peak: Array) -> bool:
    """A region that started empty fills as a power of the time at first, and has no trend."""
    return control.fertile[p] and (control.founded[p] or peaks[p] > SEED * peak)


@inner
def local_error(
    control: Control,
    estimate: Sizes,
    w: Sizes,
    peaks: Array,
    peak: Array,
    lost: Array,
    floors: Array,
) -> float:
    """As a multiple of what is allowed."""
    worst, parts = 0.0, len(peaks) // len(lost)
    for s in range(len(lost)):
        worst = max(
            worst, estimate.species[s, 0] / (w.species[s, 0] + floors[s, 0]) / control.field
        )
        for side in range(2):
            relative = abs(estimate.sides[s, side]) / (abs(w.sides[s, side]) + floors[s, 1])
            worst = max(worst, relative / control.totals)
        filling = peak[s, 1] < _FILLING * control.expected[s, 1]
        for p in range(s * parts, (s + 1) * parts):
            if _established(control, p, peaks, peak[s, 1]) and not (lost[s] or filling):
                relative = abs(estimate.populations[p]) / (abs(w.populations[p]) + 1e-150)
                worst = max(worst, relative / control.population)
    return worst


@inner
def set_trends(
    control: Control, now: Sizes, then: Sizes, step: float, peaks: Array, peak: Array, trends: Array
) -> None:
    """Each population's rate of growth over the last step if it is rare and fertile, or else its
    species' if that is rare. A species without reactions has none, so that its total is kept."""
    parts = len(peaks) // len(peak)
    for s in range(len(peak)):
        whole, before, shared = now.species[s, 1], then.species[s, 1], 0.0
        if control.reacting[s] and 0 < whole < RARE * peak[s, 1] and before > 0:
            shared = np.log(whole / before) / step
        for p in range(s * parts, (s + 1) * parts):
            own, earlier, trends[p] = now.populations[p], then.populations[p], shared
            if _established(control, p, peaks, peak[s, 1]):
                rare = 0 < own < max(RARE * peaks[p], SEED * peak[s, 1]) and earlier > 0
                trends[p] = np.log(own / earlier) / step if rare else 0.0
