"""Pseudo-arclength continuation: the steady states of a family, as a curve.

At a fold the key turns back, so it cannot say where on the curve we are. Each step therefore goes
a short way along the tangent, and Newton's method returns to the curve within a plane across that
tangent. The key is then one more unknown, and the plane one more equation (Keller's method).
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.analysis.tipping.family import ModelFamily
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.fluxes import update_direction

_ITERATIONS = 30
"""Of Newton's method. With taxis it takes many to find where the other species' gradient is 0."""
_PRECISION, _FAR = 1e-5, 0.2
_NONE = 1e-9
"""A population with less than this part of its species has died out."""
_CORRECTIONS = 4
_PINNED = 1e30


class Vector(NamedTuple):
    """A state and a `ModelFamily`'s progress, or a change in both."""

    w: Array
    progress: float

    def plus(self, other: "Vector", times: float) -> "Vector":
        return Vector(self.w + times * other.w, self.progress + times * other.progress)

    def dot(self, other: "Vector") -> float:
        return float(self.w @ other.w + self.progress * other.progress)


class Station(NamedTuple):
    """A steady state on the curve. Its `tangent` has length 1 and points onwards. `across` is
    normal to the plane of the next step. `z` has the directions of taxis."""

    at: Vector
    tangent: Vector
    across: Vector
    z: Array

    def turned(self) -> "Station":
        tangent, across = (Vector(-x.w, -x.progress) for x in (self.tangent, self.across))
        return self._replace(tangent=tangent, across=across)


def fixed_key(size: int, direction: float = 1.0) -> Vector:
    """The plane in which the key keeps its value."""
    return Vector(np.zeros(size), direction)


class Curve:
    """A change's **length** is the hypotenuse of its progress and of its largest change in any
    density, as a part of that species' `peak`. A mean over the landscape would overlook the
    collapse of one small reserve. Only the `living` unknowns change."""

    def __init__(self, family: ModelFamily, w: Array) -> None:
        self.family, discrete = family, family.first
        self._species, self.population = discrete.nodes.species, family.populations
        totals, wholes = self.totals(w), np.bincount(self._species, discrete.nodes.shares * w)
        self.living = totals[self.population] > _NONE * wholes[self._species]
        self.peaks = np.where(wholes > 0, discrete.largest(w), 1.0)
        self._posed = self._other = np.nan

    def length(self, change: Vector) -> float:
        return float(np.hypot(self._largest(change.w), change.progress))

    def _largest(self, change: Array) -> float:
        return float(abs(change / self.peaks[self._species]).max())

    def _solved(self, discrete: DiscreteProblem, right: Array) -> Array:
        newton.solve(
            discrete.system, right * self.living, x := np.empty(discrete.size), _CORRECTIONS
        )
        return x * self.living

    def corrected(self, guess: Vector, across: Vector, z: Array | None = None) -> Station | None:
        """The steady state in the plane through the guess; None if Newton's method fails."""
        if (found := self._newton(guess, across, z)) is None:
            # The equations may be quite different there, and would spoil the next slope by the key.
            self._posed = self._other = np.nan
        return found

    def _newton(self, guess: Vector, across: Vector, z: Array | None) -> Station | None:
        at, least, size = guess._replace(w=guess.w * self.living), np.inf, 0.0
        z = self.family.first.no_directions() if z is None else z.copy()
        for iteration in range(_ITERATIONS):
            stop_if_abandoned()
            if not -_PRECISION <= at.progress <= 1 + _PRECISION:
                return None
            if not iteration or abs(at.progress - self._posed) > max(2 * size, _PRECISION):
                self._pose(at.progress)
            discrete: DiscreteProblem = self.family.at(self._posed)
            by_key = self.family.at(self._other).residual(at.w) - discrete.residual(at.w)
            by_key /= self._other - self._posed
            residual = discrete.assemble(at.w, _PINNED * ~self.living, z)
            discrete.factorise()
            # Block elimination: two solves with one factorisation stand for the bordered matrix.
            plain = Vector(-self._solved(discrete, residual), self._posed - at.progress)
            along = Vector(-self._solved(discrete, by_key), 1.0)
            off = across.dot(at.plus(guess, -1).plus(plain, 1))
            change = plain.plus(along, -off / (across.dot(along) or 1e-300))
            size, at = self.length(change), at.plus(change, 1)
            if not size < min(1.0, max(3 * least, 0.05)):
                return None
            update_direction(discrete.system.transport, change.w, discrete.system.tangent, z)
            if max(size, abs(at.progress - self._posed)) < _PRECISION:
                return self._station(at, along, across, z)
            least = min(least, size)
        return None

    def _pose(self, progress: float) -> None:
        """Posing the equations costs more than solving them. So between two values of the key at
        which they are posed, the residual is taken to be linear."""
        progress = float(np.clip(progress, 0, 1))
        if not abs(progress - self._posed) < _PRECISION / 2:
            self._other, self._posed = self._posed, progress
        if not abs(self._other - self._posed) < _FAR:
            self._other = self._posed + (_PRECISION if progress < 0.5 else -_PRECISION)

    def _station(self, at: Vector, along: Vector, onwards: Vector, z: Array) -> Station:
        factor = np.copysign(1 / self.length(along), onwards.dot(along))
        tangent = Vector(along.w * factor, float(factor))
        normal = tangent.w * self.family.first.nodes.shares / self.peaks[self._species] ** 2
        normal *= self._largest(tangent.w) ** 2 / (normal @ tangent.w + 1e-300)
        at = at._replace(progress=float(np.clip(at.progress, 0, 1)))
        return Station(at, tangent, Vector(normal, tangent.progress), z)

    def totals(self, w: Array) -> Array:
        """Of each population."""
        return np.bincount(self.population, self.family.first.nodes.shares * w)
