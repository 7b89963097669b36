"""How well an ODE stands for the PDE: the non-dimensional groups, and fits to its spatial means."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from fem_reserves.geometry.layout import lattice_in
from fem_reserves.model.description import evaluate
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.thesis.bifurcations import Family
from fem_reserves.thesis.reduced import Reduced

SMALL_DELTA = 0.1
_BOUNDS = np.log([1e-8, 1e3])
_ACCURACY = 1e-3
"""Of the PDE's means. No fit counts as closer than this."""


def _mean(landscape: Landscape, field: Any) -> float:
    if not callable(field):
        return float(field)
    return float(evaluate(field, lattice_in(landscape.basemap.raw)).mean())


def section_two(landscape: Landscape) -> Reduced:
    """The ODE with the PDE's own outside coefficients and no carrying capacity."""
    prey, predator = landscape.scenario.prey, landscape.scenario.predator
    rate = _mean(landscape, landscape.model.parameters[0]["prey.rate"])
    return Reduced(
        rate, prey.predation, predator.mortality, predator.conversion, prey.threshold, np.inf
    )


def family_of(landscape: Landscape) -> Family:
    if landscape.model.course:
        raise InputError(
            "The reduced ODE has constant coefficients and no events, and this model changes in "
            "time. `simulate --method ode` solves its well-mixed limit."
        )
    capacity = _mean(landscape, landscape.model.parameters[0]["prey.capacity"])
    return Family(landscape.scenario.reduced, landscape.scenario.prey.threshold, capacity)


def groups(landscape: Landscape) -> dict[str, float | None]:
    """The thesis's groups, with L the square root of the area. Warns unless δ is small."""
    model, scenario = section_two(landscape), landscape.scenario
    L = np.sqrt(landscape.basemap.raw.area)
    Du = _mean(landscape, landscape.species[0].outside.diffusivity)
    Dv = (
        _mean(landscape, landscape.species[1].outside.diffusivity)
        if len(landscape.species) > 1
        else None
    )
    delta = model.a * L**2 / Du
    if delta > SMALL_DELTA:
        note(
            f"δ = a L²/Du = {delta:.3g} is not small, so diffusion does not mix the landscape "
            "faster than the prey grows, and the reduction to an ODE is not justified.",
            Severity.RECORD,
            code="poorly-mixed",
        )
    over_rate = {
        "nu": model.d * model.A,
        "mortality": model.c,
        "prey_taxis": scenario.prey.taxis / L,
        "predator_taxis": scenario.predator.taxis / L,
    }
    return {
        "delta": delta,
        "delta_reserve": _mean(landscape, landscape.model.parameters[1]["prey.rate"]) * L**2 / Du,
        "mu": Dv and Dv / Du,
        **{name: value / model.a if model.a else None for name, value in over_rate.items()},
    }


def spatial_means(timeseries: Table, area: float) -> Array:
    """The prey's and the predator's, as (2, times)."""
    totals = [timeseries[f"{s}_reserve"] + timeseries[f"{s}_outside"] for s in ("prey", "predator")]
    return np.array(totals) / area


def can_fit(timeseries: Table) -> bool:
    """Three coefficients need three saves after the start, and both species at it."""
    return len(timeseries["time"]) > 3 and bool(spatial_means(timeseries, 1.0)[:, 0].all())


def misfit(curves: Array, means: Array) -> Array:
    """Differences, each relative to its species' root mean square; their norm is the RMS error."""
    scale = np.sqrt((means**2).mean(axis=1, keepdims=True))
    return ((curves - means) / scale).ravel() / np.sqrt(means.size)


def fit(assumed: Reduced, times: Array, means: Array) -> tuple[Reduced, dict[str, Any]]:
    """The a, b and c that follow the means best, with d, A and K as assumed.

    A coefficient's `factor` is how far it can be multiplied or divided, the others adjusting,
    before the squared error doubles. It is identified if that is less than 2.
    """

    def model(logs: Array) -> Reduced:
        return replace(assumed, **dict(zip("abc", np.exp(logs).tolist(), strict=True)))

    def residuals(logs: Array) -> Array:
        return np.clip(misfit(model(logs).trajectory(tuple(means[:, 0]), times), means), -1e3, 1e3)

    balanced = assumed.d * means[0].mean()
    starts = [(assumed.a, assumed.b, assumed.c), (0.01, 0.01, balanced), (0.001, 0.1, balanced)]
    with warnings.catch_warnings(action="ignore"):
        fits = [
            scipy.optimize.least_squares(
                residuals,
                np.log(np.clip(start, 1e-7, 1e2)),
                "3-point",
                _BOUNDS,
                diff_step=1e-4,
                max_nfev=60,
            )
            for start in starts
        ]
    best = min(fits, key=lambda found: found.cost)
    error = float(np.linalg.norm(best.fun))
    _, singular, directions = np.linalg.svd(best.jac, full_matrices=False)
    spread = np.linalg.norm(directions / np.maximum(singular, 1e-12)[:, None], axis=0)
    widths = max(error, _ACCURACY) * spread
    row: dict[str, Any] = {}
    for name, value, width in zip("abc", np.exp(best.x), widths, strict=True):
        row |= {name: value, f"{name}_factor": np.exp(width) if width < 20 else np.inf}
        row[f"{name}_identified"] = bool(width < np.log(2))
    return model(best.x), row | {"fitted_error": error}
