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
    patchy = is_patchy(nodes)
    for t in range(len(cells)):
        if not nodes.reserved[t]:
            a, b, c = w[dofs[0, cells[t, 0]]], w[dofs[0, cells[t, 1]]], w[dofs[0, cells[t, 2]]]
            area += areas[t] * (
                _patchy_part(nodes, t, a, b, c, level)
                if patchy
                else part_above(a - level, b - level, c - level)
            )
    out[len(out) - 1] = area


@inner
def is_patchy(nodes: Nodes) -> bool:
    """Whether the focal species' density may be far from linear within a triangle."""
    return len(nodes.apart) + len(nodes.grades) > 0


@kernel
def recovered_parts(nodes: Nodes, focal: Array, level: float) -> Array:
    """Of each triangle outside the reserves, from the densities at its corners."""
    parts = np.empty(len(focal))
    for t in range(len(focal)):
        parts[t] = _patchy_part(nodes, t, focal[t, 0], focal[t, 1], focal[t, 2], level)
    return parts


@inner
def _patchy_part(nodes: Nodes, t: int, a: float, b: float, c: float, level: float) -> float:
    """With a map of preference it is w/p that is linear, and each sample of p counts in turn. As
    far as a corner stands `apart` from the others, its third has its own density."""
    graded = len(nodes.grades)
    if graded:
        a /= nodes.preference[nodes.dofs[0, nodes.cells[t, 0]]]
        b /= nodes.preference[nodes.dofs[0, nodes.cells[t, 1]]]
        c /= nodes.preference[nodes.dofs[0, nodes.cells[t, 2]]]
    apart = (
        (nodes.apart[0, t] + nodes.apart[1, t] + nodes.apart[2, t]) / 3 if len(nodes.apart) else 0.0
    )
    part = 0.0
    for j in range(max(graded, 3)):
        own = level / nodes.grades[j, t] if graded else level
        part += (1 - apart) * part_above(a - own, b - own, c - own) + apart * (
            (a, b, c)[j % 3] > own
        )
    return part / max(graded, 3)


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
