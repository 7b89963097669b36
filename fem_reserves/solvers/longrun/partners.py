"""The growth of species that are rare together, when it depends on their proportions.

A term such as f m/(f + m) stays nonlinear however rare the two sexes are, but doubles if they do.
So they come to grow at one rate, in fixed proportions. That is a nonlinear eigenvalue problem.
"""

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

from fem_reserves.model.viability import SLIGHT, TRACE
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import note
from fem_reserves.solvers.fem.discrete import DiscreteProblem

_RARE = 1e-30
"""The largest of their densities. It leaves room for their tails above those of absent species."""
_MOST_SOLVES = 200


def _slopes(discrete: DiscreteProblem, w: Array, group: Array, skew: float = 1.0) -> Array:
    """Of the group's rates while it is rare, with each species `skew` times the one before."""
    species = discrete.nodes.species
    w = np.where(group[species], _RARE * skew**species, np.maximum(w, TRACE))
    return np.asarray(discrete.rates(w).jacobian[group][:, group])


def proportions_matter(discrete: DiscreteProblem, w: Array, group: Array) -> bool:
    """To the marked species, while they are rare among the others of a state."""
    if group.sum() < 2 or discrete.viability.steep[group].any():
        return False
    even, *skewed = (_slopes(discrete, w, group, skew) for skew in (1.0, 0.03, 30.0))
    return bool(abs(skewed - even).max() > 1e-9 * abs(even).max() + SLIGHT)


def growth_together(discrete: DiscreteProblem, w: Array, unknowns: Array) -> tuple[float, Array]:
    """The rate at which these unknowns grow while rare, and the state with their proportions.

    It is inverse iteration, with the Jacobian at the latest proportions. Each solve is a step of
    backward Euler, so it leads where time would. The shift closes in on the rate from above, and
    backs off if a density turns negative."""
    w, one, shares = w.copy(), eye_array(len(unknowns)), discrete.nodes.shares[unknowns]
    group = np.isin(np.arange(discrete.count), discrete.nodes.species[unknowns])
    pace = float(abs(_slopes(discrete, w, group)).max()) or discrete.pace(w)
    x, rate, gap = np.full(len(unknowns), 1 / shares.sum()), pace, 2 * pace
    for _ in range(_MOST_SOLVES):
        w[unknowns] = _RARE * x / x.max()
        rates = discrete.jacobian(w)[unknowns][:, unknowns]
        new = splu(((rate + gap) * one - rates).tocsc()).solve(x)
        if not new.min() > -1e-9 * new.max():
            gap *= 4
            continue
        size, before = float(shares @ abs(new)), rate
        rate, x = rate + gap - 1 / size, abs(new) / size
        scale = abs(rate) + 1e-2 * pace
        if gap < 1e-3 * scale and abs(rate - before) < 1e-8 * scale:
            return rate if abs(rate) > 1e-7 * scale else 0.0, w
        gap = max(min(gap, 1 / size) / 3, abs(rate - before), 1e-5 * scale)
    note(
        "The proportions of species that are rare together do not settle, so their growth when "
        "rare is only an estimate.",
        code="unsettled-partners",
    )
    return rate, w


def with_traces(discrete: DiscreteProblem, w: Array) -> Array:
    """A steady state to linearise about. Partners that are all absent get a trace in their settled
    proportions, since whether they come back depends on those."""
    partners, absent = discrete.viability.partners, discrete.largest(w) == 0
    for group in np.unique(partners)[:, None] == partners:
        unknowns = np.flatnonzero(group[discrete.nodes.species] & discrete.reachable)
        if absent[group].all() and len(unknowns) and proportions_matter(discrete, w, group):
            w = growth_together(discrete, w, unknowns)[1]
    return w
