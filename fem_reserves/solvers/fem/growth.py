"""The longest step at which every disturbance that should grow does, and at its own rate.

BDF2 damps what it does not resolve, and no error estimate sees a disturbance that is still small.
So the unstable eigenvalues of the Jacobian are sought: real ones, as of an invasion or of Turing's
patterns, and complex ones, as past a Hopf point.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.system import System

RUNG = 8.0
"""The ratio of one shift to the last. Each sees the eigenvalues of about its own size."""
_MOVED = 0.1
"""A state that has changed by this part of its peak needs its eigenvalues again."""
_NARROWEST = 0.2
_STEPS = 16
_PLAUSIBLE = 0.05
"""The largest relative residual of a Ritz value that is heeded."""


def unexamined(w: Array) -> dict[str, Any]:
    """What `longest_step` keeps in a stepper's state."""
    return {"unstable": np.zeros(0, complex), "examined": 0 * w, "examined_at": np.zeros(2)}


def longest_step(system: System, state: dict[str, Any], step: float, trend: Array) -> float:
    """Eigenvalues are sought only if the reactions are fast enough to matter at this `step`, and
    the state has moved or the step has grown since they last were."""
    ops, w = system.operators, state["w"][0]
    tolerance = ops.problem.time.tolerance
    if not isinstance(system, LinearElements):  # One species, whose eigenvalues are real.
        return _widest_angle(tolerance) / max(ops.growth_rate(w), 1e-300)
    (steps, then), peak = state["examined_at"], state["peak"][:, 0] + 1e-300
    moved = (ops.norms(w - state["examined"]) / peak).max() * max(1, (state["steps"] - steps) / 8)
    if moved > _MOVED or step > 4 * then:
        fastest = ops.reaction_rate(w, trend)
        if step * fastest > _NARROWEST * _widest_angle(tolerance):
            slow = abs(state["unstable"]).min(initial=0.3 / step)
            found = _unstable_eigenvalues(system, w, state["directions"], trend, slow, fastest)
            state |= {"examined": w, "examined_at": np.array([state["steps"], step])}
            state["unstable"] = found + 0j
        else:
            state["unstable"] = state["unstable"][abs(state["unstable"]) < 2 * fastest]
    return _resolving_step(state["unstable"], tolerance)


def _widest_angle(tolerance: float) -> float:
    """|λ| Δt at which BDF2's rates are off by about 1% at the default tolerance."""
    return tolerance ** (1 / 3)


def _resolving_step(eigenvalues: Array, tolerance: float) -> float:
    """BDF2 also damps an oscillation at the rate |λ| (|λ| Δt)³/4, which must be a small part of a
    slow growth."""
    sizes, widest = abs(eigenvalues), _widest_angle(tolerance)
    angles = widest * np.clip((20 * eigenvalues.real / sizes) ** (1 / 3), _NARROWEST, 1)
    return float((angles / sizes).min(initial=np.inf))


def _unstable_eigenvalues(
    system: LinearElements, w: Array, z: Array, trend: Array, slow: float, fastest: float
) -> Array:
    """Estimates of those from about `slow` up to twice the reactions' `fastest` rate. Any faster
    are ripples of the chase, which saturate at once."""
    weights, found = np.sqrt(system.operators.shares) * (w > 0), []
    rungs = max(np.log(fastest / slow) / np.log(RUNG) + 1 / 3, 1)
    for shift in min(slow, fastest) * np.pi / 3 * RUNG ** np.arange(rungs):
        solve = system.shifted_solver(w, z, shift + trend)
        found.append(shift - 1 / _ritz_values(solve, weights))
    values = np.concatenate(found)
    return values[(values.real > 1e-6 * abs(values)) & (abs(values) < 2 * fastest)]


def _ritz_values(solve: Callable[[Array], Array], weights: Array) -> Array:
    """Arnoldi's, from a start that is positive on the whole and has no symmetry."""
    basis, hessenberg = np.empty((_STEPS + 1, len(weights))), np.zeros((_STEPS + 1, _STEPS))
    start = weights * (0.5 + np.cos(np.arange(len(weights)) ** 2.0))
    basis[0] = start / np.linalg.norm(start)
    for k in range(_STEPS):
        x = weights * solve(weights * basis[k])
        before = np.linalg.norm(x)
        for _ in range(2):
            parts = basis[: k + 1] @ x
            hessenberg[: k + 1, k] += parts
            x -= parts @ basis[: k + 1]
        hessenberg[k + 1, k] = after = np.linalg.norm(x)
        if not after > 1e-10 * before:
            break
        basis[k + 1] = x / after
    if not np.isfinite(hessenberg).all():
        return np.zeros(0)
    values, vectors = np.linalg.eig(hessenberg[: k + 1, : k + 1])
    return values[abs(after * vectors[-1]) < _PLAUSIBLE * abs(values)]
