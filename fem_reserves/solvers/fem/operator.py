"""The semi-discrete equations M w′ = f(t, w), as every time stepper sees them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.model.generated import machine_code
from fem_reserves.model.reaction import Rates
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import call
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.setup import Crossings
from fem_reserves.solvers.fem.splitting import Splitting


class Operator(ABC):
    """A discretisation in space. Its `discrete` problem numbers the unknowns, and has their norms.

    The reactions are evaluated at the operator's *points*, which are the nodes of linear elements
    and the quadrature points of quadratic ones. Each has an area, its `weight`, and lies in a
    `triangle`. `coefficients` are those of the reactions there, at the time that was last set.

    Beside the model itself, two things may depend on time. `forcing` gives a source to add to f,
    and `growth` is a per-capita rate for each unknown, constant between events.
    """

    positive: bool
    """Whether a history that is not negative gives densities that are not."""
    weight: Array
    triangle: Array
    crossings: Crossings
    outflow: Array
    """Those of `Entries`, which the mass budget needs."""

    def __init__(self, discrete: DiscreteProblem, coefficients: Array) -> None:
        self.discrete, self.reaction, self.coefficients = discrete, discrete.reaction, coefficients
        self.forcing: Callable[[float], Array] | None = None
        self.growth: Array | None = None
        self.source: Array | None = None

    def set_time(self, time: float) -> None:
        if self.discrete.set_time(time):
            self._follow_transport()
        if self.forcing:
            self.source = self.forcing(time)

    def _follow_transport(self) -> None:
        entries = self.discrete.entries
        self.crossings, self.outflow = entries.crossings, entries.outflow

    def enter(self, mark: Mark, time: float) -> None:
        """The piece of a changing model's course that goes on from this time."""
        assert self.discrete.changer is not None
        self.discrete.changer.enter(mark)
        self.set_time(time)

    @property
    @abstractmethod
    def mass(self) -> csr_array: ...

    @abstractmethod
    def sampled(self, w: Array) -> Array:
        """The densities as (species, points)."""

    @abstractmethod
    def tested(self, values: Array) -> Array:
        """The integral of values given as (species, points), times each basis function."""

    def rates(self, w: Array) -> Rates:
        """The reactions at the points."""
        return self.reaction.rates(self.sampled(w), self.coefficients)

    @abstractmethod
    def measure(self, w: Array) -> Array:
        """The `Names.measures`."""

    # An implicit step solves the equation of the `stage` by Newton's method.

    @cached_property
    def stage(self) -> newton.Stage:
        return newton.empty_stage(self.discrete.count, self.discrete.size)

    @abstractmethod
    def assemble(self, w: Array, z: Array) -> Array:
        """Returns the stage's residual, and keeps its Jacobian. z has the directions of taxis."""

    @abstractmethod
    def matrix(self) -> csr_array:
        """The Jacobian that was last assembled."""

    @abstractmethod
    def factorise(self) -> None: ...

    @abstractmethod
    def solve(self, right: Array, refined: bool = True) -> Array:
        """With the last factors. Unless `refined`, it may lose digits where taxis is strong."""

    def solve_each(self, rights: Array) -> Array:
        """For each row, without refinement."""
        return np.array([self.solve(right, refined=False) for right in rights])

    def turn(self, change: Array, z: Array) -> None:  # noqa: B027 (Only taxis needs it.)
        """Update the directions of taxis for a change of the densities."""

    @abstractmethod
    def solve_lagged(self, about: Array, z: Array) -> Array:
        """The stage's solution with the velocities and per-capita rates frozen `about` a state. If
        the operator is `positive` that is an M-matrix, whose solution keeps both sign and mass."""

    def iterate(self, w: Array, z: Array) -> None:
        """One iteration of `newton.newton`."""
        residual, nodes = self.assemble(w, z), self.discrete.nodes
        self.factorise()
        change = self.solve(residual)
        newton.update(nodes.shares, nodes.species, self.stage, w, change, 0.0)
        self.turn(change, z)

    def applied_terms(self, w: Array, lagged: bool) -> Array:
        """Each term's rate as the linear solve that gave `w` applied it, as (terms, species,
        points)."""
        new, old, reaction = self.sampled(w), self.sampled(self.stage.about), self.reaction
        terms = [
            reaction.rates(old, reaction.only(term, self.coefficients))
            for term in range(len(reaction.terms))
        ]
        if not lagged:
            change = new - old
            gains = [one.at(old) + np.einsum("son,on->sn", one.jacobian, change) for one in terms]
        else:  # To keep signs, a source that is negative as a whole was applied per capita.
            drains = self.positive & (sum(term.source for term in terms) < 0)
            scale = np.where(drains, new / np.where(old > 0, old, np.inf), 1.0)
            gains = [term.source * scale + term.per_capita * new for term in terms]
        return np.reshape(gains, (len(terms), *new.shape))

    # The long run needs steady states, which may be unstable.

    @abstractmethod
    def relaxed(self, w: Array, span: float) -> Array | None:
        """A steady state from a state of a march. `span` is the time in which that changes."""

    @abstractmethod
    def polished(self, guess: Array) -> Array | None:
        """The steady state that is near one from another mesh."""

    @abstractmethod
    def eigenvalue(self, w: Array, linear: complex) -> complex:
        """The leading one at a steady state, given that of the `discrete` problem there."""

    # An implicit-explicit step needs f in two parts.

    @property
    def splits(self) -> bool:
        """Whether there is a `splitting`. Taxis couples the species, so it allows none. Nor does
        transport that changes, since one factorisation could not serve many steps."""
        return not (self.discrete.chases or self.forcing or self.discrete.transport_changes)

    @property
    @abstractmethod
    def splitting(self) -> Splitting: ...

    def reactions(self, w: Array, terms: Array) -> Array:
        """Their part of f. `terms` gets the rate of each of `Structure.terms` at the points."""
        call(self._terms_address, len(self.weight), self.sampled(w), self.coefficients, terms)
        return self.tested(self._species_of_terms @ terms)

    @cached_property
    def _terms_address(self) -> int:
        return int(machine_code(self.reaction.structure, "terms").address)

    @cached_property
    def _species_of_terms(self) -> Array:
        species = [s for s, _ in self.reaction.structure.terms]
        return 1.0 * (np.arange(self.discrete.count)[:, None] == species)

    # Anyone else's method needs only these.

    def rate(self, time: float, w: Array) -> Array:
        """f."""
        self.set_time(time)
        self.stage.shift[:] = self.stage.known[:] = 0.0
        return -self.assemble(w, self.discrete.directions(w))

    def jacobian(self, time: float, w: Array) -> csr_array:
        """The derivative of f by w."""
        self.rate(time, w)
        return -self.matrix()
