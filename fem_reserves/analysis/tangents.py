"""Derivatives of the densities by a few keys, from the tangent-linear equations.

Each step of a march is differentiated by its own scheme. The steps themselves are held fixed, which
makes these the derivatives of the discrete solution.
"""

from collections.abc import Sequence

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.stepping.bdf2 import responses


class Tangents:
    """`changes` is (others, unknowns): to first order, how far the state of each of the slightly
    different `others` is from that of the `discrete` problem. They begin as given at the triangles'
    corners, or else as the initial data differ."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        others: Sequence[DiscreteProblem],
        start: Array | None = None,
    ) -> None:
        self.discrete, self._others = discrete, list(map(LinearElements, others))
        for other in others:
            other.lender = discrete
        rows = (
            [other.initial - discrete.initial for other in others]
            if start is None
            else list(map(discrete.from_corners, start))
        )
        self.changes = self._before = np.reshape(rows, (len(others), discrete.size))
        self._scale: Array | float = 1.0

    def at_corners(self) -> Array:
        return self.changes[:, self.discrete.nodes.dofs][:, :, self.discrete.nodes.cells]

    def settle(self, w: Array) -> None:
        """At a steady state, by one very long step. That keeps a total which is conserved."""
        if self._others:
            operator, shift = LinearElements(self.discrete), 1e-9 * self.discrete.pace(w)
            self.changes = responses(operator, self._others, 0.0, w, shift, shift * self.changes)

    def meet(self, mark: Mark, march: March, before: Array) -> None:
        """One that the march has just met, in the state `before`."""
        after = march.densities
        for other in self._others:
            other.enter(mark, march.time)
        if mark.pulses and self._others:
            changers = [other.discrete.changer for other in self._others]
            own, self._scale = self.changes * self._scale, 1.0
            ends = [
                x.pulsed(mark, before + row, check=False)
                for x, row in zip(changers, own, strict=True)
                if x
            ]
            self.changes = self._before = np.nan_to_num(np.array(ends) - after)

    def follow(self, march: March) -> None:
        """Through the march's last step. Like its state, the changes of a species that is all but
        gone are scaled up."""
        if self._others:
            after = march.scheme.differentiate(self._others, self.changes, self._before)
            lift = march.lift[self.discrete.nodes.species]
            self.changes, self._before = lift * after, lift * self.changes
            self._scale = self._scale / lift
