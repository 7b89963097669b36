"""How far the measures might move if the outlines were not simplified. It needs no solve.

Two things are left after each fence has its real length. Ground has changed hands, and takes with
it what such ground holds. And where diffusion limits the flow across an edge, bends draw more than
a longer straight edge does. Either changes the budget of a connected region, whose population then
moves until the budget is balanced again.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_reserves.geometry.layout import Layout, Shape, polygons_of, repaired
from fem_reserves.geometry.mesh import Mesh, following
from fem_reserves.geometry.outlines import Outlines, is_traced
from fem_reserves.model.fence import exchange
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.lengths import fastest_rates, mixing_lengths

_SAFETY, _TINY = 1.5, 1e-100
_MOST_GAIN = 20.0
"""A population is taken to change by at most so many times the relative change of its budget."""
_DISTRICTS = 16
"""The ground beside an edge is typical of a square of which so many span the habitat."""


class _Budgets(NamedTuple):
    """Each is (species, regions). `gain` is from the terms, and `crowding` is what they would give
    less for each part by which the population were larger. `others` is the size of what other
    species add to them."""

    gain: Array
    crowding: Array
    others: Array

    @classmethod
    def of(cls, discrete: DiscreteProblem, w: Array, region: Array) -> "_Budgets":
        nodes, rates, own = discrete.nodes, discrete.rates(w), np.arange(discrete.count)
        gains, responses = rates.at(w[nodes.dofs]), rates.jacobian * w[nodes.dofs]
        alone = responses[own, own]
        gain, crowding, others = (
            _sums(region, np.nan_to_num(x)[:, nodes.cells].mean(axis=2) * discrete.mesh_data.areas)
            for x in (gains, gains - alone, abs(responses).sum(axis=1) - abs(alone))
        )
        return cls(gain, abs(crowding), others)

    @property
    def inflow(self) -> Array:
        return np.maximum(-self.gain, 0)

    @property
    def restoring(self) -> Array:
        """The change in the budget that would move the population by as much as itself."""
        least = np.maximum(self.others, abs(self.gain) / _MOST_GAIN)
        return np.maximum(self.crowding + self.inflow, least + _TINY)


def outline_errors(problem: Problem, discrete: DiscreteProblem, w: Array) -> Array:
    """A bound on the change in each of `Names.measures`, for a state of linear elements on the
    problem's mesh. Near a threshold of persistence it may be too small."""
    layout, mesh, count = problem.layout, problem.mesh, discrete.count
    measures = discrete.measure(w)
    if (outlines := layout.outlines) is None:
        return 0 * measures
    shapes = [one.shape if one.given is None else one.given for one in layout.reserves]
    given = repaired(shapely.union_all(shapes) & outlines.habitat)
    parts, held = discrete.parts, _held(discrete, w)
    amounts, budgets = _sums(parts, held * mesh.areas), _Budgets.of(discrete, w, parts)
    typical = _typical(discrete, w, mesh, held)
    net, squares = _moved(layout, outlines.habitat, given, mesh, parts, typical)
    reserved = np.bincount(parts, mesh.inside) > 0
    by_side = np.column_stack([reserved, ~reserved])
    # Gains of ground cancel losses, but only about as well as chance allows.
    chance = amounts * (np.sqrt(squares @ by_side) / 2 / (amounts @ by_side + _TINY) @ by_side.T)

    sides = np.concatenate([*mesh.fence, mesh.rim])
    part, inflows = parts[sides // 3], _inflows(mesh, sides, discrete, w)
    wrong = abs(inflows) * _flow_errors(mesh, sides, outlines, given, _Edges.of(mesh, discrete, w))
    flow, wrong = (_sums(part, x, len(reserved)) for x in (abs(inflows), wrong))
    restoring = np.maximum(budgets.restoring, flow / _MOST_GAIN)
    exported = budgets.gain.clip(-flow, flow) / (amounts[:count] + _TINY)
    sender, fence = parts[mesh.fence[::-1].ravel() // 3], slice(mesh.fence.size)

    def balanced(surplus: Array) -> Array:
        """The relative changes. A region moves with those that send to it, and a species with the
        others."""
        change = surplus.clip(-restoring, restoring) / restoring
        sent = inflows[:, fence].clip(0) * change[:, sender]
        change += _sums(part[fence], sent, len(reserved)) / restoring
        change = change.clip(-1, 1) * (amounts[:count] > 0)
        return np.asarray(change + (change.sum(axis=0) - change) * budgets.others / restoring)

    errors, area = np.zeros((len(held), 2)), 0.0
    for moved, surplus in (
        (net, net[:count] * exported),
        (chance, chance[:count] * abs(exported) + wrong),
    ):
        change = balanced(surplus)
        errors += abs((amounts * change[_species(discrete)] + moved) @ by_side)
        step = discrete.from_corners(discrete.at_corners(w) * change[:, parts, None])
        area += np.max([abs(discrete.measure(w + k * step) - measures)[-1] for k in (1, -1)])
    found = 0 * measures
    found[: 2 * count] = errors[:count].ravel()
    found[count - len(held) :] += errors[count:].sum(axis=1)
    found[-1] = np.maximum(found[-1], area)
    return _SAFETY * found


def _sums(group: Array, rows: Array, count: int = 0) -> Array:
    return np.array([np.bincount(group, row, count) for row in rows], dtype=float)


def _held(discrete: DiscreteProblem, w: Array) -> Array:
    """By triangle: each species' density, each yield per area, and the part that is recovered."""
    nodes, corners = discrete.nodes, discrete.at_corners(w)
    harvests = nodes.harvests
    catches = -nodes.coefficients[harvests.rows][:, nodes.cells] * corners[harvests.species]
    recovered = (corners[:1] > discrete.level) & ~nodes.reserved[:, None]
    return np.concatenate([corners, catches, recovered]).mean(axis=2)


def _species(discrete: DiscreteProblem) -> list[int]:
    """That of each row of `_held`."""
    return [*range(discrete.count), *discrete.nodes.harvests.species, 0]


def _typical(discrete: DiscreteProblem, w: Array, mesh: Mesh, held: Array) -> Array:
    """What more ground beside each triangle would hold. The layer along an edge moves with the
    edge, so that is the mean of its district, less those animals that only spill into it."""
    cell = np.floor(mesh.centroids / np.sqrt(mesh.areas.sum()) * _DISTRICTS)
    keys = np.column_stack([cell - cell.min(axis=0), discrete.parts]).astype(np.int64).T
    district = np.unique(np.ravel_multi_index(keys, keys.max(axis=1) + 1), return_inverse=True)[1]
    budgets = _Budgets.of(discrete, w, district)
    resident = (1 - budgets.inflow / budgets.restoring)[_species(discrete)][:, district]
    near, whole = (
        (_sums(group, held * mesh.areas) / np.bincount(group, mesh.areas))[:, group]
        for group in (district, discrete.parts)
    )
    return np.maximum(near * resident, whole)


def _moved(
    layout: Layout, land: Shape, given: Shape, mesh: Mesh, parts: Array, typical: Array
) -> Array:
    """What the ground that each region should gain holds, less what it should lose; and the sum of
    the squares of those amounts, sliver by sliver."""
    found = np.zeros((2, len(typical), count := parts.max() + 1))
    versions = (given, layout.protected), (land - given, layout.habitat - layout.protected)
    for (real, fitted), side in zip(versions, (mesh.inside, ~mesh.inside), strict=True):
        gained, lost = polygons_of(real - fitted), polygons_of(fitted - real)
        if not (side.any() and (slivers := [*gained, *lost])):
            continue
        corners, sliver = shapely.get_coordinates(slivers, return_index=True)
        triangle = np.flatnonzero(side)[KDTree(mesh.centroids[side]).query(corners)[1]]
        signed = shapely.area(slivers) * np.repeat([1, -1], [len(gained), len(lost)])
        keys, piece = np.unique(sliver * count + parts[triangle], return_inverse=True)
        amounts = _sums(piece, typical[:, triangle] * (signed / np.bincount(sliver))[sliver])
        found += [_sums(keys % count, amounts**k, count) for k in (1, 2)]
    return found


def _unaccounted(outlines: Outlines, given: Shape, mesh: Mesh) -> tuple[float, float]:
    """The part of the fence's length, and of the coast's, that their sides do not stand for. Beside
    the coast, an edge is more likely a mismatch of two maps than a fence."""
    land, sides = outlines.fitted[0].buffer(-outlines.snap, quad_segs=2), mesh.fence[0]
    shapely.prepare(land)

    def inland(lines: Array) -> Array:
        near = ~shapely.contains(land, lines)
        lines[near] = shapely.intersection(lines[near], land)
        return np.asarray(shapely.length(lines))

    fence = inland(shapely.linestrings(np.stack(mesh.ends(sides), axis=1))) @ mesh.stretch(sides)
    real = inland(outlines.fences(given)).sum() if fence and not is_traced(given) else fence
    coast = mesh.real_lengths(mesh.rim).sum()
    shore = coast if is_traced(outlines.habitat) else outlines.habitat.length
    return abs(real - fence) / max(real, fence, _TINY), abs(shore - coast) / coast


class _Edges(NamedTuple):
    """Each is (species, sides). `leak` is γ, `depth` the mixing length that limits the flow, and
    `contrast` runs from 0, where animals cross alike both ways, to 1, where none return."""

    leak: Array
    depth: Array
    contrast: Array

    @classmethod
    def of(cls, mesh: Mesh, discrete: DiscreteProblem, w: Array) -> "_Edges":
        """The reserves' sides of the fence, the other sides, and then the coast."""
        data, nodes, parts, laws = discrete.mesh_data, discrete.nodes, discrete.parts, discrete.laws
        rates = fastest_rates(discrete.reaction, nodes.coefficients, w[nodes.dofs])
        D = discrete.own(data.diffusivity) + _TINY
        widths = np.sqrt(np.bincount(parts, mesh.areas))[parts] / 2
        L = np.minimum(mixing_lengths(D, rates[:, nodes.cells].mean(axis=2)), widths)

        (within, beyond), ashore = mesh.fence // 3, mesh.rim // 3
        law = mesh.region[within] - 1
        unfenced = laws.open[:, law] > 0
        out = np.where(unfenced, D[:, beyond], laws.gamma_out[:, law]) + _TINY
        back = np.where(unfenced, D[:, within], laws.gamma_in[:, law])
        returning = 2 * np.minimum(out, back) / (out + back)
        fence = (
            np.where(unfenced, 1e30, (laws.gamma_out + laws.gamma_in)[:, law]),
            (out * L[:, within] + back * L[:, beyond]) / (out + back),
            1 - returning * np.where(unfenced, 1, laws.survival[:, law]),
        )
        leak = _outflow(mesh, discrete) / D[:, ashore]
        coast = leak, L[:, ashore], np.ones_like(leak)
        return cls(*(np.hstack([a, a, b]) for a, b in zip(fence, coast, strict=True)))


def _inflows(mesh: Mesh, sides: Array, discrete: DiscreteProblem, w: Array) -> Array:
    """What enters each side's triangle across it: by the fence law, or else by diffusion."""
    data, laws, triangle, count = discrete.mesh_data, discrete.laws, sides // 3, mesh.fence.shape[1]
    nodal, D = discrete.at_corners(w), discrete.own(data.diffusivity)[:, triangle]
    slope = np.einsum(
        "snk,nka,na->sn", nodal[:, triangle], data.gradient[triangle], mesh.normals(sides)
    )
    traces = nodal.reshape(len(nodal), -1)[:, [sides, following(sides)]].mean(axis=1)
    within, beyond, _ = np.split(D * traces, [count, 2 * count], axis=1)
    gamma_out, gamma_in, survival, unfenced = np.array(laws)[..., mesh.region[triangle[:count]] - 1]
    crossing = np.hstack(exchange(gamma_out * within, gamma_in * beyond, survival))
    diffusing = D * slope * mesh.lengths(sides)
    crossing *= np.tile(mesh.real_lengths(mesh.fence[0]), 2)
    diffusing[:, : 2 * count] = np.where(np.tile(unfenced, 2), diffusing[:, : 2 * count], crossing)
    diffusing[:, 2 * count :] *= _outflow(mesh, discrete) > 0
    return np.asarray(diffusing)


def _outflow(mesh: Mesh, discrete: DiscreteProblem) -> Array:
    """The `outflow_speeds`, as (species, sides of the rim)."""
    speeds = discrete.own(discrete.mesh_data.outflow).reshape(-1, 3, len(mesh.areas))
    if not len(speeds):
        return np.zeros((discrete.count, len(mesh.rim)))
    return np.asarray(speeds[:, mesh.rim % 3, mesh.rim // 3])


def _flow_errors(
    mesh: Mesh, sides: Array, outlines: Outlines, given: Shape, edges: _Edges
) -> Array:
    """The relative error of the flow across each side.

    Waves of number k that lengthen an absorbing edge by a part e raise the flow into it by
    2e/(1 + s), where s² = 1 + k²L² and L is the mixing length. Of that, a longer fence misses the
    share for which diffusion is the obstacle. It is up to s times less again, unless the edge
    absorbs within the length of a wave."""
    leak, depth, contrast = edges
    extra, spread = outlines.along(*mesh.ends(sides))
    k = np.sqrt(2 * extra / (spread + 1e-12 * outlines.snap**2)) + _TINY
    s, absorbing = np.hypot(1, k * depth), contrast * leak / (leak + k)
    errors = 2 * extra / (1 + s) * np.maximum(absorbing, 1 / s) * leak * depth / (1 + leak * depth)
    missing = np.repeat(_unaccounted(outlines, given, mesh), [mesh.fence.size, len(mesh.rim)])
    return np.asarray(errors + missing)
