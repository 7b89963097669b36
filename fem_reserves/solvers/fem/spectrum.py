"""The leading eigenvalue of a steady state, by shift-invert Arnoldi.

One shift σ sees the eigenvalues that lie within a few σ of the origin, so a fast oscillation could
hide from it. A series of shifts reaches up to the fastest that the reactions or the chase can make.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.eigenvalues import (
    SHIFT_RATIO,
    nearest,
    principal_by_bisection,
    ritz_values,
)

STEPS = 30
_CONVERGED, _PLAUSIBLE = 1e-4, 0.03
"""Relative residuals of a Ritz value that is an eigenvalue, and of one that may be near one."""
_UNKNOWN = "A steady state's stability is unknown. Raise taxis_epsilon."
_MOST_SEARCHES = 6
_RIPPLE = 4.0
"""An oscillation this many times faster than the reactions comes from the chase."""


class Stability(NamedTuple):
    """`ripple` is an unstable, fast oscillation of the chase, which is usually the mesh's own.
    `leading` has the largest real part among the rest."""

    leading: complex
    ripple: complex | None


def _ritz_values(
    discrete: DiscreteProblem, w: Array, shift: float, steps: int, among: Array
) -> tuple[Array, Array]:
    found = ritz_values(discrete, w, shift, steps, among)
    if not len(found[0]):
        raise ComputationError(_UNKNOWN)
    return found


def _blocks(discrete: DiscreteProblem, w: Array) -> list[Array]:
    """If a life cycle is absent the Jacobian is triangular, and it has a spectrum of its own."""
    cycle = discrete.viability.life_cycle
    block = np.where(np.bincount(cycle, discrete.largest(w))[cycle] > 0, -1, cycle)
    parts = [discrete.reachable & (block == k)[discrete.nodes.species] for k in np.unique(block)]
    return [part for part in parts if part.any()]


def _reaction_rate(discrete: DiscreteProblem, w: Array) -> float:
    """The fastest growth or oscillation of the reactions at any one place."""
    diagonal, loop = discrete.local_rates(w)
    return max(float(diagonal.max()), loop)


def _chase_rate(discrete: DiscreteProblem, w: Array) -> float:
    """k²/D, the rate at which taxis crosses the length over which diffusion smooths it. Without
    diffusion that length is a triangle's."""
    mesh_data = discrete.mesh_data
    speed, D = abs(mesh_data.chi), mesh_data.diffusivity[:, mesh_data.pairs[:, 0]]
    rates = speed**2 / np.where(D > 0, D, speed * np.sqrt(mesh_data.areas) + 1e-300)
    return float(rates[:, discrete.largest(w)[mesh_data.pairs].all(axis=1)].max(initial=0.0))


def _rounding(discrete: DiscreteProblem, w: Array) -> float:
    """The rate that is lost in the rounding of the matrix, as it was last assembled. The huge
    slopes of a steep species only hold it at 0, and cost the rest no digits."""
    if discrete.viability.steep.any():
        discrete.linearise(discrete.off_zero(w), 0.0)
    system = discrete.system
    return float(1e-14 * (abs(system.values) / discrete.nodes.shares[system.entries.rows]).max())


def _ripples(discrete: DiscreteProblem, w: Array, values: Array) -> Array:
    """Which are unstable oscillations that are too fast to come from the reactions."""
    fast = abs(values.imag) > _RIPPLE * _reaction_rate(discrete, w)
    return fast & (values.real > 0) & (_chase_rate(discrete, w) > 0)


def growing_modes(discrete: DiscreteProblem, w: Array, shift: float) -> Array:
    """Some eigenvalues that make the state unstable, or none if it looks stable. This is a quick
    test for screening, with one shift and one for any faster reactions. It overlooks ripples."""
    fastest = _reaction_rate(discrete, w)
    for part, rate in product(_blocks(discrete, w), (shift, fastest)[: 1 + (fastest > 4 * shift)]):
        values, residuals = _ritz_values(discrete, w, rate, STEPS // 2, part)
        growing = values[(residuals < _PLAUSIBLE) & (values.real >= 0)]
        if len(growing) and len(growing := growing[~_ripples(discrete, w, growing)]):
            return growing
    return np.empty(0, complex)


def _spectrum(
    discrete: DiscreteProblem, w: Array, slow: float, chase: bool, blocks: list[Array]
) -> Array:
    fastest = max(_reaction_rate(discrete, w), _chase_rate(discrete, w) * chase, slow)
    while True:
        shifts = slow * SHIFT_RATIO ** np.arange(
            min(np.log(fastest / slow) / np.log(SHIFT_RATIO) + 2 / 3, 20)
        )
        found = (_eigenvalues(discrete, w, shifts, part) for part in blocks)
        values, rounding = np.concatenate([[], *found]), _rounding(discrete, w)
        # Eigenvalues that are much smaller than every shift cannot be told apart.
        least = max(abs(values).min(initial=np.inf), 1e3 * rounding)
        if least > slow / SHIFT_RATIO:
            break
        slow = max(least, slow / SHIFT_RATIO**3)
    return np.where(abs(values.real) > rounding, values.real, 0.0) + 1j * abs(values.imag)


def eigenvalues_of(
    discrete: DiscreteProblem, w: Array, slow: float, blocks: list[Array] | None = None
) -> Array:
    """The rightmost, without ripples and with one of each pair. `blocks` mark the unknowns that may
    be disturbed together."""
    values = _spectrum(discrete, w, slow, False, blocks or _blocks(discrete, w))
    values = values[~_ripples(discrete, w, values)]
    twins = abs(values[:, None] - values) <= 1e-6 * abs(values)
    return values[~np.tril(twins, -1).any(axis=1)]


def stability(discrete: DiscreteProblem, w: Array, slow: float, chase: bool = True) -> Stability:
    """`slow` is about the rate of the slowest change. Without `chase`, no ripple is sought."""
    values = _spectrum(discrete, w, slow, chase, _blocks(discrete, w))
    ripples = _ripples(discrete, w, values)
    leading, ripple = (
        max(map(complex, values[kind]), key=lambda value: value.real, default=None)
        for kind in (~ripples, ripples)
    )
    return Stability((ripple or 0j) if leading is None else leading, ripple)


def _eigenvalues(discrete: DiscreteProblem, w: Array, shifts: Array, among: Array) -> list[complex]:
    """Those that Arnoldi is sure of, and any that it suspects further to the right."""
    runs = [ritz_values(discrete, w, shift, STEPS, among) for shift in shifts]
    values, residuals = map(np.concatenate, zip(*runs, strict=True))
    failed = not all(len(run[0]) for run in runs)
    if discrete.mesh_data.current.size and not w[among].any():
        # Where a current sweeps an absent species out, Arnoldi finds false eigenvalues, or none.
        growing = (values.real[residuals < _PLAUSIBLE] >= 0).any()
        if failed or growing or residuals.min() >= _CONVERGED:
            rates = discrete.first_order().jacobian(w)[among][:, among]
            rate = principal_by_bisection(rates, shifts.max() + discrete.pace(w))
            if rate < 0 or failed:
                return [complex(rate)]
    if failed:
        raise ComputationError(_UNKNOWN)
    doubts = residuals * abs(values - np.repeat(shifts, [len(run[0]) for run in runs]))
    found: list[complex] = []
    searches = _MOST_SEARCHES
    for k in np.lexsort((doubts, residuals >= _CONVERGED)):
        known = np.array(found)
        if values[k].imag < 0 or (abs(known - values[k]) <= 10 * doubts[k]).any():
            continue
        if residuals[k] < _CONVERGED:
            found.append(complex(values[k]))
        elif searches and (residuals[k] < _PLAUSIBLE or not found):
            rightmost = known.real[known.real < 0].max(initial=-np.inf)
            if values[k].real > rightmost:
                found, searches = found + _nearest(discrete, w, values[k], among), searches - 1
    return found


def _nearest(discrete: DiscreteProblem, w: Array, guess: complex, among: Array) -> list[complex]:
    """The few eigenvalues nearest to a guess, with a complex shift; or failing that the guess."""
    try:
        return list(nearest(discrete.jacobian(w)[among][:, among], complex(guess), 2, 1e-8))
    except (ArpackError, RuntimeError):
        return [guess]
