"""What moves would gain, from their patches and the adjoint, spread over the workers."""

from dataclasses import replace

import numpy as np

from fem_reserves.design.budget.at_rest import SteadyGuide
from fem_reserves.design.budget.in_time import TimeGuide
from fem_reserves.design.budget.patches import Moves
from fem_reserves.design.budget.scores import Estimates
from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.runtime.executor import Executor
from fem_reserves.solvers.solution import Stopped

Guide = SteadyGuide | TimeGuide
_CHUNK_TRIANGLES = {SteadyGuide: 4_000, TimeGuide: 20_000}


def guide_at(solver: DesignSolver, state: State) -> Guide | None:
    """None if the design has no value, or no state about which to estimate."""
    if not (state.densities.size or (solver.marcher.calendar and np.isfinite(state.value))):
        return None
    if not solver.marcher.has_no_steady_state:
        return SteadyGuide.at(solver, state)
    try:
        return TimeGuide.at(solver, state)
    except Stopped:
        return None


def _estimate(shared: tuple[DesignSolver, Guide], moves: Moves) -> Estimates:
    solver, guide = shared
    return guide.estimate(solver, moves)


def estimates(
    solver: DesignSolver, guide: Guide, moves: Moves, executor: Executor, layers: int = 0
) -> Estimates:
    """On patches with so many `layers` of triangles about each move, or else the solver's."""
    if not len(moves):
        return Estimates(np.empty((len(guide.scores.weights), 0)), np.empty(0))
    cutter = replace(solver.cutter, layers=layers or solver.cutter.layers)
    each = solver.equations.triangles / solver.equations.options.units
    sizes = np.cumsum([8 * cutter.layers**2 + 3 * each * len(move) for move in moves])
    starts = np.flatnonzero(np.diff(sizes // _CHUNK_TRIANGLES[type(guide)], prepend=-1)).tolist()
    chunks = [moves[a:b] for a, b in zip(starts, [*starts[1:], len(moves)], strict=True)]
    done = executor.all(_estimate, (replace(solver, cutter=cutter), guide), chunks)
    return Estimates(*(np.concatenate(own, axis=-1) for own in zip(*done, strict=True)))
