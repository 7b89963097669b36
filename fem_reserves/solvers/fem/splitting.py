"""The linear part of the transport, which an implicit-explicit step takes implicitly."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import coo_array

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.sparse.lu import Analysis

_KEPT, _LARGE = 4, 40e6
"""So many factorisations are kept, each for another length of step; or half as many, if each has
more bytes than that."""


class Matrices(NamedTuple):
    """The entries of M and of L, in the same places. Entries at one place add up."""

    rows: Array
    columns: Array
    mass: Array
    losses: Array


class Remainder(Protocol):
    def __call__(self, w: Array) -> Array: ...

    def fastest(self, w: Array) -> float:
        """A bound on the eigenvalues of M⁻¹ times its Jacobian."""


class Splitting:
    """f(w) = −L w + remainder(w) + the reactions. L is constant, and links no species to another.

    So M + span × L has a scalar block for each species, which the `dissection` takes in turn. The
    `remainder` is what limiters add to the fluxes, if there are any. `lumped` is the diagonal of M,
    if it has nothing else.
    """

    def __init__(
        self,
        matrices: Matrices,
        dissection: tuple[Array, Array, Array],
        lumped: Array | None = None,
        remainder: Remainder | None = None,
    ) -> None:
        self._matrices, self._lumped, self.remainder = matrices, lumped, remainder
        places, shape = (matrices.rows, matrices.columns), (len(dissection[0]),) * 2
        self._dissection = dissection
        self.losses = coo_array((matrices.losses, places), shape).tocsr()
        self._mass = coo_array((matrices.mass, places), shape).tocsr() if lumped is None else None
        self._factors: dict[float, Array] = {}
        self.factorisations = 0

    @cached_property
    def _analysis(self) -> Analysis:
        return Analysis(self._matrices.rows, self._matrices.columns, *self._dissection)

    def times_mass(self, w: Array) -> Array:
        return np.asarray(self._lumped * w if self._mass is None else self._mass @ w)

    def over_mass(self, right: Array) -> Array:
        if self._lumped is not None:
            return right / self._lumped
        return self._analysis.solve(self._mass_factors, right)

    @cached_property
    def _mass_factors(self) -> Array:
        return self._analysis.factorise(self._matrices.mass)

    def solver(self, span: float) -> Callable[[Array], Array]:
        """Solves with M + span × L, until the next call. It takes several rows at once."""
        if (factors := self._factors.pop(span, None)) is None:
            large = any(one.nbytes > _LARGE for one in self._factors.values())
            full = len(self._factors) == (_KEPT // 2 if large else _KEPT)
            spare = self._factors.pop(next(iter(self._factors))) if full else None
            values = self._matrices.mass + span * self._matrices.losses
            factors = self._analysis.factorise(values, spare)
            self.factorisations += 1
        self._factors[span] = factors
        return partial(self._analysis.solve, factors)


def side_by_side(trees: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """One dissection from those of separate blocks, each as its `first` and `children`. Empty
    fronts join them, the two halves last, so that two threads can share the factorisation."""
    if len(trees) == 1:
        return trees[0]
    half = len(trees) // 2
    (first, children), (later, below) = side_by_side(trees[:half]), side_by_side(trees[half:])
    count, later = len(children), later[1:] + first[-1]
    root = [[count - 1, count + len(below) - 1]]
    children = np.concatenate([children, np.where(below < 0, -1, below + count), root])
    return np.concatenate([first, later, later[-1:]]), children
