"""The semi-implicit stepper, assembled by scikit-fem and solved by SciPy.

It is backward Euler with the mobilities and the per-capita rates lagged: linear, first order, and
free of chatter at any step. With M the lumped mass, each species' density w solves

M (w − w⁰)/Δt + (diffusion + current + fence) w + taxis(w⁰, o) = M (source(w⁰) + per_capita(w⁰) w),

in which the direction toward another species o is ∇o/(|∇o⁰| + ε). The adaptive stepper's compiled
assembly is tested against `AssembledElements`.
"""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from fem_reserves.geometry.mesh import edges_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.fluxes import (
    edge_weights,
    open_rates,
    preference_drift,
    preferred_conductance,
)
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.newton import empty_stage, newton
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.recording import Recorder, fence_matrix
from fem_reserves.solvers.fem.run import Run
from fem_reserves.solvers.fem.setup import Crossings
from fem_reserves.solvers.fem.space import side_geometry
from fem_reserves.solvers.fem.upwind_matrices import UpwindMatrices
from fem_reserves.solvers.solution import Stopped
from fem_reserves.solvers.stepping.scheme import Applied

DEFAULT_STEP = 0.05
_FIRST_ITERATIONS = 25
Entries = tuple[Array, Array, Array]
"""Values to add to a matrix, with their rows and columns."""


def fence_crossings(recorder: Recorder, diffusivity: Array) -> Crossings:
    """The fence law, weighted by the facet form `load`. `diffusivity` is (species, triangles)."""
    space, laws, (inner, outer) = recorder.space, recorder.discrete.laws, recorder.space.mesh.fence
    weights = space.side_weights(inner) * space.mesh.stretch(inner)[:, None]
    s, side, end = np.indices((len(diffusivity), *weights.shape)).reshape(3, -1)
    within = inner[side] // 3
    beyond = outer[side] // 3
    law = space.mesh.region[inner[side] // 3] - 1
    nodes = np.stack([space.side_nodes(inner), space.side_nodes(outer, backwards=True)], axis=2)
    leaving = diffusivity[s, within] * laws.gamma_out[s, law]
    entering = diffusivity[s, beyond] * laws.gamma_in[s, law]
    rates = np.array([leaving, entering]) * weights[side, end] * (1 - laws.open[s, law])
    unknowns = recorder.dofs[s[:, None], nodes[side, end]]
    split = (laws.open[s, law] > 0) & (unknowns[:, 0] != unknowns[:, 1])
    for k in np.flatnonzero(split) if recorder.discrete.mesh_data.preference.size else ():
        D = diffusivity[s[k], [within[k], beyond[k]]]
        rates[:, k] = open_rates(*D, *recorder.discrete.preference[unknowns[k]])
    return Crossings(s, within, unknowns, rates.T, np.where(split, 1.0, laws.survival[s, law]))


def boundary_outflow(recorder: Recorder, speeds: Array) -> Array:
    """The `outflow_speeds`, weighted by the same facet form, as `Entries.outflow` is."""
    space, rim = recorder.space, recorder.space.mesh.rim
    outflow = np.zeros((len(speeds) // 3, len(recorder.points)))
    for s, row in enumerate(outflow):
        losses = speeds[3 * s + rim % 3, rim // 3, None] * space.side_weights(rim)
        np.add.at(row, recorder.node[space.side_nodes(rim)], losses)
    return outflow


def factorised(matrix: Any, keep_signs: bool = False) -> Any:
    """Without pivoting, the factors of an M-matrix give no negative density, even by rounding."""
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), diag_pivot_thresh=0.0 if keep_signs else 1e-6, **options)


def _summed(entries: list[Entries]) -> csc_array:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csc_array((values, (rows, columns)))


class AssembledElements(LinearElements):
    """P1 by scikit-fem's forms. `recorder.dofs[s]` numbers the unknowns of species s by node."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder.discrete)
        self.recorder, self.stage = recorder, empty_stage(self.discrete.count, self.discrete.size)
        self._follow_transport()

    def _follow_transport(self) -> None:
        recorder, discrete, space = self.recorder, self.discrete, self.recorder.space
        D, self._chi = (
            discrete.own(discrete.mesh_data.diffusivity),
            discrete.own(discrete.mesh_data.chi),
        )
        self._epsilon, self._basis = discrete.own(discrete.mesh_data.epsilon), space.basis
        self._mass = recorder.scattered(
            np.tile(forms.load.assemble(space.basis), (discrete.count, 1))
        )
        self.crossings = fence_crossings(recorder, D)
        self.outflow = boundary_outflow(recorder, discrete.own(discrete.mesh_data.outflow))
        fence = fence_matrix(self.crossings, discrete.size).tocoo()
        self._fence = fence.data, fence.row, fence.col
        self._current = discrete.own(discrete.mesh_data.current).reshape(-1, 2, len(space.cells))

        # The stiffness matrix, as a conductance along each edge from node a to node b.
        ends, self._edge = edges_of(space.cells)
        uneven = discrete.own(discrete.mesh_data.conductivity)
        stiffness = [
            forms.diffusion.assemble(space.basis, D=own[:, None]) for own in list(uneven) or D
        ]
        self._a, self._b = ends.T
        self._conductance = [-np.ravel(matrix[self._a, self._b]) for matrix in stiffness]
        preference = discrete.preference[recorder.dofs][:, ends]
        for s, own in enumerate(preference if len(uneven) else ()):
            self._conductance[s] = np.vectorize(preferred_conductance)(self._conductance[s], *own.T)
        self._leaning = np.vectorize(preference_drift)(
            self._conductance, preference[..., 0], preference[..., 1]
        )
        self._along = np.diff(space.points[ends], axis=1)[self._edge, 0]
        self._moment = side_geometry(space.basis)[0][..., None] * self._along
        self._lost = lost = recorder.scattered(self.outflow[:, recorder.node])
        self._upwind = {
            s: UpwindMatrices(space, recorder.dofs[s], self._conductance[s], current, lost)
            for s, current in enumerate(self._current)
            if current.any()
        }
        for s, upwind in self._upwind.items():
            self._conductance[s] = upwind.conductance

    def _gradient(self, w: Array, species: int) -> Array:
        """From differences, so that it is exactly 0 on a flat triangle. It is (2, triangles,
        points)."""
        corners = w[self.recorder.dofs[species]][self.recorder.space.cells].T[..., None]
        return np.add(*((corners[k] - corners[0]) * self._basis.basis[k][0].grad for k in (1, 2)))

    def equations(self, w: Array, z: Array, lagged: bool) -> tuple[Array, Any, list[Any]]:
        """The stage's residual and its matrix, with animals moving in the directions z; and for
        each pair of species with taxis, the true direction q and its derivative H."""
        recorder, stage, discrete = self.recorder, self.stage, self.recorder.discrete
        a, b, dofs, nodal = self._a, self._b, recorder.dofs, w[recorder.dofs]
        directions = np.zeros((*self._chi.shape, 2))
        directions[self._chi != 0] = z
        linear: list[Entries] = [self._fence]
        coupling: list[Entries] = []
        residual, tangents = -self._mass * stage.known, []

        for s, own in enumerate(nodal):
            pairs = np.flatnonzero(discrete.mesh_data.pairs[:, 0] == s)
            velocity = (self._chi[pairs, :, None] * directions[pairs]).sum(axis=0)
            velocity += self._current[s].T if len(self._current) else 0.0
            drift = np.bincount(self._edge.ravel(), (self._moment @ velocity[..., None]).ravel())
            drift += self._leaning[s]
            forward, backward, mean = edge_weights(
                self._conductance[s], drift, own[a], own[b], lagged
            )
            i, j = dofs[s, a], dofs[s, b]
            if s in self._upwind:
                factor, slopes = self._upwind[s].factors(w)
                change = (forward * w[i] - backward * w[j])[slopes.row] * slopes.data * (not lagged)
                coupling += [
                    (change, i[slopes.row], slopes.col),
                    (-change, j[slopes.row], slopes.col),
                ]
                forward, backward, mean = factor * forward, factor * backward, factor * mean
            linear += [(forward, i, i), (-backward, i, j), (-forward, j, i), (backward, j, j)]
            W = np.einsum("tk,tki,tkj->ijt", mean[self._edge], self._along, self._moment)
            for pair in pairs:
                o, zs = discrete.mesh_data.pairs[pair, 1], directions[pair].T[..., None]
                g = self._gradient(w, o)
                size = np.linalg.norm(g, axis=0)
                scale = 1 / (size + self._epsilon[s, :, None])
                bend = zs[:, None] * g / (size + 1e-150)
                q = g * scale
                H = (np.eye(2)[..., None, None] - (bend + bend.swapaxes(0, 1)) / 2) * scale
                fields = {
                    "chi": self._chi[pair, :, None],
                    "W": (W / discrete.mesh_data.areas)[..., None],
                }
                np.add.at(residual, dofs[s], forms.taxis.assemble(self._basis, q=q - zs, **fields))
                tangent = forms.taxis_tangent.assemble(self._basis, H=H, **fields).tocoo()
                coupling.append((tangent.data, dofs[s, tangent.row], dofs[o, tangent.col]))
                tangents.append((o, q, H))

        rates, weights = (
            discrete.reaction.rates(nodal, self.coefficients[:, recorder.node]),
            recorder.space.weights,
        )
        source, per_capita = rates.lagged(nodal) if lagged else (rates.at(nodal), 0 * nodal)
        every = np.arange(discrete.size)
        diagonal = self._mass * stage.shift + self._lost - recorder.scattered(weights * per_capita)
        linear.append((diagonal, every, every))
        for s, o in () if lagged else np.ndindex(discrete.count, discrete.count):
            coupling.append((-weights * rates.jacobian[s, o], dofs[s], dofs[o]))
        residual -= 0.0 if self.source is None else self.source
        self._supply = recorder.scattered(weights * source) - residual
        return _summed(linear) @ w - self._supply, _summed(linear + coupling), tangents

    def assemble(self, w: Array, z: Array) -> Array:
        residual, self._matrix, self._tangents = self.equations(w, z, lagged=False)
        return residual

    def matrix(self) -> csr_array:
        return csr_array(self._matrix)

    def factorise(self) -> None:
        self._factors = factorised(self._matrix)

    def solve(self, right: Array, refined: bool = True) -> Array:
        return np.asarray(self._factors.solve(right))

    def turn(self, change: Array, z: Array) -> None:
        slopes = (q + (H * self._gradient(change, o)).sum(axis=1) for o, q, H in self._tangents)
        moved = [slope[..., 0] for slope in slopes]
        if moved:
            z[:] = np.swapaxes(moved, 1, 2)[self._chi != 0]
            z /= np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1)

    def solve_lagged(self, about: Array, z: Array) -> Array:
        self.stage.about[:] = about
        residual, matrix, _ = self.equations(about, z, lagged=True)
        if len(z):  # Mobilities near 1/ε spoil the conditioning, so solve for the change.
            return about - factorised(matrix).solve(residual)
        return factorised(matrix, keep_signs=True).solve(self._supply)


class SemiImplicit(Run):
    """It stops if a P1 density turns negative."""

    def __init__(self, recorder: Recorder, operator: Operator, w: Array) -> None:
        self._step = recorder.problem.time.step or DEFAULT_STEP
        super().__init__(recorder, operator, w, self._step)
        self._longest = self._step

    def meet(self, mark: Mark) -> None:
        super().meet(mark)
        self._longest = min(self._step, mark.piece.longest / 4)

    def advance(self, limit: float) -> None:
        now, old, operator, discrete = self.time, self.w, self.operator, self.operator.discrete
        count = np.ceil((limit - now) / self._longest * (1 - 1e-7))
        step, stage = (limit - now) / count, operator.stage
        time, before = limit if count == 1 else now + step, self.recorder.snapshot(now, old)
        if not np.isfinite(discrete.rates(old).at(before.densities)).all():
            raise before.not_finite() or Stopped(f"The rates overflow at t = {now:.4g}.")
        if old.max() > 1e-5 * discrete.ceiling and before.fastest()[1] * step >= 0.5:
            raise before.blow_up()
        stage.shift[:], stage.known[:] = 1 / step, old / step
        operator.set_time(time)

        # On flat initial blocks a lagged mobility is w/ε, which would move animals far too fast.
        # So with taxis the first step, and only that, is iterated to convergence.
        w, iterations = old.copy(), 0
        if discrete.chases and now == 0:
            stage.allowed[:] = 1e-5 * discrete.norms(old) + 1e-13 * old.max() + 1e-150
            iterations = newton(operator, w, discrete.no_directions(), _FIRST_ITERATIONS)
        if lagged := iterations <= 0 or w.min() < 0:
            w = operator.solve_lagged(old, discrete.no_directions())
        self.factorisations += abs(iterations) + lagged

        least = w.min() if np.isfinite(w).all() else np.nan
        if not least >= (-1e-14 * old.max() if operator.positive else -np.inf):
            raise Stopped(
                f"The semi-implicit stepper made a density negative ({least:.3g}) at t = "
                f'{time:.4g}. Lower time.step, or use time.stepper = "adaptive", which cannot.'
            )
        self.record(time, w, Applied(0.0, step, operator.applied_terms(w, lagged), w))
        if w.max() > discrete.highest:
            raise self.recorder.snapshot(time, w).blow_up()
