"""What the values on ever finer meshes, or with ever shorter steps, say of their own error."""

from typing import NamedTuple

import numpy as np

from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array

ASYMPTOTIC, UNCHANGED, NOT_ASYMPTOTIC = "asymptotic", "unchanged", "not in the asymptotic range"


class Estimate(NamedTuple):
    """`error_bar` is that of the finest value. There is an order only in the asymptotic range."""

    order: float
    richardson: float
    error_bar: float
    verdict: str

    def best(self, values: Array) -> float:
        """The extrapolated value, or failing that the finest."""
        return float(values[-1] if np.isnan(self.richardson) else self.richardson)


def extrapolate(
    values: Array, formal: float, noise: float = 0.0, least: float | None = None
) -> Estimate:
    """From values at three or more sizes, each half the last.

    The range is asymptotic if the changes keep their sign and shrink at an order within 0.5 of
    both the formal one and that of the level before. Where corners add an error of a lower order,
    `least`, any order between the two will do on both levels. Another low order, down to 0.5,
    counts only if the level before gives it to within 0.25. The bar is Roache's: the extrapolated
    change times 1.25 in the range, and the last changes times 3 outside it.
    """
    changes, least = np.diff(values)[-3:], least or formal
    if abs(changes[-2:]).max() <= noise + 1e-12 * abs(values[-1]):
        return Estimate(np.nan, values[-1], float(abs(changes[-2:]).max()), UNCHANGED)
    with np.errstate(all="ignore"):
        orders = np.log2(changes[:-1] / changes[1:])
    order = float(orders[-1])
    drift = abs(orders[0] - order)
    reduced = len(orders) > 1 and 0.5 <= order <= formal and drift <= 0.25
    mixed = least < formal and ((max(least - 0.25, 0.5) <= orders) & (orders <= formal + 0.5)).all()
    if not (reduced or mixed or (abs(order - formal) <= 0.5 and drift <= 0.5)):
        bar = 3 * max(abs(changes[-1]), abs(changes[-2]) / 2**least)
        return Estimate(np.nan, np.nan, float(bar), NOT_ASYMPTOTIC)
    bar = 1.25 * abs(changes[-1]) / (2 ** min(order, least) - 1)
    return Estimate(order, values[-1] + changes[-1] / (2**order - 1), float(bar), ASYMPTOTIC)


def is_pointwise(quantity: str) -> bool:
    """Whether it depends on the density at single places, as a total does not."""
    return quantity == AREA or quantity.endswith("_outside_max")


def formal_order(quantity: str, degree: int) -> int:
    """In the mesh size, for a smooth solution. The recovered area is measured along straight lines
    between the nodes."""
    if quantity == AREA:
        return 2
    return degree + 1 if is_pointwise(quantity) else 2 * degree


def corner_order(quantity: str, angle: float) -> float | None:
    """The order that a re-entrant corner of so many degrees allows, if there is one. The density
    goes as r^(180/angle) there, and a total converges twice as fast as the density."""
    return (180 if is_pointwise(quantity) else 360) / angle if angle > 180 else None
