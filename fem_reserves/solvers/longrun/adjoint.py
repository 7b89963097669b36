"""The adjoint of a steady state.

With the residual R(w) = −M f(w) and an outcome J(w), let R′ᵀ λ = J′. Any small change δR of the
equations then changes J by −λ · δR.
"""

import numpy as np
from scipy.sparse.linalg import splu

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem, same_places
from fem_reserves.solvers.fem.setup import Entries
from fem_reserves.solvers.sparse.lu import Analysis

_ACCURACY, _CORRECTIONS = 1e-7, 3


class Transposed:
    """Solves with the transpose of the matrix that a discrete problem last assembled."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._discrete = discrete
        self._factors: Array | None = None
        self._entries: Entries | None = None

    def factorise(self) -> None:
        discrete, entries = self._discrete, self._discrete.entries
        if self._entries is None or not same_places(self._entries, entries):
            order = np.arange(discrete.size), discrete.nodes.first, discrete.mesh_data.children
            self._analysis, self._factors = Analysis(entries.columns, entries.rows, *order), None
        self._entries = entries
        self._factors = self._analysis.factorise(discrete.system.values, self._factors)

    def solve(self, rights: Array, refined: bool) -> Array:
        """For each row. Unless `refined`, it may lose digits where taxis is strong."""
        assert self._factors is not None
        found = self._analysis.solve(self._factors, rights)
        if not refined:
            return found
        transposed = self._discrete.matrix().T
        for _ in range(_CORRECTIONS):
            found += (
                change := self._analysis.solve(self._factors, rights - (transposed @ found.T).T)
            )
            if (abs(change).max(axis=1) <= _ACCURACY * abs(found).max(axis=1)).all():
                return found
        # Strong taxis has cost the factors too many digits.
        return np.asarray(splu(transposed.tocsc()).solve(rights.T).T)


def adjoints(discrete: DiscreteProblem, w: Array, slopes: Array, shift: float = 0.0) -> Array:
    """λ for each row of `slopes`, which is the J′ of an outcome. With a `shift`, a change counts
    only for a time of about 1/shift."""
    # A slight shift keeps the matrix regular where a total is conserved.
    discrete.linearise(w, shift + 1e-10 * discrete.pace(w))
    (transposed := Transposed(discrete)).factorise()
    return transposed.solve(slopes, refined=True)
