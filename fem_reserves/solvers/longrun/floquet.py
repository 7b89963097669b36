"""The focal species' growth when rare in a periodic model, which is a Floquet exponent."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_reserves.model.fence import Fence
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import note, quiet
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.orbits import Orbit
from fem_reserves.solvers.longrun.rare import Invasion, gone_with_focal
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.solve import MeshedProblem

_TOLERANCE, _STEPS = 3e-4, 3_000
_LETHAL = 1e4
"""γ times the shortest side of the mesh, at an edge that no animal comes back across."""


class PeriodicInvasion:
    """As `Invasion`. Its `kinetics` have no releases of the species that are `gone`."""

    def __init__(self, posed: MeshedProblem) -> None:
        self._posed, discrete = posed, posed.discrete
        partners, self.gone = discrete.viability.partners, gone_with_focal(discrete)
        self.stages = self.gone & (partners == partners[0])
        self._discrete = discrete = self._unaided(discrete)
        self.kinetics, self.residents = discrete.kinetics, np.zeros(discrete.size)
        if not self.gone.all():
            start = discrete.initial * ~self.gone[discrete.nodes.species]
            with quiet():
                settled = settle(March(discrete, 3 * _TOLERANCE, start=start), steps=_STEPS)
            if settled.eigenvalue is None:
                note(
                    f"Without {discrete.names.focal} the other species do not repeat with the "
                    "period, so its growth when rare is only an estimate, from their last state.",
                    code="unsettled-residents",
                )
            self.residents = settled.state * ~self.gone[discrete.nodes.species]

    def _unaided(self, discrete: DiscreteProblem) -> DiscreteProblem:
        timeline = discrete.kinetics.timeline
        assert timeline is not None
        timeline = timeline.keeping(lambda one: not (one.added and self.gone[one.species]))
        return discrete.with_kinetics(discrete.kinetics._replace(timeline=timeline))

    def _rates(self, discrete: DiscreteProblem, groups: list[Array]) -> list[float]:
        """Within each group of triangles."""
        residents = discrete.from_corners(self._discrete.at_corners(self.residents))
        dofs = discrete.nodes.dofs[self.stages]
        unknowns = [np.unique(dofs[:, discrete.nodes.cells[own]]) for own in groups]
        march = March(discrete, _TOLERANCE, start=residents)
        march.skip_lead_up()
        return [x.real for x in Orbit(march).exponents(residents, unknowns)[0]]

    def of_landscape(self) -> float:
        return self._rates(self._discrete, [self._discrete.region >= 0])[0]

    def of_reserves(self, reserves: list[Array]) -> list[float]:
        """An animal that leaves counts as lost, even across an edge without a fence."""
        return self._rates(self._sealed, reserves) if reserves else []

    @cached_property
    def _sealed(self) -> DiscreteProblem:
        problem, lethal = self._posed.problem, _LETHAL / self._discrete.mesh_data.lengths.min()
        model = problem.model
        for s in np.flatnonzero(self.stages).tolist():
            fences = tuple(
                Fence(lethal, 0.0, 0.0)
                if law.open
                else Fence(
                    law.gamma_out,
                    0.0,
                    0.0,
                    changes=tuple(x for x in law.changes if x[0] == "gamma_out"),
                )
                for law in model.species[s].fences
            )
            model = model.with_species(s, fences=fences)
        return self._unaided(DiscreteProblem.of(replace(problem, model=model), problem.mesh))


def exponent_error(rate: float, period: float, of_the_rare: bool) -> float:
    """What the steps add to a Floquet exponent's error, as measured on closed forms. They follow a
    population that is rare, but not the fast decay of a disturbance to one that is not."""
    return 3e-4 / period + 1e-3 * abs(rate) + 0.01 * rate**2 * period * (not of_the_rare)


AnyInvasion = Invasion | PeriodicInvasion


def invasion_of(posed: MeshedProblem) -> AnyInvasion:
    return (
        PeriodicInvasion(posed)
        if posed.discrete.changer
        else Invasion(posed.discrete, posed.operator)
    )
