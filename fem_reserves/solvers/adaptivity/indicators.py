"""Where a mesh's error arises: along the sides of triangles over which the densities bend.

Unlike a triangle's residual, that also tells in which direction a thin triangle is too long.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem

_STEEPNESS = 20.0
"""Ground is taken to recover gradually, over about a fifth of the threshold."""
_INDIRECT = 0.3
"""The weight of any species' error, for what it does to the others and to itself elsewhere."""


class Bends:
    """The mean, over the states that it is shown, of each side's error of interpolation times its
    triangle's area, as a part of the species' total. It is (species, triangles, 3)."""

    def __init__(self) -> None:
        self._time = self._weight = 0.0
        self._discrete: DiscreteProblem | None = None
        self._sum: Array | float = 0.0
        self.count = 0

    def _use(self, discrete: DiscreteProblem) -> None:
        """A node's gradient is the mean of its triangles'. Along a side, the middle then lies off
        the straight line by an eighth of the change in slope."""
        cells, areas = discrete.nodes.cells, discrete.mesh_data.areas
        gradient, rows = discrete.mesh_data.gradient, 3 * np.arange(len(cells) + 1)
        shape = len(cells), len(discrete.nodes.mass)
        shares = (areas[:, None] / 3 / discrete.nodes.mass[cells]).ravel()
        gather = csr_array((shares, cells.ravel(), rows), shape).T
        # A side is the gradient of the opposite corner's function, turned and scaled.
        self._sides = 2 * areas[:, None, None] * gradient[:, [2, 0, 1], ::-1] * (1, -1)
        self._slopes = [
            gather @ csr_array((gradient[..., axis].ravel(), cells.ravel(), rows), shape)
            for axis in (0, 1)
        ]
        self._discrete = discrete

    def add(self, discrete: DiscreteProblem, w: Array, time: float | None = None) -> None:
        """A state at a `time` counts for the time since the last. It is the root of its densities
        that is looked at, since an invasion is led by its thin tail."""
        if discrete is not self._discrete:
            self._use(discrete)
        nodes, bend = discrete.nodes, 0.0
        smooth = (w / discrete.preference)[nodes.dofs]  # It is this that has no jumps.
        totals, weight = abs(smooth) @ nodes.mass + 1e-300, 1.0
        if time is not None:
            smooth = np.sqrt(abs(smooth)) * np.sqrt(abs(smooth).max(axis=1, keepdims=True))
            weight, self._time = max(time - self._time, 0.0), time
        for axis, slope in enumerate(self._slopes):
            at_corners = (slope @ smooth.T).T[:, nodes.cells]
            bend = bend + (at_corners[..., [1, 2, 0]] - at_corners) * self._sides[..., axis]
        self._sum = self._sum + abs(bend) * (weight / totals)[:, None, None]
        self._weight += weight
        self.count += 1

    def mean(self) -> Array:
        """Half of it is shared out by the error's energy, which is what counts at a corner."""
        assert self._discrete is not None
        data, bends = self._discrete.mesh_data, np.asarray(self._sum) / (8 * self._weight or 1.0)
        errors = bends * data.areas[:, None]
        energy = errors * bends / data.lengths.reshape(-1, 3) ** 2
        energy *= self._discrete.own(data.diffusivity)[..., None]
        sums = [x.sum(axis=(1, 2), keepdims=True) for x in (errors, energy)]
        return np.asarray(
            np.where(sums[1] > 0, errors + energy / (sums[1] + 1e-300) * sums[0], 2 * errors) / 2
        )


def indicators(discrete: DiscreteProblem, w: Array, bends: Array, slopes: Array) -> Array:
    """By side, as (triangles, 3). `slopes` are the derivatives, by the `Names.measures`, of the
    relative errors that matter."""
    nodes, slopes = discrete.nodes, abs(slopes)
    worth = slopes[2 * np.arange(discrete.count)[:, None] + ~nodes.inside]
    for k, (s, row) in enumerate(zip(nodes.harvests.species, nodes.harvests.rows, strict=True)):
        worth[s] += slopes[k - 1 - len(nodes.harvests.rows)] * abs(nodes.coefficients[row])
    if slopes[-1] and discrete.level > 0:
        part = expit(_STEEPNESS * (w[nodes.dofs[0]] / discrete.level - 1))
        worth[0] += slopes[-1] * ~nodes.inside * part * (1 - part) * _STEEPNESS / discrete.level
    worth *= (w[nodes.dofs] @ nodes.mass)[:, None]
    # An error beside a fence is felt on both sides of it.
    direct = worth[:, nodes.cells].max(axis=2, keepdims=True)
    typical = (direct * bends).sum() / (bends.sum() + 1e-300)
    return np.asarray(((direct + _INDIRECT * (typical or 1.0)) * bends).sum(axis=0))
