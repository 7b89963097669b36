"""BDF2 in compiled code, for marches that must be cheap and keep no mass budget.

A rare species is stepped along its trend, as in `fem.rarity`, so that extinction is cheap and the
depth of a trough is right.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.compiled import inner, kernel
from fem_reserves.solvers.fem.rarity import FAINTEST, RARE
from fem_reserves.solvers.longrun.newton import System, iterate, measure

_SIDE_FLOOR = 1e-3
"""The error of a side's total is relative until it falls below this part of the species'."""
_ITERATIONS = 15
BLOWN, STALLED = -1, -2


class Progress(NamedTuple):
    """All that a march needs in order to go on. The latest of each comes first."""

    levels: Array  # (3, unknowns)
    directions: Array
    times: Array  # (3,), NaN before the start
    proposal: Array  # (1,) the next step
    totals: Array  # (2, species)
    peak: Array  # of each species' total
    owed: Array  # the logarithm of the factor by which each species is scaled up
    trial: Array  # room for the directions of a step that may yet be refused
    growth: Array  # (species, 3) room for each level's growth along the trend
    lagrange: Array  # (3,) room for the predictor's weights


class Control(NamedTuple):
    """The local errors allowed in totals and in L2, and where steps and densities must stop."""

    totals: float
    field: float
    longest: float
    end: float
    ceiling: float
    level: float


@inner
def _attempt(
    system: System, now: Progress, control: Control, time: float, rates: Array, w: Array, z: Array
) -> float:
    """Solve for `w` at `time`. Returns the local error as a multiple of what is allowed."""
    nodes, levels, times, count = system.nodes, now.levels, now.times, len(rates)
    known = 1 + (times[1] == times[1]) + (times[2] == times[2])
    step = time - times[0]
    ratio = step / (times[0] - times[1]) if known > 1 else 0.0
    carried, span = ratio**2 / (1 + 2 * ratio), step * (1 + ratio) / (1 + 2 * ratio)
    growth, lagrange, shifts = now.growth, now.lagrange, system.few[2]
    for k in range(3):
        lagrange[k] = 1.0
        for j in range(known if k < known else 0):
            lagrange[k] *= 1.0 if j == k else (time - times[j]) / (times[k] - times[j])
        for s in range(count):
            growth[s, k] = np.exp(rates[s] * (time - times[k])) if k < known else 0.0
            shifts[s] = 1 / span + rates[s]
    history, predicted, change = system.spare[1], system.spare[2], system.spare[3]
    for i in range(len(w)):
        s = nodes.species[i]
        a, b, c = (
            growth[s, 0] * levels[0, i],
            growth[s, 1] * levels[1, i],
            growth[s, 2] * levels[2, i],
        )
        # Only a faint density falls so fast that the history would not be positive.
        history[i] = max(a + carried * (a - b), a / 4)
        predicted[i] = lagrange[0] * a + lagrange[1] * b + lagrange[2] * c
        w[i] = max(a + ratio * (a - b), a / 4)
    sizes, worst = system.sizes, np.inf
    for _ in range(_ITERATIONS):
        for i in range(len(w)):
            change[i] = nodes.shares[i] * (w[i] * shifts[nodes.species[i]] - history[i] / span)
        iterate(system, w, z, shifts, change)
        worst = 0.0
        for s in range(count):
            worst += sizes[s, 0] / (control.field * sizes[s, 1] + 1e-300)
        if not 0.1 < worst < 1e100:
            break
    if not worst <= 0.1:
        return np.inf
    error = 0.0
    for s in range(count):
        gap_in = gap_out = total_in = total_out = squares = 0.0
        for n in range(len(nodes.mass)):
            i, mass = nodes.dofs[s, n], nodes.mass[n]
            if nodes.inside[n]:
                gap_in, total_in = gap_in + mass * (w[i] - predicted[i]), total_in + mass * w[i]
            else:
                gap_out, total_out = gap_out + mass * (w[i] - predicted[i]), total_out + mass * w[i]
            squares += mass * (w[i] - predicted[i]) ** 2
        error = max(error, np.sqrt(squares) / (control.field * sizes[s, 1] + 1e-300))
        floor = _SIDE_FLOOR * (total_out + total_in) + 1e-300
        relative = max(abs(gap_in) / (total_in + floor), abs(gap_out) / (total_out + floor))
        error = max(error, relative / control.totals)
    return error * span / (span + time - times[known - 1])


@kernel
def advance(system: System, areas: Array, now: Progress, control: Control, rows: Array) -> int:
    """Take a step for each row, or reach the end. A row gets the time and then `measure`.
    Returns the number of steps, or BLOWN or STALLED."""
    species, levels, times, count = system.nodes.species, now.levels, now.times, len(now.peak)
    w, z, done = system.spare[0], now.trial, 0
    rates, factors = system.few[0], system.few[1]
    while done < len(rows) and times[0] < control.end:
        step = min(now.proposal[0], control.longest)
        for s in range(count):
            rates[s] = 0.0
            if 0 < now.totals[0, s] < RARE * now.peak[s] and now.totals[1, s] > 0:
                rates[s] = np.log(now.totals[0, s] / now.totals[1, s]) / (times[0] - times[1])
                step = min(step, max(1 / rates[s], -10 / rates[s]))
        time = times[0] + min(step, (control.end - times[0]) / 2)
        time = control.end if times[0] + step >= control.end else time
        step = time - times[0]
        if not step > 1e-13 * time:
            return STALLED
        for t in range(len(z)):
            z[t, 0], z[t, 1] = now.directions[t, 0], now.directions[t, 1]
        error = _attempt(system, now, control, time, rates, w, z)
        now.proposal[0] = step * min(max(0.9 * max(error, 1e-9) ** (-1 / 3), 0.25), 2.0)
        if not error <= 1:
            continue
        row = rows[done]
        row[0], times[0], times[1], times[2], done = time, time, times[0], times[1], done + 1
        measure(system.nodes, areas, w, control.level, row[1:])
        for s in range(count):
            whole = row[1 + 2 * s] + row[2 + 2 * s]
            now.peak[s] = max(now.peak[s], whole)
            lift = max(np.log(FAINTEST * now.peak[s] / whole), -now.owed[s]) if whole > 0 else 0.0
            now.owed[s], factors[s] = now.owed[s] + lift, np.exp(lift)
            now.totals[0, s], now.totals[1, s] = whole * factors[s], now.totals[0, s] * factors[s]
        blown = False
        for i in range(len(w)):
            factor, blown = factors[species[i]], blown or w[i] > control.ceiling
            levels[2, i], levels[1, i] = factor * levels[1, i], factor * levels[0, i]
            levels[0, i] = factor * w[i]
        for t in range(len(z)):
            now.directions[t, 0], now.directions[t, 1] = z[t, 0], z[t, 1]
        if blown:
            return BLOWN
    return done
