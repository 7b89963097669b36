"""The lengths over which a model's densities can change."""

import numpy as np

from fem_reserves.model.reaction import Reaction
from fem_reserves.model.viability import TRACE
from fem_reserves.runtime.arrays import Array

_RARE = 1e-4


@np.errstate(all="ignore")
def fastest_rates(reaction: Reaction, coefficients: Array, densities: Array) -> Array:
    """How fast each species' terms act on a change in its density, as (species, places): the larger
    of the rates at these densities, and when all are rare."""
    # Rare but not absent, since a rate such as Gompertz's has no limit as the density falls.
    rare = np.maximum(_RARE * densities.max(axis=1, keepdims=True), TRACE) + 0 * densities
    own = np.arange(len(densities))
    rates = [
        reaction.rates(w, coefficients).jacobian[own, own]
        for w in (rare, np.maximum(densities, rare))
    ]
    return np.asarray(np.nan_to_num(np.abs(rates)).max(axis=0))


def mixing_lengths(diffusivity: Array, rates: Array) -> Array:
    """√(D/r), which is how far animals spread before their terms change them. It is 0 for those
    that do not diffuse."""
    return np.asarray(np.sqrt(diffusivity / (rates + 1e-300)))
