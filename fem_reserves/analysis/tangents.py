"""Derivatives of the densities by a few keys, from the tangent-linear equations.

Every implicit step solves R(w) = M (shift × w − known − f(w)) = 0. A small change of the model
changes R by δR, and the state by δw, where R′ δw = M δknown − δR. So each step needs one more
factorisation, and a substitution for each key. The steps themselves are held fixed, which makes
these the derivatives of the discrete solution.
"""

from collections.abc import Sequence

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.march import March

_CORRECTIONS = 2
"""Of each linear solve, where taxis costs the factors digits."""


class Tangents:
    """`changes` is (others, unknowns): to first order, how far the state of each of the slightly
    different `others` is from that of the `model`. They begin as given at the triangles' corners,
    or else as the initial data differ."""

    def __init__(
        self, model: DiscreteProblem, others: Sequence[DiscreteProblem], start: Array | None = None
    ) -> None:
        self.model, self._others, self._log_scale = model, others, np.zeros(model.count)
        rows = (
            [other.initial - model.initial for other in others]
            if start is None
            else list(map(model.from_corners, start))
        )
        self.changes = self._before = np.reshape(rows, (len(others), model.size))

    def at_corners(self) -> Array:
        return self.changes[:, self.model.nodes.dofs][:, :, self.model.nodes.cells]

    def _solve(self, w: Array, shift: Array | float, known: Array) -> None:
        model, self._before, self.changes = self.model, self.changes, np.empty_like(known)
        if not self._others:
            return
        residual = model.residual(w)
        model.linearise(w, shift)
        model.factorise()
        for other, own, change in zip(self._others, known, self.changes, strict=True):
            right = model.nodes.shares * own - (other.residual(w) - residual)
            newton.solve(model.system, right, change, _CORRECTIONS * model.chases)

    def settle(self, w: Array) -> None:
        """At a steady state, by one very long step. That keeps a total which is conserved."""
        shift = 1e-9 * self.model.pace(w)
        self._solve(w, shift, shift * self.changes)

    def follow(self, march: March) -> None:
        """Through the march's last step. Like its state, the changes of a species that is all but
        gone are scaled up."""
        shift, latest, earlier = march.last_stage()
        lift = np.exp(march.history.log_scale - self._log_scale)[self.model.nodes.species]
        self._log_scale, self.changes = march.history.log_scale.copy(), lift * self.changes
        self._solve(march.state, shift, latest * self.changes + earlier * lift * self._before)
