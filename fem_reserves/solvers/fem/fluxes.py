"""Compiled assembly for P1: edge-averaged Scharfetter–Gummel fluxes.

Along an edge from density a to density b, with conductance c (minus the stiffness entry) and
drift s, the flux is c B(−s/c) a − c B(s/c) b, where B(x) = x/(eˣ − 1) is the Bernoulli function.
That is the exact flux of steady drift and diffusion along the edge. Both weights are positive for
any drift, which is why no density turns negative.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel

_EVEN = 0.3
"""The evenness 2ab/(a² + b²) of two densities which differ by a factor of 6.5."""
_PENALTY = 1e4
"""The conductance of an open edge, over that of a triangle. Its inverse bounds the error."""


class Transport(NamedTuple):
    """The edges of every species in turn. The arrays by triangle have a row for each pair of
    species with taxis, and each triangle on which its speed χ is not 0."""

    conductance: Array  # (edges,)
    drift: Array  # (edges,) that of the current, and of the preference for habitat
    ends: Array  # (edges, 2) unknowns
    edge_slots: Array  # (edges, 4): entries aa, ab, ba, bb
    edge: Array  # (triangles, 3) the edge of each side
    sense: Array  # (triangles, 3) +1 where a side runs the way of its edge
    moment: Array  # (triangles, 3, 2) χ × the side's vector × its unit conductance
    gradient: Array  # (triangles, 3, 2) of the basis functions
    epsilon: Array  # (triangles,)
    other: Array  # (triangles, 3) the other species' unknowns
    cross_slots: Array  # (triangles, 3, 3): own row, other's column


@inner
def _gradient(other: Array, g: Array, t: int, w: Array) -> tuple[float, float]:
    """From differences, so that it is exactly zero on a flat triangle."""
    base = w[other[t, 0]]
    a, b = w[other[t, 1]] - base, w[other[t, 2]] - base
    return a * g[t, 1, 0] + b * g[t, 2, 0], a * g[t, 1, 1] + b * g[t, 2, 1]


@kernel
def linearise(data: Transport, w: Array, z: Array, tangent: Array) -> None:
    """Fill `tangent` with q = g/(|g| + ε) and H = (I − ½(z ĝᵀ + ĝ zᵀ))/(|g| + ε): xx, xy, yy.

    q is the direction of taxis, for the other species' gradient g with the unit vector ĝ. With
    z = q, H is q's derivative by g. But q flips within a tiny range of g, which throws Newton's
    method off. So z is an iterate of its own (Chan, Golub and Mulet), and H is made symmetric.
    """
    for t in range(len(z)):
        gx, gy = _gradient(data.other, data.gradient, t, w)
        size = np.sqrt(gx * gx + gy * gy)
        scale, unit = 1 / (size + data.epsilon[t]), 1 / (size + 1e-150)
        hx, hy = gx * unit, gy * unit
        tangent[t, 0], tangent[t, 1] = gx * scale, gy * scale
        tangent[t, 2] = (1 - z[t, 0] * hx) * scale
        tangent[t, 3] = -0.5 * (z[t, 0] * hy + z[t, 1] * hx) * scale
        tangent[t, 4] = (1 - z[t, 1] * hy) * scale


@kernel
def update_direction(data: Transport, change: Array, tangent: Array, z: Array) -> None:
    """z = q + H ∇δ for Newton's change δ, scaled back into the unit disc. That keeps H positive
    definite, and the animals within their top speed."""
    for t in range(len(z)):
        gx, gy = _gradient(data.other, data.gradient, t, change)
        x = tangent[t, 0] + tangent[t, 2] * gx + tangent[t, 3] * gy
        y = tangent[t, 1] + tangent[t, 3] * gx + tangent[t, 4] * gy
        scale = 1 / np.sqrt(max(1.0, x * x + y * y))
        z[t, 0], z[t, 1] = x * scale, y * scale


@inner
def fitted(c: float, s: float) -> tuple[float, float, float]:
    """The weights of a and of −b in the flux, and the share of a in its derivative by s."""
    x = abs(s) / (c + 1e-300)
    if x < 0.25:  # Taylor series, since the derivative below would lose its digits near 0.
        y = x * x
        even = y * (1 / 12 - y * (1 / 720 - y * (1 / 30240 - y * (1 / 1209600 - y / 47900160))))
        odd = x * (1 / 6 - y * (1 / 180 - y * (1 / 5040 - y * (1 / 151200 - y / 4790016))))
        bernoulli, downwind = 1 - x / 2 + even, 0.5 - odd
    else:
        x = min(x, 700.0)  # Beyond that, eˣ overflows.
        bernoulli = x / np.expm1(x)
        downwind = bernoulli * (1 - (1 - bernoulli) / x)
    if s >= 0:  # B(−x) = B(x) + x, so one evaluation gives both weights.
        return c * bernoulli + s, c * bernoulli, 1 - downwind
    return c * bernoulli, c * bernoulli - s, downwind


@inner
def limited(c: float, s: float, a: float, b: float, lagged: bool) -> tuple[float, float, float]:
    """For an edge whose conductance is negative: Galerkin's central flux, which could drain an
    empty end. So where the evenness 2ab/(a² + b²) is below `_EVEN`, it fades by a smooth θ to the
    upwind flux.

    Returns the two weights, and the derivative by s. `lagged` weights are never negative.
    """
    forward, backward, by_drift = max(s, 0.0), max(-s, 0.0), a if s >= 0 else b
    if a > 0 and b > 0:
        x, y = a / (a + b), b / (a + b)
        spread, excess = x * x + y * y, c - abs(s) / 2
        uneven = max(1 - 2 * x * y / spread / _EVEN, 0.0)
        theta, bend = 1 - uneven**2, 4 * uneven / _EVEN * (x - y) ** 2 / spread**2
        # θ (x − y)/(x y), which stays finite as an end empties.
        pull = 2 * (1 + uneven) / _EVEN / spread * (x - y) if uneven else (x - y) / (x * y)
        by_drift -= (0.5 if s >= 0 else -0.5) * theta * (a - b)
        if not lagged:
            forward += excess * (theta - y * bend)
            backward += excess * (theta - x * bend)
        elif x > y:  # Charge the whole correction to the end that it drains, as a positive weight.
            backward -= excess * x * pull
        else:
            forward += excess * y * pull
    elif s == 0:
        by_drift = (a + b) / 2
    return forward, backward, by_drift


@inner
def preference_drift(c: float, a: float, b: float) -> float:
    """Between ends with the preferences a and b: the drift at which densities in that same ratio
    have no flux, by `fitted` or by the central flux of `limited`."""
    return c * (np.log(b / a) if c >= 0 else 2 * (b - a) / (b + a))


@inner
def preferred_conductance(c: float, a: float, b: float) -> float:
    """Between ends with the preferences a and b: the conductance which, with its
    `preference_drift`, gives the flux c times the difference in w/p."""
    x = np.log(b / a)
    return c / b * ((a + b) / (2 * a) if c < 0 else np.expm1(x) / x if x else 1.0)


@inner
def open_rates(D_in: float, D_out: float, p_in: float, p_out: float) -> tuple[float, float]:
    """`leaving` and `entering` at a node of an edge with no fence, across which the preference p
    jumps. One shared density there would be first order. So each side has its own, and they are
    joined by an exchange so much faster than diffusion that w/p is the same on both."""
    conductance = _PENALTY * min(D_in * p_in, D_out * p_out)
    return conductance / p_in, conductance / p_out


def edge_weights(c: Array, s: Array, a: Array, b: Array, lagged: bool) -> Array:
    """For many edges, in NumPy: the weights of a and of −b in the flux, and its derivative by s,
    which is a mean of the two densities."""
    found = np.array([c, c, (a + b) / 2])
    for e in np.flatnonzero((c < 0) | (s != 0)):
        if c[e] < 0:
            found[:, e] = limited(c[e], s[e], a[e], b[e], lagged)
        else:
            *found[:2, e], share = fitted(c[e], s[e])
            found[2, e] = share * a[e] + (1 - share) * b[e]
    return found


@kernel
def add_transport(
    data: Transport, w: Array, z: Array, tangent: Array, lagged: bool,
    factors: Array, residual: Array, values: Array,
) -> None:  # fmt: skip
    """Add diffusion, the current and taxis. The species' own block moves it along z. Unless
    `lagged`, the residual is carried on to the true direction q, and the other species' block is
    added. `factors` are those of `Upwind`, if it has any."""
    drift = np.zeros((len(data.conductance), 2))
    moment = data.moment
    for e in range(len(drift)):
        drift[e, 0] = data.drift[e]
    for t in range(len(z)):
        gap_x, gap_y = tangent[t, 0] - z[t, 0], tangent[t, 1] - z[t, 1]
        for k in range(3):
            e, x, y = data.edge[t, k], moment[t, k, 0], moment[t, k, 1]
            drift[e, 0] += data.sense[t, k] * (x * z[t, 0] + y * z[t, 1])
            drift[e, 1] += data.sense[t, k] * (x * gap_x + y * gap_y)
    for e in range(len(drift)):
        i, j, c = data.ends[e, 0], data.ends[e, 1], data.conductance[e]
        if c >= 0:
            forward, backward, share = fitted(c, drift[e, 0])
            by_drift = share * w[i] + (1 - share) * w[j]
        else:
            forward, backward, by_drift = limited(c, drift[e, 0], w[i], w[j], lagged)
        flux = forward * w[i] - backward * w[j] + (0.0 if lagged else by_drift * drift[e, 1])
        if len(factors):
            factor, factors[e, 1] = factors[e, 0], flux - by_drift * drift[e, 1]
            flux, by_drift = factor * flux, factor * by_drift
            forward, backward = factor * forward, factor * backward
        residual[i] += flux
        residual[j] -= flux
        if i != j:
            values[data.edge_slots[e, 0]] += forward
            values[data.edge_slots[e, 1]] -= backward
            values[data.edge_slots[e, 2]] -= forward
            values[data.edge_slots[e, 3]] += backward
        drift[e, 0] = by_drift
    # The chain rule: the other species' densities set g, which sets the drift, and so the flux.
    for t in range(0 if lagged else len(z)):
        for k in range(3):
            back = (k + 2) % 3
            out, into = drift[data.edge[t, k], 0], drift[data.edge[t, back], 0]
            px = out * moment[t, k, 0] - into * moment[t, back, 0]
            py = out * moment[t, k, 1] - into * moment[t, back, 1]
            x, y = px * tangent[t, 2] + py * tangent[t, 3], px * tangent[t, 3] + py * tangent[t, 4]
            for n in range(3):
                entry = x * data.gradient[t, n, 0] + y * data.gradient[t, n, 1]
                values[data.cross_slots[t, k, n]] += entry
