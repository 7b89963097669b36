"""One ordering and symbolic factorisation, reused for every matrix of a run."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from fem_reserves.arrays import Array
from fem_reserves.solvers.compiled import WIDTH
from fem_reserves.solvers.sparse.dissection import dissect
from fem_reserves.solvers.sparse.fronts import Plan, factorise, substitute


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


def aligned(count: int) -> Array:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + WIDTH)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + count]


class SparseLU:
    """Solves with matrices of one pattern. `factorise` does not pivot, which suits M-matrices and
    positive definite ones. Any other goes through `solve_checked`."""

    def __init__(self, pattern: Pattern, points: Array) -> None:
        fronts, children = dissect(points, pattern.starts, pattern.columns)
        self._pattern = pattern
        self._order = np.concatenate(fronts)
        self._position = np.argsort(self._order)
        self._plan, stack, widest = _plan(pattern, self._position, fronts, children)
        self._factors = aligned(self._plan.panel[-1])
        self._stack = aligned(stack)
        self._scratch = aligned(WIDTH * (WIDTH + 2 * widest))

    def factorise(self, values: Array) -> None:
        factorise(self._plan, values, self._factors, self._stack, self._scratch)

    def solve(self, right: Array) -> Array:
        x = right[self._order]
        substitute(self._plan, self._factors, x, self._scratch)
        return x[self._position]

    def solve_checked(self, values: Array, right: Array) -> Array:
        """Factorise and solve, refine until the residual is negligible or at rounding level, and
        failing that let SuperLU pivot. A singular matrix gives NaN."""
        matrix = self._pattern.matrix(values)
        self.factorise(values)
        x = self.solve(right)
        for _ in range(3):
            residual = right - matrix @ x
            size = abs(residual).max()
            if size <= 1e-9 * abs(right).max() or size <= 1e-14 * values.max() * abs(x).max():
                return x
            x = x + self.solve(residual)
        try:
            return splu(matrix.tocsc()).solve(right)
        except RuntimeError:
            return np.full(len(right), np.nan)


def _offsets(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)])


def _plan(
    pattern: Pattern, position: Array, fronts: list[Array], children: list[list[int]]
) -> tuple[Plan, int, int]:
    """The plan, the size of its stack, and its longest row."""
    count, size = len(fronts), pattern.size
    pivots = np.array([len(front) for front in fronts])
    first = _offsets(pivots)
    rows, columns = position[pattern.rows], position[pattern.columns]
    owner = np.repeat(np.arange(count), pivots)[np.minimum(rows, columns)]
    entry = np.argsort(owner, kind="stable")
    rows, columns, owner = rows[entry], columns[entry], owner[entry]
    entry_start = np.searchsorted(owner, np.arange(count + 1))

    borders: list[Array] = []
    family, parent = np.full((count, 2), -1), np.zeros(count, dtype=np.int64)
    for front, below in enumerate(children):
        own = columns[entry_start[front] : entry_start[front + 1]]
        reached = np.concatenate([own, *(borders[child] for child in below)])
        reached = np.sort(reached[reached >= first[front + 1]])
        borders.append(reached[np.diff(reached, prepend=-1) > 0])
        family[front, : len(below)], parent[below] = below, front
    sizes = np.array([len(border) for border in borders])
    border, border_start = np.concatenate(borders), _offsets(sizes)
    holder = np.repeat(np.arange(count), sizes)
    p, b = -(-pivots // WIDTH) * WIDTH, -(-sizes // WIDTH) * WIDTH
    panel_size, border_rows = -(-pivots // 4) * 4 * (p + b), -(-sizes // 4) * 4
    panel = _offsets(panel_size + border_rows * p)

    def local(front: Array, unknown: Array) -> Array:
        among = np.searchsorted(holder * size + border, front * size + unknown)
        beyond = p[front] + among - border_start[front]
        return np.where(unknown < first[front + 1], unknown - first[front], beyond)

    i, j, width = local(owner, rows), local(owner, columns), p[owner]
    within = np.where(i < width, i * (p + b)[owner], panel_size[owner] + (i - width) * width) + j

    # Each depth of the tree has room for two updates, so that a child's outlasts its sibling's.
    slot = np.zeros(count, dtype=np.int64)
    for front in reversed(range(count)):
        for branch, child in enumerate(children[front]):
            slot[child] = slot[front] // 2 * 2 + 2 + branch
    room = np.zeros(slot.max() + 1, dtype=np.int64)
    np.maximum.at(room, slot, border_rows * b)
    plan = Plan(
        first,
        panel,
        _offsets(room)[slot],
        family,
        border_start,
        border.astype(np.uint32),
        local(parent[holder], border).astype(np.int32),
        entry_start,
        entry.astype(np.uint32),
        (panel[owner] + within).astype(np.uint64),
    )
    return plan, int(room.sum()), int((p + b).max())
