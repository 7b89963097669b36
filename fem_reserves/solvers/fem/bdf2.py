"""Variable-step BDF2, which is second order and L-stable.

A step is `begin`, `solve_stage` and `finish`. Steps are chosen so that the local error is within
what `control` allows, and the history is not negative; then neither is the P1 solution. `advance`
takes many in compiled code, and `adaptive` takes them one by one, to keep accounts in between.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem import control as controls
from fem_reserves.solvers.fem.control import Control, Sizes, size_up
from fem_reserves.solvers.fem.newton import (
    Stage,
    System,
    is_positive,
    measure,
    newton,
    solve_lagged,
)
from fem_reserves.solvers.fem.setup import Nodes

FAINTEST = 1e-100
"""Below this part of its peak a life cycle is scaled up, so that it cannot underflow."""
ITERATIONS = 25
BLOWN, STALLED = -1, -2
_MOST_DECLINE, _MOST_GROWTH = 25.0, 1.0
"""The logarithm of a rare population may change by this much in a step."""
_LEAST_ROOM = 0.05
"""With less room than this for the last change, backward Euler is better than a shorter step."""
_LONGEST_RATIO = 5
"""Of one step to the last, as after a short one up to a save. Past it BDF2 would be unstable."""


class History(NamedTuple):
    """All that a run needs in order to go on. The latest level and time come first."""

    levels: Array  # (3, unknowns)
    directions: Array
    times: Array  # (3,), NaN before the start
    proposal: Array  # (1,) the next step
    peak: Array  # (species, 2) the largest L2 norm and total so far
    peaks: Array  # the largest total of each population
    log_scale: Array  # the logarithm of the factor by which each species is scaled up


class Work(NamedTuple):
    """The step in hand, which may yet be rejected."""

    w: Array
    z: Array
    surprise: Array  # the prediction, and then how far the solution is from it
    trends: Array  # by population
    growth: Array  # (populations, 3) of each level along the trend, and then of the step
    weights: Array  # (3,) of the levels in the prediction
    lost: Array  # `lost` and `floors` are those of `set_floors`
    floors: Array
    first: Sizes  # room
    second: Sizes


class Step(NamedTuple):
    """(w − history)/span = f(w) at `time`, where the history is the latest level and `carried`
    times the last change. The prediction reads `order` levels, which go back by `horizon`."""

    time: float
    span: float
    carried: float
    order: int
    horizon: float


def start(nodes: Nodes, control: Control, w: Array, z: Array, step: float) -> tuple[History, Work]:
    count, populations = len(nodes.dofs), len(control.fertile)
    size_up(nodes, control, w, sizes := controls.empty_sizes(control))
    times, proposal = np.array([0.0, np.nan, np.nan]), np.array([step], dtype=float)
    history = History(
        np.array([w, w, w]), z, times, proposal, sizes.species, sizes.populations, np.zeros(count)
    )
    work = Work(
        w=np.empty(len(w)),
        z=z.copy(),
        surprise=np.empty(len(w)),
        trends=np.zeros(populations),
        growth=np.ones((populations, 3)),
        weights=np.zeros(3),
        lost=np.zeros(count, dtype=bool),
        floors=np.zeros((count, 2)),
        first=controls.empty_sizes(control),
        second=controls.empty_sizes(control),
    )
    return history, work


@inner
def _room(nodes: Nodes, control: Control, now: History, work: Work) -> float:
    """The largest multiple of the last change that uses up only half of a density.

    BDF2 carries on about a third of the change, so only a density that fell by more than a third
    of what is left can run out. One that is `faint` does not count, and carries no momentum.
    """
    room = np.inf
    for i in range(len(work.w)):
        latest, before = now.levels[0, i], work.growth[control.of[i], 1] * now.levels[1, i]
        faint = now.levels[1, i] < control.faint * work.second.largest[nodes.species[i]]
        if 3 * (latest - before) < -latest and not faint:
            room = min(room, 0.5 * latest / (before - latest))
    return room


@kernel
def begin(
    nodes: Nodes, stage: Stage, control: Control, now: History, work: Work,
    longest: float, limit: float, fixed: bool,
) -> Step:  # fmt: skip
    """Choose a step that does not pass the time `limit`, and set up its stage and first guess. If
    it is `fixed`, only the proposal shortens it."""
    times, levels, growth = now.times, now.levels, work.growth
    known, last = 1 + (times[1] == times[1]) + (times[2] == times[2]), times[0] - times[1]
    step, room = now.proposal[0] if fixed else min(now.proposal[0], longest), np.inf
    for p in range(len(growth)):
        work.trends[p] = 0.0
    if known > 1 and control.positive:
        size_up(nodes, control, levels[0], work.first)
        size_up(nodes, control, levels[1], work.second)
        controls.set_trends(
            control, work.first, work.second, last, now.peaks, now.peak, work.trends
        )
    for p in range(len(growth)):
        trend = work.trends[p]
        for k in range(1, 3):
            growth[p, k] = np.exp(trend * (times[0] - times[k])) if k < known else 1.0
        if trend and not fixed:
            step = min(step, max(_MOST_GROWTH / trend, -_MOST_DECLINE / trend))
    if known > 1 and control.positive:
        room = _room(nodes, control, now, work)
    if _LEAST_ROOM < room < 1 and not fixed:  # Then BDF2 carries on just `room` of the last change.
        step = min(step, last * (room + np.sqrt(room**2 + room)))
    # Equal steps up to the limit, so that none is a sliver; rounding must not add one.
    count = np.ceil((limit - times[0]) / step * (1 - 1e-9))
    time = (
        limit if count <= 1 else times[0] + ((limit - times[0]) / count if count < 1e15 else step)
    )
    step = time - times[0]

    onward = ratio = step / last if known > 1 else 0.0
    # Twice the room would use up the whole of a density.
    if ratio**2 / (1 + 2 * ratio) > 1.9 * room or ratio > _LONGEST_RATIO:
        ratio, known = 0.0, 2  # Backward Euler
    # A parabola through the last two levels and the new one has the slope (w − history)/span at
    # its end. Equal steps give the textbook 1/3 and 2/3, and a ratio of 0 gives backward Euler.
    carried, span = ratio**2 / (1 + 2 * ratio), step * (1 + ratio) / (1 + 2 * ratio)
    for k in range(1, 3):  # Lagrange's weights, for the differences from the latest level
        work.weights[k] = 1.0 * (k < known)
        for j in range(known if k < known else 0):
            work.weights[k] *= 1.0 if j == k else (time - times[j]) / (times[k] - times[j])
    for p in range(len(growth)):
        growth[p, 0] = np.exp(work.trends[p] * step)
    for i in range(len(work.w)):
        p, latest = control.of[i], levels[0, i]
        change, older = latest - growth[p, 1] * levels[1, i], latest - growth[p, 2] * levels[2, i]
        history, guess = latest + carried * change, latest + onward * change
        if control.positive:  # Only a density that `_room` passed over can have no history left.
            history, guess = history if history >= 0 else latest, guess if guess > 0 else latest
        # With w = e^(trend × t) v it is v that is stepped, and v changes slowly.
        stage.shift[i], stage.known[i] = 1 / span + work.trends[p], growth[p, 0] * history / span
        work.w[i] = growth[p, 0] * guess
        work.surprise[i] = growth[p, 0] * (
            latest - work.weights[1] * change - work.weights[2] * older
        )
    _copy(now.directions, work.z)

    size_up(nodes, control, work.w, work.first)
    controls.set_floors(control, work.first, now.peak, work.lost, work.floors)
    for s in range(len(stage.allowed)):
        size = work.first.species[s, 0] + work.floors[s, 0]
        stage.allowed[s] = controls.NEWTON_SHARE * control.field * size
    return Step(time, span, carried, known, time - times[known - 1])


@inner
def _copy(directions: Array, target: Array) -> None:
    for t in range(len(target)):
        target[t, 0], target[t, 1] = directions[t, 0], directions[t, 1]


@inner
def has_stalled(now: float, step: Step) -> bool:
    return not step.time - now > max(1e-13 * now, 1e-100)


@inner
def solve_stage(system: Any, work: Work, positive: bool) -> tuple[int, bool]:
    """The number of factorisations, negative for a failure, and whether the last was lagged."""
    done = newton(system, work.w, work.z, ITERATIONS)
    if done < 0 or not positive or is_positive(work.w):
        return done, False
    return (done + 1) * (1 if solve_lagged(system, work.w, work.z) else -1), True


@kernel
def finish(
    nodes: Nodes, control: Control, now: History, work: Work, step: Step, solved: bool, fixed: bool
) -> bool:
    """Accept the step or reject it, and propose the next."""
    length, w, new = step.time - now.times[0], work.w, work.first
    if not solved:
        now.proposal[0] = length / 4
        return False
    for i in range(len(w)):
        work.surprise[i] = w[i] - work.surprise[i]
    size_up(nodes, control, w, new)
    size_up(nodes, control, work.surprise, work.second)
    error = controls.local_error(
        control, work.second, new, now.peaks, now.peak, work.lost, work.floors
    )
    # Milne's device: the solution and the prediction err in opposite ways, in a known ratio, so
    # this part of the gap between them is the step's own error.
    error *= 0.0 if fixed else step.span / (step.span + step.horizon)
    factor = 0.9 * max(error, 1e-9) ** (-1 / step.order)
    now.proposal[0] = 4 * now.proposal[0] if fixed else length * min(max(factor, 0.1), 2.0)
    if not error <= 1:
        return False

    now.times[0], now.times[1], now.times[2] = step.time, now.times[0], now.times[1]
    for p in range(len(now.peaks)):
        now.peaks[p] = max(now.peaks[p], new.populations[p])
    for s in range(len(now.peak)):
        for k in range(2):
            now.peak[s, k] = max(now.peak[s, k], new.species[s, k])
    factors = work.second.largest
    _rescale(control, now, new, factors)
    for i in range(len(w)):
        factor = factors[nodes.species[i]]
        now.levels[2, i], now.levels[1, i] = factor * now.levels[1, i], factor * now.levels[0, i]
        now.levels[0, i] = factor * w[i]
    _copy(work.z, now.directions)
    return True


@inner
def _rescale(control: Control, now: History, new: Sizes, factors: Array) -> None:
    """The factors that hold each life cycle at `FAINTEST`, or that take earlier ones back. So faint
    a cycle obeys linear equations, and scaling all of its stages alike changes nothing."""
    for s in range(len(factors)):
        level = 0.0
        for o in range(len(factors)):
            if control.life_cycle[o] == control.life_cycle[s] and new.species[o, 1] > 0:
                level = max(level, new.species[o, 1] / now.peak[o, 1])
        lift = (
            max(np.log(FAINTEST / level), -now.log_scale[s]) if level and control.positive else 0.0
        )
        now.log_scale[s], factors[s] = now.log_scale[s] + lift, np.exp(lift)


class Bounds(NamedTuple):
    """The longest step, the last time, the density of a blow-up, and the level of recovery."""

    longest: float
    end: float
    ceiling: float
    level: float


@kernel
def advance(
    system: System, areas: Array, control: Control, now: History, work: Work,
    bounds: Bounds, rows: Array,
) -> int:  # fmt: skip
    """Take a step for each row, or reach the end. A row gets the time and then `measure`.
    Returns the number of steps, or BLOWN or STALLED."""
    nodes, done, fixed = system.nodes, 0, len(rows) < 0  # Never; see `system_of` on constants.
    while done < len(rows) and now.times[0] < bounds.end:
        step = begin(nodes, system.stage, control, now, work, bounds.longest, bounds.end, fixed)
        if has_stalled(now.times[0], step):
            return STALLED
        solved = solve_stage(system, work, control.positive)[0] > 0
        if finish(nodes, control, now, work, step, solved, fixed):
            rows[done, 0] = step.time
            measure(nodes, areas, work.w, bounds.level, rows[done, 1:])
            done += 1
            for s in range(len(now.peak)):
                if work.first.largest[s] > bounds.ceiling:
                    return BLOWN
    return done
