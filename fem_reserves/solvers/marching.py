"""Advancing any method through the save times, with progress and checkpoints."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.executor import stop_if_abandoned
from fem_reserves.feedback import log, progress
from fem_reserves.geometry.mesh import Measures
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fields import Fields
from fem_reserves.solvers.mass_balance import budget_table, relative_imbalance, reserve_names
from fem_reserves.solvers.solution import Frame, Solution, Statistics, Stopped, timeseries_of

Saved = dict[str, Any]
"""Numbers and arrays, as a checkpoint holds them."""


class Method(Protocol):
    """A method part of the way through a run."""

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


@dataclass(frozen=True, eq=False)
class OutputCells:
    """The cells that a method's values belong to, each with its region and compartment."""

    points: Array
    cells: Array
    region: Array
    compartment: Array
    fence: Array
    unfenced: Array
    measures: Measures


def march(
    stepper: Method,
    output_cells: OutputCells,
    problem: Problem,
    times: Array,
    store: Checkpoints,
    label: str,
) -> Solution:
    """Run to the last time, or until the stepper stops, from the latest checkpoint if any."""
    frames = _resume(stepper, store) or [stepper.frame()]
    saved, stop = (len(frames) if stepper.time else 0), None
    with progress(label, times[-1], stepper.time) as bar:
        try:
            while len(frames) < len(times):
                before, target = stepper.time, float(times[len(frames)])
                stop_if_abandoned()
                stepper.advance(target)
                bar.update(min(stepper.time - before, times[-1] - bar.n))
                if stepper.time == target:
                    frames.append(stepper.frame())
                if store.due():
                    saved = _save(stepper, frames, saved, store)
        except Stopped as stopped:
            stop = stopped
            if stepper.time > frames[-1].time:
                frames.append(stepper.frame())
    timeseries = timeseries_of(frames, problem.names)
    budget = budget_table(
        problem.model,
        frames,
        reserve_names(output_cells.compartment, output_cells.region, problem.layout),
        output_cells.unfenced,
    )
    reached, values = timeseries["time"], np.array([frame.values for frame in frames])
    return Solution(
        timeseries,
        budget,
        Fields(
            output_cells.points,
            output_cells.cells,
            output_cells.region > 0,
            output_cells.fence,
            reached,
            values,
            problem.names.species,
        ),
        output_cells.measures,
        stepper.statistics() | {"budget_imbalance": relative_imbalance(budget)},
        str(stop) if stop else None,
        stop.blow_up_time if stop else None,
    )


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
    log.info("Resuming from t = %g.", stepper.time)
    return frames[:count]
