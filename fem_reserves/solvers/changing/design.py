"""One design's coefficients through time, at the nodes of its mesh."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.model.course import Pulse
from fem_reserves.model.reaction import Rates, Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.kept import Kept
from fem_reserves.solvers.changing.pieces import Interpolant, Piece
from fem_reserves.solvers.changing.pulses import checked, increments
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.changing.timeline import Patterns, Timeline, signs_of
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.fem.setup import Nodes, at_nodes

_BYTES = 64e6
"""Of the pieces that are kept for the next period."""


class _Through(NamedTuple):
    """A piece."""

    coefficients: Interpolant
    preference: Interpolant
    transport: dict[str, Interpolant]


def _bytes(piece: _Through) -> int:
    return sum(one.nbytes for one in (*piece[:2], *piece.transport.values()))


class Changer:
    """Keeps the `coefficients` and the `preference` of some `Nodes` at the time that was last set.
    That is a stepper's time, in the piece that was last entered."""

    def __init__(self, timeline: Timeline, reaction: Reaction, nodes: Nodes, region: Array) -> None:
        self.timeline, self._nodes, self._region = timeline, nodes, region
        self._mark: Mark | None = None
        self._pieces = Kept[_Through](_BYTES * bool(timeline.course.period), _bytes, latest=1)
        self._patterns = Patterns(timeline.model, reaction, timeline.mesh.centroids, nodes.reserved)
        self._signs, self._time = signs_of(reaction, timeline.model), np.nan

    def enter(self, mark: Mark) -> None:
        if self._mark is None or mark.piece != self._mark.piece:
            self._through = self._pieces.get(mark.piece, lambda: self._averaged(mark.piece))
            self._nodes.coefficients[:] = self._through.coefficients.first
            self._nodes.preference[:] = self._through.preference.first.ravel()
        self._mark, self._time = mark, np.nan

    def _averaged(self, piece: Piece) -> _Through:
        timeline, snapshots, rows, means = self.timeline, [], [], []
        for time in piece.times:
            own = timeline.snapshot(time)
            snapshots += [own] * timeline.transports
            coefficients, preference = at_nodes(own, self._nodes, self._region)
            if self._signs:
                coefficients[self._signs] = self._first[self._signs]
            rows.append(coefficients)
            means.append(preference[None])
        transport = timeline.transport(piece, snapshots) if snapshots else {}
        return _Through(Interpolant(piece, rows), Interpolant(piece, means), transport)

    @cached_property
    def _first(self) -> Array:
        return np.asarray(at_nodes(self.timeline.at_the_start, self._nodes, self._region)[0])

    @cached_property
    def _means(self) -> csr_array:
        """From values on the triangles to their means about the nodes."""
        cells, areas = self._nodes.cells, self.timeline.mesh.areas
        shares = (areas[:, None] / 3 / self._nodes.mass[cells]).ravel()
        return csr_array(csr_array((shares, cells.ravel(), 3 * np.arange(len(cells) + 1))).T)

    def set_time(self, time: float) -> bool:
        """Returns whether that is another time."""
        if self._mark is None or (time := time + self._mark.offset) == self._time:
            return False
        self._time, nodes = time, self._nodes
        self._through.coefficients.update(nodes.coefficients, time)
        self._through.preference.update(nodes.preference[None], time)
        if rows := self._patterns.rows:
            for row, values in zip(rows, self._patterns.at(self._exact_time), strict=True):
                nodes.coefficients[row] = self._means @ values
        return True

    @property
    def _exact_time(self) -> float:
        assert self._mark is not None
        return self._mark.piece.within(self._time)

    def transport(self, mesh_data: MeshCoefficients, laws: Laws) -> tuple[MeshCoefficients, Laws]:
        """These with their present values."""
        now = {name: one.at(self._time) for name, one in self._through.transport.items()}
        now["outflow"] = now["outflow"][0] + np.maximum(now["outflow"][1], 0)
        return mesh_data._replace(**now), self.timeline.laws(laws, self._exact_time)

    def cover(self, pulse: Pulse) -> Array:
        """The part of the ground about each node on which it acts."""
        nodes = self._nodes
        if pulse.place is None:
            return 1.0 * (nodes.inside | (not pulse.in_reserves))
        parts = self.timeline.cover(pulse).ravel()
        return np.asarray(np.bincount(nodes.cells.ravel(), parts) / nodes.mass)

    def rates_of(self, pulse: Pulse, mark: Mark, densities: Array) -> Rates:
        """Of what its formula adds to the densities at the nodes."""
        reaction, mesh_data = self.timeline.of_pulse(pulse, mark.moment)
        return reaction.rates(densities, at_nodes(mesh_data, self._nodes, self._region)[0])

    @np.errstate(all="ignore")
    def slopes_of(self, pulse: Pulse, mark: Mark, w: Array) -> Array:
        """The derivatives of what its formula adds, as (species, by species, nodes)."""
        return np.asarray(
            self.rates_of(pulse, mark, w[self._nodes.dofs]).jacobian * self.cover(pulse)
        )

    @np.errstate(all="ignore")
    def pulsed(self, mark: Mark, w: Array, check: bool = True) -> Array:
        """A state after the mark's pulses. One that is only a little way off another, to find a
        derivative, needs no `check`."""
        nodes, densities = self._nodes, w[self._nodes.dofs]

        def change(pulse: Pulse) -> Array:
            return np.asarray(self.rates_of(pulse, mark, densities).at(densities)[pulse.species])

        gains = increments(mark.pulses, densities, nodes.mass, self.cover, change)
        if check:
            points = self._means @ self.timeline.mesh.centroids
            gains = checked(mark.pulses, mark.time, self.timeline.model, densities, gains, points)
        after = np.bincount(nodes.dofs.ravel(), (nodes.mass * (densities + gains)).ravel())
        changed = np.bincount(nodes.dofs.ravel(), gains.ravel() != 0) > 0
        return np.where(changed, after / nodes.shares, w)
