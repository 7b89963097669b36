"""Which reserves cannot hold a population of the focal species.

That a few animals would not multiply within a reserve does not settle it. Many may hold on under an
Allee effect, and those that cross its edge may breed outside and come back. So the landscape is
stocked in full, with this as its only reserve, to see whether any animals stay in it. As for growth
when rare, enemies that cannot live without the species are left out.
"""

import numpy as np

from fem_reserves.model.viability import Viability, extremes, local_equilibrium
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import quiet
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.direct import stable_state
from fem_reserves.solvers.longrun.floquet import AnyInvasion
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.rare import without
from fem_reserves.solvers.longrun.settling import settle

_EMPTY = 1e-6
"""Ground is empty below this part of the density at which it was stocked."""
_TOLERANCE, _STEPS, _PERIODIC_STEPS = 5e-3, 600, 3000


def cannot_hold(discrete: DiscreteProblem, invasion: AnyInvasion, reserves: list[Array]) -> Array:
    """For each reserve, whose triangles are marked. Two solves decide most: a reserve fails if it
    is empty even among the others, and holds if its ground needs no reserve at all."""
    # Quadratic elements number their unknowns on four triangles for each.
    reserves = [np.repeat(own, len(discrete.region) // len(own)) for own in reserves]
    stocked = _Stocked(discrete, invasion)
    held = stocked.occupied(discrete.region)
    small = np.array([not held[own].any() or _barren(discrete, own) for own in reserves])
    # A periodic state is too rough to show that one reserve is empty while others are not.
    doubtful = [] if stocked.sealed and not discrete.changer else np.flatnonzero(~small).tolist()
    if len(doubtful) > 1:
        held = stocked.occupied(0 * discrete.region)
        doubtful = [k for k in doubtful if not held[reserves[k]].any()]
    for k in doubtful:
        if discrete.region[~reserves[k]].any():
            small[k] = not stocked.occupied(discrete.region * reserves[k])[reserves[k]].any()
    return small


def _barren(discrete: DiscreteProblem, triangles: Array) -> bool:
    """Whether the species declines there at every density, so that any animals are immigrants."""
    if discrete.changer:
        return False
    inside = discrete.mesh_data.reaction[1][:, triangles]
    return bool(Viability.of(discrete.reaction, np.array([inside] * 2)).revival[1, 0] == np.inf)


class _Stocked:
    """The landscape when it starts full. If the reserves are `sealed`, nothing enters them, and
    the ground outside is left empty."""

    def __init__(self, discrete: DiscreteProblem, invasion: AnyInvasion) -> None:
        self._discrete, stages, laws = discrete, invasion.stages, discrete.laws
        self._kinetics = invasion.kinetics
        mesh_data = without(discrete, invasion.gone & ~stages)
        self.sealed = not (laws.gamma_in + laws.open)[stages].any()
        self._laws = laws._replace(survival=laws.survival * ~(self.sealed & stages[:, None]))
        initial = np.array([discrete.at_corners(invasion.residents).mean(axis=2)] * 2)
        places = np.hstack(extremes(mesh_data.reaction[int(self.sealed) :]))
        self._plenty = self._full(places, stages, discrete.largest(invasion.residents))
        initial[int(self.sealed) :, stages] = self._plenty[stages, None]
        even = np.empty((2, 0, initial.shape[2]))
        self._mesh_data = mesh_data._replace(initial=initial, corner_initial=even)

    def _full(self, places: Array, stages: Array, residents: Array) -> Array:
        """Each species' density on the best ground, coming from above any Allee threshold."""
        discrete, revival = self._discrete, self._discrete.viability.revival[:, stages]
        usual = discrete.largest(discrete.initial)[stages].max() or 1.0
        usual = max(usual, revival[revival < np.inf].max(initial=0.0))
        for level in usual * np.array([10.0, 1e4, 1e7]):
            start = np.outer(np.where(stages, level, residents), np.ones(places.shape[1]))
            found = local_equilibrium(discrete.reaction, places, start)
            lasting = (found[0] > 1e-5 * level) & (found[0] < 1e9 * level)
            if lasting.any():
                return np.asarray(found[:, lasting].max(axis=1))
        return np.full(len(stages), usual)

    def occupied(self, region: Array) -> Array:
        """The triangles that the focal species keeps, with these reserves."""
        posed = DiscreteProblem(self._mesh_data, self._kinetics, self._laws, region)
        pace, w = posed.pace(posed.initial), None
        if not posed.changer:
            w = stable_state(posed, posed.initial, 1 / pace, _EMPTY / 100, pace / 10)
        if w is None:
            steps = _PERIODIC_STEPS if posed.changer else _STEPS
            with quiet():
                found = settle(March(posed, _TOLERANCE), steps=steps, ripples="ignored")
            w = found.state if found.mean is None else found.mean
        return np.asarray(posed.at_corners(w)[0].max(axis=1) > _EMPTY * self._plenty[0])
