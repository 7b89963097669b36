"""The integrals of a formula over triangles, however narrow its peaks, ridges and steps are."""

from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import QUARTERS, signed_areas
from fem_reserves.model.description import Field, evaluate
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.bounds import Bounds, bounds

_POINTS = np.vstack([x + (1 - 3 * x) * np.eye(3) for x in (0.445948490915965, 0.091576213509771)])
_WEIGHTS = np.repeat([0.223381589678011, 1 / 3 - 0.223381589678011], 3)
"""The symmetric rule of degree 4. Its weights are positive, and its points are inside."""
_PARTS = np.vstack([np.eye(3), (np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / 2])[QUARTERS]
_TOLERANCE = 1e-4
"""What may stay in doubt, as a part of the whole integral. The error is far smaller."""
_SPARE, _ROUNDS = 100_000, 200
"""The parts that may be cut, beside two for each triangle; and the most rounds of cutting."""


class _Cells(NamedTuple):
    """Parts of triangles. Amounts are per unit of the whole triangle's area."""

    triangle: Array
    share: Array
    weights: Array  # (cells, 3, 3) its corners, as weights of the triangle's
    moments: Array  # (cells, 3) the integrals of the field times each of those weights
    size: Array  # the integral of the field's absolute value
    doubt: Array


def formula_means(field: Field, corners: Array, found: Bounds | None = None) -> Array:
    """The mean over each triangle, given as (n, 3, 2). Give the `bounds` if they are at hand."""
    found = found or bounds(field, corners)
    return np.asarray(_moments(field, corners, found).sum(axis=1).clip(found.least, found.most))


def corner_values(field: Field, corners: Array) -> Array:
    """As (n, 3): the nearest linear function on each triangle, flattened as far as keeps it within
    the field's bounds. It has the field's mean, and is of second order where that is smooth."""
    found = bounds(field, corners)
    moments = _moments(field, corners, found)
    mean = moments.sum(axis=1).clip(found.least, found.most)
    excess = 12 * (moments - moments.mean(axis=1, keepdims=True))
    with np.errstate(all="ignore"):
        below = (np.maximum(found.least, 0) - mean) / excess.min(axis=1)
        slope = np.fmin(np.fmin(abs(below), abs((found.most - mean) / excess.max(axis=1))), 1)
    return np.asarray(np.maximum(mean[:, None] + slope[:, None] * excess, 0))


@np.errstate(all="ignore")  # The caller refuses what is not finite.
def _moments(field: Field, corners: Array, found: Bounds) -> Array:
    """The parts with the most doubt are cut into four, until little is left."""
    count, areas = len(corners), abs(signed_areas(corners))
    whole = np.broadcast_to(np.eye(3), (count, 3, 3))
    cells = _cells(field, corners, found.doubt, np.arange(count), np.ones(count), whole)
    moments, settled, spare = np.zeros((count, 3)), 0.0, _SPARE + 2 * count
    for _ in range(_ROUNDS):
        area = areas[cells.triangle]
        doubts, allowed = cells.doubt * area, _TOLERANCE * (settled + cells.size @ area)
        if not doubts.sum() > allowed or spare <= 0:
            break
        cut = doubts >= doubts.max() / 8
        cut &= np.cumsum(cut) <= _SPARE + count
        kept = ~cut & (doubts > 1e-3 * allowed / len(doubts))
        done = ~cut & ~kept
        np.add.at(moments, cells.triangle[done], cells.moments[done])
        settled, spare = settled + cells.size[done] @ area[done], spare - 4 * cut.sum()
        triangle, share = cells.triangle[cut].repeat(4), cells.share[cut].repeat(4) / 4
        weights = (_PARTS @ cells.weights[cut][:, None]).reshape(-1, 3, 3)
        own = weights @ corners[triangle]
        parts = _cells(field, own, bounds(field, own).doubt, triangle, share, weights)
        cells = _Cells(*(np.concatenate([a[kept], b]) for a, b in zip(cells, parts, strict=True)))
    return moments + np.transpose([np.bincount(cells.triangle, x, count) for x in cells.moments.T])


def _cells(
    field: Field, corners: Array, doubt: Array, triangle: Array, share: Array, weights: Array
) -> _Cells:
    points = np.tensordot(_POINTS, corners, (1, 1))
    values = np.array([evaluate(field, own) for own in points]).T
    moments = np.einsum("nc,nck->nk", values @ (_WEIGHTS[:, None] * _POINTS), weights)
    size = abs(values) @ _WEIGHTS
    # A quotient such as x/abs(x) has no bound, and is taken to be not far above its samples.
    doubt = np.where(doubt < np.inf, doubt, 10 * np.maximum(size, size.max(initial=1e-300) / 100))
    return _Cells(triangle, share, weights, share[:, None] * moments, share * size, share * doubt)
