"""What the two schemes of the adaptive stepper share."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.stepping.control import Sizes

ROUNDING = 1e-15
"""A density under this part of its species' largest is lost in the rounding of any total."""


@dataclass(eq=False)
class History:
    """The last three states and their times, with the latest first. Times before the start are
    NaN. The arrays are never written to. `log_scale` is the logarithm of the factor by which each
    species is scaled up, so that it cannot underflow. `drift` has the global error of the last two
    states, if someone keeps it up to date by `Scheme.carry`. That also keeps the `third` derivative
    in time, if the last step showed it."""

    levels: list[Array]
    times: list[float]
    directions: Array
    log_scale: Array
    drift: Array | None = None
    third: Array | None = None


class Attempt(NamedTuple):
    """A step to `time`, which may yet be rejected. It has failed if it has no state `w`.

    `error` is an estimate of its local error, which goes as its length to the power `order`.
    """

    time: float
    w: Array | None = None
    directions: Array | None = None
    sizes: Sizes | None = None
    error: Array | None = None
    order: int = 1


class Applied(NamedTuple):
    """How a step changed the densities, for a mass budget. It is `carried` times the change in the
    step before; plus `span` times the reactions' `terms`, as (terms, species, points), and the
    transport of the state `w`; plus any `extra` that the terms share."""

    carried: float
    span: float
    terms: Array
    w: Array
    extra: Array | None = None


class Scheme(Protocol):
    """The methods after `attempt` are about the last one, once it is accepted."""

    most_growth: float
    """Of one step over the last."""
    factorisations: int

    def attempt(self, wanted: float, longest: float, limit: float, fixed: bool) -> Attempt:
        """A step of about the `wanted` length, and not over the `longest`, that does not pass the
        time `limit`. If it is `fixed`, nothing else shortens it."""

    def applied(self) -> Applied: ...

    def carry(self) -> Array:
        """The global error after the step: the `History.drift` before it, carried on by the
        linearised equations, and the step's own."""

    def differentiate(self, others: Sequence[Operator], changes: Array, before: Array) -> Array:
        """To first order, how far the state of each of the slightly different `others` is from this
        one's after the step. `changes` and `before` have that at the last two levels before it."""


def next_time(now: float, step: float, limit: float) -> float:
    """Equal steps up to the limit, so that none is a sliver; rounding must not add one."""
    count = (limit - now) / step * (1 - 1e-9)
    if count <= 1:
        return limit
    return now + ((limit - now) / ceil(count) if count < 1e15 else step)
