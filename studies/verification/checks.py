"""What the verification scripts share."""

import logging
from typing import Any, NamedTuple

import numpy as np

import fem_reserves

INERT = {"predator.present": False, "prey.growth": "none", "prey.reserve.growth": "none"}


class Check(NamedTuple):
    """A measured value, the exact one, and the error allowed: relative, unless that is 0."""

    name: str
    measured: float
    exact: float
    allowed: float

    @property
    def error(self) -> float:
        return abs(self.measured - self.exact) / (abs(self.exact) or 1)


def series(keys: dict[str, Any], method: Any = "fem") -> dict[str, Any]:
    """The time series of the default scenario with these keys changed."""
    return fem_reserves.simulate(fem_reserves.load_scenario(None, keys), method=method).timeseries


def decay_rate(times: Any, values: Any) -> float:
    """Between the last two saves."""
    return float(np.log(values[-2] / values[-1]) / (times[-1] - times[-2]))


def show(checks: list[Check]) -> None:
    for check in checks:
        print(f"| {check.name} | {check.measured:.6g} | {check.exact:.6g} | {check.error:.1e} |")


logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
