"""The compiled step of the grid method.

Arrays are flat, with a border of ghost cells. Face i lies between cell i and the next cell along
an axis, i + 1 or i + row. Faces on a reserve's edge are left out of the stencil and listed apart.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from fem_reserves.model.fence import exchange
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import call, inner, kernel

STILL = 1e-100
"""Stands for a 2D/h of 0 at an edge, where the trace is then the cell's own density."""


class Stencil(NamedTuple):
    row: int
    size: float  # of a cell
    linked: Array  # (2, cells) 1 on the faces within a region, along x and along y
    share: Array  # (2, cells) 1 over the number of linked faces of a cell along each axis
    conductance: Array  # (species, 2, cells) D/h on linked faces
    diffusivity: Array  # (species, cells)
    epsilon: Array
    pairs: Array  # (pairs, 2) a species with taxis, and the one that it responds to
    chi: Array  # (pairs, cells)
    current: Array  # (species, 2, cells) the velocity, with the drift up a preference; or no rows
    drift: Array  # the same on linked faces
    outflow: Array  # (species, cells) the rate of loss by open boundary, or no rows
    coefficients: Array  # (rows, cells) of the reactions
    terms: Array  # the species of each of `Structure.terms`
    reaction: int  # the address of the machine code that gives those
    ghosts: Array  # (2, n) ghost cells, and the cells that they copy


class Edge(NamedTuple):
    """The faces between a reserve and the outside."""

    cells: Array  # (faces, 2) the reserve's cell, then the outside's
    axis: Array
    sign: Array  # of the normal out of the reserve
    law: Array  # (species, faces, 4) speeds of leaving and entering, survival, p_R/p_O if open or 0


class Buffers(NamedTuple):
    slopes: Array  # (species, 2, cells) across faces
    centred: Array  # (species, 2, cells) at cell centres
    fluxes: Array  # (2, cells)
    gains: Array  # (species, cells) from outside the stencil, per unit of area and time
    terms: Array  # (terms, cells), and then a row for each species' outflow
    traces: Array  # (species, faces, 2)
    source: Array  # (species, cells) forcing
    edge_source: Array  # (species, faces, 2) forcing per unit of length


@inner
def _gradients(grid: Stencil, w: Array, slopes: Array, centred: Array) -> None:
    for axis in range(2):
        step, linked, share = uint64(grid.row if axis else 1), grid.linked[axis], grid.share[axis]
        slope, centre, inverse = slopes[axis], centred[axis], 1 / grid.size
        for i in range(uint64(len(w)) - step):
            slope[i] = linked[i] * (w[i + step] - w[i]) * inverse
        for i in range(step, uint64(len(w))):
            centre[i] = (slope[i - step] + slope[i]) * share[i]


@inner
def _fluxes(grid: Stencil, s: int, w: Array, work: Buffers) -> None:
    for axis in range(2):
        step, epsilon = uint64(grid.row if axis else 1), grid.epsilon[s]
        flux = work.fluxes[axis]
        conductance = grid.conductance[s, axis]
        count = uint64(len(w)) - step
        for i in range(count):
            flux[i] = conductance[i] * (w[i] - w[i + step])
        if len(grid.current):
            speed = grid.drift[s, axis]
            for i in range(count):
                flux[i] += 0.5 * speed[i] * (w[i] + w[i + step])
        for pair in range(len(grid.pairs)):
            chi, other = grid.chi[pair], grid.pairs[pair, 1]
            normal, along = work.slopes[other, axis], work.centred[other, 1 - axis]
            for i in range(count if grid.pairs[pair, 0] == s else uint64(0)):
                tangent = 0.5 * (along[i] + along[i + step])
                size = np.sqrt(normal[i] * normal[i] + tangent * tangent)
                flux[i] += chi[i] * 0.5 * (w[i] + w[i + step]) * normal[i] / (size + epsilon[i])


@inner
def _speed(grid: Stencil, work: Buffers, s: int, cell: int, axis: int) -> float:
    """The velocity along an axis: the current, and taxis from the one-sided gradient in a cell at
    the edge."""
    speed = grid.current[s, axis, cell] if len(grid.current) else 0.0
    for pair in range(len(grid.pairs)):
        if grid.pairs[pair, 0] == s and grid.chi[pair, cell] != 0:
            other = grid.pairs[pair, 1]
            gx, gy = work.centred[other, 0, cell], work.centred[other, 1, cell]
            size = np.sqrt(gx * gx + gy * gy) + grid.epsilon[s, cell]
            speed += grid.chi[pair, cell] * (gy if axis else gx) / size
    return speed


@inner
def _crossing(
    law: tuple[float, float, float, float], b_r: float, b_o: float, push_r: float, push_o: float
) -> tuple[float, float, float, float]:
    """The two traces and the two gains, if a half cell's flux to the edge is push − b × trace."""
    out, into, survival, ratio = law
    if ratio:  # An open edge, across which the density over the preference is continuous
        trace = (push_r + push_o) / (b_r + b_o / ratio)
        return trace, trace / ratio, b_r * trace - push_r, push_r - b_r * trace
    determinant = (b_r + out) * (b_o + into) - survival**2 * out * into
    inside = (push_r * (b_o + into) + survival * into * push_o) / determinant
    outside = (push_o * (b_r + out) + survival * out * push_r) / determinant
    gain_r, gain_o = exchange(out * inside, into * outside, survival)
    return inside, outside, gain_r, gain_o


def edge_derivatives(
    laws: Array, sign: Array, a: Array, w: Array, speed: Array
) -> tuple[Array, Array]:
    """Of each side's gain by each side's density, and by its taxis speed, as (2, 2, faces). `a` is
    2D/h, and it and the others are given as (2, faces)."""
    by_density, by_speed = np.zeros((2, 2, 2, len(sign)))
    for f, law in enumerate(map(tuple, laws)):
        turn = np.array([-sign[f], sign[f]])
        b = a[:, f] + turn * speed[:, f]
        traces = _crossing(law, *b, *(a[:, f] * w[:, f]))[:2]
        for side, unit in enumerate(np.eye(2)):
            # Gains are linear in the pushes, and a change of b is a push of minus the trace.
            gains = np.array(_crossing(law, *b, *unit)[2:])
            by_density[:, side, f] = gains * a[side, f]
            by_speed[:, side, f] = -gains * traces[side] * turn[side]
    return by_density, by_speed


@kernel
def cross_edge(grid: Stencil, edge: Edge, w: Array, work: Buffers) -> None:
    """The traces on the edge, and the gains through it. The flux over each half cell must equal
    the fence law's, which gives two equations for the two traces, to second order."""
    if len(grid.pairs):
        for s in range(len(w)):
            _gradients(grid, w[s], work.slopes[s], work.centred[s])
    for s in range(len(w)):
        for f in range(len(edge.axis)):
            for side in range(2):
                work.gains[s, edge.cells[f, side]] = work.source[s, edge.cells[f, side]]
        for f in range(len(edge.axis)):
            r, o = edge.cells[f, 0], edge.cells[f, 1]
            a_r = max(2 * grid.diffusivity[s, r] / grid.size, STILL)
            a_o = max(2 * grid.diffusivity[s, o] / grid.size, STILL)
            b_r = a_r - edge.sign[f] * _speed(grid, work, s, r, edge.axis[f])
            b_o = a_o + edge.sign[f] * _speed(grid, work, s, o, edge.axis[f])
            extra_r, extra_o = work.edge_source[s, f, 0], work.edge_source[s, f, 1]
            push_r, push_o = a_r * w[s, r] + extra_r, a_o * w[s, o] + extra_o
            law = edge.law[s, f, 0], edge.law[s, f, 1], edge.law[s, f, 2], edge.law[s, f, 3]
            inside, outside, gain_r, gain_o = _crossing(law, b_r, b_o, push_r, push_o)
            work.traces[s, f, 0], work.traces[s, f, 1] = inside, outside
            work.gains[s, r] += (gain_r + extra_r) / grid.size
            work.gains[s, o] += (gain_o + extra_o) / grid.size


@inner
def _react(term: Array, dt: float, new: Array, integral: Array) -> None:
    for i in range(uint64(len(new))):
        integral[i] += dt * term[i]
        new[i] += dt * term[i]


@kernel
def advance(
    grid: Stencil, edge: Edge, work: Buffers, w: Array, dt: float, steps: int,
    terms: Array, traces: Array,
) -> Array:  # fmt: skip
    """The densities after some steps. The time integrals of the reactions' terms and of the
    traces are added to `terms` and `traces`."""
    w, new, row, rate = w.copy(), np.zeros(w.shape), uint64(grid.row), dt / grid.size
    across, down = work.fluxes[0], work.fluxes[1]
    for _ in range(steps):
        cross_edge(grid, edge, w, work)
        call(grid.reaction, w.shape[1], w, grid.coefficients, work.terms)
        for s in range(len(w)):
            for f in range(len(edge.axis)):
                for side in range(2):
                    traces[s, f, side] += dt * work.traces[s, f, side]
            _fluxes(grid, s, w[s], work)
            own, target, gains = w[s], new[s], work.gains[s]
            for i in range(row, uint64(len(target)) - row):
                net = across[i - uint64(1)] - across[i] + down[i - row] - down[i]
                target[i] = own[i] + rate * net + dt * gains[i]
            for k in range(len(grid.terms)):
                if grid.terms[k] == s:
                    _react(work.terms[k], dt, target, terms[k])
            if len(grid.outflow):
                lost = work.terms[len(grid.terms) + s]
                for i in range(uint64(len(own))):
                    lost[i] = -grid.outflow[s, i] * own[i]
                _react(lost, dt, target, terms[len(grid.terms) + s])
            for k in range(grid.ghosts.shape[1]):
                target[grid.ghosts[0, k]] = target[grid.ghosts[1, k]]
        w, new = new, w
    return w
