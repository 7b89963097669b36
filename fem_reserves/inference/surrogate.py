"""A Gaussian process through the solves and their derivatives, for the sampler to use.

All records share one Matérn kernel of smoothness 7/2 and a linear trend, so they share one
factorisation. Records that move alike are stored once, as principal components.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize

from fem_reserves.runtime.arrays import Array

_TREND = 100.0
_TUNING_ROWS = 320
_WILD = 10.0
"""A derivative that is more than this many times the usual ones is not believed."""


def _covariance(a: Array, b: Array, tuning: Array) -> Array:
    """Of the values and derivatives at the points `a` with those at `b`. `tuning` has the kernel's
    variance, and then the inverse of its length for each key."""
    variance, rates, size = tuning[0], tuning[1:], len(tuning)
    gaps = (a[:, None] - b) * rates
    s = np.sqrt(np.einsum("abk,abk->ab", gaps, gaps))
    decay, along = np.exp(-s) * (variance / 15), gaps * rates
    first, second = (3 + s * (3 + s)) * decay, (1 + s) * decay
    found = np.empty((len(a), len(b), size, size))
    found[..., 0, 0] = (15 + s * (15 + s * (6 + s))) * decay + _TREND * (1 + a @ b.T)
    slope = first[..., None] * along
    found[..., 0, 1:], found[..., 1:, 0] = _TREND * a[:, None] + slope, _TREND * b - slope
    found[..., 1:, 1:] = (second[..., None] * -along)[..., None] * along[..., None, :]
    diagonal = found.reshape(len(a), len(b), -1)[..., size + 1 :: size + 1]
    diagonal += first[..., None] * rates**2 + _TREND
    return found.transpose(0, 2, 1, 3).reshape(len(a) * size, -1)


def _factor(parts: Array, noise: Array, tuning: Array, roughness: Array) -> Array:
    """`roughness` multiplies the `noise`, for the values and for the derivatives."""
    noises = (noise * np.repeat(roughness, [1, parts.shape[1]])).ravel()
    matrix = _covariance(parts, parts, tuning)
    matrix[np.diag_indices_from(matrix)] += noises**2 + 1e-12 * matrix.diagonal()
    return np.asarray(cholesky(matrix, lower=True, check_finite=False))


def _tuned(parts: Array, scores: Array, noise: Array) -> list[Array]:
    """The tuning and the roughness, by maximum likelihood for the average record on the latest
    solves."""
    size = parts.shape[1] + 1
    count = max(_TUNING_ROWS // size, 24)
    parts, scores, noise = parts[-count:], scores[-count * size :], noise[-count:]

    def misfit(logs: Array) -> float:
        factor = _factor(parts, noise, *np.split(np.exp(logs), [size]))
        white = solve_triangular(factor, scores, lower=True, check_finite=False)
        return float(np.log(factor.diagonal()).sum() + (white**2).sum() / 2) / len(factor)

    bounds = [(-14.0, 9.0), *[(-4.0, 6.0)] * (size - 1), (-1.0, 5.0), (1.0, 10.0)]
    start, options = np.append(np.ones(size), [0, 3]), {"eps": 1e-3, "maxiter": 25, "ftol": 1e-4}
    return np.split(np.exp(minimize(misfit, start, bounds=bounds, options=options).x), [size])


def _with_wild_slopes(noise: Array, solves: Array) -> Array:
    """The noise of each value and derivative. Where a run is unstable on a small scale, as sharp
    taxis is on flat ground, its derivatives may be huge and say nothing of the trend."""
    sizes = np.sqrt((solves[:, 1:] ** 2).mean(axis=2))
    wild = np.maximum(sizes - _WILD * max(np.median(sizes, axis=0).max(), 1), 0)
    return noise[:, None] + np.column_stack([0 * noise, wild])


class GaussianProcess:
    """`solves` is (points, 1 + keys, records), as `Forward.solve` gives them at the `parts`. The
    steps of a march change with the keys, so the solves are not quite smooth. It may miss each in
    proportion to its `noise`."""

    def __init__(self, parts: Array, solves: Array, noise: Array) -> None:
        self._parts, self._offset, records = parts - 0.5, solves[-1, 0], solves.shape[2]
        rows = solves.reshape(-1, records).copy()
        rows[:: solves.shape[1]] -= self._offset
        noise = _with_wild_slopes(noise, solves)
        weights = (np.repeat([1, 0.1], [1, parts.shape[1]]) / noise).reshape(-1, 1)
        _, sizes, basis = np.linalg.svd(weights * rows, full_matrices=False)
        lost, scores = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / rows.size), rows @ basis.T
        self._tuning, roughness = _tuned(self._parts, scores / np.sqrt(records), noise)
        self._basis = basis[: max((lost > roughness[0] / 10).sum(), 1)]
        self._least = roughness[0] * noise.min()
        self._factor = _factor(self._parts, noise, self._tuning, roughness)
        self._weights = cho_solve((self._factor, True), scores[:, : len(self._basis)])

    def __call__(self, parts: Array) -> tuple[Array, Callable[[Array], Array]]:
        scores = _covariance(parts[None] - 0.5, self._parts, self._tuning) @ self._weights
        return self._offset + scores[0] @ self._basis, lambda by: scores[1:] @ (self._basis @ by)

    def least_known(self, candidates: Array, count: int) -> list[int]:
        """Each in turn is where the variance is largest, given the values at those before it."""
        points, size = candidates - 0.5, len(self._tuning)
        shared = _covariance(self._parts, points, self._tuning)[:, ::size]
        known = solve_triangular(self._factor, shared, lower=True)
        left = np.vstack([_covariance(x[None], points, self._tuning)[0, ::size] for x in points])
        left, chosen = left - known.T @ known, list[int]()
        for _ in range(min(count, len(points))):
            variances = left.diagonal().copy()
            variances[chosen] = -np.inf
            chosen.append(k := int(variances.argmax()))
            left = left - np.outer(left[k], left[k]) / (abs(left[k, k]) + self._least**2)
        return chosen
