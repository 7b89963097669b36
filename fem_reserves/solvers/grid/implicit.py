"""The grid's steady state, by Newton's method: explicit steps to reach it would take hours.

The residual is the explicit step's own, so the state is exactly the grid method's. The Jacobian is
primal-dual, with a direction of taxis on each face and in each cell at a fence.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from fem_reserves.arrays import Array
from fem_reserves.errors import ComputationError
from fem_reserves.executor import stop_if_abandoned
from fem_reserves.model.growth import slope
from fem_reserves.solvers.grid import kernels
from fem_reserves.solvers.grid.lattice import Lattice
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU

_ITERATIONS = 80
_TOLERANCE = 1e-7


class _Sites(NamedTuple):
    """Places where taxis acts: the gradient there `along` an axis and `across` it, and the cell
    whose coefficients hold."""

    along: csr_array
    across: csr_array
    cell: Array


class GridNewton:
    """States are (species, cells of the habitat)."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, h, count = lattice, lattice.size, len(lattice.cells)
        place, one = lattice.padded(np.arange(count)), eye_array(count, format="csr")
        self._local, stencil = lattice.local[:, :, lattice.cells], lattice.stencil
        firsts = [lattice.cells[stencil.linked[axis, lattice.cells] > 0] for axis in (0, 1)]
        ends = [
            (place[k], place[k + step]) for k, step in zip(firsts, (1, stencil.row), strict=True)
        ]
        slopes = [(one[b] - one[a]) / h for a, b in ends]
        means = [(one[a] + one[b]) / 2 for a, b in ends]
        shares = stencil.share[:, lattice.cells]
        centred = [diags_array(2 * shares[k]) @ means[k].T @ slopes[k] for k in (0, 1)]
        self._slopes, self._means = _stacked(slopes), _stacked(means)
        self._conductance = np.hstack([stencil.conductance[:, k, firsts[k]] for k in (0, 1)])
        self._sides = place[lattice.edge.cells].T
        self._pick = [one[side] for side in self._sides]
        both, axis = _stacked(centred), lattice.edge.axis
        self._sites = [
            _Sites(
                self._slopes,
                _stacked([means[k] @ centred[1 - k] for k in (0, 1)]),
                np.concatenate([a for a, _ in ends]),
            ),
            *(_Sites(both[axis * count + k], both[(1 - axis) * count + k], k) for k in self._sides),
        ]
        # Every entry that the Jacobian can have: a fence reaches the far side's neighbours.
        near = one + abs(self._slopes).T @ (abs(self._slopes) + abs(self._sites[0].across))
        fence = (self._pick[0] + self._pick[1]).T @ sum(
            abs(s.along) + abs(s.across) + p
            for s, p in zip(self._sites[1:], self._pick, strict=True)
        )
        species = len(self._local)
        reach = block_array([[near + fence] * species] * species).tocoo()
        self._pattern = Pattern(
            species * count, [(reach.row.astype(np.int64), reach.col.astype(np.int64))]
        )
        self._lu = SparseLU(self._pattern, np.tile(lattice.points, (species, 1)))

    def _rates(self, w: Array, epsilon: Array) -> Array:
        lattice = self._lattice
        local = lattice.local.copy()
        local[:, 2] = np.maximum(local[:, 2], epsilon[:, None])
        padded, work = lattice.padded(w), lattice.work()
        sums = (np.zeros_like(a) for a in (padded, padded, work.traces))
        stencil = lattice.stencil._replace(local=local)
        new = kernels.advance(stencil, lattice.edge, work, padded, 1.0, 1, *sums)
        return new[:, lattice.cells] - w

    def _linearised(
        self, s: int, w: Array, z: list[Array], blunt: float
    ) -> list[tuple[Array, Array]]:
        """At each kind of site: q = g/(|g| + ε) as (2, n), and its derivative H as (2, 2, n)."""
        found = []
        for sites, own in zip(self._sites, z, strict=True):
            g = np.array([sites.along @ w[-1 - s], sites.across @ w[-1 - s]])
            size = np.hypot(*g)
            scale = 1 / (size + np.maximum(self._local[s, 2, sites.cell], blunt))
            bend = own[:, None] * (g / (size + 1e-150))[None]
            found.append(
                (g * scale, (np.eye(2)[..., None] - (bend + bend.swapaxes(0, 1)) / 2) * scale)
            )
        return found

    def _blocks(self, s: int, w: Array, z: list[Array], tangents: list[Array]) -> list[csr_array]:
        """The derivatives of a species' rates by its own density, and by the other's."""
        D, chi, _, c1, c2, c3, meeting = self._local[s]
        h, chi = self._lattice.size, chi * self._lattice.problem.chases
        meeting = meeting * (len(w) - 1)
        speeds = [chi[sites.cell] * own[0] for sites, own in zip(self._sites, z, strict=True)]
        turning = [
            diags_array(chi[sites.cell] * H[0, 0]) @ sites.along
            + diags_array(chi[sites.cell] * H[0, 1]) @ sites.across
            for sites, H in zip(self._sites, tangents, strict=True)
        ]
        flux = (
            diags_array(speeds[0]) @ self._means
            - diags_array(h * self._conductance[s]) @ self._slopes
        )
        own = self._slopes.T @ flux + diags_array(slope(c1, c2, c3, w[s]) + meeting * w[-1 - s])
        cross = self._slopes.T @ diags_array(self._means @ w[s]) @ turning[0]
        cross += diags_array(meeting * w[s])
        edge = self._lattice.edge
        by_density, by_speed = kernels.edge_derivatives(
            edge.law[s], edge.sign, 2 * D[self._sides] / h, w[s][self._sides], np.array(speeds[1:])
        )
        for gainer in (0, 1):
            for cause in (0, 1):
                into = self._pick[gainer].T / h
                own += into @ diags_array(by_density[gainer, cause]) @ self._pick[cause]
                cross += into @ diags_array(by_speed[gainer, cause]) @ turning[1 + cause]
        return [own, cross]

    def steady(self, guess: Array, rate: float) -> Array:
        """From a guess that is near. `rate` is a slow one, which keeps the first steps short."""
        w, species = guess.copy(), range(len(guess))
        z = [[np.zeros((2, len(sites.cell))) for sites in self._sites] for _ in species]
        blunt = 0.1 * w.max(axis=1)[::-1] / np.sqrt(len(w[0])) / self._lattice.size
        for _ in range(_ITERATIONS):
            stop_if_abandoned()
            found = [self._linearised(s, w, z[s], blunt[s]) for s in species]
            rows = [self._blocks(s, w, z[s], [H for _, H in found[s]]) for s in species]
            jacobian = block_array([rows[0], rows[1][::-1]] if len(w) == 2 else [rows[0][:1]])
            matrix = (rate * eye_array(w.size) - jacobian).tocoo()
            slots = self._pattern.slots(matrix.row.astype(np.int64), matrix.col)
            values = np.bincount(slots, matrix.data, len(self._pattern))
            change = self._lu.solve_checked(values, self._rates(w, blunt).ravel()).reshape(w.shape)
            for s in species:
                for k, (sites, (q, H)) in enumerate(zip(self._sites, found[s], strict=True)):
                    g = np.array([sites.along @ change[-1 - s], sites.across @ change[-1 - s]])
                    new = q + (H * g).sum(axis=1)
                    z[s][k] = new / np.maximum(np.hypot(*new), 1)
            w = w + change
            sharp = (blunt[:, None] <= self._local[:, 2]).all()
            if sharp and (abs(change).max(axis=1) <= _TOLERANCE * abs(w).max(axis=1)).all():
                return w
            blunt, rate = blunt / 3, rate / 2
        raise ComputationError("Newton's method found no steady state of the grid.")


def _stacked(matrices: list[csr_array]) -> csr_array:
    return block_array([[matrix] for matrix in matrices], format="csr")
