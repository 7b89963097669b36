"""Which reserves supply the others: the animals of a steady state, tagged by where they were born.

A tag changes nothing about an animal. So those with one tag move and die at the per-capita rates of
the whole population, which is a linear problem, and the tagged parts add up to the whole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from fem_reserves.geometry.mesh import Mesh, components
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.solve import LongRun
from fem_reserves.solvers.mass_balance import number_compartments, reserve_names

_CLOSURE = 1e-3
"""The parts must add up to within this part of each stage's total."""
_EMPTY = 1e-30
"""Ground with less than this part of a stage's largest density holds none of it."""
_TRACE = 1e-9
"""A place with less than this part of a stage has only what the solver left as it died out."""
_RETAGGING = 1e-9
"""The rate at which animals are tagged anew where they are, as a part of the fastest rate. It keeps
the problem regular where animals never die or move."""


class Supply(NamedTuple):
    """`amounts` is (stages, places of living, places of birth), where the `places` are the outside
    and then the connected reserves. `points` has one in each of those reserves. An animal is born
    when it enters the stage `newborn`."""

    stages: list[str]
    newborn: str
    places: list[str]
    points: Array
    amounts: Array

    @property
    def shares(self) -> Array:
        """Of the animals that live in each place; NaN where there are none."""
        living = self.amounts.sum(axis=2, keepdims=True)
        least = _TRACE * living.sum(axis=1, keepdims=True)
        return np.asarray(self.amounts / np.where(living > least, living, np.nan))

    def table(self) -> Table:
        stage, home, origin = np.indices(self.amounts.shape).reshape(3, -1)
        return {
            "species": np.array(self.stages)[stage],
            "lives_in": np.array(self.places)[home],
            "born_in": np.array(self.places)[origin],
            "amount": self.amounts.ravel(),
            "share": self.shares.ravel(),
        }


class _Change(NamedTuple):
    """A gain or a loss of one stage at each node, and how it rises with each species' density."""

    stage: int
    rate: Array
    slopes: Array


def supply_of(found: LongRun) -> Supply | None:
    """The supply of the life cycle of the first species that drifts and persists. None if there is
    no such species, or no reserve."""
    problem, discrete, w = found.posed.problem, found.posed.discrete, found.settled.state
    currents = discrete.own(discrete.mesh_data.current).reshape(discrete.count, -1)
    drifts = currents.any(axis=1) & (discrete.largest(w) > 0)
    if not (drifts.any() and discrete.nodes.inside.any()):
        return None
    if found.settled.kind != "steady" or problem.degree == 2:
        note(
            "The supply between reserves is left out: it needs a steady state of linear elements.",
            Severity.RECORD,
            code="no-supply",
        )
        return None
    cycles, nodes, mesh = discrete.viability.life_cycle, discrete.nodes, problem.mesh
    # The focal species' own life cycle comes first, even if only a later stage of it drifts.
    stages = cycles == cycles[np.isin(cycles, cycles[drifts]).argmax()]
    changes = list(_changes(discrete, w, stages))
    gains = np.zeros(discrete.count)
    for stage, rate, _ in changes:
        gains[stage] += np.maximum(rate, 0) @ nodes.mass
    # A cohort only dwindles, so of several stages that drift the first has the most entrants.
    newborn = int(np.where(stages & drifts, gains, -1).argmax())

    compartment, place = (
        number_compartments(mesh.parts, mesh.inside),
        np.empty_like(nodes.mass, int),
    )
    place[nodes.cells] = compartment[:, None]
    ground = csr_array((nodes.mass, (np.arange(len(place)), place)))
    tagged = _tagged(discrete, w, stages, newborn, changes, ground)
    amounts = np.array([ground.T @ tagged[dofs] for dofs in nodes.dofs[stages]])
    whole = w[nodes.dofs[stages]] @ ground
    if not (abs(amounts.sum(axis=2) - whole).sum(axis=1) <= _CLOSURE * whole.sum(axis=1)).all():
        note(
            "The supply between reserves is left out: its parts do not add up to the whole.",
            Severity.RECORD,
            code="no-supply",
        )
        return None
    names = problem.names.species
    places = ["outside", *reserve_names(compartment, mesh.region, problem.layout)]
    points = np.array([_middle(mesh, compartment == k) for k in range(1, len(places))])
    if len(np.unique(_pieces(mesh)[mesh.inside])) > 1:
        note(
            "Reserves on separate pieces of the habitat cannot supply each other, since nothing "
            "travels outside it. If animals drift between the pieces, make the water between them "
            "part of landscape.habitat, with a map of where they can settle.",
            code="separate-habitats",
        )
    followed = [names[s] for s in np.flatnonzero(stages)]
    return Supply(followed, names[newborn], places, points, amounts)


def _pieces(mesh: Mesh) -> Array:
    """For each triangle, its piece of the habitat, whatever fences cut that."""
    return components(len(mesh.areas), *mesh.pairs // 3)


def _middle(mesh: Mesh, triangles: Array) -> Array:
    centres = mesh.centroids[triangles]
    mean = np.average(centres, axis=0, weights=mesh.areas[triangles])
    return np.asarray(centres[np.linalg.norm(centres - mean, axis=1).argmin()])


def _changes(discrete: DiscreteProblem, w: Array, stages: Array) -> Iterator[_Change]:
    """Terms are multiplied out, so r u (1 − u/K) is births r u and deaths r u²/K. But what one term
    takes from other stages stays together: larvae that find no room are no deaths of adults."""
    products, densities = discrete.reaction.structure.products, w[discrete.nodes.dofs]
    transfers: dict[tuple[int, int], _Change] = {}
    for product in (one for one in products if stages[one.species]):
        s, coefficients = product.species, discrete.nodes.coefficients.copy()
        coefficients[[other.row for other in products if other is not product]] = 0.0
        rates = discrete.reaction.rates(densities, coefficients)
        slopes = np.nan_to_num(rates.jacobian[s]) * stages[:, None]
        change = _Change(s, rates.at(densities)[s], slopes)
        if not np.delete(slopes, s, axis=0).any():
            yield change
            continue
        _, rate, before = transfers.get((s, product.term), (s, 0.0, 0.0))
        transfers[s, product.term] = _Change(s, rate + change.rate, before + slopes)
    yield from transfers.values()


def _movement(discrete: DiscreteProblem, w: Array) -> csr_array:
    """The losses by transport, at fences and at the open boundary, with the velocities of w."""
    coefficients, system = discrete.nodes.coefficients.copy(), discrete.system
    coefficients[[product.row for product in discrete.reaction.structure.products]] = 0.0
    residual, directions = discrete.residual(w), system.tangent[:, :2].copy()
    inert = system._replace(nodes=discrete.nodes._replace(coefficients=coefficients))
    newton.assemble(inert, w, directions, True, residual)
    return discrete.matrix()


def _tagged(
    discrete: DiscreteProblem,
    w: Array,
    stages: Array,
    newborn: int,
    changes: list[_Change],
    ground: csr_array,
) -> Array:
    """The densities of those born in each place, as (unknowns, places). `ground` has the mass of
    each node in the column of its place."""
    nodes, dofs = discrete.nodes, discrete.nodes.dofs.astype(np.int64)
    present = stages[nodes.species] & (w > _EMPTY * discrete.largest(w)[nodes.species])
    divisors, retagging = np.where(present, w, np.inf)[dofs], _RETAGGING * discrete.pace(w)
    matrix = _movement(discrete, w) + diags_array(retagging * nodes.shares)
    born = retagging * w[dofs]
    for s, rate, slopes in changes:
        # A gain has the tags of the stages that it rises with, in proportion to its elasticities.
        parents = np.maximum(slopes * w[dofs], 0) * (s != newborn)
        gain, total = np.maximum(rate, 0), parents.sum(axis=0)
        born[s] += gain * (total == 0)
        parts = gain * parents / np.where(total > 0, total, 1)
        parts[s] += np.minimum(rate, 0)
        places = np.tile(dofs[s], discrete.count), dofs.ravel()
        matrix -= coo_array(((nodes.mass * parts / divisors).ravel(), places), matrix.shape)
    places = dofs.ravel(), np.tile(np.arange(len(nodes.mass)), discrete.count)
    births = (csr_array((born.ravel(), places)) @ ground).toarray()
    tagged = np.zeros(births.shape)
    tagged[present] = splu(matrix.tocsr()[present][:, present].tocsc()).solve(births[present])
    return np.maximum(tagged, 0)
