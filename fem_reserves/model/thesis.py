"""The thesis's prey and predator, as a model like any other.

    ∂u/∂t = −∇·Ju + g(u) − b u v,    ∂v/∂t = −∇·Jv + d u v − c v

Its parameters have the names of the scenario's keys, as in `prey.rate`.
"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from fem_reserves.model import formula
from fem_reserves.model.description import Field, Model, Species, Traits, Tree, substituted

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
_COLUMNS = {"growth": 1, "predation": -1, "death": -1}
"""The mass budget shows the two losses as positive amounts."""
_REMEDY = 'The allee law has no carrying capacity; prey.growth = "allee-logistic" has one.'
PARAMETERS = tuple(tree[1] for tree in _SYMBOLS.values() if "." in tree[1])

Keys = Mapping[str, Any]
"""The values of a species' keys on one side of the fence, with its maps as fields."""


def _term(text: str) -> Tree:
    return substituted(formula.parse(text, _SYMBOLS), _SYMBOLS)


def thesis_model(prey: tuple[Keys, Keys], predator: tuple[Keys, Keys] | None) -> Model:
    """From each species' keys outside the reserves and inside. The predator may be absent."""

    def traits(keys: Keys, terms: dict[str, str], taxis: dict[str, float]) -> Traits:
        trees = {name: _term(text) for name, text in terms.items()}
        return Traits(keys["initial"], keys["diffusivity"], trees, taxis, keys["taxis_epsilon"])

    def of_prey(keys: Keys) -> Traits:
        terms = {"growth": _GROWTH[keys["growth"]], "predation": "-b * u * v"}
        return traits(keys, terms, {"predator": -keys["taxis"]})

    def of_predator(keys: Keys) -> Traits:
        return traits(keys, {"growth": "d * u * v", "death": "-c * v"}, {"prey": keys["taxis"]})

    def parameters(side: int) -> dict[str, Field]:
        own = {"prey": prey[side]} | ({"predator": predator[side]} if predator else {})
        keys = {f"{name}.{key}": value for name in own for key, value in own[name].items()}
        return {name: keys[name] for name in PARAMETERS if name in keys}

    species = [Species("prey", of_prey(prey[0]), of_prey(prey[1]), prey[0]["threshold"])]
    if predator:
        species.append(Species("predator", of_predator(predator[0]), of_predator(predator[1])))
        return Model(
            tuple(species),
            (parameters(0), parameters(1)),
            (),
            _COLUMNS,
            _REMEDY,
            True,
            "prey.capacity",
        )
    outside, inside = (parameters(side) | {"predator": 0.0} for side in (0, 1))
    return Model(
        tuple(species), (outside, inside), ("predator",), _COLUMNS, _REMEDY, True, "prey.capacity"
    )


def logistic_solution(initial: Any, rate: Any, capacity: Any, time: float) -> Any:
    """The solution of u′ = r u (1 − u/K), by which the thesis's Stage I scores a unit."""
    decay = np.exp(-np.minimum(rate * time, 700.0))
    return initial * capacity / (initial + (capacity - initial) * decay)
