"""What each unit would add to a design, or what the design would lose without it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_reserves.design.budget.at_rest import SteadyGuide
from fem_reserves.design.budget.estimates import estimates, guide_at
from fem_reserves.design.selection import rank_correlation
from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.geometry.units import Units
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import Severity, counted, note, progress, waiting

EXACT_WORK = 1_000_000
"""Units times triangles, up to which every unit gets a real solve."""
_GOOD_ORDER, _IF_POOR = 0.9, 10
"""Estimates that rank the sample worse than this, or err by more than its typical value, are worth
so many times that work to replace."""
_LAYERS = 3
_PRECISION = 0.01
"""Of the real solves, as a part of one unit's share in the whole."""
_SAMPLE = (30, 90)
_OUTLYING = 3.0
"""Estimates over this many times the ninth decile get a real solve."""


class EstimateErrors(NamedTuple):
    """Of the estimates, against real solves on a `sample` of units. Errors are parts of the
    sample's median marginal value."""

    sample: int
    median_error: float
    ninth_decile_error: float
    largest_error: float
    rank_correlation: float


class Marginals(NamedTuple):
    """Each is as (stages, units): what the unit adds to the rest of the design, if it is bought
    then. `solved` marks the values that come from real solves. The others are estimates, or NaN."""

    values: Array
    solved: Array
    accuracy: EstimateErrors | None


def _changed(shared: tuple[DesignSolver, State], option: int) -> float:
    solver, state = shared
    return solver.solve(solver.equations.options.flipped(state.chosen, option), state).value


def marginal_values(
    solver: DesignSolver,
    units: Units,
    chosen: Array,
    executor: Executor,
    store: Checkpoints,
    state: State | None = None,
) -> Marginals:
    """The design's `state` on the solver's mesh may be known, and to be trusted."""
    if (found := store.load("marginal")) is None:
        if state is None:
            with waiting("Solving the best design on the mesh of all units"):
                state, marched = solver.solve(chosen), solver.marching().solve(chosen)
            if not solver.agree(state, marched):
                solver, state = solver.marching(), marched
        store.save("marginal", found := _changes(solver, units, state, executor))
    real, estimated = (np.where(chosen, -found[k], found[k]) + 0.0 for k in ("real", "estimated"))
    solved, accuracy, options = np.isfinite(real), None, solver.equations.options
    if (both := solved & np.isfinite(estimated)).any():
        errors = abs(real - estimated)[both] / (
            np.median(abs(real[both])) + solver.equations.negligible
        )
        median, high = np.quantile(errors, [0.5, 0.9])
        agreement = rank_correlation(estimated[both], real[both])
        accuracy = EstimateErrors(int(both.sum()), median, high, errors.max(), agreement)
        if agreement < _GOOD_ORDER:
            note(
                f"The estimated marginal values rank a sample of units with a correlation of only "
                f"{agreement:.2f}. Read the priority map by regions, and check any one unit by "
                "`steady` with and without it.",
                code="poor-marginal-values",
            )
    values = options.worths(chosen, np.where(solved, found["real"], found["estimated"]))
    solved &= ~options.held(chosen & ~solved)
    values, solved = (x[: options.purchases].reshape(-1, options.units) for x in (values, solved))
    if unknown := int(np.count_nonzero(np.isnan(values).any(axis=0) & (units.areas > 0))):
        note(
            f"There is no marginal_value for {counted(unknown, 'unit')}. It needs a state to "
            "estimate it from, or else a run that does not fail for each of few enough units.",
            Severity.RECORD,
            code="missing-marginal-values",
        )
    return Marginals(values, solved, accuracy)


def _outliers(gains: Array) -> Array:
    """The largest first. Such a unit decides the fate of a region, as by closing a ring of
    reserves, and the adjoint can then be out by a large factor."""
    sizes = np.nan_to_num(abs(gains))
    order = np.argsort(-sizes, kind="stable")
    return order[sizes[order] > _OUTLYING * np.quantile(sizes, 0.9)]


def _changes(
    solver: DesignSolver, units: Units, state: State, executor: Executor
) -> dict[str, Array]:
    options, chosen = solver.equations.options, state.chosen
    sample = present = np.flatnonzero(options.spread(units.areas))
    real, estimated = np.full((2, options.size), np.nan)
    direct, tolerance = solver.direct, _PRECISION / len(present)
    if state.steady and direct and tolerance < direct.tolerance:
        solver = replace(solver, direct=direct._replace(tolerance=tolerance))
        state = again if (again := solver.solve(chosen, state)).steady else state
    if len(present) * solver.equations.triangles > EXACT_WORK:
        count = int(np.clip(EXACT_WORK // solver.work, *_SAMPLE)) // 3
        beside = options.spread(units.touching(options.units_of(np.flatnonzero(chosen)))) > 0
        random, held = np.random.default_rng(0), options.held(chosen)
        kinds = (chosen, beside & ~held, ~beside & ~held)
        sample = np.concatenate([random.permutation(present[k[present]])[:count] for k in kinds])
        with waiting("Estimating every unit's marginal value"):
            guide = guide_at(solver, state)
            layers = _LAYERS if isinstance(guide, SteadyGuide) else 0
            found = guide and estimates(solver, guide, present[:, None], executor, layers)
        if found:
            estimated[present] = found.gain
            outliers = np.setdiff1d(present[_outliers(found.gain)[: 2 * count]], sample)
            # These are no random draw, so they have no part in the accuracy.
            estimated[outliers], sample = np.nan, np.append(sample, outliers)

    def solve(which: Array) -> None:
        with progress("Solving for marginal values", len(which)) as bar:
            values = executor.each(_changed, (solver, state), which.tolist())
            for unit, value in zip(which, values, strict=True):
                real[unit] = value - state.value
                bar.update()

    solve(sample)
    sign = np.where(chosen, -1, 1)
    poor = rank_correlation(sign * estimated, sign * real) < _GOOD_ORDER
    if (both := np.isfinite(real + estimated)).any():
        poor |= (
            np.median(abs(real - estimated)[both])
            > np.median(abs(real[both])) + solver.equations.negligible
        )
    if poor and len(present) * solver.equations.triangles <= _IF_POOR * EXACT_WORK:
        solve(np.setdiff1d(present, sample))
        estimated[:] = np.nan
    return {"real": real, "estimated": estimated}
