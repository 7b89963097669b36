"""A changing model on the grid. It shares the pieces of time with the finite elements, and no
averaging or discretisation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_reserves.model.course import Pulse
from fem_reserves.model.description import Model
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.kept import Kept
from fem_reserves.solvers.changing.pieces import Interpolant, Piece
from fem_reserves.solvers.changing.pulses import (
    checked,
    increments,
    overlaps,
    with_pulses_as_terms,
)
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.changing.timeline import Patterns, signs_of
from fem_reserves.solvers.grid.lattice import Lattice

_BYTES = 64e6
"""Of the pieces that are kept for the next period."""


def _arrays(lattice: Lattice) -> list[Array]:
    """All that can change."""
    own = lattice.stencil
    transport = own.conductance, own.diffusivity, own.current, own.drift, own.outflow
    return [own.coefficients, *transport, lattice.edge.law]


def _bytes(piece: list[Interpolant]) -> int:
    return sum(one.nbytes for one in piece)


class GridChanger:
    """Keeps the arrays of a `lattice` at the time that was last set. `check` is shown the lattice
    of each moment that is averaged."""

    def __init__(self, lattice: Lattice, check: Callable[[Lattice], None]) -> None:
        self._lattice, self._model, self._check = lattice, lattice.problem.model, check
        self._patterns = Patterns(self._model, lattice.reaction, lattice.points, lattice.inside)
        self._pieces = Kept[list[Interpolant]](_BYTES * bool(self._model.period), _bytes, latest=1)
        self._signs = signs_of(lattice.reaction, self._model)
        self._first = lattice.stencil.coefficients[self._signs]

    def _at(self, model: Model) -> Lattice:
        return Lattice(replace(self._lattice.problem, model=model))

    def _averaged(self, piece: Piece) -> list[Interpolant]:
        if self._model.transport_changes:  # Its arrays are products of those that were looked at.
            piece = piece.of_highest_degree()
        moments = []
        for time in piece.times:
            self._check(lattice := self._at(self._model.at(time, held=self._model.moving)))
            lattice.stencil.coefficients[self._signs] = self._first
            moments.append(_arrays(lattice))
        return [Interpolant(piece, list(values)) for values in zip(*moments, strict=True)]

    def enter(self, mark: Mark) -> None:
        self._mark = mark
        self._through = self._pieces.get(mark.piece, lambda: self._averaged(mark.piece))
        for array, own in zip(_arrays(self._lattice), self._through, strict=True):
            array[:] = own.first

    @property
    def is_still(self) -> bool:
        """Whether nothing changes within this piece."""
        return not (self._patterns.rows or any(len(one.rows) for one in self._through))

    def set_time(self, time: float) -> None:
        lattice, time = self._lattice, time + self._mark.offset
        for array, own in zip(_arrays(lattice), self._through, strict=True):
            own.update(array, time)
        if rows := self._patterns.rows:
            patterns = self._patterns.at(self._mark.piece.within(time))
            lattice.stencil.coefficients[rows] = lattice.padded(patterns)

    @np.errstate(all="ignore")
    def gains(self, mark: Mark, densities: Array) -> Array:
        """What the mark's pulses add to the densities in the cells."""
        lattice, area = self._lattice, self._lattice.size**2

        def cover(pulse: Pulse) -> Array:
            if pulse.place is None:
                return 1.0 * (lattice.inside | (not pulse.in_reserves))
            cells, areas, _ = overlaps(pulse.place, lattice.squares)
            return np.bincount(cells, areas / area, len(lattice.cells))

        def change(pulse: Pulse) -> Array:
            own = self._at(with_pulses_as_terms(self._model.at(mark.moment), [pulse], alone=True))
            rates = own.reaction.rates(densities, own.means.reaction)
            return np.asarray(rates.at(densities)[pulse.species])

        found = increments(mark.pulses, densities, np.full(len(lattice.cells), area), cover, change)
        return checked(mark.pulses, mark.time, self._model, densities, found, lattice.points)
