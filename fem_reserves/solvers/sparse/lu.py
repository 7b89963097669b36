"""One ordering and symbolic factorisation, reused for every matrix of a run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba.extending import overload
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.background import both, has_second_thread
from fem_reserves.runtime.compiled import OPTIONS, inner
from fem_reserves.runtime.lanes import WIDTH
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


@inner
def aligned(count: int) -> Array:
    """Zeros that start on a cache line."""
    padded = np.zeros(count + WIDTH)
    start = (64 - np.int64(padded.ctypes.data % 64)) % 64 // 8
    return padded[start : start + count]


@inner
def scratch_for(widest: int) -> Array:
    return aligned(WIDTH * (WIDTH + 2 * widest))


def factorise(
    plan: Elimination, values: Array, factors: Array, stack: Array, scratch: Array
) -> None:
    """Fill `factors` from the matrix's entries. Nothing links the two sides of the first separator,
    so a second thread can take one of them. That does not change a bit."""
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


@overload(factorise, jit_options=OPTIONS, strict=False)
def _in_one_thread(plan: Any, values: Any, factors: Any, stack: Any, scratch: Any) -> Any:
    return lambda plan, values, factors, stack, scratch: eliminate(
        plan, values, factors, stack, scratch, np.int64(0), len(plan.update)
    )


class Analysis:
    """The symbolic factorisation of matrices with entries in the given places, for a dissection as
    `dissect` returns it. Nothing pivots, which suits M-matrices and positive definite ones."""

    def __init__(
        self, rows: Array, columns: Array, order: Array, first: Array, children: Array
    ) -> None:
        self._order, self._position = order, np.empty_like(order)
        self._position[order] = np.arange(len(order))
        places = (self._position[k].astype(np.uint32) for k in (rows, columns))
        self._plan, stack, widest = analyse(*places, first, children)
        self._stack, self._scratch = aligned(stack), scratch_for(widest)

    def factorise(self, values: Array, spare: Array | None = None) -> Array:
        """The factors, which overwrite `spare` ones."""
        factors = aligned(self._plan.panel[-1]) if spare is None else spare
        factorise(self._plan, values, factors, self._stack, self._scratch)
        return factors

    def solve(self, factors: Array, right: Array) -> Array:
        """For one right-hand side, or for a row of each of several."""
        x = right.take(self._order, axis=-1)
        substitute(self._plan, factors, x.ravel(), self._scratch)
        return x.take(self._position, axis=-1)


class SparseLU:
    """Solves with the last factorised of many matrices of one pattern."""

    def __init__(self, pattern: Pattern, points: Array) -> None:
        dissection = dissect(points, pattern.starts, pattern.columns)
        self._analysis = Analysis(pattern.rows, pattern.columns, *dissection)
        self._matrix = pattern.matrix(np.zeros(len(pattern)))
        self._factors: Array | None = None

    def factorise(self, values: Array) -> None:
        self._matrix.data, self._factors = values, self._analysis.factorise(values, self._factors)
        self.solve: Callable[[Array], Array] = partial(self._analysis.solve, self._factors)

    def solve_refined(self, right: Array) -> Array:
        """Refine until the residual is negligible or at rounding level. Failing that, SuperLU
        pivots, and its factors are kept. A singular matrix gives NaN."""
        matrix, x = self._matrix, self.solve(right)
        for _ in range(3):
            residual = right - matrix @ x
            size = abs(residual).max()
            if size <= 1e-9 * abs(right).max() or size <= 1e-14 * matrix.data.max() * abs(x).max():
                return x
            x = x + self.solve(residual)
        try:
            self.solve = splu(matrix.tocsc()).solve
            return self.solve(right)
        except RuntimeError:
            return np.full(len(right), np.nan)

    def solve_checked(self, values: Array, right: Array) -> Array:
        """For a matrix that may need pivoting."""
        self.factorise(values)
        return self.solve_refined(right)
