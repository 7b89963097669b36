"""The reduced ODE as α varies: equilibria, the Hopf and heteroclinic points, cycles and basins."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.scenario.populations import ReducedSection
from fem_reserves.thesis.reduced import Reduced

_OFFSET = 1e-7
"""How far from a saddle its manifold starts, as a part of the way to u = c/d."""
_NEAR_THRESHOLD = 0.01
"""With c/d this near to A, as a part of K − A, shooting is stiff and needless: the separatrix is
then far below the peak of the nullcline, which the orbit from (K, 0) passes over."""


@dataclass(frozen=True)
class Family:
    """The reduced ODE for each α in [0, 1]."""

    terms: ReducedSection
    A: float
    K: float

    def __post_init__(self) -> None:
        if self.A >= self.K:
            raise InputError(
                f"The reduced ODE needs prey.threshold (A = {self.A:g}) below prey.capacity "
                f"(K = {self.K:g})."
            )
        # Each coefficient is monotone. The rates a and c may vanish at one end.
        for name in "abc":
            ends = [getattr(self.at(alpha), name) for alpha in (0, 1)]
            if min(ends) < 0 or max(ends) == 0 or (name == "b" and min(ends) == 0):
                raise InputError(
                    f"reduced.{name}0 and reduced.{name}1 give {name}(α) = {min(ends):g} at α = "
                    f"{np.argmin(ends)}, but {name}(α) must be positive for α from 0 to 1."
                )

    def at(self, alpha: float) -> Reduced:
        t = self.terms
        a, b, c = t.a0 + t.a1 * alpha, t.b0 - t.b1 * alpha, t.c0 + t.c1 * alpha**t.beta
        return Reduced(a, b, c, t.conversion, self.A, self.K)

    def _where(self, prey: float) -> float:
        """The α at which c/d is this density. It may lie past 0 or 1."""
        power = (self.terms.conversion * prey - self.terms.c0) / self.terms.c1
        return -1.0 if power < 0 else 2.0 if power > 1 else power ** (1 / self.terms.beta)

    def hopf(self) -> float | None:
        """Where c = d (A + K)/2."""
        alpha = self._where((self.A + self.K) / 2) if self.terms.c1 else -1.0
        return alpha if 0 <= alpha <= 1 else None

    def heteroclinics(self) -> list[float]:
        """Each α at which an orbit joins (K, 0) to (A, 0). It needs c/d below (A + K)/2."""
        span = np.array([0.0, 1.0])
        if self.terms.c1:
            ends = [
                self._where(prey)
                for prey in self.A + (self.K - self.A) * np.array([_NEAR_THRESHOLD, 0.5])
            ]
            span = np.clip(np.sort(ends), 0, 1)
        alphas = span[0] + np.ptp(span) * np.clip(np.linspace(0, 1, 25), 1e-9, 1 - 1e-9)
        gaps = [(x, gap(self.at(x))) for x in alphas if _may_cycle(self.at(x))]
        return [
            float(scipy.optimize.brentq(lambda alpha: gap(self.at(alpha)), low, high, xtol=1e-10))
            for (low, before), (high, after) in pairwise(gaps)
            if (before > 0) != (after > 0)
        ]


def equilibrium_rows(model: Reduced) -> list[dict[str, Any]]:
    rows = []
    for name, (u, v) in model.equilibria().items():
        jacobian = model.jacobian(u, v)
        first, second = np.sort_complex(np.linalg.eigvals(jacobian))
        exists = name != "coexistence" or model.coexists
        rows.append(
            {"equilibrium": name, "exists": exists, "prey": u, "predator": v}
            | dict(zip(("j11", "j12", "j21", "j22"), jacobian.ravel() + 0.0, strict=True))
            | {"eigenvalue1_real": first.real, "eigenvalue1_imag": first.imag}
            | {"eigenvalue2_real": second.real, "eigenvalue2_imag": second.imag}
            | {"stability": _stability(first, second) if exists else "not feasible"}
        )
    return rows


def _stability(first: complex, second: complex) -> str:
    if min(abs(first.real), abs(second.real)) <= 1e-12 * max(abs(first), abs(second)):
        return "non-hyperbolic"
    if first.real * second.real < 0:
        return "saddle"
    return f"{'stable' if second.real < 0 else 'unstable'} {'focus' if first.imag else 'node'}"


def _manifold(model: Reduced, saddle: float, end: float) -> tuple[float, float]:
    """The height at u = `end` of the manifold that leaves the axis at a saddle, and the area
    under it.

    It lies above the prey's nullcline b v = G(u), where u is monotone and can replace time. The
    unknown is log(b v − G) over log|u − saddle|, which is smooth at the saddle.
    """
    A, K, d = model.A, model.K, model.d
    scale, sign, to_focus = model.a / (A * K), np.sign(end - saddle), model.c / d - saddle

    def nullcline(x: float) -> float:
        return scale * abs(x) * (K - A - abs(x))

    def terms(s: float, y: Array) -> tuple[float, float, float, float]:
        """The slope of the unknown in two parts, the area's slope, and its derivative."""
        x, excess = sign * np.exp(s), np.exp(np.clip(y[0], -200, 200))
        tilt, pull = sign * scale * (K - A - 2 * abs(x)), d * (to_focus - x) / (saddle + x)
        parts = x * (pull - tilt) / excess, x * pull * nullcline(x) / excess**2
        return *parts, abs(x) * (nullcline(x) + excess), abs(x) * excess

    def slope(s: float, y: Array) -> tuple[float, float]:
        first, second, area, _ = terms(s, y)
        return first + second, area

    def jacobian(s: float, y: Array) -> Array:
        first, second, _, area = terms(s, y)
        return np.array([[-first - 2 * second, 0.0], [area, 0.0]])

    # It stops just short, where the manifold may end in the coexistence point.
    span = np.log([_OFFSET * abs(to_focus), abs(end - saddle) * (1 - 1e-5)])
    start = [span[0] + np.log(d * abs(to_focus) / saddle), 0.0]
    # LSODA is much the faster, but does not notice that it starts on a very stiff slow manifold.
    method = "Radau" if scale * (K - A) * saddle > 100 * d * abs(to_focus) else "LSODA"
    run = scipy.integrate.solve_ivp(
        slope, span, start, method, jac=jacobian, rtol=1e-10, atol=[1e-10, 1e-12 * model.a]
    )
    if not run.success or not np.isfinite(run.y).all():
        raise ComputationError(f"Shooting failed for {model}: {run.message}")
    excess, area = run.y[:, -1]
    return (nullcline(np.exp(span[1])) + np.exp(excess)) / model.b, area / model.b


def gap(model: Reduced) -> float:
    """How far the separatrix passes above the orbit from (K, 0), at u = c/d. Coexistence, steady
    or cyclic, attracts only where this is positive."""
    stable, unstable = (_manifold(model, u, model.c / model.d)[0] for u in (model.A, model.K))
    return stable - unstable


def _may_cycle(model: Reduced) -> bool:
    place = (model.c / model.d - model.A) / (model.K - model.A)
    return model.a > 0 and 0.99 * _NEAR_THRESHOLD < place < 0.501


def attractor(model: Reduced) -> str:
    """The attractor besides extinction."""
    if model.a <= 0 or model.c <= model.d * model.A:
        return "none"
    if not model.coexists:
        return "prey only"
    if 2 * model.c >= model.d * (model.A + model.K):
        return "equilibrium"
    return "cycle" if _may_cycle(model) and gap(model) > 0 else "none"


def basin_area(model: Reduced, known: str | None = None) -> float:
    """The area of the states with u ≤ K that lead to coexistence: those under the separatrix.
    `known` is the model's `attractor`, which takes a shooting to find."""
    coexisting = (known or attractor(model)) in ("equilibrium", "cycle")
    return _manifold(model, model.A, model.K)[1] if coexisting else 0.0


def _flow(model: Reduced, start: Any, duration: float, event: Any, error: float = 1e-11) -> Any:
    """An orbit in the logarithms of u and v, up to an event."""
    event.terminal = True
    return scipy.integrate.solve_ivp(
        lambda _, y: model.rates(*np.exp(np.minimum(y, 50))),
        (0, duration),
        start,
        "LSODA",
        events=event,
        dense_output=True,
        rtol=error,
        atol=error,
    )


def _sampled(run: Any, per_step: int = 8) -> Array:
    steps = np.arange(len(run.t))
    return np.exp(
        run.sol(np.interp(np.linspace(0, steps[-1], per_step * len(steps)), steps, run.t))
    )


def limit_cycle(model: Reduced) -> dict[str, float]:
    """The fixed point of the return map on u = c/d, where the attractor is a cycle."""
    centre = np.log(model.equilibria()["coexistence"])

    def turn(height: float) -> list[Any]:
        runs, start = [], [centre[0], height]
        for direction in (1, -1):

            def section(_: float, y: Array) -> float:
                return y[0] - centre[0]

            section.direction = direction  # type: ignore[attr-defined]
            runs.append(_flow(model, start, 1e5 / min(model.a, model.c), section))
            start = [centre[0], runs[-1].y[1, -1]]
        return runs

    def gain(height: float) -> float:
        return turn(height)[-1].y[1, -1] - height

    low, high = centre[1] + 1e-3, np.log(_manifold(model, model.K, model.c / model.d)[0])
    # Next to the heteroclinic point, the cycle is the orbit from (K, 0) to rounding error.
    height = (
        high
        if gain(high) > -1e-9
        else low
        if gain(low) <= 0
        else scipy.optimize.brentq(gain, low, high, xtol=1e-9)
    )
    runs = turn(height)
    u, v = np.hstack([_sampled(run, 32) for run in runs])
    extremes = {
        "prey_min": u.min(),
        "prey_max": u.max(),
        "predator_min": v.min(),
        "predator_max": v.max(),
    }
    return {"period": sum(run.t[-1] for run in runs)} | extremes


def separatrix(model: Reduced) -> Array:
    """The orbit that ends at (A, 0), as (2, points). There is none unless that is a saddle."""
    (own, coupling), (_, rate) = model.jacobian(model.A, 0.0)
    if rate >= 0 or own <= 0:
        return np.zeros((2, 0))
    offset = 1e-4 * min(model.A, model.c / model.d - model.A)
    start = np.log([model.A + offset, offset * (rate - own) / coupling])
    duration = 20 / rate - 200 / model.a
    run = _flow(model, start, duration, lambda _, y: y[0] - np.log(1.2 * model.K), 1e-8)
    return _sampled(run)
