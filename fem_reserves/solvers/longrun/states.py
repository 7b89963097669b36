"""Where a long run has led."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem

ARRIVED = 0.01
"""A march has arrived when no density is further from a state than this part of its largest."""


@dataclass(frozen=True, eq=False)
class Settled:
    """`means` are the `Names.measures`, and `errors` how far they still drift.
    `state` is the steady state, or else the march's last. `time` is how far the march went.
    `ripple` is that of `spectrum.Stability`. After a `failure` there are no means.

    A periodic model took so many `periods` to solve. If it repeats with its own period, the
    `eigenvalue` is its leading Floquet exponent, and `mean` its mean state."""

    kind: Literal["steady", "cycle", "unsettled"]
    state: Array
    means: Array
    errors: Array
    time: float
    eigenvalue: complex | None = None
    period: float | None = None
    ripple: complex | None = None
    failure: str | None = None
    periods: int | None = None
    mean: Array | None = None

    @property
    def neutral(self) -> bool:
        """Whether some disturbance of the steady state never fades, as when a total is conserved.
        Then the state depends on the whole march."""
        return self.eigenvalue is not None and self.eigenvalue.real == 0


def distance(discrete: DiscreteProblem, w: Array, target: Array, scales: Array) -> float:
    """The largest difference, relative to the species' largest density in the target or, if it is
    absent there, to its scale."""
    largest = discrete.largest(target)
    scales = np.where(largest > 0, largest, scales) + 1e-300
    return float((discrete.largest(abs(w - target)) / scales).max())
