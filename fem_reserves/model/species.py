"""Both species obey one equation, for a density w that meets the other species' density o:

    ∂w/∂t = −∇·(−D ∇w + χ w ∇o/(|∇o| + ε)) + w (c₁ + c₂ w + c₃ w² + e o)

The prey has χ = −k₁, e = −b and its growth law's cubic. The predator has χ = k₂, e = d, c₁ = −c.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.model.fence import Fence
from fem_reserves.model.growth import GrowthLaw, cubic, per_capita

Field = float | Callable[[Array], Array]
"""A constant, or a function of points with shape (n, 2)."""


@dataclass(frozen=True)
class Smooth:
    """A continuous field. Solvers read it at their nodes; other fields are averaged."""

    function: Callable[[Array], Array]

    def __call__(self, points: Array) -> Array:
        return self.function(points)


def evaluate(field: Field, points: Array) -> Array:
    """A field's values at points."""
    return field(points) if callable(field) else np.full(len(points), float(field))


class Local(NamedTuple):
    """The coefficients of the equation at some points."""

    diffusivity: Array
    chi: Array
    epsilon: Array
    c1: Array
    c2: Array
    c3: Array
    interaction: Array

    @property
    def cubic(self) -> tuple[Array, Array, Array]:
        return self.c1, self.c2, self.c3


@dataclass(frozen=True)
class Prey:
    """The prey's parameters on one side of the fence."""

    initial: Field
    diffusivity: Field
    taxis: float = 0.0
    taxis_epsilon: float = 1e-5
    growth: GrowthLaw = "none"
    rate: Field = 0.0
    threshold: float = 0.07
    capacity: Field = 0.35
    predation: float = 0.0

    def local(self, points: Array) -> tuple[Any, ...]:
        rate, capacity = evaluate(self.rate, points), evaluate(self.capacity, points)
        c1, c2, c3 = cubic(self.growth, rate, self.threshold, capacity)
        diffusivity = evaluate(self.diffusivity, points)
        return diffusivity, -self.taxis, self.taxis_epsilon, c1, c2, c3, -self.predation


@dataclass(frozen=True)
class Predator:
    """The predator's parameters on one side of the fence."""

    initial: Field
    diffusivity: Field
    taxis: float = 0.0
    taxis_epsilon: float = 1e-5
    conversion: float = 0.0
    mortality: float = 0.0

    def local(self, points: Array) -> tuple[Any, ...]:
        diffusivity = evaluate(self.diffusivity, points)
        return diffusivity, self.taxis, self.taxis_epsilon, -self.mortality, 0, 0, self.conversion


@dataclass(frozen=True)
class Species:
    """One species' parameters on both sides, and its fence around each reserve in turn."""

    name: str
    outside: Prey | Predator
    reserve: Prey | Predator
    fences: tuple[Fence, ...] = ()

    @property
    def has_maps(self) -> bool:
        """Whether any coefficient varies from place to place on one side of the fence."""
        values = (vars(side).items() for side in (self.outside, self.reserve))
        return any(callable(value) for own in values for key, value in own if key != "initial")

    def local(self, points: Array, inside: Array) -> Local:
        """The coefficients at points, each of which is in a reserve or not."""
        values = np.empty((len(Local._fields), len(points)))
        for side, mask in ((self.reserve, inside), (self.outside, ~inside)):
            for row, value in zip(values, side.local(points[mask]), strict=True):
                row[mask] = value
        return Local(*values)

    def initial(self, points: Array, inside: Array) -> Array:
        """The initial density at points."""
        values = np.empty(len(points))
        values[inside] = evaluate(self.reserve.initial, points[inside])
        values[~inside] = evaluate(self.outside.initial, points[~inside])
        return values


def reaction(c1: Any, c2: Any, c3: Any, interaction: Any, w: Any, other: Any) -> Any:
    """The reaction term of either species."""
    return w * (per_capita(c1, c2, c3, w) + interaction * other)
