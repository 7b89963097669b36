"""Finding a `Start` from which the direct solve can be trusted to end where a march does."""

from functools import partial
from math import comb

import numpy as np

from fem_reserves.design.equations import SharedEquations
from fem_reserves.design.marching import Marcher
from fem_reserves.design.screening.starts import SINGLES_BYTES, Start, roles_of, typical_start
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import Executor
from fem_reserves.solvers.longrun.direct import steady_from

_SAME_STATE = 0.01
_SAMPLE_STEPS = 400
_DESIGNS_PER_SINGLE = 20
"""Each unit is also solved alone only if that is a small part of the work."""


def calibrated_start(marcher: Marcher, sample: Array, executor: Executor) -> Start | None:
    """A start that agrees with a march on every design of the sample, if there is one."""
    if marcher.is_needed:
        return None
    equations = marcher.equations
    problems = list(map(equations.discrete, sample))
    march = partial(marcher.settled, steps=_SAMPLE_STEPS)
    ends = executor.map(march, problems, "Marching a sample")
    steady = [k for k, end in enumerate(ends) if end.kind == "steady" and not end.neutral]
    if 2 * len(steady) < len(sample):
        return None
    rate = float(np.median([abs(ends[k].eigenvalue) for k in steady]))
    # One reserve near its critical size is slow, and must not set the pace for all.
    rate = max(rate, problems[0].pace(problems[0].initial) / 16)
    designs = sample[steady]
    states = np.array([problems[k].at_corners(ends[k].state) for k in steady])
    typical = typical_start(states, roles_of(equations, designs), rate)

    def agrees(start: Start, k: int) -> bool:
        """A design for which the direct solve finds nothing will be marched, so it does."""
        if (state := start.solve(equations, sample[k], problems[k])) is None:
            return True
        gap = abs(problems[k].measure(state) - ends[k].means)[:2].sum()
        return bool(gap <= _SAME_STATE * ends[k].means[:2].sum())

    def distance(start: Start) -> float:
        """Of the focal species' guesses from its states."""
        gaps = abs(start.guesses_on(equations, designs) - states)[:, 0]
        return float((gaps.sum(axis=2) @ equations.mesh_data.areas).sum())

    def passes(start: Start) -> bool:
        return all(executor.map(partial(agrees, start), range(len(sample)), "Solving a sample"))

    # A nearer start would pass in spite of a second stable state, so it cannot be the test.
    if not passes(typical):
        return None
    nearer = _superposed(equations, typical, designs.shape[1], executor)
    better = nearer and distance(nearer) < distance(typical) and passes(nearer)
    return nearer if better else typical


def _superposed(
    equations: SharedEquations, typical: Start, size: int, executor: Executor
) -> Start | None:
    """A start that knows what each unit does alone, for designs of `size` units."""
    usable = equations.usable
    few = comb(len(usable), size) < _DESIGNS_PER_SINGLE * len(usable)
    if few or len(usable) * typical.densities[0].nbytes > SINGLES_BYTES:
        return None

    def state(cells: Array) -> Array | None:
        discrete = equations.discrete(cells)
        guess = typical.guess_for(equations, cells, discrete)
        w = steady_from(discrete, guess, typical.span, typical.tolerance)
        return None if w is None else discrete.at_corners(w)

    singles = executor.map(state, [usable[:0], *usable[:, None]], "Solving each unit")
    if any(one is None for one in singles):
        return None
    return typical.superposing(np.array(singles), equations.unit)


def corrected_start(equations: SharedEquations, moved: Start) -> Start:
    """A start that was moved from a coarser mesh, corrected by one solve on this one."""
    discrete = equations.discrete(no_units := equations.usable[:0])
    state = moved.solve(equations, no_units, discrete)
    return moved if state is None else moved.corrected(discrete.at_corners(state))
