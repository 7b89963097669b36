"""The lengths over which a model's densities can change."""

import numpy as np

from fem_reserves.model.reaction import Reaction
from fem_reserves.model.viability import TRACE, local_equilibrium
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


@np.errstate(all="ignore")
def settled(reaction: Reaction, coefficients: Array, usual: Array) -> tuple[Array, Array]:
    """The densities to which the terms alone lead from each species' `usual` one, or that one if
    they lead to none; and how fast it is replaced there. Both are (species, places). The rate is r
    for logistic growth. Unlike that when rare, it is slow for a fixed catch from a large stock."""
    start = np.outer(np.where(usual > 0, usual, usual.max() or 1.0), np.ones(coefficients.shape[1]))
    w = local_equilibrium(reaction, coefficients, start)
    w = np.where(w > _RARE * start, w, start)
    rows, own = [product.row for product in reaction.structure.products], np.arange(len(w))
    gross = coefficients.copy()
    gross[rows] = abs(gross[rows])
    turnover = reaction.rates(w, gross).at(w) / (2 * w)
    recovery = reaction.rates(w, coefficients).jacobian[own, own]
    return w, np.nan_to_num(np.fmax(abs(turnover), abs(recovery)))


def mixing_lengths(diffusivity: Array, rates: Array) -> Array:
    """√(D/r), which is how far animals spread before their terms change them. It is 0 for those
    that do not diffuse."""
    return np.asarray(np.sqrt(diffusivity / (rates + 1e-300)))
