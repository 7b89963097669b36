"""One design on one mesh: its equations, and what the methods ask of them."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import breadth_first_order

from fem_reserves.geometry.mesh import Mesh, components
from fem_reserves.model.reaction import Rates
from fem_reserves.model.viability import SLIGHT, TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.changing.design import Changer
from fem_reserves.solvers.failures import Snapshot
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients, laws_of
from fem_reserves.solvers.fem.fluxes import Transport, linearise
from fem_reserves.solvers.fem.kinetics import Kinetics, mesh_coefficients
from fem_reserves.solvers.fem.measures import measure
from fem_reserves.solvers.fem.setup import Entries, connect, list_entries, number
from fem_reserves.solvers.fem.upwind import no_upwind

_SHARPENINGS = 5
_BOUNDLESS = 1e30
_TYPICAL, _SEEDED = 0.1, 1e-6
"""Parts of a steep species' largest density: that at which its rates are taken as typical, and
that from which a direct solve starts on empty ground, which Newton's method would never fill."""


def same_places(a: Entries, b: Entries) -> bool:
    return np.array_equal(a.rows, b.rows) and np.array_equal(a.columns, b.columns)


class DiscreteProblem:
    """A state is a vector of unknowns. `region` is 0 on triangles outside, and k in the k-th
    reserve. There are `count` species.

    If the model changes, it has a `changer`, and its equations are those of the time that was last
    set. Before that they are a mean.

    One that only gives rates may work in the arrays of its `lender`, between that one's steps."""

    lender: "DiscreteProblem | None" = None

    def __init__(
        self, mesh_data: MeshCoefficients, kinetics: Kinetics, laws: Laws, region: Array
    ) -> None:
        self.mesh_data, self.kinetics, self.laws, self.region = mesh_data, kinetics, laws, region
        self.reaction, self.viability, self.level, self.names, _, timeline = kinetics
        self.nodes, self._given = number(mesh_data, laws, region), (mesh_data, laws)
        self.transport = connect(mesh_data, self.nodes)
        self.entries = list_entries(mesh_data, laws, region, self.nodes, self.transport)
        self.count, self.size = len(self.nodes.dofs), len(self.nodes.shares)
        self.changer = Changer(timeline, self.reaction, self.nodes, region) if timeline else None

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh | None = None) -> "DiscreteProblem":
        mesh = mesh or problem.mesh
        mesh_data, kinetics = mesh_coefficients(mesh, problem)
        laws = laws_of([kind.fences for kind in problem.species])
        return cls(mesh_data, kinetics, laws, mesh.region)

    @cached_property
    def system(self) -> newton.System:
        """For Newton's method. A run of implicit-explicit steps does without it."""
        if self.lender and same_places(self.lender.entries, self.entries):
            own: dict[str, Any] = {"transport": self.transport, "entries": self.entries}
            if len(self.transport.edge) != len(
                self.lender.transport.edge
            ):  # A speed of taxis is 0.
                own["tangent"] = np.empty((len(self.transport.edge), 5))
            return self.lender.system._replace(
                nodes=self.nodes, reaction=self.reaction.address, **own
            )
        equations = self.nodes, self.transport, self.entries
        return newton.system_of(*equations, self.mesh_data.children, self.reaction.address)

    @property
    def transport_changes(self) -> bool:
        return self.changer is not None and self.changer.timeline.transports

    def set_time(self, time: float) -> bool:
        """Returns whether that has changed the transport."""
        if not (self.changer and self.changer.set_time(time) and self.transport_changes):
            return False
        self.mesh_data, self.laws = self.changer.transport(self.mesh_data, self.laws)
        self.transport, old = connect(self.mesh_data, self.nodes), self.entries
        self.entries = new = list_entries(
            self.mesh_data, self.laws, self.region, self.nodes, self.transport
        )
        if system := vars(self).pop("system", None):
            # A current links other unknowns when it turns.
            same = same_places(old, new)
            fresh = system._replace(transport=self.transport, entries=new) if same else self.system
            self.system = fresh._replace(stage=system.stage)
        return True

    def with_kinetics(self, kinetics: Kinetics) -> "DiscreteProblem":
        mesh_data, laws = self._given
        return DiscreteProblem(mesh_data, kinetics, laws, self.region)

    def mean(self) -> "DiscreteProblem":
        """With the coefficients that it has before any time is set, for ever."""
        return self.with_kinetics(self.kinetics._replace(timeline=None))

    @property
    def chases(self) -> bool:
        """Whether there is taxis anywhere."""
        return len(self.transport.edge) > 0

    @cached_property
    def parts(self) -> Array:
        """Each triangle's connected region, counting reserves and pieces of the outside alike."""
        cells = self.nodes.cells
        part = components(len(self.nodes.mass), cells[:, :2].ravel(), cells[:, 1:].ravel())
        _, first, part = np.unique(part[cells[:, 0]], return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[part]

    def own(self, values: Array) -> Array:
        """From a coefficient on both sides of the fence, that of each triangle's own side."""
        return np.where(self.nodes.reserved, values[1], values[0])

    def at_corners(self, w: Array) -> Array:
        """A state as (species, triangles, 3)."""
        return w[self.nodes.dofs][:, self.nodes.cells]

    def from_corners(self, values: Array) -> Array:
        """The state with the same totals. A constant is kept to the last bit."""
        places, near = self.nodes.dofs[:, self.nodes.cells], np.empty(self.size)
        near[places] = values
        excess = (values - near[places]) * (self.mesh_data.areas[:, None] / 3)
        return near + np.bincount(places.ravel(), excess.ravel()) / self.nodes.shares

    @cached_property
    def initial(self) -> Array:
        return self.from_corners(self.mesh_data.own_corners("initial", self.nodes.reserved))

    @cached_property
    def preference(self) -> Array:
        """The mean about each unknown. Left to itself, a species settles in proportion to it."""
        means = self.nodes.preference
        return means if len(means) else np.ones(self.size)

    @cached_property
    def reachable(self) -> Array:
        """Where a species can ever be: an empty island or sealed reserve stays empty, unless the
        species arises there from others."""
        occupied = self.initial > 0
        if self.changer:  # A way may open at any time, so a species that is anywhere counts.
            present = (self.largest(occupied) > 0) | self.viability.supplied
            present[[x.species for x in self.changer.timeline.course.pulses if x.added]] = True
            return np.asarray(present[self.nodes.species])
        if occupied.all():
            return occupied
        transport, entries, dofs = self.transport, self.entries, self.nodes.dofs
        moving = (transport.conductance != 0) | (transport.drift != 0)
        moving[transport.edge] = True
        ends = transport.ends[moving].T
        arriving = len(entries.rows) - len(entries.fence) + np.flatnonzero(entries.fence < 0)
        before = -1
        while before < occupied.sum():
            before = occupied.sum()
            for level in (1e-6, 1.0) if self.viability.supplied.any() else ():
                # What a root makes of a density of 0 is far less than what it makes of a trace.
                source, traced = (self.rates(occupied * level + x).source for x in (0.0, TRACE))
                occupied[dofs[(source > SLIGHT) & (source > traced / 2)]] = True
            seeds = np.flatnonzero(occupied)
            starts = [*ends, entries.columns[arriving], np.full(len(seeds), self.size)]
            links = (
                np.concatenate(starts),
                np.concatenate([*ends[::-1], entries.rows[arriving], seeds]),
            )
            graph = csr_array((np.ones(len(links[0])), links), (self.size + 1,) * 2)
            occupied[breadth_first_order(graph, self.size, return_predecessors=False)[1:]] = True
        return occupied

    def largest(self, w: Array) -> Array:
        """Of each species."""
        return w[self.nodes.dofs].max(axis=1)

    def norms(self, w: Array) -> Array:
        """The L2 norm of each species."""
        return np.sqrt(np.bincount(self.nodes.species, self.nodes.shares * w * w))

    def rates(self, w: Array) -> Rates:
        """The reactions at the nodes."""
        return self.reaction.rates(w[self.nodes.dofs], self.nodes.coefficients)

    def snapshot(self, time: float, w: Array, points: Array | None = None) -> Snapshot:
        densities, coefficients = w[self.nodes.dofs], self.nodes.coefficients
        return Snapshot(self.reaction, self.names, time, densities, coefficients, points)

    @cached_property
    def ceiling(self) -> float:
        """The density that counts as a blow-up; infinite unless a species can have one."""
        return self.viability.ceiling(self.initial.max(), 1 + self.nodes.reserved.any())

    @cached_property
    def highest(self) -> float:
        """The density at which a run stops. Even growth that is only exponential reaches it."""
        return min(self.ceiling, _BOUNDLESS * max(float(self.initial.max()), 1.0))

    def off_zero(self, w: Array, part: float = _TYPICAL) -> Array:
        """With each steep species at no less than a part of its largest density, since its slopes
        near 0 say nothing of how fast anything changes."""
        if not (steep := self.viability.steep).any():
            return w
        largest = self.largest(w)
        largest = np.where(largest > 0, largest, self.initial.max() or 1.0)
        return np.maximum(w, np.where(steep, part * largest, -np.inf)[self.nodes.species])

    def _seeded(self, w: Array) -> Array:
        return np.where((self.largest(w) > 0)[self.nodes.species], self.off_zero(w, _SEEDED), w)

    def local_rates(self, w: Array) -> tuple[Array, float]:
        """Each species' own rate of growth after a small change, by node; and the fastest rate at
        which such a change goes round a loop of species, as in an oscillation or a life cycle."""
        jacobian, own = self.rates(self.off_zero(w)).jacobian, np.arange(self.count)
        diagonal, loops = jacobian[own, own], abs(jacobian)
        loops[own, own], paths, fastest = 0.0, loops, 0.0
        with np.errstate(all="ignore"):
            for length in range(2, self.count + 1):
                trace = np.einsum("ijn,jin->n", paths, loops)
                fastest = max(fastest, (trace.max() / length) ** (1 / length))
                paths = np.einsum("ijn,jkn->ikn", paths, loops) if length < self.count else paths
        return diagonal, float(fastest)

    def pace(self, w: Array) -> float:
        """The fastest rate of the reactions, or that of mixing the whole habitat."""
        diagonal, loop = self.local_rates(w)
        area = self.mesh_data.areas.sum()
        chase, current = (
            abs(x).max(initial=0.0) / np.sqrt(area)
            for x in (self.mesh_data.chi, self.mesh_data.current)
        )
        fastest = max(abs(diagonal).max(), loop, self.mesh_data.diffusivity.max() / area, current)
        return float(fastest or chase or 1.0)

    def measure(self, w: Array) -> Array:
        """The `Names.measures`."""
        return self.measure_at(w, self.level)

    def measure_at(self, w: Array, level: float) -> Array:
        out = np.empty(len(self.names.measures))
        measure(self.nodes, self.mesh_data.areas, w, level, out)
        return out

    def no_directions(self) -> Array:
        return np.zeros((len(self.transport.edge), 2))

    def directions(self, w: Array) -> Array:
        """Those of taxis."""
        tangent = np.empty((len(self.transport.edge), 5))
        if self.chases:
            linearise(self.transport, w, self.no_directions(), tangent)
        return tangent[:, :2].copy()

    def possible(self, w: Array) -> Array:
        """A copy, without animals where none can be."""
        return w.copy() if self.initial.all() else w * self.reachable

    def relaxed(self, start: Array, span: float, tolerance: float = 1e-7) -> Array | None:
        """A steady state that the direct solve finds from `start`, stable or not."""
        assert self.changer is None
        w = self.possible(self._seeded(start))
        return w if newton.relax(self.system, w, self.no_directions(), span, tolerance) else None

    def pseudo_step(self, w: Array, z: Array, shift: Array | float) -> None:
        """One iteration of a backward Euler step of length 1/shift, in place."""
        self.system.stage.shift[:], self.system.stage.known[:] = shift, shift * w
        newton.pseudo_step(self.system, w, z)

    def polished(self, guess: Array, tolerance: float = 1e-6) -> Array | None:
        """The steady state that is near a guess from another mesh.

        Newton wanders while it looks for the edges of the flat ground, where taxis turns sharply.
        Starting from a blunt ε, and sharpening it, saves a third of the iterations.
        """
        w, z = self._seeded(guess) * self.reachable, self.no_directions()
        span = 30 / self.pace(guess)
        epsilon = self.transport.epsilon
        own, blunt = epsilon.copy(), 0.03 * w.max() / np.sqrt(self.mesh_data.areas.sum())
        for _ in range(_SHARPENINGS if (own < blunt / 16).any() else 0):
            epsilon[:], blunt = np.maximum(own, blunt), blunt / 4
            self.pseudo_step(w, z, 1 / span)
        epsilon[:] = own
        return w if newton.relax(self.system, w, z, span, tolerance) else None

    def assemble(self, w: Array, shift: Array | float, z: Array | None = None) -> Array:
        """Returns −f(w), and makes the system's matrix M × shift − f′(w). Taxis has its true
        directions, unless others are given."""
        system, residual = self.system, np.empty(self.size)
        if z is None:
            z = self.directions(w)
        system.stage.shift[:], system.stage.known[:] = shift, shift * w
        newton.assemble(system, w, z, False, residual)
        return residual

    def linearise(self, w: Array, shift: Array | float, z: Array | None = None) -> None:
        """The same matrix, with the derivatives that an empty place has as it begins to fill."""
        self.assemble(np.maximum(w, TRACE), shift, z)

    def factorise(self) -> None:
        newton.factorise(self.system)

    def residual(self, w: Array) -> Array:
        """−f(w), which is 0 at a steady state."""
        return self.assemble(w, 0.0)

    def residual_on(self, mesh_data: MeshCoefficients, laws: Laws, w: Array) -> Array:
        """With other coefficients of transport, and the same reactions and unknowns."""
        transport = connect(mesh_data, self.nodes)
        entries = list_entries(mesh_data, laws, self.region, self.nodes, transport)
        return self._with(transport, entries).residual(w)

    def _with(self, transport: Transport, entries: Entries) -> "DiscreteProblem":
        """To assemble with, and not to solve."""
        other, tangent = copy(self), np.empty((len(transport.edge), 5))
        other.transport, other.entries = transport, entries
        other.system = self.system._replace(
            transport=transport,
            entries=entries,
            tangent=tangent,
            values=np.empty(len(entries.rows)),
        )
        return other

    def matrix(self) -> csr_array:
        entries = self.entries
        return coo_array((self.system.values, (entries.rows, entries.columns))).tocsr()

    def jacobian(self, w: Array) -> csr_array:
        """M⁻¹ f′(w)."""
        self.linearise(w, 0.0)
        return csr_array(diags_array(-1 / self.nodes.shares) @ self.matrix())

    def first_order(self) -> "DiscreteProblem":
        """Without the factors of `upwind`, so that a current links only neighbours."""
        return self._with(self.transport, self.entries._replace(upwind=no_upwind()))
