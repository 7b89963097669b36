"""Newton's method for species whose rates have an infinite slope at 0, as −√u has.

From above, a tangent to such a rate overshoots to a negative density. From empty ground it is
vertical, and the density never moves. But the tangent does tell how much the node gains and loses
in all. So after each linear solve, each node takes the density at which the true rate gives that.
"""

import numpy as np

from fem_reserves.model.viability import TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.operator import Operator

_HALVINGS = 24
"""Of the range of a density's logarithm, which leave it right to 10⁻⁵."""
_STRAIGHT = 1e-4
"""A tangent is good enough if its error would move the density by less than this part."""
_STRICTER = 100.0
"""Than Newton's usual test, since the edge of empty ground has little weight in a norm."""


class SteepNewton:
    """A `newton.Iterating` for an operator of linear elements. Each iterate is that of a linear
    solve, so it keeps the mass budget. The next solve starts from its `corrected` densities."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._discrete, self.stage = operator, operator.discrete, operator.stage
        self.corrected, edges = np.zeros(0), operator.discrete.transport
        leaving = np.repeat(abs(edges.conductance) + abs(edges.drift) / 2, 2)
        mixing = np.bincount(edges.ends.ravel(), leaving, self._discrete.size)
        self._diagonal = operator.sampled(self.stage.shift + mixing / self._discrete.nodes.shares)

    def iterate(self, w: Array, z: Array) -> None:
        operator, discrete, sizes = self._operator, self._discrete, self.stage.sizes
        if len(self.corrected):
            w[:] = self.corrected
        operator.iterate(w, z)
        old, new = operator.sampled(self.stage.about), operator.sampled(w)
        rates = operator.reaction.rates(old, operator.coefficients)
        for s in np.flatnonzero(discrete.viability.steep).tolist():
            tangent = rates.at(old)[s] + rates.jacobian[s, s] * (new[s] - old[s])
            new[s] = self._densities(s, old, new[s], tangent)
        self.corrected = discrete.possible(operator.tested(new) / discrete.nodes.shares)
        sizes[:, 0] = _STRICTER * np.maximum(sizes[:, 0], discrete.norms(self.corrected - w))

    def _densities(self, s: int, old: Array, linear: Array, tangent: Array) -> Array:
        """Those of species s at which diagonal × density − rate is as the solve made it."""
        reaction, coefficients = self._operator.reaction, self._operator.coefficients
        w, diagonal, found = old.copy(), self._diagonal[s], np.maximum(linear, 0.0)

        def balance(density: Array | float) -> Array:
            w[s] = density
            return np.asarray(diagonal * density - reaction.rates(w, coefficients).at(w)[s])

        wanted = diagonal * linear - tangent
        bent = ~(abs(balance(found) - wanted) <= _STRAIGHT * diagonal * found)
        least = balance(0.0)
        wanted = np.maximum(wanted, least)
        found[empty := bent & (balance(TRACE) >= wanted)] = 0.0
        if (bent := bent & ~empty).any():
            most = 2 * max(found.max(), old[s].max(), ((wanted - least) / diagonal).max(), TRACE)
            w, coefficients, diagonal = w[:, bent], coefficients[:, bent], diagonal[bent]
            low, width = np.full(bent.sum(), np.log(TRACE)), np.log(most / TRACE)
            for _ in range(_HALVINGS):
                width /= 2
                low += width * (balance(np.exp(low + width)) < wanted[bent])
            found[bent] = np.exp(low)
        return found

    def without_rounding(self, w: Array, rounding: Array) -> Array:
        """On empty ground a solve leaves noise of either sign. `rounding` is each species' own."""
        species = self._discrete.nodes.species
        noise = (w < TRACE) & (w > -TRACE - rounding[species])
        return self._discrete.possible(np.where(noise, 0.0, w))
