"""Screening every design, and refining those that the screening's error could make the winner."""

from collections.abc import Callable

import numpy as np

from fem_reserves.arrays import Array, Table
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.screening.engine import Outcome
from fem_reserves.design.screening.ladder import Ladder
from fem_reserves.design.selection import spread_rows
from fem_reserves.feedback import progress

SAMPLE = 12
"""Designs that are solved on every mesh before any contender is, to measure the errors."""
_BATCHES = (256, 8)
"""How many contenders move up at a time: to a middle mesh, and to the scenario's."""
_RETRIES = 32
_PLATEAU = 32
"""When this many share the best value, the model has a ceiling and refining more is no use."""
_FRONT = ("prey_total", "recovered_area")
_COLUMNS = {name: k for k, name in enumerate(Outcome._fields)}


def merit_order(table: Table, name: str, rows: Array, habitat: float) -> Array:
    """Rows from the best down. Equal recovered areas go to the larger prey total."""
    keys = [-table[name][rows]]
    if name == "recovered_area":
        keys = [-table["prey_total"][rows], np.round(keys[0] / habitat, 9)]
    return rows[np.lexsort(keys)]


class Funnel:
    """`solved[r, k]` is design k's `Outcome` on rung r, and `rung[k]` the finest that it has
    reached. `floor` is an amount of prey that is too small to tell designs apart."""

    def __init__(
        self, ladder: Ladder, cells: Array, store: Checkpoints, workers: int | None, floor: float
    ) -> None:
        self.ladder, self.cells, self.floor = ladder, cells, floor
        self._store, self._workers, self._rounds = store, workers, 0
        self.top = len(ladder.rungs) - 1
        self.habitat = float(ladder.rungs[0].common.mesh.areas.sum())
        self.solved = np.full((self.top + 1, len(cells), len(_COLUMNS)), np.nan)
        self.rung = np.zeros(len(cells), dtype=np.int64)

    def screen(self, scheduler: str | None) -> None:
        """Solve every design on the coarsest mesh, and a sample and any failures on all."""
        self._solve(0, np.arange(len(self.cells)), self._store, scheduler)
        failed = np.flatnonzero(np.isnan(self.solved[0, :, 0]))
        rows = np.union1d(spread_rows(len(self.cells), SAMPLE), failed[:_RETRIES])
        with progress("Measuring the screening error", self.top) as bar:
            for _ in range(self.top):
                self._promote(rows)
                bar.update()

    def _solve(self, rung: int, rows: Array, store: Checkpoints, scheduler: str | None) -> None:
        found = self.ladder.solve(rung, self.cells[rows], store, self._workers, scheduler)
        self.solved[rung, rows], self.rung[rows] = np.transpose(list(found.values())), rung

    def _promote(self, rows: Array) -> None:
        for rung in reversed(range(self.top)):
            if len(moving := rows[self.rung[rows] == rung]):
                self._rounds += 1
                self._solve(rung + 1, moving, self._store.within(f"round-{self._rounds}"), None)

    def values(self) -> Table:
        """Each design's outcome on its finest rung."""
        found = self.solved[self.rung, np.arange(len(self.cells))]
        return dict(zip(_COLUMNS, found.T, strict=True))

    @property
    def refined(self) -> Array:
        """The rows that have a value on the scenario's mesh."""
        return np.flatnonzero(np.isfinite(self.solved[self.top, :, 0]))

    def changes(self, name: str, screened: str | None = None) -> list[Array]:
        """For each rung, what the refined designs gained from there to the scenario's mesh."""
        solved = self.solved[:, self.refined]
        changes = solved[self.top, :, _COLUMNS[name]] - solved[..., _COLUMNS[screened or name]]
        return [row[np.isfinite(row)] for row in changes]

    def screening_errors(self, name: str) -> Array:
        """The largest that was seen on each rung."""
        return np.array([abs(change).max(initial=0.0) for change in self.changes(name)])

    def _most(self, name: str) -> Array:
        """The most that each design could have on the scenario's mesh: what it has, plus the
        largest gain that any design has shown, plus half the range of those gains."""
        screened, values = "hopeful_area" if name == "recovered_area" else name, self.values()
        gains = [
            c.max() + np.ptp(c) / 2 if len(c) else np.inf for c in self.changes(name, screened)
        ]
        most = values[screened] + np.array(gains)[self.rung]
        return np.minimum(most, values["area_outside"]) if name == "recovered_area" else most

    def best(self, name: str, count: int = 1) -> Array:
        return merit_order(self.values(), name, self.refined, self.habitat)[:count]

    def _contenders(self, name: str) -> Array:
        """The unrefined rows that could beat the best, the likeliest first."""
        values, (best,), most = self.values(), self.best(name), self._most(name)
        margin = 1e-9 * self.habitat if name == "recovered_area" else self.floor
        could = most > values[name][best] + margin
        total = self._most("prey_total")
        if name == "recovered_area":
            level = most >= values[name][best] - margin
            could |= level & (total > values["prey_total"][best] + self.floor)
        rows = np.flatnonzero(could & (self.rung < self.top))
        return merit_order({"prey_total": total, name: most}, name, rows, self.habitat)

    def _refine(self, waiting: Callable[[], Array], label: str, effort: float) -> None:
        """Move up the rows that `waiting` names until there are none, or `effort` is spent: a
        number of solves on the scenario's mesh."""
        sizes = np.array([len(rung.common.unit) for rung in self.ladder.rungs], dtype=float)
        with progress(label, 1) as bar:
            while len(rows := waiting()) and effort > 0:
                bar.total = bar.n + len(rows)
                rung = self.rung[rows[0]]
                rows = rows[self.rung[rows] == rung][: _BATCHES[int(rung + 1 == self.top)]]
                self._promote(rows)
                effort -= len(rows) * sizes[rung + 1] / sizes[-1]
                bar.update(len(rows))
            bar.total = bar.n or 1
            bar.update(bar.total - bar.n)

    def ties(self, name: str, margin: float) -> int:
        """How many other refined designs are within a margin of the best."""
        values, (best,) = self.values(), self.best(name)
        near = abs(values[name] - values[name][best]) <= margin
        if name == "recovered_area":
            equal = abs(values[name] - values[name][best]) <= 1e-9 * self.habitat
            near &= ~equal | (values["prey_total"] >= values["prey_total"][best] - self.floor)
        return int(near[self.refined].sum()) - 1

    def find_best(self, name: str, effort: float = np.inf) -> bool:
        """Refine every contender. Whether that was done, within the effort and without meeting a
        plateau."""

        def waiting() -> Array:
            rows = self._contenders(name)
            return rows[:0] if self.ties(name, self.floor) >= _PLATEAU else rows

        self._refine(waiting, f"Refining for {name}", effort)
        return not len(self._contenders(name))

    def estimates(self) -> Table:
        """The values, with each coarse mesh's amounts of prey scaled by the median ratio that the
        sample showed between the scenario's mesh and that one."""
        values = self.values()
        for name in ("prey_total", "prey_outside"):
            sample = self.solved[:, spread_rows(len(self.cells), SAMPLE), _COLUMNS[name]]
            sample = sample[:, (sample > self.floor).all(axis=0)]
            if sample.size:
                values[name] = values[name] * np.median(sample[-1] / sample, axis=1)[self.rung]
        return values

    def find_leaders(self, name: str, count: int, effort: float) -> Array:
        """The best few, all refined."""

        def waiting() -> Array:
            everything = np.arange(len(self.cells))
            rows = merit_order(self.estimates(), name, everything, self.habitat)[:count]
            return rows[self.rung[rows] < self.top]

        self._refine(waiting, "Refining the leaders", effort)
        return self.best(name, count)

    def find_front(self, effort: float) -> Array:
        """The refined rows that no other beats in both the prey total and the recovered area."""

        def front(values: Table, rows: Array) -> Array:
            rows = merit_order(values, "recovered_area", rows, self.habitat)
            totals = values["prey_total"][rows]
            before = np.fmax.accumulate(np.append(-np.inf, totals[:-1]))
            return rows[totals > before + self.floor][::-1]

        def waiting() -> Array:
            """First those that seem to be on it, and then those that could be."""
            for values in (self.estimates(), {k: self._most(k) for k in _FRONT}):
                rows = front(values, np.arange(len(self.cells)))
                if len(rows := rows[self.rung[rows] < self.top]):
                    break
            return rows

        self._refine(waiting, "Refining the front", effort)
        return front(self.values(), self.refined)
