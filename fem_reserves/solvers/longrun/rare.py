"""The prey's growth rate when it is rare and has no predators.

It is the principal eigenvalue of ∇·D∇ + g′(0) under the fence law. Where it is negative, a few
animals cannot found a population.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigs

from fem_reserves.arrays import Array
from fem_reserves.solvers.longrun.discrete import Discrete
from fem_reserves.solvers.longrun.spectrum import TRACE

_DENSE = 60
"""Up to this many unknowns, all eigenvalues cost less than one."""


class Invasion:
    """The prey's linear equation, from a model of either one or both species."""

    def __init__(self, model: Discrete) -> None:
        self._model, nodes = model, model.nodes
        model.linearise(np.full(model.size, TRACE), 0.0)
        self._rates = csr_array(diags_array(-1 / nodes.shares) @ model.matrix())

    def _principal(self, unknowns: Array, bound: float) -> float:
        """Nothing grows faster than `bound`, so the eigenvalue nearest to it is the principal."""
        rates = self._rates[unknowns][:, unknowns]
        if len(unknowns) <= _DENSE:
            return float(np.linalg.eigvals(rates.toarray()).real.max(initial=-np.inf))
        shift = bound + 1e-3 * abs(bound) + 1e-6 * abs(rates.diagonal()).min()
        start = np.ones(len(unknowns))
        return float(eigs(rates.tocsc(), 1, sigma=shift, v0=start, ncv=12, tol=1e-9)[0][0].real)

    def of_reserve(self, triangles: Array) -> float:
        """Counting no animal that returns. An edge without a fence is then deadly."""
        nodes = self._model.nodes
        own = np.unique(nodes.cells[triangles])
        unknowns = np.setdiff1d(nodes.dofs[0, own], nodes.dofs[0, ~nodes.inside])
        return self._principal(unknowns, nodes.coefficients[0, 0, own].max())

    def of_landscape(self) -> float:
        """The fastest of the parts between which animals do not move both ways."""
        nodes, best = self._model.nodes, -np.inf
        prey, place = np.unique(nodes.dofs[0], return_inverse=True)
        count, part = connected_components(self._rates[prey][:, prey] != 0, connection="strong")
        bounds = np.full(count, -np.inf)
        np.maximum.at(bounds, part[place], nodes.coefficients[0, 0])
        for k in np.argsort(-bounds):
            if bounds[k] > best:
                best = max(best, self._principal(prey[part == k], bounds[k]))
        return best
