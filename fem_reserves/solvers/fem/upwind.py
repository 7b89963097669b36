"""The factor on each edge's flux that makes a strong current second order.

Where a current outweighs diffusion, the Scharfetter–Gummel flux carries the density w of the
edge's upwind end, which is first order. So the flux is multiplied by

    Φ = 1 + y/√(w² + y²) ≈ (w + y)/w,    y = θ ∇w · r,

where r leads from that end to the point at which Galerkin's method reads the density. ∇w is the
least-squares gradient over the end's neighbours, and θ is van Albada's limiter. Since 0 < Φ < 2, an
empty node still loses nothing, and a state without flux still has none.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem.fluxes import Transport

RIPPLE = 0.02
"""Differences below this part of a density are not limited, so that a smooth peak is kept."""
DOWNWIND = 0.02
"""The other end's share of w in Φ, which keeps the flux continuous as the upwind end empties."""
HEAPING = 0.2
"""Beside a node whose inflow and outflow differ by this part of their sum, Φ is 1. There is a
boundary layer there, as against a wall, and a gradient across it would give false eigenvalues."""
ASIDE = 0.5
"""r ends within this part of an edge's length from its middle."""


class Edges(NamedTuple):
    """What the factors are built from, in the order of `Transport`."""

    flow: Array  # the drift of the current alone
    vector: Array  # (edges, 2) from the first end to the second
    weight: Array  # the conductance at unit diffusivity
    moment: Array  # (edges, 2) that times the way from the middle to each triangle's centre


class Upwind(NamedTuple):
    """A spoke is an edge as seen from one end. Only species with a current have them. Vectors are
    in axes in which an end's spokes have unit covariance, where the gradient is Σ spoke × δw."""

    start: Array  # (unknowns + 1,) where each one's spokes start; or (1,) without currents
    spokes: Array  # (spokes, 3) the edge, the end, and if the current leaves by it its first entry
    vectors: Array  # (spokes, 4) the spoke, and r
    factors: Array  # (edges, 2) room for Φ, and for the flux without it


@inner
def no_upwind() -> Upwind:
    return Upwind(
        np.zeros(1, np.int64), np.zeros((0, 3), np.int64), np.zeros((0, 4)), np.ones((0, 2))
    )


@inner
def strength(c: float, s: float) -> float:
    """How far upwind the fitted flux reads the density: 0 in the middle of the edge, and 1 at its
    end. It is coth(P/2) − 2/P for the Péclet number P.

    A negative conductance has a central flux, which a strong current makes unstable. It is then
    taken as 0, and a strength above 1 puts its diffusion back."""
    if c < 0:
        return 1 - 2 * c / s if s > -2 * c else 0.0
    peclet = s / (c + 1e-300)
    return peclet / 6 if peclet < 0.01 else 1 / np.tanh(peclet / 2) - 2 / peclet


@inner
def _heaping(data: Transport, flow: Array, lost: Array) -> Array:
    """How much more the current brings to each unknown than it takes away, or a lethal edge takes
    than it brings, as a part of all that passes."""
    arriving, leaving = np.zeros(len(lost)), np.zeros(len(lost))
    for e in range(len(flow)):
        arriving[data.ends[e, int(flow[e] > 0)]] += abs(flow[e])
        leaving[data.ends[e, int(flow[e] <= 0)]] += abs(flow[e])
    for i in range(len(lost)):
        excess = max(arriving[i] - leaving[i] - lost[i], lost[i] - arriving[i], 0.0)
        arriving[i] = excess / (arriving[i] + leaving[i] + lost[i] + 1e-300)
    return arriving


@inner
def upwind_of(data: Transport, edges: Edges, lost: Array, entry: int) -> tuple[Upwind, int]:
    """`lost` is each unknown's outflow by open boundary. A spoke that the current leaves by has an
    entry in the row of its far end for each of its fellows, and then one for its own end. These
    are numbered from `entry`, and the next free number is returned. Conductances change as
    `strength` says."""
    start = np.zeros(len(lost) + 1, np.int64)
    for e in range(len(edges.flow)):
        for end in range(2 if edges.vector[e, 0] or edges.vector[e, 1] else 0):
            start[data.ends[e, end]] += 1
    for i in range(len(lost)):
        start[i + 1] += start[i]
    spokes, vectors = np.zeros((start[len(lost)], 3), np.int64), np.zeros((start[len(lost)], 4))
    for e in range(len(edges.flow)):
        for end in range(2 if edges.vector[e, 0] or edges.vector[e, 1] else 0):
            start[data.ends[e, end]] -= 1
            k = start[data.ends[e, end]]
            spokes[k, 0], spokes[k, 1] = e, end
            for axis in range(2):
                vectors[k, axis] = (1 - 2 * end) * edges.vector[e, axis]
    heaping = _heaping(data, edges.flow, lost)
    for i in range(len(lost)):
        xx, xy, yy, most = 0.0, 0.0, 0.0, heaping[i]
        for k in range(start[i], start[i + 1]):
            x, y = vectors[k, 0], vectors[k, 1]
            xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
            most = max(most, heaping[data.ends[spokes[k, 0], 1 - spokes[k, 1]]])
        for k in range(start[i], start[i + 1]):
            e, end = spokes[k, 0], spokes[k, 1]
            c, s = data.conductance[e], (1 - 2 * end) * edges.flow[e]
            part = strength(c, s) if s > 0 else 0.0
            data.conductance[e] = max(c, 0.0) if part else c
            if part and most < HEAPING:
                spokes[k, 2], entry = entry, entry + start[i + 1] - start[i] + 1
                squared = edges.moment[e, 0] ** 2 + edges.moment[e, 1] ** 2
                least = np.sqrt(squared / (vectors[k, 0] ** 2 + vectors[k, 1] ** 2)) / ASIDE
                # An edge of tiny conductance would put r far aside, so that is bounded.
                weight = max(abs(edges.weight[e]), least, 1e-300) * (1 - 2 * (edges.weight[e] < 0))
                part *= (1 - (most / HEAPING) ** 2) ** 2
                for axis in range(2):
                    way = vectors[k, axis] / 2 + edges.moment[e, axis] / weight
                    vectors[k, 2 + axis] = part * way
            for at in range(0, 4, 2):  # By the inverse of the covariance's Cholesky factor
                x, y = vectors[k, at], vectors[k, at + 1]
                vectors[k, at] = x / np.sqrt(xx)
                vectors[k, at + 1] = (y - x * xy / xx) / np.sqrt(yy - xy * xy / xx)
    return Upwind(start, spokes, vectors, np.ones((len(edges.flow), 2))), entry


@kernel
def list_places(ends: Array, upwind: Upwind, rows: Array, columns: Array) -> None:
    """Fill in the row and the column of each entry of `upwind_of`."""
    start, spokes = upwind.start, upwind.spokes
    for i in range(len(start) - 1):
        count = start[i + 1] - start[i]
        for k in range(start[i], start[i + 1]):
            for n in range(count + 1 if spokes[k, 2] else 0):
                fellow = start[i] + n if n < count else k
                end = 1 - spokes[fellow, 1] if n < count else spokes[k, 1]
                rows[spokes[k, 2] + n] = ends[spokes[k, 0], 1 - spokes[k, 1]]
                columns[spokes[k, 2] + n] = ends[spokes[fellow, 0], end]


@kernel
def set_factors(ends: Array, upwind: Upwind, w: Array, values: Array) -> None:
    """Find each Φ, and leave its derivatives in the spoke's entries for `add_derivatives`."""
    start, spokes, vectors = upwind.start, upwind.spokes, upwind.vectors
    for i in range(len(start) - 1):
        low, high, largest = start[i], start[i + 1], max(abs(w[i]), 1e-250)
        for k in range(low, high):
            largest = max(largest, abs(w[ends[spokes[k, 0], 1 - spokes[k, 1]]]))
        scale, gx, gy, total = 1 / largest, 0.0, 0.0, 0.0  # Faint densities have no squares.
        own, floor = w[i] * scale, RIPPLE**2 * (high - low)
        for k in range(low, high):
            step = w[ends[spokes[k, 0], 1 - spokes[k, 1]]] * scale - own
            gx, gy, total = gx + vectors[k, 0] * step, gy + vectors[k, 1] * step, total + step**2
        # θ = 1 − 2 × the part of the squared differences that the gradient does not explain.
        inverse = 1 / (total + floor * own * own + 1e-100)
        misfit = (total - gx * gx - gy * gy) * inverse
        theta = 1 - 2 * misfit
        for k in range(low, high):
            entry = spokes[k, 2]
            if entry == 0:
                continue
            far, rx, ry = w[ends[spokes[k, 0], 1 - spokes[k, 1]]], vectors[k, 2], vectors[k, 3]
            level = (1 - DOWNWIND) * abs(own) + DOWNWIND * abs(far) * scale + 1e-30
            rise = rx * gx + ry * gy
            unit = 1 / np.sqrt(level**2 + (theta * rise) ** 2)
            upwind.factors[spokes[k, 0], 0] = 1 + theta * rise * unit
            # The chain rule for Φ, through y, the level w and θ, to each density that it reads.
            by_y = (level * unit) ** 2 * unit * scale
            by_level, by_misfit = -by_y * theta * rise / level, -4 * by_y * rise * inverse
            by_own = by_level * (1 - DOWNWIND) * np.sign(own) - by_misfit * misfit * floor * own
            for n in range(low, high):
                step = w[ends[spokes[n, 0], 1 - spokes[n, 1]]] * scale - own
                x, y = vectors[n, 0], vectors[n, 1]
                slope = by_y * theta * (rx * x + ry * y)
                slope += by_misfit * ((1 - misfit) * step - gx * x - gy * y)
                values[entry + n - low], by_own = slope, by_own - slope
            values[entry + k - low] += by_level * DOWNWIND * np.sign(far)
            values[entry + high - low] = by_own


@kernel
def add_derivatives(edge_slots: Array, upwind: Upwind, lagged: bool, values: Array) -> None:
    """Turn the derivatives of each Φ into those of its flux; or if `lagged`, into 0."""
    start, spokes = upwind.start, upwind.spokes
    for i in range(len(start) - 1):
        low, high = start[i], start[i + 1]
        for k in range(low, high):
            e, end, entry = spokes[k, 0], spokes[k, 1], spokes[k, 2]
            flux = 0.0 if lagged else (1 - 2 * end) * upwind.factors[e, 1]
            for n in range(low, high + 1 if entry else low):
                slope = flux * values[entry + n - low]
                own_row = (spokes[n, 0], 1 + spokes[n, 1]) if n < high else (e, 3 * end)
                values[edge_slots[own_row]] += slope
                values[entry + n - low] = -slope
