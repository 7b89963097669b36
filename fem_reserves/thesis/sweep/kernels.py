"""Eight designs at a time, one in each lane of a vector.

All designs share a mesh that is broken along the edges of the planning units. A vertex on such an
edge has a copy in each piece around it, and the copies form a group. Each lane joins the copies
of a group, or puts the fence law between them, as its design requires. Time steps are those of
the second-order Runge–Kutta–Legendre method of Meyer, Balsara and Aslam: explicit, and stable
for Δt ρ ≤ (s² + s − 2)/2 with s stages.

This fast path is for one species whose rate is a cubic, as `Reaction.cubic` gives it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from fem_reserves.model.fence import exchange
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.runtime.lanes import WIDTH, load, spread, store, total
from fem_reserves.solvers.fem.measures import part_above

ROW = 6
"""Most nodes have six neighbours, and a fixed count lets the compiler unroll their sum."""


class SweepModel(NamedTuple):
    """The shared discretisation. A leading axis of 2 is for a unit left outside, or reserved."""

    span: Array  # (pieces, 3) where a piece's lone nodes start, its copies start, and they end
    piece: Array  # of each node; the last piece is the ground that no design reserves
    neighbours: Array  # (nodes, ROW) times WIDTH; a node with fewer lists itself
    rows: Array  # (2, nodes, 3 + ROW) the cubic, with the diagonal in c₁; then −stiffness/mass
    starts: Array  # of each node's further neighbours, in `columns` and `entries`
    columns: Array
    entries: Array  # (2, entries)
    cubic: Array  # (2, nodes, 3)
    initial: Array  # (2, nodes)
    mass: Array
    group: Array  # (groups + 1, 3) starts in `member`, in `link`, and in the lanes' blocks
    member: Array
    link: Array  # (links, 2) two members of a group that face each other
    speed: Array  # (links, 2, 2) leaving and entering, if the first or the second is reserved
    open: Array  # of each piece's fence
    survival: Array
    triangles: Array
    areas: Array


@inner
def _fill_blocks(model: SweepModel, masks: Array, blocks: Array) -> None:
    """For each group, lane and pair of members (a, b): b's share in the mean over the copies
    joined to a, and what b's density adds to a's rate through fences.

    Copies that no fence parts are one node of the design's own mesh. Giving each the mean of their
    rates, weighted by mass, keeps them equal, and so gives that node's equation exactly.
    """
    blocks[:] = 0.0
    root = np.empty(len(model.member), np.int64)
    pooled = np.empty(len(model.member))
    group = model.group
    member = model.member
    link = model.link
    mass = model.mass
    piece = model.piece
    for g in range(len(group) - 1):
        first, size = group[g, 0], group[g + 1, 0] - group[g, 0]
        for lane in range(WIDTH):
            base = 2 * WIDTH * group[g, 2] + lane
            # Join the copies, sum the mass of each set, and then add the fences between sets.
            for a in range(size):
                root[a], pooled[a] = a, 0.0
            for k in range(group[g, 1], group[g + 1, 1]):
                p, q = piece[member[first + link[k, 0]]], piece[member[first + link[k, 1]]]
                inside = masks[p * WIDTH + lane]
                if inside == masks[q * WIDTH + lane] or model.open[p if inside else q]:
                    old, new = root[link[k, 0]], root[link[k, 1]]
                    for a in range(size):
                        root[a] = new if root[a] == old else root[a]
            for a in range(size):
                pooled[root[a]] += mass[member[first + a]]
            for a in range(size):
                for b in range(size):
                    if root[a] == root[b]:
                        share = mass[member[first + b]] / pooled[root[a]]
                        blocks[base + 2 * WIDTH * (a * size + b)] = share
            for k in range(group[g, 1], group[g + 1, 1]):
                for way in range(2):
                    r, o = link[k, way], link[k, 1 - way]
                    p, q = piece[member[first + r]], piece[member[first + o]]
                    if masks[p * WIDTH + lane] <= masks[q * WIDTH + lane] or model.open[p]:
                        continue
                    by_r = exchange(model.speed[k, way, 0], 0.0, model.survival[p])
                    by_o = exchange(0.0, model.speed[k, way, 1], model.survival[p])
                    for a in range(size):
                        to_r = (root[a] == root[r]) / pooled[root[a]]
                        to_o = (root[a] == root[o]) / pooled[root[a]]
                        row = base + WIDTH + 2 * WIDTH * a * size
                        blocks[row + 2 * WIDTH * r] += to_r * by_r[0] + to_o * by_r[1]
                        blocks[row + 2 * WIDTH * o] += to_r * by_o[0] + to_o * by_o[1]


@kernel
def stage(
    model: SweepModel, masks: Array, blocks: Array, rates: Array,
    y: Array, out: Array, y0: Array, f0: Array, weights: tuple[float, float, float, float, float],
) -> None:  # fmt: skip
    """out = weights · (y, out, y0, f(y), f0)."""
    a, b, c, d, e = weights
    span, group, member, rows = model.span, model.group, model.member, model.rows
    neighbours = model.neighbours
    starts = model.starts
    columns = model.columns
    entries = model.entries

    def rate_at(side: int, n: int, own: Any) -> Any:
        rate = own * (rows[side, n, 0] + own * (rows[side, n, 1] + own * rows[side, n, 2]))
        for k in range(ROW):
            rate += rows[side, n, 3 + k] * load(y, neighbours[n, k])
        k = starts[n]
        while k < starts[n + uint64(1)]:
            rate += entries[side, k] * load(y, columns[k])
            k += uint64(1)
        return rate

    for p in range(len(span)):
        inside = load(masks, p * WIDTH)
        reserved = total(inside) > 0
        for n in range(uint64(span[p, 0]), uint64(span[p, 2])):
            at = n * uint64(WIDTH)
            own = load(y, at)
            rate = rate_at(0, n, own)
            if reserved:
                rate += inside * (rate_at(1, n, own) - rate)
            if n < uint64(span[p, 1]):
                rest = a * own + b * load(out, at) + c * load(y0, at) + e * load(f0, at)
                store(out, at, rest + d * rate)
            else:
                store(rates, at, rate)
    for g in range(len(group) - 1):
        block = 2 * WIDTH * group[g, 2]
        for i in range(uint64(group[g, 0]), uint64(group[g + 1, 0])):
            rate = spread(0.0)
            for j in range(uint64(group[g, 0]), uint64(group[g + 1, 0])):
                there = member[j] * WIDTH
                rate += load(blocks, block) * load(rates, there)
                rate += load(blocks, block + WIDTH) * load(y, there)
                block += 2 * WIDTH
            here = member[i] * WIDTH
            rest = a * load(y, here) + b * load(out, here) + c * load(y0, here) + e * load(f0, here)
            store(out, here, rest + d * rate)


@kernel
def prepare(
    model: SweepModel, designs: Array, masks: Array, blocks: Array, y: Array, scratch: Array
) -> None:
    """Set the lanes to these designs, given as rows of pieces, and y to their initial densities."""
    masks[:] = 0.0
    for lane in range(len(designs)):
        for p in designs[lane]:
            masks[p * WIDTH + lane] = 1.0
    _fill_blocks(model, masks, blocks)
    for n in range(len(model.mass)):
        inside = load(masks, model.piece[n] * WIDTH)
        value = (1.0 - inside) * model.initial[0, n] + inside * model.initial[1, n]
        store(y, n * WIDTH, value)
        store(scratch, n * WIDTH, value)
    for g in range(len(model.group) - 1):
        block = 2 * WIDTH * model.group[g, 2]
        members = range(model.group[g, 0], model.group[g + 1, 0])
        for i in members:
            value = spread(0.0)
            for j in members:
                value += load(blocks, block) * load(scratch, model.member[j] * WIDTH)
                block += 2 * WIDTH
            store(y, model.member[i] * WIDTH, value)


@inner
def _legendre(j: int) -> float:
    return 1 / 3 if j <= 2 else (j * j + j - 2) / (2 * j * (j + 1))


@kernel
def integrate(
    model: SweepModel, masks: Array, blocks: Array, work: Array, steps: Array, stages: Array
) -> None:
    """Advance work[0] through the steps. Its other four rows are room to work in."""
    work[1:] = 0.0
    y0, f0, last, before, rates = work[0], work[1], work[2], work[3], work[4]
    for k in range(len(steps)):
        dt, s = steps[k], stages[k]
        scale = 4 / (s * s + s - 2) * dt
        stage(model, masks, blocks, rates, y0, f0, y0, y0, (0.0, 0.0, 0.0, 1.0, 0.0))
        for at in range(0, len(y0), WIDTH):
            store(last, at, load(y0, at) + scale / 3 * load(f0, at))
        for j in range(2, s + 1):
            mu = (2 * j - 1) / j * _legendre(j) / _legendre(j - 1)
            nu = -(j - 1) / j * _legendre(j) / _legendre(j - 2)
            kept = 0.0 if j == 2 else nu  # Two stages before the second is y0 itself.
            weights = (mu, kept, 1 - mu - kept, mu * scale, (_legendre(j - 1) - 1) * mu * scale)
            stage(model, masks, blocks, rates, last, before, y0, f0, weights)
            last, before = before, last
        y0, last = last, y0
    for at in range(0, len(y0), WIDTH):
        store(work[0], at, load(y0, at))


@kernel
def measure(model: SweepModel, masks: Array, y: Array, level: float, out: Array) -> None:
    """Each lane's prey outside, recovered area, and least and largest density."""
    out[:2], out[2], out[3] = 0.0, np.inf, -np.inf
    for n in range(len(model.mass)):
        for lane in range(WIDTH):
            value = y[uint64(n * WIDTH + lane)]
            outside = 1 - masks[uint64(model.piece[n] * WIDTH + lane)]
            out[0, lane] += outside * model.mass[n] * value
            out[2, lane], out[3, lane] = min(out[2, lane], value), max(out[3, lane], value)
    corners = model.triangles
    for t in range(len(corners)):
        i, j, k = corners[t, 0] * WIDTH, corners[t, 1] * WIDTH, corners[t, 2] * WIDTH
        for lane in range(WIDTH):
            a = y[uint64(i + lane)] - level
            b = y[uint64(j + lane)] - level
            c = y[uint64(k + lane)] - level
            outside = 1 - masks[uint64(model.piece[corners[t, 0]] * WIDTH + lane)]
            out[1, lane] += outside * part_above(a, b, c) * model.areas[t]
