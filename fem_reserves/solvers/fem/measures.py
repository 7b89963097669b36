"""The totals, yields and recovered area of a state of linear elements."""

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem.setup import Nodes


@kernel
def measure(nodes: Nodes, areas: Array, w: Array, level: float, out: Array) -> None:
    """The `Names.measures`. There is no recovered area if the level is NaN."""
    dofs, cells, area = nodes.dofs, nodes.cells, 0.0
    for k in range(len(out)):
        out[k] = 0.0
    for s in range(len(dofs)):
        for n in range(len(nodes.mass)):
            out[2 * s + 1 - int(nodes.inside[n])] += nodes.mass[n] * w[dofs[s, n]]
    harvests = nodes.harvests
    for k in range(len(harvests.rows)):
        for n in range(len(nodes.mass)):
            catch = nodes.coefficients[harvests.rows[k], n] * w[dofs[harvests.species[k], n]]
            out[len(out) - 1 - len(harvests.rows) + k] -= nodes.mass[n] * catch
    if np.isnan(level):
        out[len(out) - 1] = level
        return
    for t in range(len(cells)):
        if not nodes.reserved[t]:
            a, b, c = w[dofs[0, cells[t, 0]]], w[dofs[0, cells[t, 1]]], w[dofs[0, cells[t, 2]]]
            area += areas[t] * part_above(a - level, b - level, c - level)
    out[len(out) - 1] = area


@inner
def part_above(a: float, b: float, c: float) -> float:
    """The part of a triangle on which the linear function with these corner values is positive."""
    low, high = min(a, b, c), max(a, b, c)
    if not low <= 0 < high:
        return 1.0 if low > 0 else 0.0
    middle = max(min(a, b), min(max(a, b), c))
    tip = low if middle > 0 else high
    # The zero line cuts off a triangle at the tip, whose sides are these parts of the whole's.
    corner = tip * tip / ((tip - middle) * (2 * tip - low - high))
    return 1 - corner if middle > 0 else corner
