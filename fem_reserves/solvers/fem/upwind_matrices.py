"""The factors of `upwind` by sparse matrices, for the assembly by scikit-fem."""

import numpy as np
from scipy.sparse import coo_array, diags_array, eye_array

from fem_reserves.geometry.mesh import edges_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.space import Space, side_geometry
from fem_reserves.solvers.fem.upwind import ASIDE, DOWNWIND, HEAPING, RIPPLE, strength


class UpwindMatrices:
    """For one species, whose unknowns at the nodes are `dofs`. `conductance` is by edge, `current`
    is (2, triangles), and `lost` is each unknown's outflow by open boundary. The attribute
    `conductance` is the one for the fluxes to use."""

    def __init__(
        self, space: Space, dofs: Array, conductance: Array, current: Array, lost: Array
    ) -> None:
        (ends, edge), weight = edges_of(space.cells), side_geometry(space.basis)[0]
        places, size = space.points[ends], len(lost)
        centres = space.points[space.cells].mean(axis=1, keepdims=True)

        def by_edge(vectors: Array) -> Array:
            sums = np.zeros((len(ends), 2))
            np.add.at(sums, edge, weight[..., None] * vectors)
            return sums

        along, moment = places[:, 1] - places[:, 0], by_edge(centres - places.mean(axis=1)[edge])
        flow, weights = (by_edge(current.T[:, None]) * along).sum(axis=1), by_edge(np.ones(2))[:, 0]
        least = np.hypot(*moment.T) / np.hypot(*along.T) / ASIDE
        aside = moment / np.copysign(np.maximum(abs(weights), least + 1e-300), weights)[:, None]
        up, down = np.where(flow > 0, dofs[ends].T, dofs[ends].T[::-1])
        along *= np.where(flow > 0, 1, -1)[:, None]
        own, other, spokes = np.append(up, down), np.append(down, up), np.vstack([along, -along])

        arriving, leaving = (np.bincount(end, abs(flow), size) for end in (down, up))
        excess = np.maximum(arriving - leaving - lost, lost - arriving).clip(0)
        heaping = excess / (arriving + leaving + lost + 1e-300)
        np.maximum.at(heaping, own, heaping[other])
        part = np.vectorize(strength)(conductance, abs(flow))
        self.conductance = np.where(part > 0, np.maximum(conductance, 0), conductance)
        part *= (1 - np.minimum(heaping[up] / HEAPING, 1) ** 2) ** 2

        one, covariance = eye_array(size, format="csr"), np.zeros((size, 2, 2))
        np.add.at(covariance, own, spokes[:, :, None] * spokes[:, None])
        dual = np.linalg.solve(covariance[own], spokes[..., None])[..., 0]
        self._up, self._down, self._steps = one[up], one[down], one[other] - one[own]
        self._sum = self._up @ one[own].T  # Over the spokes of each edge's upwind end
        self._gradient = [self._sum @ diags_array(x) @ self._steps for x in dual.T]
        self._covariance, self._r = covariance[up], (part[:, None] * (along / 2 + aside)).T
        self._floor = RIPPLE**2 * self._sum.sum(axis=1)

    def factors(self, w: Array) -> tuple[Array, coo_array]:
        """Φ on each edge, and its derivatives by the unknowns."""
        scale = 1 / max(abs(w).max(), 1e-200)
        own, far, steps = (matrix @ w * scale for matrix in (self._up, self._down, self._steps))
        gradient = np.array([matrix @ w * scale for matrix in self._gradient])
        moments = np.einsum("eij,je->ie", self._covariance, gradient)
        total = self._sum @ steps**2
        inverse = 1 / (total + self._floor * own**2 + 1e-200)
        misfit = (total - (gradient * moments).sum(axis=0)) * inverse
        theta, rise = 1 - 2 * misfit, (self._r * gradient).sum(axis=0)
        level = (1 - DOWNWIND) * abs(own) + DOWNWIND * abs(far) + 1e-100
        unit = 1 / np.hypot(level, theta * rise)

        by_y = (level * unit) ** 2 * unit
        by_level, by_misfit = -by_y * theta * rise / level, -4 * by_y * rise * inverse
        by_own = by_level * (1 - DOWNWIND) * np.sign(own) - by_misfit * misfit * self._floor * own
        chain = [
            (by_own, self._up),
            (by_level * DOWNWIND * np.sign(far), self._down),
            (by_misfit * (1 - misfit), self._sum @ diags_array(steps) @ self._steps),
            *zip(by_y * theta * self._r - by_misfit * moments, self._gradient, strict=True),
        ]
        slopes = sum(diags_array(scale * outer) @ inner for outer, inner in chain)
        return 1 + theta * rise * unit, coo_array(slopes)
