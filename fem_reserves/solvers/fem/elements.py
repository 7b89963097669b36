"""What a stepper needs of a discretisation in space, and linear elements in compiled code."""

from typing import Any, Protocol

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.recording import Recorder

_CORRECTIONS = 3
"""The mass budget closes only as well as the linear solves do."""


class Elements(Protocol):
    recorder: Recorder
    system: Any
    """What `newton.newton` solves."""
    positive: bool
    """Whether a history that is not negative gives densities that are not."""

    def start(self) -> Array:
        """The initial unknowns."""

    def force(self, time: float) -> None:
        """Add any forcing to the stage."""

    def flows(self, w: Array, lagged: bool) -> Array:
        """The budget's rates, as the last linear solve applied them."""

    def response(self, known: Array) -> Array:
        """How a small change of the stage's `known` part would change its solution."""


class LinearElements:
    """P1, with the mass and the reactions lumped at the nodes."""

    positive = True

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, model = recorder, recorder.model
        self.system: Any = model.system._replace(corrections=_CORRECTIONS)
        self.crossings, self.outflow = model.system.entries.crossings, recorder.outflow
        self.coefficients = recorder.coefficients
        terms = range(len(model.reaction.terms))
        self._by_term = [model.reaction.only(term, self.coefficients) for term in terms]

    def start(self) -> Array:
        return self.recorder.lumped_initial()

    def force(self, time: float) -> None:
        recorder, space = self.recorder, self.recorder.space
        if forcing := recorder.problem.forcing:
            gains = forcing.volume(time, space.points, space.inside) * space.weights
            gains = recorder.scattered(gains + recorder.edge_sources(forcing, time))
            self.system.stage.known[:] += gains / recorder.model.nodes.shares

    def flows(self, w: Array, lagged: bool) -> Array:
        recorder, reaction = self.recorder, self.recorder.model.reaction
        new, old = w[recorder.dofs], self.system.stage.about[recorder.dofs]
        terms = [reaction.rates(old, coefficients) for coefficients in self._by_term]
        if lagged:  # A source that is negative as a whole was applied per capita.
            drains = sum(term.source for term in terms) < 0
            scale = np.where(drains, new / np.where(old > 0, old, np.inf), 1.0)
            gains = [term.source * scale + term.per_capita * new for term in terms]
        else:
            change = new - old
            gains = [one.at(old) + np.einsum("son,on->sn", one.jacobian, change) for one in terms]
        return recorder.flows(list(map(recorder.stocks, gains)), self.crossings, self.outflow, w)

    def response(self, known: Array) -> Array:
        found = np.empty(len(known))
        newton.solve(self.system, self.system.nodes.shares * known, found, 0)
        return found
