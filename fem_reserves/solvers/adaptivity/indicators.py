"""Where a goal's error arises, by the dual-weighted residual.

Put a mesh's solution w into the equations of a finer mesh, and a residual R is left. It
holds all that the coarser mesh neglects: the jumps of flux between triangles, the misfit of the
fence law, the lumping, and the detail of the maps. The adjoint z of the finer mesh says what a
residual anywhere does to the goal, which therefore changes by −z · R.

Those products are large and mostly cancel. So z is split into its part on the coarser mesh, which
meets only the small difference between the two meshes' equations, and the rest, which is small.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from fem_reserves.geometry.refining import Nested
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.adjoint import adjoints

_SMOOTHINGS = 2
_STEEPNESS = 40.0
"""Ground is taken to recover gradually, over about a tenth of the threshold."""


def _places(discrete: DiscreteProblem) -> Array:
    """The unknown at each corner, as (species, triangles, 3)."""
    return discrete.nodes.dofs[:, discrete.nodes.cells]


def _interpolation(coarse: DiscreteProblem, fine: DiscreteProblem, nested: Nested) -> csr_array:
    """From the unknowns of a mesh to those of a `Nested` one."""
    corner, places = np.empty(fine.size, dtype=np.int64), _places(fine)
    corner[places.ravel()] = np.arange(places.size)
    species, triangle, k = np.unravel_index(corner, places.shape)
    columns = _places(coarse)[species, nested.parent[triangle]]
    entries = nested.weights[triangle, k].ravel(), columns.ravel(), 3 * np.arange(fine.size + 1)
    return csr_array(entries, (fine.size, coarse.size))


def carried(coarse: DiscreteProblem, fine: DiscreteProblem, nested: Nested, w: Array) -> Array:
    """A state on the finer mesh. It is the density over the preference that is smooth."""
    return fine.preference * (_interpolation(coarse, fine, nested) @ (w / coarse.preference))


def _worth(discrete: DiscreteProblem, w: Array, slopes: Array) -> Array:
    """The goal's derivative by each species' amount at each node, from its `slopes` by the
    `Names.measures`."""
    nodes = discrete.nodes
    worth = slopes[2 * np.arange(discrete.count)[:, None] + ~nodes.inside]
    for k, (s, row) in enumerate(zip(nodes.harvests.species, nodes.harvests.rows, strict=True)):
        worth[s] -= slopes[k - 1 - len(nodes.harvests.rows)] * nodes.coefficients[row]
    if slopes[-1]:
        part = expit(_STEEPNESS * (w[nodes.dofs[0]] / discrete.level - 1))
        worth[0] += slopes[-1] * ~nodes.inside * part * (1 - part) * _STEEPNESS / discrete.level
    return worth


def _gathered(discrete: DiscreteProblem, densities: Array) -> Array:
    """Amounts by unknown, from densities as (species, nodes)."""
    return np.bincount(discrete.nodes.dofs.ravel(), (densities * discrete.nodes.mass).ravel())


def _integrals(discrete: DiscreteProblem, densities: Array) -> Array:
    """By triangle, summed over the species."""
    return densities.sum(axis=0)[discrete.nodes.cells].mean(axis=1) * discrete.mesh_data.areas


def _spread(discrete: DiscreteProblem, amounts: Array) -> Array:
    """From the unknowns to the triangles about them."""
    return _integrals(discrete, (amounts / discrete.nodes.shares)[discrete.nodes.dofs])


def indicators(
    models: tuple[DiscreteProblem, DiscreteProblem],
    nested: Nested,
    states: tuple[Array, Array],
    slopes: Array,
    memory: float,
) -> Array:
    """Each coarse triangle's part in the change of the goal. The `models` and their `states` are
    those of a mesh and of a `nested` one. A state that is changing forgets an error at the rate
    `memory`, which is 0 for a steady one."""
    (coarse, fine), (w, better) = models, states
    lift = _interpolation(coarse, fine, nested)
    trend = -coarse.residual(w) / coarse.nodes.shares
    lifted, lifted_trend = (carried(coarse, fine, nested, x) for x in (w, trend))
    sources = _gathered(fine, _worth(fine, better, slopes))
    (adjoint,) = adjoints(fine, better, sources[None], memory)
    kept = lift.multiply(lift == 1).T @ adjoint  # At the nodes that both meshes have.
    residual = fine.residual(lifted) + fine.nodes.shares * lifted_trend
    detail = -_spread(fine, residual * (adjoint - lift @ kept))
    # The reactions are compared triangle by triangle, where their lumping errors do not cancel.
    local, transport = [], []
    for model, state, change, z in (
        (coarse, w, trend, kept),
        (fine, lifted, lifted_trend, lift @ kept),
    ):
        dofs = model.nodes.dofs
        rates = model.rates(state).at(state[dofs]) - change[dofs]
        local.append(
            _integrals(model, rates * z[dofs] + _worth(model, state, slopes) * state[dofs])
        )
        transport.append(_gathered(model, rates))
    moved = _spread(coarse, kept * (transport[0] - lift.T @ (residual + transport[1])))
    return _smoothed(coarse, np.bincount(nested.parent, detail + local[1]) - local[0] + moved)


def _smoothed(discrete: DiscreteProblem, parts: Array) -> Array:
    """What cancels between neighbours is no error, and refining would not lessen it."""
    cells = discrete.nodes.cells
    counts = np.bincount(cells.ravel())
    for _ in range(_SMOOTHINGS):
        parts = (np.bincount(cells.ravel(), np.repeat(parts / 3, 3)) / counts)[cells].sum(axis=1)
    return parts
