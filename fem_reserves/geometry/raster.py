"""A map of pixels as a field, and its exact means over triangles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import csr_array

from fem_reserves.geometry.layout import triangles_of
from fem_reserves.model.description import Field
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel

_PARTS = 12
"""A triangle that cannot be integrated over is read at the centres of this many parts, squared."""
_UNLISTED = np.zeros(0, np.int64), np.zeros(0)


@dataclass(frozen=True, eq=False)
class Raster:
    """`place` takes points to their column and row, in which pixels are unit squares. Points past
    the edge take the nearest value. `pixel` is about the length of a pixel's side."""

    values: Array
    place: Callable[[Array], Array]
    pixel: float

    def __call__(self, points: Array) -> Array:
        return self.values[self.cells(points)]

    def cells(self, points: Array) -> tuple[Array, Array]:
        """The row and column of the pixel at each point."""
        last = np.array(self.values.shape[::-1]) - 1
        column, row = np.clip(self.place(points), 0, last).astype(int).T
        return row, column

    def holding(self, values: Array) -> "Raster":
        """Other values on the same pixels."""
        return Raster(values, self.place, self.pixel)

    def aligned_with(self, other: "Raster", points: Array) -> bool:
        same = self.values.shape == other.values.shape
        return same and np.allclose(self.place(points), other.place(points), rtol=0, atol=1e-6)

    def means(self, corners: Array) -> Array:
        """The mean over each triangle, given as (n, 3, 2). A constant field gives its value
        with no rounding error."""
        means = self._overlapped(corners)[0]
        if (left := np.isnan(means)).any():
            means[left] = sampled_means(self, corners[left])
        return np.asarray(means)

    def extremes(self, corners: Array) -> tuple[Array, Array]:
        """The least and the largest of the pixels that each triangle overlaps."""
        means, least, most = self._overlapped(corners)
        if (left := np.isnan(means)).any():
            samples = [self(weights @ corners[left]) for weights in sample_weights(_PARTS)]
            least[left], most[left] = np.min(samples, axis=0), np.max(samples, axis=0)
        return least, most

    def weights(self, corners: Array) -> csr_array:
        """As (triangles, pixels): the matrix that gives the `means` of any values on its pixels."""
        places, whole = self._places(corners)
        places, values = self._aligned(places) * whole[:, None, None], np.zeros(self.values.shape)
        counts = _integrate(values, places, *_UNLISTED)[3].astype(np.int64)
        pixels, areas = np.empty(counts.sum(), np.int64), np.empty(counts.sum())
        _integrate(values, places, pixels, areas)
        rows, (lost,) = np.repeat(np.arange(len(counts)), counts), np.nonzero(counts == 0)
        central = np.ravel_multi_index(self.cells(corners[lost].mean(axis=1)), values.shape)
        shares = np.append(areas / np.bincount(rows, areas, len(counts))[rows], np.ones(len(lost)))
        entries = np.append(rows, lost), np.append(pixels, central)
        return csr_array((shares, entries), (len(corners), values.size))

    def _aligned(self, places: Array) -> Array:
        return places

    def _places(self, corners: Array) -> tuple[Array, Array]:
        """The triangles in columns and rows, and whether each is whole there."""
        size = np.array(self.values.shape[::-1])
        places = np.clip(self.place(corners.reshape(-1, 2)), -size, 2 * size).reshape(-1, 3, 2)
        # A triangle over the seam of a map of the world has its corners at both ends.
        bend = abs(self.place(corners.mean(axis=1)) - places.mean(axis=1)).max(axis=1)
        return places, bend <= 0.1 * np.ptp(places, axis=1).max(axis=1)

    def _overlapped(self, corners: Array) -> Array:
        """The mean, the least and the most. The mean is NaN where pixels cannot be counted."""
        (places, whole), found = self._places(corners), np.full((3, len(corners)), np.nan)
        values = np.ascontiguousarray(self.values, dtype=float)
        found[:, whole] = _integrate(values, places[whole], *_UNLISTED)[:3]
        return found


def sample_weights(n: int) -> Array:
    """The centres of n² equal parts of a triangle, as weights of its corners."""
    parts = [
        ((i + shift) / n, (j + shift) / n)
        for shift, rows in ((1 / 3, n), (2 / 3, n - 1))
        for i in range(rows)
        for j in range(rows - i)
    ]
    return np.array([(1 - a - b, a, b) for a, b in parts])


def sampled_means(function: Callable[[Array], Array], corners: Array, n: int = _PARTS) -> Array:
    """From the centres of n² equal parts of each triangle, which are on the last axis."""
    centre = np.asarray(function(corners.mean(axis=1)))
    excess = np.zeros_like(centre)
    for weights in sample_weights(n):
        excess += np.asarray(function(weights @ corners)) - centre
    return centre + excess / n**2


def triangle_means(field: Field, corners: Array) -> Array:
    if not callable(field):
        return np.full(len(corners), float(field))
    return field.means(corners) if hasattr(field, "means") else sampled_means(field, corners)


def shape_means(field: Field, shapes: Array) -> Array:
    """A field's mean over each polygon, or 0 for one that is empty."""
    if not callable(field):
        return np.full(len(shapes), float(field))
    triangles, shape = triangles_of(shapes)
    values = triangle_means(field, shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3])
    areas, near = shapely.area(triangles), np.zeros(len(shapes))
    near[shape] = values
    excess = np.bincount(shape, areas * (values - near[shape]), len(shapes))
    return np.maximum(near + excess / (shapely.area(shapes) + 1e-300), 0)


@inner
def _ramp(x: float) -> float:
    """The integral of x clamped to [0, 1]."""
    return 0.0 if x <= 0 else x * x / 2 if x < 1 else x - 0.5


@kernel
def _integrate(values: Array, places: Array, pixels: Array, areas: Array) -> Array:
    """By Green's theorem, a triangle's overlap with a pixel is the integral of the clamped x by y
    along its sides, within the pixel's row. Overlaps within a projection's error do not count.

    It gives each triangle's mean, least and most, and the number of its overlaps. If there is room,
    it lists their `pixels` and `areas`."""
    found, sides, listed = np.zeros((4, len(places))), np.empty((3, 3)), 0
    for t in range(len(places)):
        p, total, area, least, most = places[t], 0.0, 0.0, np.inf, -np.inf
        top, bottom = min(p[0, 1], p[1, 1], p[2, 1]), max(p[0, 1], p[1, 1], p[2, 1])
        for row in range(int(np.floor(top)), int(np.ceil(bottom))):
            left, right = np.inf, -np.inf
            for k in range(3):
                x0, y0, x1, y1 = p[k, 0], p[k, 1], p[(k + 1) % 3, 0], p[(k + 1) % 3, 1]
                a, b = min(max(y0, row), row + 1), min(max(y1, row), row + 1)
                slope = (x1 - x0) / (y1 - y0) if a != b else 0.0
                a, b, sides[k, 2] = x0 + slope * (a - y0), x0 + slope * (b - y0), b - a
                sides[k, 0], sides[k, 1] = min(a, b), max(a, b)
                if sides[k, 2] != 0:
                    left, right = min(left, a, b), max(right, a, b)
            for column in (
                range(int(np.floor(left)), int(np.ceil(right))) if left < right else range(0)
            ):
                overlap = 0.0
                for k in range(3):
                    a, b = sides[k, 0] - column, sides[k, 1] - column
                    if a >= 1 or b <= 0 or b - a < 1e-7:
                        overlap += sides[k, 2] * min(max((a + b) / 2, 0.0), 1.0)
                    else:
                        overlap += sides[k, 2] * (_ramp(b) - _ramp(a)) / (b - a)
                if abs(overlap) > 1e-5 * min(1.0, (bottom - top) ** 2):
                    i = min(max(row, 0), values.shape[0] - 1)
                    j = min(max(column, 0), values.shape[1] - 1)
                    value, found[3, t] = values[i, j], found[3, t] + 1
                    if len(pixels):
                        pixels[listed], areas[listed] = i * values.shape[1] + j, abs(overlap)
                        listed += 1
                    total, area = total + abs(overlap) * value, area + abs(overlap)
                    least, most = min(least, value), max(most, value)
        found[0, t] = least if least == most else total / area
        found[1, t], found[2, t] = least, most
    return found
