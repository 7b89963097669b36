"""A run of any method from start to end: its saved frames, its progress and its checkpoints."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import log, progress
from fem_reserves.scenario.problem import Era, Problem
from fem_reserves.solvers.changing.schedule import marks_of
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
from fem_reserves.solvers.stepping.integrator import Event, Integrator, Saved, Stepper


class Method(Stepper, Protocol):
    """A method part of the way through an era."""

    def saved(self) -> Saved:
        """All that a resumed run needs."""

    def restore(self, saved: Saved) -> None: ...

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
    current = _Era(begin(eras[0], densities), eras[0], store)

    def open_reserves(k: int, _: Method) -> Method:
        nonlocal current
        current.add_frame(eras[k].begin)
        current.save()
        legs.append(leg := current.leg())
        method = begin(eras[k], leg.cells.by_cell(leg.frames[-1].values))
        current = _Era(method, eras[k], store.within(f"era-{k}"))
        return method

    def observe(method: Method) -> None:
        done = current.begin - problem.time.start + method.time
        bar.update(min(done, problem.time.duration) - bar.n)
        if not method.time:
            current.add_frame(current.begin)
        elif current.store.due():
            current.save()

    openings = [Event(eras[k].begin, partial(open_reserves, k)) for k in range(1, len(eras))]
    with progress(label, problem.time.duration, current.method.time) as bar:
        marks = marks_of(problem.model, problem.time.start)
        integrator = Integrator(current.method, problem.time.start, openings, [observe], marks)
        try:
            for time in problem.save_times().tolist():
                integrator.reach(time)
                current.add_frame(time)
        except Stopped as stopped:
            stop = stopped
            current.add_frame(current.begin + current.method.time)
    record = joined([*legs, current.leg()], problem.save_times(), problem.names.species)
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
        time_errors=np.array([frame.errors for frame in frames]),
        openings=timeseries_of(record.openings, problem.names) if record.openings else {},
    )


class _Era:
    """The frames of one era, on the calendar. It resumes from its latest checkpoint, if any."""

    def __init__(self, method: Method, era: Era, store: Checkpoints) -> None:
        self.method, self.begin, self.store = method, era.begin, store
        self._frames = self._resumed()
        self._saved = len(self._frames)
        if self._frames:
            log.info("Resuming from t = %g.", self.begin + method.time)
        self.add_frame(self.begin)

    def add_frame(self, time: float) -> None:
        """Unless it has one for that time. The first is taken anew until the method sets out, since
        events may come first."""
        if time == self.begin and not self.method.time:
            self._frames.clear()
        if not self._frames or time > self._frames[-1].time:
            self._frames.append(self.method.frame()._replace(time=time))

    def leg(self) -> Leg:
        return Leg(self._frames, self.method.output_cells(), self.method.statistics())

    def save(self) -> None:
        """The frames go first, so that a state never refers to frames that are not there."""
        if new := self._frames[self._saved :]:
            columns = zip(Frame._fields, zip(*new, strict=True), strict=True)
            self.store.save(f"frames-{self._saved}", dict(columns))
        self._saved = len(self._frames)
        self.store.save("state", self.method.saved() | {"frames": self._saved})

    def _resumed(self) -> list[Frame]:
        if (state := self.store.load("state")) is None:
            return []
        count, frames = int(state.pop("frames")), list[Frame]()
        while len(frames) < count:
            if (columns := self.store.load(f"frames-{len(frames)}")) is None:
                return []
            frames += [Frame(*row) for row in zip(*columns.values(), strict=True)]
        self.method.restore({key: x if x.ndim else x.item() for key, x in state.items()})
        return frames[:count]
