"""Compiled multifrontal elimination, without pivoting.

A front with pivots p and border b is [[A, B], [C, S]]. It is stored as the panel [A B], then C,
with rows padded to whole vectors. Gauss-Jordan turns the panel into [A⁻¹, A⁻¹B], and S − C A⁻¹B
goes on a stack for the parent. On an M-matrix every step keeps its sign in floating point, so a
non-negative right-hand side gives a non-negative solution exactly.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.runtime.lanes import MANY_REGISTERS, WIDTH, between, load, spread, store, totals


class Elimination(NamedTuple):
    """The symbolic factorisation. Arrays run over the fronts, unless noted."""

    first: Array  # its first pivot in elimination order; one more entry closes the last
    panel: Array  # where its panel starts in the factors; one more entry closes the last
    update: Array  # where its S lies on the stack
    children: Array  # (fronts, 2), with -1 for none
    border_start: Array  # its range in `border` and `in_parent`
    border: Array  # the border's unknowns, in elimination order
    in_parent: Array  # their columns in the parent's panel
    entry_start: Array  # its range in `entry` and `target`
    entry: Array  # which entries of the matrix it takes
    target: Array  # and where in the factors they go


@inner
def padded(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH * WIDTH


@inner
def _subtract_in_pairs(
    out: Array, o: int, o_row: int, left: Array, a: int, a_row: int,
    right: Array, b: int, b_row: int, rows: int, columns: int, depth: int,
) -> int:  # fmt: skip
    """`_subtract_product` for the columns that make pairs of vectors. Returns their number."""
    paired = columns // (2 * WIDTH) * 2 * WIDTH
    for j in range(0, paired, 2 * WIDTH):
        for i in range(0, rows, 4):
            c0, a0 = o + i * o_row + j, a + i * a_row
            c1, c2, c3 = c0 + o_row, c0 + 2 * o_row, c0 + 3 * o_row
            x0, x1, x2, x3 = load(out, c0), load(out, c1), load(out, c2), load(out, c3)
            y0, y1 = load(out, c0 + WIDTH), load(out, c1 + WIDTH)
            y2, y3 = load(out, c2 + WIDTH), load(out, c3 + WIDTH)
            for k in range(depth):
                x, y = load(right, b + k * b_row + j), load(right, b + k * b_row + j + WIDTH)
                f0, f1 = left[uint64(a0 + k)], left[uint64(a0 + a_row + k)]
                f2, f3 = left[uint64(a0 + 2 * a_row + k)], left[uint64(a0 + 3 * a_row + k)]
                x0, x1, x2, x3 = x0 - f0 * x, x1 - f1 * x, x2 - f2 * x, x3 - f3 * x
                y0, y1, y2, y3 = y0 - f0 * y, y1 - f1 * y, y2 - f2 * y, y3 - f3 * y
            for at, x, y in ((c0, x0, y0), (c1, x1, y1), (c2, x2, y2), (c3, x3, y3)):
                store(out, at, x)
                store(out, at + WIDTH, y)
    return paired


@inner
def _subtract_product(
    out: Array, o: int, o_row: int, left: Array, a: int, a_row: int,
    right: Array, b: int, b_row: int, rows: int, columns: int, depth: int,
) -> None:  # fmt: skip
    """out −= left · right, for matrices given by their start and row length.

    Rows go four at a time, and columns two vectors at a time if the registers can hold that.
    """
    paired = 0
    if MANY_REGISTERS:
        paired = _subtract_in_pairs(
            out, o, o_row, left, a, a_row, right, b, b_row, rows, columns, depth
        )
    for j in range(paired, columns, WIDTH):
        for i in range(0, rows, 4):
            c0, a0 = o + i * o_row + j, a + i * a_row
            c1, c2, c3 = c0 + o_row, c0 + 2 * o_row, c0 + 3 * o_row
            x0, x1, x2, x3 = load(out, c0), load(out, c1), load(out, c2), load(out, c3)
            for k in range(depth):
                x = load(right, b + k * b_row + j)
                x0, x1 = x0 - left[uint64(a0 + k)] * x, x1 - left[uint64(a0 + a_row + k)] * x
                x2 -= left[uint64(a0 + 2 * a_row + k)] * x
                x3 -= left[uint64(a0 + 3 * a_row + k)] * x
            for at, x in ((c0, x0), (c1, x1), (c2, x2), (c3, x3)):
                store(out, at, x)


@inner
def _gauss_jordan(factors: Array, panel: int, pivots: int, row: int, scratch: Array) -> None:
    """[A B] becomes [A⁻¹, A⁻¹B], eight pivots at a time."""
    rows = (pivots + 3) // 4 * 4
    block, column = 0, WIDTH * WIDTH
    old = column + rows * WIDTH
    for start in range(0, pivots, WIDTH):
        depth, here = min(WIDTH, pivots - start), panel + start * row
        height = min(WIDTH, rows - start)
        for i in range(rows):
            store(scratch, column + i * WIDTH, load(factors, panel + i * row + start))
            store(factors, panel + i * row + start, 0.0)
        for i in range(height):
            store(scratch, block + i * WIDTH, load(scratch, column + (start + i) * WIDTH))
            factors[uint64(here + i * row + start + i)] = 1.0
        for k in range(depth):
            unit = load(_IDENTITY, k * WIDTH)
            others = 1.0 - unit
            pivot = (load(scratch, k * WIDTH) * others + unit) * (1 / scratch[uint64(k * 9)])
            for i in range(depth):
                factor = scratch[uint64(i * WIDTH + k)]
                store(scratch, i * WIDTH, load(scratch, i * WIDTH) * others - factor * pivot)
            store(scratch, k * WIDTH, pivot)
        for j in range(0, height * row, WIDTH):
            store(scratch, old + j, 0.0 - load(factors, here + j))
            store(factors, here + j, 0.0)
        _subtract_product(
            factors, here, row, scratch, block, WIDTH, scratch, old, row, height, row, depth
        )
        for top, bottom in ((0, start), (start + height, rows)):
            if bottom > top:
                _subtract_product(
                    factors, panel + top * row, row, scratch, column + top * WIDTH, WIDTH,
                    factors, here, row, bottom - top, row, depth,
                )  # fmt: skip


_IDENTITY = np.eye(WIDTH).ravel()


@kernel
def eliminate(
    plan: Elimination, values: Array, factors: Array, stack: Array, scratch: Array,
    low: int, high: int,
) -> None:  # fmt: skip
    """Fill `factors` from the matrix's entries, for a range of fronts. Their children must have
    been eliminated."""
    in_parent = plan.in_parent
    for front in range(low, high):
        pivots = plan.first[front + 1] - plan.first[front]
        size = plan.border_start[front + 1] - plan.border_start[front]
        p, b, rows = padded(pivots), padded(size), (size + 3) // 4 * 4
        panel, update, row = plan.panel[front], plan.update[front], p + b
        side = panel + (pivots + 3) // 4 * 4 * row
        for j in range(panel, plan.panel[front + 1], WIDTH):
            store(factors, j, 0.0)
        for j in range(update, update + rows * b, WIDTH):
            store(stack, j, 0.0)
        for k in range(plan.entry_start[front], plan.entry_start[front + 1]):
            factors[plan.target[uint64(k)]] += values[plan.entry[uint64(k)]]
        for branch in range(2):
            child = plan.children[front, branch]
            if child < 0:
                continue
            start = plan.border_start[child]
            count = plan.border_start[child + 1] - start
            split = 0
            while split < count and in_parent[start + split] < p:
                split += 1
            own, places = stack[plan.update[child] - WIDTH :], in_parent[start : start + count]
            _extend_add(factors, panel, row, own, places, 0, split, 0, count)
            _extend_add(factors, side - p * p, p, own, places, split, count, 0, split)
            _extend_add(stack, update - p * b - p, b, own, places, split, count, split, count)
        _gauss_jordan(factors, panel, pivots, row, scratch)
        _subtract_product(
            stack, update, b, factors, side, p, factors, panel + p, row, rows, b, pivots
        )


@inner
def _extend_add(
    out: Array, origin: int, row: int, update: Array, places: Array,
    top: int, bottom: int, left: int, right: int,
) -> None:  # fmt: skip
    """Add a block of a child's S to its parent, in which its rows and columns have `places`.
    Columns that stay next to each other go as one vector, read from up to a vector's width on
    either side. So `update` starts that much early, and the stack has such margins."""
    j, stride = left, padded(len(places))
    while j < right:
        column, run = places[uint64(j)], 1
        lane = column & (WIDTH - 1)
        while lane + run < WIDTH and j + run < right and places[uint64(j + run)] == column + run:
            run += 1
        for i in range(top, bottom):
            at = origin + places[uint64(i)] * row + column - lane
            part = between(load(update, WIDTH + i * stride + j - lane), lane, lane + run)
            store(out, at, load(out, at) + part)
        j += run


@kernel
def substitute(plan: Elimination, factors: Array, x: Array, scratch: Array) -> None:
    """Turn a right-hand side, in elimination order, into the solution. `x` may hold several, end to
    end, for which the factors are then read from memory only once."""
    border, unknowns, products = plan.border, plan.first[len(plan.update)], len(scratch) // 2
    for front in range(len(plan.update)):
        first, start = plan.first[front], plan.border_start[front]
        pivots, size = plan.first[front + 1] - first, plan.border_start[front + 1] - start
        p, panel = padded(pivots), plan.panel[front]
        row = p + padded(size)
        side = panel + (pivots + 3) // 4 * 4 * row
        for at in range(0, len(x), unknowns):
            for i in range(p):
                scratch[uint64(i)] = x[uint64(at + first + i)] if i < pivots else 0.0
            _multiply(factors, panel, row, pivots, p, scratch, products)
            for i in range(pivots):
                x[uint64(at + first + i)] = scratch[uint64(i)] = scratch[uint64(products + i)]
            _multiply(factors, side, p, size, p, scratch, products)
            for i in range(size):
                x[uint64(at + border[uint64(start + i)])] -= scratch[uint64(products + i)]
    for front in range(len(plan.update) - 1, -1, -1):
        first, start = plan.first[front], plan.border_start[front]
        pivots, size = plan.first[front + 1] - first, plan.border_start[front + 1] - start
        p, b, panel = padded(pivots), padded(size), plan.panel[front]
        for at in range(0, len(x), unknowns):
            for i in range(size):
                scratch[uint64(i)] = x[uint64(at + border[uint64(start + i)])]
            for i in range(size, b):
                scratch[uint64(i)] = 0.0
            _multiply(factors, panel + p, p + b, pivots, b, scratch, products)
            for i in range(pivots):
                x[uint64(at + first + i)] -= scratch[uint64(products + i)]


@inner
def _multiply(
    matrix: Array, start: int, row: int, rows: int, columns: int, scratch: Array, out: int
) -> None:
    """Write from `scratch[out]` on a matrix times the start of `scratch`, four rows at a time."""
    for i in range(0, rows, 4):
        a = b = c = d = spread(0.0)
        for j in range(0, columns, WIDTH):
            x, at = load(scratch, j), start + i * row + j
            a, b = a + load(matrix, at) * x, b + load(matrix, at + row) * x
            c, d = c + load(matrix, at + 2 * row) * x, d + load(matrix, at + 3 * row) * x
        sums = totals(a, b, c, d)
        for k in range(4):
            scratch[uint64(out + i + k)] = sums[k]
