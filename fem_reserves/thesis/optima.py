"""Stage III: the weighted optima, the Pareto front and portfolios."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_reserves.design.selection import top
from fem_reserves.runtime.arrays import Array, Table, select
from fem_reserves.scenario.design_keys import DesignSection


@dataclass(frozen=True)
class Objective:
    """α S + (1 − α) J, with each score shifted and scaled if the design rules normalise them."""

    sign: int
    lows: tuple[float, ...] = (0.0, 0.0)
    spans: tuple[float, ...] = (1.0, 1.0)

    @classmethod
    def of(cls, rules: DesignSection, designs: Table) -> Self:
        sign = 1 if rules.sense == "maximise" else -1
        if not rules.normalise:
            return cls(sign)
        columns = designs["shape"], designs["position"]
        return cls(sign, tuple(c.min() for c in columns), tuple(np.ptp(c) or 1.0 for c in columns))

    def value(self, designs: Table, alpha: float) -> Array:
        shape = (designs["shape"] - self.lows[0]) / self.spans[0]
        return alpha * shape + (1 - alpha) * (designs["position"] - self.lows[1]) / self.spans[1]

    def merit(self, designs: Table, alpha: float) -> Array:
        """Larger is better. It is rounded, so that designs which tie do so exactly."""
        return (self.sign * self.value(designs, alpha)).round(10)


def portfolio(designs: Table, objective: Objective, alphas: tuple[float, ...], count: int) -> Table:
    """The best `count` designs for each α. `row` is their place in `designs`."""
    rows = [top(objective.merit(designs, alpha), count) for alpha in alphas]
    chosen = select(designs, np.concatenate(rows))
    alpha = np.repeat(alphas, len(rows[0]))
    return {
        "alpha": alpha,
        **{key: chosen[key] for key in ("cells", "shape", "position")},
        "objective": objective.value(chosen, alpha),  # type: ignore[arg-type]
        "rank": np.tile(np.arange(len(rows[0])) + 1, len(alphas)),
        "row": np.concatenate(rows),
    }


def pareto_front(designs: Table, sign: int) -> Table:
    """The first design at each point that no other dominates, with the number that tie there.

    `supported` is false at the non-convex points, which no weighted sum reaches.
    """
    shape, position = sign * designs["shape"], (sign * designs["position"]).round(10)
    levels = np.unique(shape)
    level = np.searchsorted(levels, shape)
    best = np.full(len(levels), -np.inf)
    np.maximum.at(best, level, position)
    beyond = np.append(np.maximum.accumulate(best[::-1])[-2::-1], -np.inf)
    rows = np.flatnonzero((position == best[level]) & (best > beyond)[level])
    _, first, ties = np.unique(level[rows], return_index=True, return_counts=True)
    x, y = shape[rows[first]], position[rows[first]]
    supported = [
        ((y[k] - y[:k]) / (x[k] - x[:k])).min(initial=np.inf) + 1e-9
        >= ((y[k + 1 :] - y[k]) / (x[k + 1 :] - x[k])).max(initial=-np.inf)
        for k in range(len(x))
    ]
    return select(designs, rows[first]) | {"ties": ties, "supported": np.array(supported)}


def frequency(cells: Array, units: int) -> Array:
    """The part of these designs that each unit is in."""
    return np.bincount(cells.ravel(), minlength=units) / len(cells)
