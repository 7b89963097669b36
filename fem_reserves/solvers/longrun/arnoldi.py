"""Arnoldi's iteration with the inverse of a system's matrix."""

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.compiled import WIDTH, inner, kernel, load, spread, total
from fem_reserves.solvers.longrun.newton import System
from fem_reserves.solvers.sparse.fronts import substitute

_ACCURACY = 1e-8


@kernel
def arnoldi(
    system: System, weights: Array, hessenberg: Array, basis: Array, corrections: int
) -> int:
    """Fill the Hessenberg matrix of √M A⁻¹ √M, where A was last factorised and `weights` is √M.
    `basis` is room for a vector for each of its rows. Each solve is corrected at most so many
    times. Returns the number of steps."""
    right = system.spare[0]
    for i in range(len(weights)):  # Positive on the whole, and with no symmetry.
        right[i] = weights[i] * (2 * (i * i * 0.6180339887 % 1) - 0.5)
    size = np.sqrt(_dot(right, right))
    for i in range(len(weights)):
        basis[0, i] = right[i] / size
    for k in range(len(basis) - 1):
        x = basis[k + 1]
        for i in range(len(x)):
            x[i] = right[i] = weights[i] * basis[k, i]
        substitute(system.plan, system.factors, x, system.scratch)
        # Strong taxis costs the factors digits. The first solve shows how many to win back.
        for done in range(corrections):
            if not _correct(system, right, x) > _ACCURACY and k == 0:
                corrections = done
                break
        for i in range(len(x)):
            x[i] *= weights[i]
        before = np.sqrt(_dot(x, x))
        for j in range(2 * k + 2):  # Twice over, which keeps the basis orthogonal.
            earlier = basis[j % (k + 1)]
            part = _dot(earlier, x)
            hessenberg[j % (k + 1), k] += part
            for i in range(len(x)):
                x[i] -= part * earlier[i]
        hessenberg[k + 1, k] = after = np.sqrt(_dot(x, x))
        if not after > 1e-13 * before:
            return k + 1
        for i in range(len(x)):
            x[i] /= after
    return len(basis) - 1


@inner
def _correct(system: System, right: Array, x: Array) -> float:
    """One step of iterative refinement, and its size relative to x."""
    rows, columns, change = system.entries.rows, system.entries.columns, system.spare[1]
    for i in range(len(x)):
        change[i] = right[i]
    for k in range(len(rows)):
        change[rows[k]] -= system.values[k] * x[columns[k]]
    substitute(system.plan, system.factors, change, system.scratch)
    for i in range(len(x)):
        x[i] += change[i]
    return np.sqrt(_dot(change, change) / _dot(x, x))


@inner
def _dot(x: Array, y: Array) -> float:
    whole, products = len(x) // WIDTH * WIDTH, spread(0.0)
    for i in range(0, whole, WIDTH):
        products += load(x, i) * load(y, i)
    result = total(products)
    for i in range(whole, len(x)):
        result += x[i] * y[i]
    return result
