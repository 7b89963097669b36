"""Advancing any method through the save times, with progress and checkpoints."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.runtime.feedback import log, progress
from fem_reserves.scenario.problem import Era, Problem
from fem_reserves.solvers.fields import Fields
from fem_reserves.solvers.joining import Leg, joined
from fem_reserves.solvers.mass_balance import budget_table, relative_imbalance, reserve_names
from fem_reserves.solvers.solution import (
    Frame,
    OutputCells,
    Solution,
    Statistics,
    Stopped,
    timeseries_of,
)

Saved = dict[str, Any]
"""Numbers and arrays, as a checkpoint holds them."""


class Method(Protocol):
    """A method part of the way through an era, whose `time` starts at 0."""

    @property
    def time(self) -> float: ...

    def saved(self) -> Saved:
        """All that a resumed run needs."""

    def restore(self, saved: Saved) -> None:
        """A checkpoint of an earlier release lacks some keys, which keep their first values."""

    def advance(self, limit: float) -> None:
        """Move some way towards `limit`, and never past it. May raise `Stopped`."""

    def frame(self) -> Frame: ...

    def statistics(self) -> Statistics: ...

    def output_cells(self) -> OutputCells: ...


Beginning = Callable[[Era, Array | None], Method]
"""Sets a method up for an era, from densities `OutputCells.by_cell` or from the initial data."""


def march(
    begin: Beginning, problem: Problem, densities: Array | None, store: Checkpoints, label: str
) -> Solution:
    """Run to the end, or until the method stops, from the latest checkpoint if any. The method
    starts afresh whenever a reserve opens, from the densities that it had reached."""
    eras, legs, stop = problem.eras(), list[Leg](), None
    for k, era in enumerate(eras):
        stepper, own = begin(era, densities), store.within(f"era-{k}") if k else store
        cells = stepper.output_cells()
        frames, stop = _run_era(stepper, era, own, label, keep=era is not eras[-1])
        legs.append(Leg(frames, cells, stepper.statistics()))
        if stop:
            break
        densities = cells.by_cell(frames[-1].values)
    record = joined(legs, problem.save_times(), problem.names.species)
    frames, cells = record.frames, record.cells
    timeseries = timeseries_of(frames, problem.names)
    names = reserve_names(cells.compartment, cells.region, problem.layout)
    budget = budget_table(problem.model, frames, names, cells.unfenced, record.enclosed)
    reached, values = timeseries["time"], np.array([frame.values for frame in frames])
    return Solution(
        timeseries,
        budget,
        Fields(
            cells.points,
            cells.cells,
            cells.region > 0,
            cells.fence,
            reached,
            values,
            problem.names.species,
        ),
        cells.measures,
        record.statistics | {"budget_imbalance": relative_imbalance(budget)},
        str(stop) if stop else None,
        stop.blow_up_time if stop else None,
        history=record.history,
        openings=timeseries_of(record.openings, problem.names) if record.openings else {},
    )


def _run_era(
    stepper: Method, era: Era, store: Checkpoints, label: str, keep: bool
) -> tuple[list[Frame], Stopped | None]:
    """Its frames, on the calendar. With `keep`, its end is saved for the eras that follow."""
    times, frames, stop = era.times - era.begin, _resume(stepper, store), None
    if frames:
        log.info("Resuming from t = %g.", era.begin + stepper.time)
    frames = frames or [stepper.frame()._replace(time=era.begin)]
    saved = len(frames) if stepper.time else 0
    with progress(label, times[-1], stepper.time) as bar:
        try:
            while len(frames) < len(times):
                before, target = stepper.time, float(times[len(frames)])
                stop_if_abandoned()
                stepper.advance(target)
                bar.update(min(stepper.time - before, times[-1] - bar.n))
                if stepper.time == target:
                    frames.append(stepper.frame()._replace(time=float(era.times[len(frames)])))
                if store.due() or (keep and len(frames) == len(times)):
                    saved = _save(stepper, frames, saved, store)
        except Stopped as stopped:
            stop = stopped.later(era.begin)
            if stepper.time > times[len(frames) - 1]:
                frames.append(stepper.frame()._replace(time=era.begin + stepper.time))
    return frames, stop


def _save(stepper: Method, frames: list[Frame], saved: int, store: Checkpoints) -> int:
    """The frames go first, so that a state never refers to frames that are not there."""
    if saved < len(frames):
        columns = zip(Frame._fields, zip(*frames[saved:], strict=True), strict=True)
        store.save(f"frames-{saved}", dict(columns))
    store.save("state", stepper.saved() | {"frames": len(frames)})
    return len(frames)


def _resume(stepper: Method, store: Checkpoints) -> list[Frame]:
    state = store.load("state")
    if state is None:
        return []
    count, frames = int(state.pop("frames")), list[Frame]()
    while len(frames) < count:
        columns = store.load(f"frames-{len(frames)}")
        if columns is None:
            return []
        frames += [Frame(*row) for row in zip(*columns.values(), strict=True)]
    stepper.restore({key: value if value.ndim else value.item() for key, value in state.items()})
    return frames[:count]
