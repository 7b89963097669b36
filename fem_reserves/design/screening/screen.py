"""Screening every design, and refining those that the screening's error could make the winner."""

from collections.abc import Callable

import numpy as np

from fem_reserves.design.screening.batch import NEARLY_RECOVERED, UNRESERVED
from fem_reserves.design.selection import spread_rows
from fem_reserves.design.valuation import Valuation
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import progress
from fem_reserves.scenario.landscape import Landscape

SAMPLE = 12
"""Designs that are solved on every mesh before any contender is, to measure the errors."""
_BATCHES = (256, 8)
"""How many contenders move up at a time: to a middle mesh, and to the scenario's."""
_RETRIES = 32
_PLATEAU = 32
"""When this many share the best value, the model has a ceiling and refining more is no use."""
SIDE_EFFORT = 100
"""Solves on the scenario's mesh that another goal than the scenario's, or the front, may cost."""


def merit_order(table: Table, name: str, total: str, rows: Array, habitat: float) -> Array:
    """Rows from the best down. Equal recovered areas go to the larger `total`."""
    keys = [-table[name][rows]]
    if name == AREA:
        keys = [-table[total][rows], np.round(keys[0] / habitat, 9)]
    return rows[np.lexsort(keys)]


class Screened:
    """Designs with their values on successively finer meshes, which the `find_` methods refine.

    `solved[m, k]` has design k's outcomes on mesh m, counted from the coarsest up to `top`, and
    `mesh[k]` is the finest mesh on which design k has been solved. At first every design is
    solved on the coarsest mesh, and a sample and any failures on all meshes. Amounts that differ
    by no more than `negligible` are equal.
    """

    def __init__(
        self,
        landscape: Landscape,
        valuation: Valuation,
        cells: Array,
        store: Checkpoints,
        negligible: float,
    ) -> None:
        self.valuation, self.cells, self.negligible = valuation, cells, negligible
        self.names, self.habitat = landscape.scenario.names, landscape.habitat.area
        self._store, self._rounds, self.top = store, 0, len(valuation.meshes) - 1
        first = valuation.value(cells, 0, store, main=True)
        self._columns = {name: k for k, name in enumerate(first)}
        self.solved = np.full((self.top + 1, len(cells), len(first)), np.nan)
        self.solved[0] = np.transpose(list(first.values()))
        self.mesh = np.zeros(len(cells), dtype=np.int64)
        failed = np.flatnonzero(np.isnan(self.solved[0, :, 0]))
        rows = np.union1d(spread_rows(len(self.cells), SAMPLE), failed[:_RETRIES])
        with progress("Measuring the screening error", self.top) as bar:
            for _ in range(self.top):
                self._promote(rows)
                bar.update()

    def order(self, table: Table, name: str, rows: Array) -> Array:
        return merit_order(table, name, self.names.total, rows, self.habitat)

    def _promote(self, rows: Array) -> None:
        for mesh in reversed(range(self.top)):
            if len(moving := rows[self.mesh[rows] == mesh]):
                self._rounds += 1
                store = self._store.within(f"round-{self._rounds}")
                found = self.valuation.value(self.cells[moving], mesh + 1, store)
                self.solved[mesh + 1, moving] = np.transpose(list(found.values()))
                self.mesh[moving] = mesh + 1

    def values(self) -> Table:
        """Each design's outcome on its finest mesh."""
        found = self.solved[self.mesh, np.arange(len(self.cells))]
        return dict(zip(self._columns, found.T, strict=True))

    @property
    def refined(self) -> Array:
        """The rows that have a value on the scenario's mesh."""
        return np.flatnonzero(np.isfinite(self.solved[self.top, :, 0]))

    def changes(self, name: str, screened: str | None = None) -> list[Array]:
        """For each mesh, what the refined designs gained from there to the scenario's mesh."""
        solved = self.solved[:, self.refined]
        changes = (
            solved[self.top, :, self._columns[name]] - solved[..., self._columns[screened or name]]
        )
        return [row[np.isfinite(row)] for row in changes]

    def screening_errors(self, name: str) -> Array:
        """The largest that was seen on each mesh."""
        return np.array([abs(change).max(initial=0.0) for change in self.changes(name)])

    def _most(self, name: str) -> Array:
        """The most that each design could have on the scenario's mesh: what it has, plus the
        largest gain that any design has shown, plus half the range of those gains."""
        screened, values = NEARLY_RECOVERED if name == AREA else name, self.values()
        gains = [
            c.max() + np.ptp(c) / 2 if len(c) else np.inf for c in self.changes(name, screened)
        ]
        most = values[screened] + np.array(gains)[self.mesh]
        return np.minimum(most, values[UNRESERVED]) if name == AREA else most

    def best(self, name: str, count: int = 1) -> Array:
        return self.order(self.values(), name, self.refined)[:count]

    def _contenders(self, name: str) -> Array:
        """The unrefined rows that could beat the best, the likeliest first."""
        if not self.top:
            return np.empty(0, dtype=np.int64)
        values, (best,), most = self.values(), self.best(name), self._most(name)
        margin = 1e-9 * self.habitat if name == AREA else self.negligible
        could = most > values[name][best] + margin
        total = self._most(self.names.total)
        if name == AREA:
            level = most >= values[name][best] - margin
            could |= level & (total > values[self.names.total][best] + self.negligible)
        rows = np.flatnonzero(could & (self.mesh < self.top))
        return self.order({self.names.total: total, name: most}, name, rows)

    def _refine(self, waiting: Callable[[], Array], label: str, effort: float) -> None:
        """Move up the rows that `waiting` names until there are none, or `effort` is spent: a
        number of solves on the scenario's mesh."""
        sizes = np.array([len(mesh.unit) for mesh in self.valuation.meshes], dtype=float)
        with progress(label, 1) as bar:
            while len(rows := waiting()) and effort > 0:
                bar.total = bar.n + len(rows)
                mesh = self.mesh[rows[0]]
                rows = rows[self.mesh[rows] == mesh][: _BATCHES[int(mesh + 1 == self.top)]]
                self._promote(rows)
                effort -= len(rows) * sizes[mesh + 1] / sizes[-1]
                bar.update(len(rows))
            bar.total = bar.n or 1
            bar.update(bar.total - bar.n)

    def ties(self, name: str, margin: float) -> int:
        """How many other refined designs are within a margin of the best."""
        values, (best,) = self.values(), self.best(name)
        near = abs(values[name] - values[name][best]) <= margin
        if name == AREA:
            equal = abs(values[name] - values[name][best]) <= 1e-9 * self.habitat
            near &= ~equal | (
                values[self.names.total] >= values[self.names.total][best] - self.negligible
            )
        return int(near[self.refined].sum()) - 1

    def find_best(self, name: str, effort: float = np.inf) -> bool:
        """Refine every contender. Whether that was done, within the effort and without meeting a
        plateau."""

        def waiting() -> Array:
            rows = self._contenders(name)
            on_plateau = len(rows) and self.ties(name, self.negligible) >= _PLATEAU
            return rows[:0] if on_plateau else rows

        self._refine(waiting, f"Refining for {name}", effort)
        return not len(self._contenders(name))

    def estimates(self) -> Table:
        """The values, with each coarse mesh's amounts of the focal species scaled by the median
        ratio that the sample showed between the scenario's mesh and that one."""
        values = self.values()
        if not self.top:
            return values
        for name in (self.names.total, self.names.outside):
            sample = self.solved[:, spread_rows(len(self.cells), SAMPLE), self._columns[name]]
            sample = sample[:, (sample > self.negligible).all(axis=0)]
            if sample.size:
                values[name] = values[name] * np.median(sample[-1] / sample, axis=1)[self.mesh]
        return values

    def unrefined_leaders(self, name: str, count: int) -> Array:
        rows = self.order(self.estimates(), name, np.arange(len(self.cells)))[:count]
        return rows[self.mesh[rows] < self.top]

    def find_leaders(self, name: str, count: int, effort: float) -> Array:
        """The best few, all refined."""
        self._refine(lambda: self.unrefined_leaders(name, count), "Refining the leaders", effort)
        return self.best(name, count)

    def find_front(self, effort: float) -> Array:
        """The refined rows that no other beats in both the focal species' total and the recovered
        area."""

        def front(values: Table, rows: Array) -> Array:
            rows = self.order(values, AREA, rows)
            totals = values[self.names.total][rows]
            before = np.fmax.accumulate(np.append(-np.inf, totals[:-1]))
            return rows[totals > before + self.negligible][::-1]

        def waiting() -> Array:
            """First those that seem to be on it, and then those that could be."""
            for values in (self.estimates(), {k: self._most(k) for k in (self.names.total, AREA)}):
                rows = front(values, np.arange(len(self.cells)))
                if len(rows := rows[self.mesh[rows] < self.top]):
                    break
            return rows

        self._refine(waiting, "Refining the front", effort)
        return front(self.values(), self.refined)
