"""The focal species' growth rate when it is rare, together with the other stages of its life cycle.

It is the principal eigenvalue of their linearised equations, fences included, among the other
species as those would be without it. Where it is negative, a few animals cannot found a population.

Partners that cannot live without it, as the other sex cannot, are rare together with it.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence

from fem_reserves.model.viability import SLIGHT, TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import note, quiet
from fem_reserves.solvers.fem.coefficients import MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.eigenvalues import nearest, principal, principal_by_bisection
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.quadratic import QuadraticElements
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.partners import growth_together, proportions_matter
from fem_reserves.solvers.longrun.settling import settle

_TOLERANCE, _STEPS, _PHASES = 5e-3, 1_500, 16
_RARE, _LESS_RARE = 1e20 * TRACE, 1e40 * TRACE
"""Rare is still far more than absent, which matters to a term in a ratio such as u v/(u + v)."""


def gone_with_focal(discrete: DiscreteProblem) -> Array:
    """The focal life cycle, and the species that die out without it. One that is then merely left
    unchanged, as hosts are without their disease, stays."""
    viability, each = discrete.viability, np.eye(discrete.count, dtype=bool)
    sure = (viability.life_cycle == viability.life_cycle[0]) | discrete.kinetics.needs_focal
    declining = viability.reacting & (viability.revival == np.inf).all(axis=0)

    def spread(inert: Array) -> Array:
        gone = sure | (declining & ~inert)
        for _ in range(discrete.count):
            gone |= viability.needs[:, gone].any(axis=1) & ~inert
        return np.asarray(gone)

    gone = spread(inert := np.zeros(discrete.count, dtype=bool))
    for s in np.flatnonzero(gone & ~sure):
        rates = discrete.rates(1.0 * (each[s] | ~gone)[discrete.nodes.species])
        inert[s] = (abs(rates.source[s]) + abs(rates.per_capita[s]) < SLIGHT).all()
    return spread(inert)


def without(discrete: DiscreteProblem, gone: Array) -> MeshCoefficients:
    """Its coefficients, with some species absent for good."""
    kept = np.ones(discrete.reaction.structure.rows)
    kept[[one.row for one in discrete.reaction.structure.products if gone[one.species]]] = 0.0
    return discrete.mesh_data.scaled("initial", ~gone).scaled("reaction", kept)


def _residents(discrete: DiscreteProblem, gone: Array) -> tuple[Array, bool]:
    """The long run of the species that are not gone, and whether it is a steady state that was
    solved for. In most food chains there are none."""
    if gone.all():
        return np.zeros(discrete.size), False
    mesh_data = without(discrete, gone)
    march = March(
        DiscreteProblem(mesh_data, discrete.kinetics, discrete.laws, discrete.region), _TOLERANCE
    )
    with quiet():
        settled = settle(march, steps=_STEPS, ripples="ignored")
    if settled.kind == "steady":
        return settled.state, True
    note(
        f"Without {discrete.names.focal} the other species reach no steady state, so its growth "
        "when rare is only an estimate, among their "
        + ("mean densities over a cycle." if settled.period else "last densities."),
        code="unsettled-residents",
    )
    if settled.period is None:
        return settled.state, False
    times = settled.time + settled.period * np.arange(_PHASES) / _PHASES
    return np.mean([march.reach(time) for time in times], axis=0), False


class Invasion:
    """`fastest` is the largest rate at which the life cycle grows at any one node, by itself. For
    partners it is that of equal numbers. `stages` marks the species that are rare together, and
    `gone` also those that are absent. `residents` is the state of the rest.

    Growth is infinite if it still rises as the species gets rarer, as Gompertz's does, and
    minus infinity under a loss such as √u. An `operator` of quadratic elements gives their rate,
    and not that of the `discrete` problem, unless the proportions of partners matter."""

    def __init__(self, discrete: DiscreteProblem, operator: Operator | None = None) -> None:
        partners, self.gone = discrete.viability.partners, gone_with_focal(discrete)
        self.stages = stages = self.gone & (partners == partners[0])
        residents, is_steady = _residents(discrete, self.gone)
        self.kinetics = discrete.kinetics
        self.residents, rare = residents, stages[discrete.nodes.species]
        quadratic = operator if isinstance(operator, QuadraticElements) else None
        if quadratic and is_steady and (own := quadratic.polished(residents)) is not None:
            residents = own
        self._nodes, self._dofs = discrete.nodes, discrete.nodes.dofs[stages]
        w, more = (
            np.where(rare, level, np.maximum(residents, TRACE)) for level in (_RARE, _LESS_RARE)
        )
        self._discrete, self._state, self._mass = discrete, w, quadratic.mass if quadratic else None
        self._rates = quadratic.jacobian(0.0, w) if quadratic else discrete.jacobian(w)
        self._local, less_rare = (
            discrete.rates(x).jacobian[stages][:, stages].transpose(2, 0, 1) for x in (w, more)
        )
        local, then = principal(self._local), principal(less_rare)
        sizes = abs(self._local).max(axis=(1, 2))
        self.fastest = float(local.max())
        self._unbounded = (local > 1e-9 * sizes) & (local > 1.1 * then)
        self._doomed = (local < -1e-9 * sizes) & (local < 2 * then) & (then < -SLIGHT)
        self._nonlinear = proportions_matter(discrete, w, stages)

    def _growth(self, unknowns: Array, bound: float) -> float:
        """Nothing grows faster than `bound`, so the eigenvalue nearest to it is the principal."""
        rates = self._rates[unknowns][:, unknowns]
        mass = None if self._mass is None else self._mass[unknowns][:, unknowns]
        slowest = abs(rates.diagonal() / (1.0 if mass is None else mass.diagonal()))
        shift = bound + 1e-3 * abs(bound) + 1e-6 * slowest.min(initial=np.inf) + 1e-12
        try:
            return float(nearest(rates, float(shift), mass=mass).real.max(initial=-np.inf))
        except ArpackNoConvergence:  # As when a current sweeps everything out.
            rates = self._discrete.first_order().jacobian(self._state)[unknowns][:, unknowns]
            return principal_by_bisection(rates, float(shift))

    def of_reserves(self, reserves: list[Array]) -> list[float]:
        """The growth rate within each reserve, whose triangles are marked. An animal that leaves
        counts as lost, even across an edge without a fence."""
        return list(map(self._of_reserve, reserves))

    def _of_reserve(self, triangles: Array) -> float:
        # Quadratic elements number their unknowns on four triangles for each.
        cells = self._nodes.cells.reshape(len(triangles), -1)
        own = np.unique(cells[triangles])
        unknowns = np.setdiff1d(self._dofs[:, own], self._dofs[:, ~self._nodes.inside])
        return self._fastest_part(unknowns)

    def of_landscape(self) -> float:
        return self._fastest_part(np.unique(self._dofs))

    def _fastest_part(self, unknowns: Array) -> float:
        """The largest growth rate among the strongly connected parts of these unknowns. Movement
        makes no animals, so a part grows no faster than a place with the best of each of its rates
        would. That bound lets most parts be skipped."""
        if np.isin(self._dofs[:, self._unbounded], unknowns).any():
            return np.inf
        unknowns = np.setdiff1d(unknowns, self._dofs[:, self._doomed])
        if self._nonlinear and len(unknowns):
            return growth_together(self._discrete, self._state, unknowns)[0]
        links = self._rates[unknowns][:, unknowns] != 0
        count, part = connected_components(links, connection="strong")
        label = np.full(self._rates.shape[0], count)
        label[unknowns], best = part, -np.inf
        rates = np.full((count + 1, *self._local.shape[1:]), -np.inf)
        for dofs in self._dofs:
            np.maximum.at(rates, label[dofs], self._local)
        bounds = principal(rates[:count])
        for k in np.argsort(-bounds):
            if bounds[k] > best + 1e-12 * abs(bounds[k]):
                best = max(best, self._growth(unknowns[part == k], bounds[k]))
        return best
