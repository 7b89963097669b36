"""A model as data. Each species has a density w, which obeys

    ∂w/∂t = −∇·J + (the sum of its terms),    J = −D ∇w + Σₒ kₒ w ∇o/(|∇o| + ε),

where o runs over the densities of the other species.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fem_reserves.model.fence import Fence
from fem_reserves.model.species import Field

Tree = tuple[Any, ...]
"""A formula: ("number", 1.5), ("name", "K"), ("neg", a), (operator, a, b) for + - * / ^, or
(function, *arguments)."""


@dataclass(frozen=True)
class Traits:
    """One species on one side of the fence. `taxis` is its speed toward each other species, or
    away from it if negative."""

    initial: Field
    diffusivity: Field
    terms: Mapping[str, Tree] = field(default_factory=dict)
    taxis: Mapping[str, float] = field(default_factory=dict)
    taxis_epsilon: float = 1e-5


@dataclass(frozen=True)
class Species:
    """One species on both sides, and its fence around each reserve in turn. `threshold` is the
    density from which ground outside the reserves counts as recovered."""

    name: str
    outside: Traits
    reserve: Traits
    threshold: float | None = None
    fences: tuple[Fence, ...] = ()


@dataclass(frozen=True, eq=False)
class Model:
    """The first species is the focal one. `parameters` has the value of every other name in the
    terms, outside the reserves and then inside."""

    species: tuple[Species, ...]
    parameters: tuple[Mapping[str, Field], Mapping[str, Field]] = ({}, {})
