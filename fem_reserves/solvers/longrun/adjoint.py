"""The adjoint of a steady state.

With the residual R(w) = −M f(w) and an outcome J(w), let R′ᵀ λ = J′. Any small change δR of the
equations then changes J by −λ · δR.
"""

import numpy as np
from scipy.sparse.linalg import splu

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.sparse.lu import Analysis

_ACCURACY, _CORRECTIONS = 1e-7, 4


def adjoints(discrete: DiscreteProblem, w: Array, slopes: Array, shift: float = 0.0) -> Array:
    """λ for each row of `slopes`, which is the J′ of an outcome. With a `shift`, a change counts
    only for a time of about 1/shift."""
    # A slight shift keeps the matrix regular where a total is conserved.
    discrete.linearise(w, shift + 1e-10 * discrete.pace(w))
    entries, transposed = discrete.entries, discrete.matrix().T
    order = np.arange(discrete.size), discrete.nodes.first, discrete.mesh_data.children
    analysis = Analysis(entries.columns, entries.rows, *order)
    factors = analysis.factorise(discrete.system.values)
    found = np.zeros_like(slopes)
    for x, slope in zip(found, slopes, strict=True):
        for _ in range(_CORRECTIONS):
            x += (change := analysis.solve(factors, slope - transposed @ x))
            if abs(change).max() <= _ACCURACY * abs(x).max():
                break
        else:  # Strong taxis has cost the factors too many digits.
            return np.asarray(splu(transposed.tocsc()).solve(slopes.T).T)
    return found
