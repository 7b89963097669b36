"""The leading eigenvalue of a steady state, by shift-invert Arnoldi.

One shift σ sees the eigenvalues that lie within a few σ of the origin, so a fast oscillation could
hide from it. A ladder of shifts reaches up to the fastest that the reactions or the chase can make.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import ArpackError, eigs

from fem_reserves.arrays import Array
from fem_reserves.errors import ComputationError
from fem_reserves.solvers.fem.growth import RUNG
from fem_reserves.solvers.longrun.arnoldi import arnoldi
from fem_reserves.solvers.longrun.discrete import Discrete
from fem_reserves.solvers.sparse.fronts import factorise

STEPS = 30
_CONVERGED, _PLAUSIBLE = 1e-4, 0.03
"""Relative residuals of a Ritz value that is an eigenvalue, and of one that may be near one."""
_CORRECTIONS = 4
_MOST_SEARCHES = 6
_OFFSET = np.pi / 3
"""Keeps a shift that is made from the scenario's round numbers off the eigenvalues."""
_RIPPLE = 4.0
"""An oscillation this many times faster than the reactions comes from the chase."""
TRACE = 1e-100
"""Stands for 0, where the limiter of the fluxes has no derivative."""


class Stability(NamedTuple):
    """`ripple` is an unstable, fast oscillation of the chase, which is usually the mesh's own.
    `leading` has the largest real part among the rest."""

    leading: complex
    ripple: complex | None


def ritz_values(
    model: Discrete, w: Array, shift: float, steps: int, among: Array
) -> tuple[Array, Array]:
    """Estimates of the eigenvalues near `shift` for disturbances of the unknowns `among`, and
    their relative residuals."""
    shift *= _OFFSET
    model.linearise(np.maximum(w, TRACE), shift)
    system, hessenberg = model.system, np.zeros((steps + 1, steps))
    factorise(system.plan, system.values, system.factors, system.stack, system.scratch)
    weights, basis = np.sqrt(model.nodes.shares) * among, np.empty((len(hessenberg), model.size))
    steps = arnoldi(system, weights, hessenberg, basis, _CORRECTIONS)
    if not np.isfinite(hessenberg).all():
        raise ComputationError("A steady state's stability is unknown. Raise taxis_epsilon.")
    inverses, vectors = np.linalg.eig(hessenberg[:steps, :steps])
    kept = abs(inverses) > 1e-9 * abs(inverses).max()
    residuals = abs(hessenberg[steps, steps - 1] * vectors[-1, kept] / inverses[kept])
    return shift - 1 / inverses[kept], residuals


def _blocks(model: Discrete, w: Array) -> list[Array]:
    """If a species is absent the Jacobian is triangular, and each species has its own spectrum."""
    parts = [model.reachable]
    if not model.largest(w).all():
        parts = [model.reachable & (model.nodes.species == s) for s in range(model.count)]
    return [part for part in parts if part.any()]


def _reaction_rate(model: Discrete, w: Array) -> float:
    """The fastest growth or oscillation of the reactions at any one place."""
    own, cross = model.local_jacobian(w)
    return float(max(own.max(), np.sqrt(abs(cross[0] * cross[-1]).max())))


def _chase_rate(model: Discrete, w: Array) -> float:
    """k²/D, the rate at which taxis crosses the length over which diffusion smooths it."""
    terrain = model.terrain
    return float((terrain.chi**2 / terrain.diffusivity).max() * model.largest(w).all())


def _rounding(model: Discrete) -> float:
    """The rate that is lost in the rounding of the matrix, as it was last assembled."""
    system = model.system
    return float(1e-14 * (abs(system.values) / model.nodes.shares[system.entries.rows]).max())


def _ripples(model: Discrete, w: Array, values: Array) -> Array:
    """Which are unstable oscillations that are too fast to come from the reactions."""
    fast = abs(values.imag) > _RIPPLE * _reaction_rate(model, w)
    return fast & (values.real > 0) & (_chase_rate(model, w) > 0)


def looks_stable(model: Discrete, w: Array, shift: float) -> bool:
    """A quick test for screening, with one shift and one for any faster reactions. It overlooks
    ripples."""
    fastest = _reaction_rate(model, w)
    for part, rate in product(_blocks(model, w), (shift, fastest)[: 1 + (fastest > 4 * shift)]):
        values, residuals = ritz_values(model, w, rate, STEPS // 2, part)
        growing = values[(residuals < _PLAUSIBLE) & (values.real >= 0)]
        if len(growing) and not _ripples(model, w, growing).all():
            return False
    return True


def stability(model: Discrete, w: Array, slow: float, chase: bool = True) -> Stability:
    """`slow` is about the rate of the slowest change. Without `chase`, no ripple is sought."""
    reach = max(_reaction_rate(model, w), _chase_rate(model, w) * chase, slow)
    while True:
        shifts = slow * RUNG ** np.arange(min(np.log(reach / slow) / np.log(RUNG) + 2 / 3, 20))
        found = (_eigenvalues(model, w, shifts, part) for part in _blocks(model, w))
        values, rounding = np.concatenate([[], *found]), _rounding(model)
        # Eigenvalues that are much smaller than every shift cannot be told apart.
        least = max(abs(values).min(initial=np.inf), 1e3 * rounding)
        if least > slow / RUNG:
            break
        slow = max(least, slow / RUNG**3)
    values = np.where(abs(values.real) > rounding, values.real, 0.0) + 1j * abs(values.imag)
    ripples = _ripples(model, w, values)
    leading, ripple = (
        max(map(complex, values[kind]), key=lambda value: value.real, default=None)
        for kind in (~ripples, ripples)
    )
    return Stability((ripple or 0j) if leading is None else leading, ripple)


def _eigenvalues(model: Discrete, w: Array, shifts: Array, among: Array) -> list[complex]:
    """Those that Arnoldi is sure of, and any that it suspects further to the right."""
    runs = [ritz_values(model, w, shift, STEPS, among) for shift in shifts]
    values, residuals = map(np.concatenate, zip(*runs, strict=True))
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
                found, searches = found + _nearest(model, w, values[k], among), searches - 1
    return found


def _nearest(model: Discrete, w: Array, guess: complex, among: Array) -> list[complex]:
    """The few eigenvalues nearest to a guess, with a complex shift; or failing that the guess."""
    model.linearise(np.maximum(w, TRACE), 0.0)
    jacobian = (diags_array(-1 / model.nodes.shares) @ model.matrix())[among][:, among]
    if among.sum() <= 2 * STEPS:
        return list(np.linalg.eigvals(jacobian.toarray()))
    start = np.cos(np.arange(among.sum()) ** 2.0) + 0j
    try:
        return list(eigs(jacobian.tocsc().astype(complex), 2, sigma=guess, v0=start, tol=1e-8)[0])
    except (ArpackError, RuntimeError):
        return [guess]
