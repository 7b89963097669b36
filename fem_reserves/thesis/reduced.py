"""The thesis's reduced ODE: u′ = a u (u/A − 1)(1 − u/K) − b u v and v′ = d u v − c v."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fem_reserves.runtime.arrays import Array


@dataclass(frozen=True)
class Reduced:
    """With K = ∞ it is the ODE of the thesis's section 2."""

    a: float
    b: float
    c: float
    d: float
    A: float
    K: float

    def per_capita(self, u: Any) -> Any:
        """The prey's own rate, which is b v on its nullcline."""
        return self.a * (u / self.A - 1) * (1 - u / self.K)

    def rates(self, u: Any, v: Any) -> tuple[Any, Any]:
        """u′/u and v′/v."""
        return self.per_capita(u) - self.b * v, self.d * u - self.c

    def jacobian(self, u: float, v: float) -> Array:
        own = (
            self.per_capita(u)
            + self.a * u * (1 / self.A + (1 - 2 * u / self.A) / self.K)
            - self.b * v
        )
        return np.array([[own, -self.b * u], [self.d * v, self.d * u - self.c]])

    @property
    def coexists(self) -> bool:
        return self.d * self.A < self.c < self.d * self.K

    def equilibria(self) -> dict[str, tuple[float, float]]:
        """The coexistence point has a negative v unless `coexists`."""
        points = {"extinction": (0.0, 0.0), "threshold": (self.A, 0.0)}
        if np.isfinite(self.K):
            points["capacity"] = (self.K, 0.0)
        if self.b > 0 and self.d > 0:
            points["coexistence"] = (self.c / self.d, self.per_capita(self.c / self.d) / self.b)
        return points

    def trajectory(self, start: tuple[float, float], times: Array) -> Array:
        """(u, v) at each time, as (2, times). It is solved in logarithms, so it stays positive."""
        scale, (u, v) = np.array(start), map(float, start)

        def slope(logs: Array, _: float) -> tuple[float, float]:
            x, y = logs.tolist()  # Plain floats, since a fit calls this millions of times.
            return self.rates(u * math.exp(min(x, 100)), v * math.exp(min(y, 100)))

        logs = scipy.integrate.odeint(
            slope, [0.0, 0.0], times, rtol=1e-10, atol=1e-10, mxstep=10**6
        )
        return (scale * np.exp(np.minimum(logs, 100))).T
