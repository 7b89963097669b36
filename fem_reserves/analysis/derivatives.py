"""Derivatives of a steady state's outcomes, all from one factorisation of the adjoint."""

from functools import cached_property

import numpy as np

from fem_reserves.analysis.coefficients import Coefficient, changed
from fem_reserves.arrays import Array
from fem_reserves.geometry.mesh import following
from fem_reserves.model.fence import exchange
from fem_reserves.solvers.averaging import local_means
from fem_reserves.solvers.fields import parts_above
from fem_reserves.solvers.longrun.adjoint import adjoints
from fem_reserves.solvers.longrun.solve import Posed
from fem_reserves.solvers.longrun.terrain import REACTION, laws_of

OUTCOMES = ("prey_total", "prey_reserve", "prey_outside", "predator_outside", "recovered_area")
_STEP = 1e-6
_TRANSPORT = {"diffusivity": "diffusivity", "taxis": "chi", "taxis_epsilon": "epsilon"}


class Derivatives:
    """Every result has the `OUTCOMES` on its first axis."""

    def __init__(self, posed: Posed, state: Array) -> None:
        self._problem, self._model, self._state = posed.problem, posed.model, state
        self._mesh, self._w = posed.problem.mesh, posed.model.at_corners(state)
        self._laws = laws_of([kind.fences for kind in posed.problem.species])
        model, inside = posed.model, self._mesh.inside[:, None]
        slopes = np.zeros((len(OUTCOMES), *self._w.shape))
        for k, part in enumerate((inside | ~inside, inside, ~inside)):
            slopes[k, 0] = part / 3
        slopes[3, 1:], slopes[4, 0] = ~inside / 3, self._recovery * ~inside
        places = model.nodes.dofs[:, model.nodes.cells].ravel()
        slopes *= self._mesh.areas[:, None]
        self._adjoints = adjoints(
            model, state, np.array([np.bincount(places, x.ravel()) for x in slopes])
        )
        self._at_corners = np.array(list(map(model.at_corners, self._adjoints)))

    @cached_property
    def _recovery(self) -> Array:
        """The derivative of each triangle's recovered part by the prey at its corners."""
        level, prey = self._model.level, self._w[0]
        slopes, cut = np.zeros_like(prey), (prey.min(axis=1) < level) & (prey.max(axis=1) > level)
        steps = 1e-5 * np.ptp(prey[cut], axis=1)[:, None]
        for k, unit in enumerate(np.eye(3)):
            high, low = (parts_above(prey[cut] + sign * steps * unit, level) for sign in (1, -1))
            slopes[cut, k] = (high - low) / (2 * steps[:, 0])
        return slopes

    @property
    def area_is_smooth(self) -> bool:
        """Whether the recovered area changes alike as A moves a thousandth up and down. On a
        plateau of prey at A it leaps instead."""
        outside = ~self._mesh.inside
        prey, areas = self._w[0, outside], self._mesh.areas[outside]
        low, own, high = (
            parts_above(prey, self._model.level * x) @ areas for x in (0.999, 1, 1.001)
        )
        return bool(abs(low - 2 * own + high) <= 0.3 * (low - high) + 1e-6 * areas.sum())

    @cached_property
    def by_reaction(self) -> Array:
        """By each of the `REACTION` terms, as (outcomes, species, terms, triangles)."""
        w, other = self._w, self._w[::-1] * (self._model.count - 1)
        terms = np.stack([w, w * w, w**3, w * other], axis=1)
        return np.einsum("ostk,sctk->osct", self._at_corners, terms) * self._mesh.areas / 3

    def by_triangle(self, coefficient: Coefficient) -> Array:
        """Of a coefficient of the reactions, as (outcomes, triangles). They are linear in most."""
        step, s, mesh = _STEP * (coefficient.value or 1.0), coefficient.species, self._mesh
        kind = changed(self._problem, coefficient, step).species[s]
        local = local_means(kind, mesh.corners, mesh.inside, self._problem.rough and kind.has_maps)
        before = self._model.terrain.reaction[mesh.inside * 1, s, np.arange(len(mesh.areas))].T
        rises = np.array([getattr(local, name) for name in REACTION]) - before
        found = np.einsum("oct,ct->ot", self.by_reaction[:, s], rises / step)
        if coefficient.name == "threshold" and 0 in coefficient.sides:
            found[-1] -= self._recovery.sum(axis=1) * mesh.areas * ~mesh.inside
        return found

    def by_fence(self, s: int, name: str) -> Array:
        """By one of a species' coefficients on each side of the fence, as (outcomes, sides)."""
        mesh, (inner, outer) = self._mesh, self._mesh.fence
        law, D = mesh.region[inner // 3] - 1, self._model.terrain.diffusivity[:, s]
        gamma_out, gamma_in, survival, opened = (column[s, law] for column in self._laws)
        w, worth = self._w[s].ravel(), self._at_corners[:, s].reshape(len(OUTCOMES), -1)
        found = np.zeros((len(OUTCOMES), len(inner)))
        for near, far in ((inner, following(outer)), (following(inner), outer)):
            out, into = D[1, inner // 3] * w[near], D[0, outer // 3] * w[far]
            reserve, outside = {
                "gamma_out": exchange(out, 0.0, survival),
                "gamma_in": exchange(0.0, into, survival),
                "survival": (gamma_in * into, gamma_out * out),
            }[name]
            found += worth[:, near] * reserve + worth[:, far] * outside
        return found * mesh.lengths(inner) / 2 * (1 - opened)

    @cached_property
    def _residual(self) -> Array:
        return self._model.residual(self._state)

    def _by_transport(self, coefficient: Coefficient) -> Array:
        name, terrain = _TRANSPORT[coefficient.name], self._model.terrain
        values, place = (
            getattr(terrain, name).copy(),
            (list(coefficient.sides), coefficient.species),
        )
        speed = np.sqrt(terrain.diffusivity.max() * self._model.pace(self._state))
        step = _STEP * (coefficient.value or speed)
        fleeing = name == "chi" and coefficient.species == 0
        values[place] += (values[place] if coefficient.is_map else -1 if fleeing else 1) * step
        other = terrain._replace(**{name: values})
        rise = (
            self._model.residual_on(other, self._laws, self._mesh.region, self._state)
            - self._residual
        )
        return np.asarray(-self._adjoints @ rise / step)

    def by(self, coefficient: Coefficient) -> Array:
        if coefficient.reserves is not None:
            held = coefficient.reserves[self._mesh.region[self._mesh.fence[0] // 3] - 1]
            return np.asarray(self.by_fence(coefficient.species, coefficient.name) @ held)
        if coefficient.name in _TRANSPORT:
            return self._by_transport(coefficient)
        return np.asarray(self.by_triangle(coefficient).sum(axis=1))
