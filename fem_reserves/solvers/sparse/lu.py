"""One ordering and symbolic factorisation, reused for every matrix of a run."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numba.extending import register_jitable
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.background import both, has_second_thread
from fem_reserves.runtime.compiled import WIDTH
from fem_reserves.solvers.sparse.dissection import dissect
from fem_reserves.solvers.sparse.fronts import Elimination, eliminate, substitute
from fem_reserves.solvers.sparse.symbolic import analyse

_WORTH_HALVING = 250_000
"""With fewer numbers in the factors, waking a thread takes as long as it saves."""


class Pattern:
    """The places of a matrix's entries, made symmetric and given a full diagonal."""

    def __init__(self, size: int, places: list[tuple[Array, Array]]) -> None:
        self.size = size
        keys = [np.arange(size) * (size + 1)]
        for rows, columns in places:
            keys += [(rows * size + columns).ravel(), (columns * size + rows).ravel()]
        ordered = np.sort(np.concatenate(keys))
        self._keys = ordered[np.append(True, np.diff(ordered) > 0)]
        self.rows, self.columns = np.divmod(self._keys, size)
        self.starts = np.searchsorted(self.rows, np.arange(size + 1))

    def __len__(self) -> int:
        return len(self._keys)

    def slots(self, rows: Array, columns: Array) -> Array:
        """Where entries lie in the array of values."""
        return np.searchsorted(self._keys, rows * self.size + columns).astype(np.uint32)

    def matrix(self, values: Array) -> csr_array:
        return csr_array((values, self.columns, self.starts), shape=(self.size, self.size))


@register_jitable
def aligned(count: int) -> Array:
    """Zeros that start on a cache line."""
    padded = np.zeros(count + WIDTH)
    start = (64 - np.int64(padded.ctypes.data % 64)) % 64 // 8
    return padded[start : start + count]


@register_jitable
def workspace(plan: Elimination, stack: int, widest: int) -> tuple[Array, Array, Array]:
    """The factors, the stack and the scratch space that `fronts.factorise` needs."""
    return aligned(plan.panel[-1]), aligned(stack), aligned(WIDTH * (WIDTH + 2 * widest))


def factorise_in_halves(
    plan: Elimination, values: Array, factors: Array, stack: Array, scratch: Array
) -> None:
    """`fronts.factorise`, to the last bit. Nothing links the two sides of the first separator, so
    a second thread can take one of them."""
    root, part = len(plan.update) - 1, partial(eliminate, plan, values, factors, stack)
    if len(factors) < _WORTH_HALVING or not has_second_thread():
        part(scratch, 0, root + 1)
        return
    middle = int(plan.children[root, 0]) + 1
    low, high = (
        partial(part, scratch, 0, middle),
        partial(part, aligned(len(scratch)), middle, root),
    )
    # The second thread starts later, so it gets the smaller half.
    both(*((low, high) if 2 * plan.panel[middle] > plan.panel[root] else (high, low)))
    part(scratch, root, root + 1)


class SparseLU:
    """Solves with matrices of one pattern. `factorise` does not pivot, which suits M-matrices and
    positive definite ones. Any other goes through `solve_checked`, after which `solve_again` uses
    whichever factors that settled on."""

    def __init__(self, pattern: Pattern, points: Array) -> None:
        self._order, first, children = dissect(points, pattern.starts, pattern.columns)
        self._pattern, self._position = pattern, np.argsort(self._order)
        places = (self._position[k].astype(np.uint32) for k in (pattern.rows, pattern.columns))
        self._plan, stack, widest = analyse(*places, first, children)
        self._factors, self._stack, self._scratch = workspace(self._plan, stack, widest)
        self._matrix = pattern.matrix(np.zeros(len(pattern)))
        self.solve_again: Callable[[Array], Array] = self.solve

    def factorise(self, values: Array) -> None:
        factorise_in_halves(self._plan, values, self._factors, self._stack, self._scratch)

    def solve(self, right: Array) -> Array:
        x = right[self._order]
        substitute(self._plan, self._factors, x, self._scratch)
        return x[self._position]

    def solve_checked(self, values: Array, right: Array) -> Array:
        """Factorise and solve, refine until the residual is negligible or at rounding level, and
        failing that let SuperLU pivot. A singular matrix gives NaN."""
        matrix = self._matrix
        matrix.data = values
        self.factorise(values)
        self.solve_again = self.solve
        x = self.solve(right)
        for _ in range(3):
            residual = right - matrix @ x
            size = abs(residual).max()
            if size <= 1e-9 * abs(right).max() or size <= 1e-14 * values.max() * abs(x).max():
                return x
            x = x + self.solve(residual)
        try:
            self.solve_again = splu(matrix.tocsc()).solve
            return self.solve_again(right)
        except RuntimeError:
            return np.full(len(right), np.nan)
