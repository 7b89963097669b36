"""A model's coefficients on a mesh, with what goes with them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.course import Pulse
from fem_reserves.model.description import Model
from fem_reserves.model.fence import Fence
from fem_reserves.model.formula import names_in
from fem_reserves.model.outcomes import Names
from fem_reserves.model.reaction import Reaction
from fem_reserves.model.viability import Viability, extremes
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import Averager
from fem_reserves.solvers.changing.pulses import with_pulses_as_terms
from fem_reserves.solvers.changing.schedule import schedule_of
from fem_reserves.solvers.changing.timeline import Timeline
from fem_reserves.solvers.fem.coefficients import BY_TRIANGLE, Averaged, MeshCoefficients


class Kinetics(NamedTuple):
    """What is not for compiled code. `level` is the density of the focal species that counts as
    recovered, or NaN. `needs_focal` has that of each `Species`. A model that changes has a
    `timeline`."""

    reaction: Reaction
    viability: Viability
    level: float
    names: Names
    needs_focal: Array
    timeline: Timeline | None = None

    def with_fences(self, fences: Sequence[Sequence[Fence]]) -> Self:
        """Those from which the `Laws` are made, since they may change."""
        return self._replace(timeline=self.timeline and self.timeline.with_fences(fences))

    def adding(self, pulses: Sequence[Pulse]) -> Self:
        """With further events. If there are any, it must have a timeline."""
        return self._replace(timeline=self.timeline and self.timeline.adding(pulses))


def mesh_coefficients(
    mesh: Mesh, problem: Problem, model: Model | None = None, over: Averager | None = None
) -> tuple[MeshCoefficients, Kinetics]:
    """The arguments are those of `Averaged`. A changing model gets a mean of its moments."""
    averaged, model = Averaged(mesh, problem, model, over), model or problem.model
    mesh_data, reaction, timeline = averaged.coefficients(), averaged.reaction, None
    if model.course is None:
        viability = Viability.of(reaction, _places(mesh_data))
    else:
        timeline = Timeline(mesh, model, averaged, mesh_data)
        mesh_data, viability = _over_time(timeline, averaged, schedule_of(problem.model).moments)
    needs_focal = np.array([kind.needs_focal for kind in model.species])
    kinetics = reaction, viability, model.recovery_level, model.names, needs_focal, timeline
    return mesh_data, Kinetics(*kinetics).with_fences([kind.fences for kind in model.species])


def _places(mesh_data: MeshCoefficients) -> Array:
    places = mesh_data.corner_reaction if mesh_data.corner_reaction.size else mesh_data.reaction
    return places.reshape(2, mesh_data.reaction.shape[1], -1) if places.size else places


def _over_time(
    timeline: Timeline, averaged: Averaged, times: list[float]
) -> tuple[MeshCoefficients, Viability]:
    """What the reactions allow at any of the moments, with the pulses as if they were terms."""
    model, first = timeline.model, timeline.snapshot(times[0])
    formulas = [one for one in timeline.course.pulses if one.becomes]
    reaction = Reaction.of(with_pulses_as_terms(model, formulas, alone=False))
    # The weights are uneven, so that two keys which differ have different means.
    weights = np.linspace(1.01, 1, len(times)) ** 2
    sums, places = dict.fromkeys(BY_TRIANGLE, 0.0), []
    for time, weight in zip(times, weights / weights.sum(), strict=True):
        own = timeline.snapshot(time)
        if model.moving:
            own = averaged.with_terms(own, model.at(time), averaged.reaction)
        sums = {k: x + weight * (getattr(own, k) - getattr(first, k)) for k, x in sums.items()}
        if formulas:
            both = with_pulses_as_terms(model.at(time), formulas, alone=False)
            own = averaged.with_terms(own, both, reaction)
        places.append(extremes(_places(own)))
    sides = [np.hstack(own) for own in zip(*places, strict=True)]
    most = max(x.shape[1] for x in sides)
    found = Viability.of(reaction, np.array([x[:, np.arange(most) % x.shape[1]] for x in sides]))
    # A species whose terms change may grow at a time that is none of the moments.
    read = [
        set().union(*(names_in(x) for side in kind.sides for x in side.terms.values()))
        for kind in model.species
    ]
    changing = np.array([bool(own & {*model.changes[0], *model.changes[1]}) for own in read])
    found = found._replace(
        revival=np.where(changing & (found.revival == np.inf), 0.0, found.revival)
    )
    means = {k: getattr(first, k) + x for k, x in sums.items() if np.any(x)}
    return first._replace(**means), found
