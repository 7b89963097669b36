"""The grid's steady state, by Newton's method: explicit steps to reach it would take hours.

The residual is the explicit step's own, so the state is exactly the grid method's. The Jacobian is
primal-dual, with a direction of taxis on each face and in each cell at a fence.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import stop_if_abandoned
from fem_reserves.solvers.fem.newton import empty_stage, newton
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
        self.stage = empty_stage(len(lattice.problem.species), 0)
        self._blunt, self._rate = np.zeros(len(lattice.problem.species)), 0.0
        self._lattice, h, count = lattice, lattice.size, len(lattice.cells)
        place, one = lattice.padded(np.arange(count)), eye_array(count, format="csr")
        stencil = lattice.stencil
        firsts = [lattice.cells[stencil.linked[axis, lattice.cells] > 0] for axis in (0, 1)]
        ends = [
            (place[k], place[k + step]) for k, step in zip(firsts, (1, stencil.row), strict=True)
        ]
        slopes = [(one[b] - one[a]) / h for a, b in ends]
        means = [(one[a] + one[b]) / 2 for a, b in ends]
        shares = stencil.share[:, lattice.cells]
        centred = [diags_array(2 * shares[k]) @ means[k].T @ slopes[k] for k in (0, 1)]
        self._slopes, self._means = _stacked(slopes), _stacked(means)
        self._drift = np.hstack([stencil.drift[:, k, firsts[k]] for k in (0, 1)])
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
        species = len(lattice.problem.species)
        coupled = block_array([[near + fence] * species] * species).tocoo()
        self._pattern = Pattern(
            species * count, [(coupled.row.astype(np.int64), coupled.col.astype(np.int64))]
        )
        self._lu = SparseLU(self._pattern, np.tile(lattice.points, (species, 1)))

    def _rates(self, w: Array) -> Array:
        lattice, stencil = self._lattice, self._lattice.stencil
        blunted = stencil._replace(epsilon=np.maximum(stencil.epsilon, self._blunt[:, None]))
        padded, work = lattice.padded(w), lattice.work()
        sums = np.zeros_like(work.terms), np.zeros_like(work.traces)
        return (
            kernels.advance(blunted, lattice.edge, work, padded, 1.0, 1, *sums)[:, lattice.cells]
            - w
        )

    def _linearised(self, pair: Array, w: Array, z: list[Array]) -> list[tuple[Array, Array]]:
        """At each kind of site: q = g/(|g| + ε) as (2, n), and its derivative H as (2, 2, n)."""
        (s, other), found = pair, []
        for sites, own in zip(self._sites, z, strict=True):
            g = np.array([sites.along @ w[other], sites.across @ w[other]])
            size = np.hypot(*g)
            scale = 1 / (
                size + np.maximum(self._lattice.means.epsilon[s, sites.cell], self._blunt[s])
            )
            bend = own[:, None] * (g / (size + 1e-150))[None]
            found.append(
                (g * scale, (np.eye(2)[..., None] - (bend + bend.swapaxes(0, 1)) / 2) * scale)
            )
        return found

    def _transport(self, s: int, w: Array, z: list[Any], tangents: list[Any]) -> list[csr_array]:
        """The derivatives of one species' transport by each species' density."""
        lattice, h, edge = self._lattice, self._lattice.size, self._lattice.edge
        pairs = np.flatnonzero(lattice.stencil.pairs[:, 0] == s)
        chi = lattice.stencil.chi[:, lattice.cells]
        speeds = [
            sum((chi[p, sites.cell] * z[p][k][0] for p in pairs), np.zeros(len(sites.cell)))
            for k, sites in enumerate(self._sites)
        ]
        if len(lattice.stencil.current):
            current = lattice.stencil.current[s][:, lattice.cells]
            speeds[0] += self._drift[s]
            for k, cells in enumerate(self._sides):
                speeds[1 + k] += current[edge.axis, cells]
        a = np.maximum(2 * lattice.means.diffusivity[s, self._sides] / h, kernels.STILL)
        by_density, by_speed = kernels.edge_derivatives(
            edge.law[s], edge.sign, a, w[s][self._sides], np.array(speeds[1:])
        )
        row = [csr_array((w.shape[1],) * 2) for _ in w]
        drift, diffusion = diags_array(speeds[0]), diags_array(h * self._conductance[s])
        row[s] = self._slopes.T @ (drift @ self._means - diffusion @ self._slopes)
        if len(lattice.stencil.outflow):
            row[s] -= diags_array(lattice.stencil.outflow[s, lattice.cells])
        for gainer, cause in np.ndindex(2, 2):
            into = self._pick[gainer].T / h
            row[s] += into @ diags_array(by_density[gainer, cause]) @ self._pick[cause]
        for p in pairs:
            turning = [
                diags_array(chi[p, sites.cell] * H[0, 0]) @ sites.along
                + diags_array(chi[p, sites.cell] * H[0, 1]) @ sites.across
                for sites, (_, H) in zip(self._sites, tangents[p], strict=True)
            ]
            other = lattice.stencil.pairs[p, 1]
            row[other] += self._slopes.T @ diags_array(self._means @ w[s]) @ turning[0]
            for gainer, cause in np.ndindex(2, 2):
                into = self._pick[gainer].T / h
                row[other] += into @ diags_array(by_speed[gainer, cause]) @ turning[1 + cause]
        return row

    def iterate(self, w: Array, z: list[list[Array]]) -> None:
        """One pseudo-step, after which ε is sharper and the next step longer. `stage.sizes` gets
        the largest relative change, which counts as large until ε is the scenario's."""
        stop_if_abandoned()
        lattice, pairs = self._lattice, self._lattice.stencil.pairs
        tangents = [self._linearised(pair, w, own) for pair, own in zip(pairs, z, strict=True)]
        reactions = lattice.reaction.rates(w, lattice.means.reaction).jacobian
        jacobian = block_array([self._transport(s, w, z, tangents) for s in range(len(w))])
        jacobian += block_array([list(map(diags_array, row)) for row in reactions])
        matrix = (self._rate * eye_array(w.size) - jacobian).tocoo()
        slots = self._pattern.slots(matrix.row.astype(np.int64), matrix.col)
        values = np.bincount(slots, matrix.data, len(self._pattern))
        change = self._lu.solve_checked(values, self._rates(w).ravel()).reshape(w.shape)
        for (_, other), own, found in zip(pairs, z, tangents, strict=True):
            for k, (sites, (q, H)) in enumerate(zip(self._sites, found, strict=True)):
                g = np.array([sites.along @ change[other], sites.across @ change[other]])
                new = q + (H * g).sum(axis=1)
                own[k] = new / np.maximum(np.hypot(*new), 1)
        w += change
        blunt = (self._blunt[:, None] > lattice.means.epsilon).any()
        self.stage.sizes[:, 0] = abs(change).max(axis=1) / (abs(w).max(axis=1) + 1e-300) + blunt
        self._blunt, self._rate = self._blunt / 3, self._rate / 2

    def steady(self, guess: Array, rate: float) -> Array:
        """From a guess that is near. `rate` is a slow one, which keeps the first steps short."""
        w, pairs = guess.copy(), self._lattice.stencil.pairs
        z = [[np.zeros((2, len(sites.cell))) for sites in self._sites] for _ in pairs]
        self._blunt[:], self._rate = 0.0, rate
        gradients = w.max(axis=1) / np.sqrt(len(w[0])) / self._lattice.size
        np.maximum.at(self._blunt, pairs[:, 0], 0.1 * gradients[pairs[:, 1]])
        self.stage.allowed[:] = _TOLERANCE
        if newton(self, w, z, _ITERATIONS) < 0:
            raise ComputationError("Newton's method found no steady state of the grid.")
        return w


def _stacked(matrices: list[csr_array]) -> csr_array:
    return block_array([[matrix] for matrix in matrices], format="csr")
