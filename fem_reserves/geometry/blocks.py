"""The block landscape, and tables of values laid over it."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.raster import Raster
from fem_reserves.runtime.arrays import Array

PREY_LEVELS = (0.03, 0.04, 0.05, 0.07)
PREDATOR_LEVELS = (0.02, 0.06, 0.12, 0.18)


def in_steps(corner: Array, step: Array | float, points: Array) -> Array:
    """The column and row of points. Unlike a closure, a `partial` of this can be pickled."""
    return (points - corner) / step


def tiles(values: Array, left: float, top: float, width: float, height: float) -> Raster:
    """A table as a field, with row 0 at the top. `width` and `height` are those of one value."""
    corner, step = np.array([left, top]), np.array([width, -height])
    return Raster(values, partial(in_steps, corner, step), min(width, height))


def stretched(values: Array, shape: Shape) -> Raster:
    """A table laid over a shape's bounding box."""
    left, bottom, right, top = shape.bounds
    rows, columns = values.shape
    return tiles(values, left, top, (right - left) / columns, (top - bottom) / rows)


@dataclass(frozen=True)
class Blocks:
    """`count` × `count` blocks in the top left of a square. Block i is in row i // count."""

    count: int
    size: float
    width: float

    @property
    def square(self) -> Shape:
        return shapely.box(0, 0, self.width, self.width)

    @property
    def _cuts(self) -> list[float]:
        cuts = [k * self.size for k in range(self.count + 1)]
        return [cut for cut in cuts if cut < self.width * (1 - 1e-9)] + [self.width]

    def patches(self, strips: bool = True) -> tuple[Shape, ...]:
        """The blocks in order, with or without the leftover strips at the right and the bottom."""
        spans = list(pairwise(self._cuts))[: None if strips else self.count]
        return tuple(
            shapely.box(left, self.width - low, right, self.width - high)
            for high, low in spans
            for left, right in spans
        )

    def tiles(self, values: Array) -> Raster:
        """One value per block, as a field."""
        return tiles(values, 0.0, self.width, self.size, self.size)

    def aligned_with(self, field: Raster) -> bool:
        """Whether a map has one value for each block."""
        own = self.tiles(np.empty((self.count, self.count)))
        return own.aligned_with(field, self.width * np.array([[0, 0], [1, 0], [0, 1]]))


def random_levels(seed: int, count: int) -> tuple[Array, Array]:
    """Prey and predator tables: independent shuffles of equally many blocks at each level.

    NumPy freezes the stream of a bit generator, but not its `shuffle`.
    """
    order = np.argsort(np.random.PCG64(seed).random_raw((2, count**2)), axis=1, kind="stable")
    prey, predator = (order % 4).reshape(2, count, count)
    return np.array(PREY_LEVELS)[prey], np.array(PREDATOR_LEVELS)[predator]
