"""The terms of the thesis's prey and predator.

    ∂u/∂t = −∇·Ju + g(u) − b u v,    ∂v/∂t = −∇·Jv + d u v − c v

Their parameters have the names of the scenario's keys, as in `prey.rate`.
"""

from functools import cache
from typing import Literal

from fem_reserves.model import formula
from fem_reserves.model.description import Tree, substituted

GrowthLaw = Literal["allee-logistic", "logistic", "allee", "none"]

_SYMBOLS: dict[str, Tree] = {
    "u": ("name", "prey"),
    "v": ("name", "predator"),
    "a": ("name", "prey.rate"),
    "A": ("name", "prey.threshold"),
    "K": ("name", "prey.capacity"),
    "b": ("name", "prey.predation"),
    "d": ("name", "predator.conversion"),
    "c": ("name", "predator.mortality"),
    "suitable": ("step", ("name", "prey.capacity")),
}
_GROWTH: dict[GrowthLaw, str] = {
    # A map may mark unsuitable ground, where the prey only declines: K ≤ A here, and K = 0 next.
    "allee-logistic": "a * u * (u / A - 1) * (1 - u / max(K, A))",
    "logistic": "a * u * (2 * suitable - 1 - u * suitable / max(K, 1e-300))",
    "allee": "a * u * (u / A - 1)",
    "none": "0 * u",
}
TERM_SIGNS = {"growth": 1, "predation": -1, "death": -1}
"""The mass balance shows the two losses as positive amounts, with or without predators."""
ALLEE_REMEDY = 'The allee law has no carrying capacity; prey.growth = "allee-logistic" has one.'


@cache
def _term(text: str) -> Tree:
    return substituted(formula.parse(text, _SYMBOLS), _SYMBOLS)


def prey_terms(law: GrowthLaw) -> dict[str, Tree]:
    return {"growth": _term(_GROWTH[law]), "predation": _term("-b * u * v")}


def predator_terms() -> dict[str, Tree]:
    return {"growth": _term("d * u * v"), "death": _term("-c * v")}
