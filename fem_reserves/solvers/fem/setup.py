"""One design's P1 equations, set up in compiled code so that a sweep can afford thousands.

A test holds them to scikit-fem's assembly of the same equations. The matrix is a list of entries
that add up: a block of species × species for each node, two for each edge, those of a current's
`Upwind`, and then the fences.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.model.fence import exchange
from fem_reserves.model.harvest import effort_factor
from fem_reserves.model.reaction import Harvests
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.fem.fluxes import (
    Transport,
    open_rates,
    preference_drift,
    preferred_conductance,
)
from fem_reserves.solvers.fem.upwind import Edges, Upwind, list_places, no_upwind, upwind_of


class Nodes(NamedTuple):
    """Each side of a fence has its own nodes. Unknowns are numbered in elimination order."""

    cells: Array  # (triangles, 3)
    reserved: Array  # of each triangle
    inside: Array  # of each node
    mass: Array
    dofs: Array  # (species, nodes)
    coefficients: Array  # (rows, nodes) of the reactions
    harvests: Harvests
    shares: Array  # the mass of each unknown
    species: Array  # of each unknown
    first: Array  # the first unknown of each front
    preference: Array  # the `preferences`
    apart: Array  # `apart` and `grades` are those of `Corners`, outside the reserves
    grades: Array


class Crossings(NamedTuple):
    """The lumped fence term: one row for each side of the fence, species, and end of the side."""

    species: Array
    triangle: Array  # the reserve's
    unknowns: Array  # (rows, 2) on the reserve's side, and outside
    rates: Array  # (rows, 2) `leaving` and `entering`, per unit of those unknowns
    survival: Array


class Entries(NamedTuple):
    rows: Array
    columns: Array
    fence: Array  # the values of the last entries, which are constant
    crossings: Crossings
    outflow: Array  # (species, nodes) what leaves by open boundary for a density of 1; or no rows
    upwind: Upwind


@inner
def _next(corner: int) -> int:
    return corner - 2 if corner % 3 == 2 else corner + 1


@inner
def _root(parent: Array, item: int) -> int:
    while parent[item] != item:
        item = parent[item]
    return item


@inner
def _join(parent: Array, a: int, b: int) -> None:
    a, b = _root(parent, a), _root(parent, b)
    parent[max(a, b)] = min(a, b)


@inner
def _moves(mesh_data: MeshCoefficients, reserved: int, s: int, side: int) -> bool:
    """What does not move may jump at an edge that has no fence."""
    moves = mesh_data.diffusivity[reserved, s, side // 3] > 0
    for pair in range(len(mesh_data.pairs)):
        moves |= mesh_data.pairs[pair, 0] == s and mesh_data.chi[reserved, pair, side // 3] != 0
    for axis in range(2 if mesh_data.current.shape[1] else 0):
        moves |= mesh_data.current[reserved, 2 * s + axis, side // 3] != 0
    return moves


@inner
def _stays_whole(mesh_data: MeshCoefficients, s: int, side: int, other: int) -> bool:
    """Whether a density is continuous across a reserve's side that has no fence. If the reserve has
    a preference of its own, it is the density over the preference that is; see `open_rates`."""
    whole, t = _moves(mesh_data, 1, s, side) and _moves(mesh_data, 0, s, other), side // 3
    if mesh_data.preference.shape[1] and mesh_data.diffusivity[0, s, other // 3] > 0:
        alike = mesh_data.preference[0, s, t] == mesh_data.preference[1, s, t]
        whole &= alike or mesh_data.diffusivity[1, s, t] == 0
    return whole


@inner
def preferences(mesh_data: MeshCoefficients, nodes: Nodes) -> Array:
    """The mean preference for habitat about each unknown; empty if no species has one."""
    if mesh_data.preference.shape[1] == 0:
        return np.zeros(0)
    return _preferences(mesh_data, nodes)


@kernel
def _preferences(mesh_data: MeshCoefficients, nodes: Nodes) -> Array:
    return _mean_preferences(mesh_data, nodes.cells, nodes.reserved, nodes.dofs, nodes.shares)


@inner
def _at_corner(corners: Array, means: Array, side: int, row: int, t: int, k: int) -> float:
    return corners[side, 3 * row + k, t] if corners.shape[1] else means[side, row, t]


@inner
def _mean_preferences(
    mesh_data: MeshCoefficients, cells: Array, reserved: Array, dofs: Array, shares: Array
) -> Array:
    corners, preference = mesh_data.corner_preference, mesh_data.preference
    means = np.zeros(len(shares) if preference.shape[1] else 0)
    for s in range(preference.shape[1]):
        for t in range(len(cells)):
            for k in range(3):
                i, p = (
                    dofs[s, cells[t, k]],
                    _at_corner(corners, preference, int(reserved[t]), s, t, k),
                )
                means[i] += p * mesh_data.areas[t] / 3 / shares[i]
    return means


@kernel
def efforts(mesh_data: MeshCoefficients, region: Array) -> Array:
    """For each harvested species, the factor on its rate outside the reserves."""
    factors = np.empty(len(mesh_data.harvests.rows))
    for k in range(len(factors)):
        shut_out, left_open, row = 0.0, 0.0, mesh_data.harvests.rows[k]
        for t in range(len(region)):
            rate = mesh_data.reaction[0, row, t]
            shut_out += (
                mesh_data.areas[t] * (region[t] > 0) * (rate - mesh_data.reaction[1, row, t])
            )
            left_open += mesh_data.areas[t] * (region[t] == 0) * rate
        factors[k] = effort_factor(mesh_data.harvests.displaced[k], shut_out, left_open)
    return factors


@inner
def _coefficients(
    mesh_data: MeshCoefficients,
    region: Array,
    cells: Array,
    inside: Array,
    dofs: Array,
    means: Array,
) -> Array:
    """Those of the reactions, averaged about the nodes. `means` are the `preferences`."""
    count, size = dofs.shape
    coefficients, so_far = np.zeros((mesh_data.reaction.shape[1], size)), np.zeros(size)
    by_corner, by_triangle, degrees = (
        mesh_data.corner_reaction,
        mesh_data.reaction,
        mesh_data.degrees,
    )
    liked, preference = mesh_data.corner_preference, mesh_data.preference
    for t in range(len(region)):
        side = int(region[t] > 0)
        for k in range(3):
            n = cells[t, k]
            so_far[n] += mesh_data.areas[t] / 3
            part = mesh_data.areas[t] / 3 / so_far[n]
            for row in range(len(coefficients)):  # A running mean keeps a constant to the last bit.
                value = _at_corner(by_corner, by_triangle, side, row, t, k)
                for s in range(count if len(degrees) else 0):
                    for _ in range(degrees[row, s]):
                        value *= _at_corner(liked, preference, side, s, t, k) / means[dofs[s, n]]
                coefficients[row, n] += part * (value - coefficients[row, n])
    factors, harvests = efforts(mesh_data, region), mesh_data.harvests
    for k in range(len(factors)):
        for n in range(size):
            coefficients[harvests.rows[k], n] *= 1.0 if inside[n] else factors[k]
    return coefficients


@kernel
def at_nodes(mesh_data: MeshCoefficients, nodes: Nodes, region: Array) -> tuple[Array, Array]:
    """The `coefficients` and the `preference` that the nodes would have with these data."""
    means = _mean_preferences(mesh_data, nodes.cells, nodes.reserved, nodes.dofs, nodes.shares)
    return _coefficients(mesh_data, region, nodes.cells, nodes.inside, nodes.dofs, means), means


@kernel
def number(mesh_data: MeshCoefficients, laws: Laws, region: Array) -> Nodes:
    """`region` is 0 on triangles outside, and k in the k-th reserve."""
    facing, count = mesh_data.facing, mesh_data.initial.shape[1]
    parent, node = np.arange(len(facing)), np.empty(len(facing), np.int64)
    for side in range(len(facing)):
        if facing[side] >= 0 and (region[side // 3] > 0) == (region[facing[side] // 3] > 0):
            _join(parent, side, _next(facing[side]))
    first, size = np.zeros(len(mesh_data.front_start), np.int64), 0
    for front in range(len(first) - 1):
        for corner in mesh_data.corners[
            mesh_data.front_start[front] : mesh_data.front_start[front + 1]
        ]:
            node[corner] = size if parent[corner] == corner else node[parent[corner]]
            size += parent[corner] == corner
        first[front + 1] = size

    joined = np.arange(size * count)
    for side in range(len(facing)):
        own, other = region[side // 3], facing[side]
        for s in range(count if own > 0 and other >= 0 and region[other // 3] == 0 else 0):
            if laws.open[s, own - 1] and _stays_whole(mesh_data, s, side, other):
                _join(joined, node[side] * count + s, node[_next(other)] * count + s)
                _join(joined, node[_next(side)] * count + s, node[other] * count + s)
    dofs = np.empty((count, size), np.uint32)
    unknowns, low = 0, 0
    for front in range(len(first) - 1):
        for n in range(low, first[front + 1]):
            for s in range(count):
                root = _root(joined, n * count + s) // count
                dofs[s, n] = unknowns if root == n else np.int64(dofs[s, root])
                unknowns += root == n
        low, first[front + 1] = first[front + 1], unknowns

    mass, inside, cells = np.zeros(size), np.zeros(size, np.bool_), node.reshape(-1, 3)
    reserved = np.zeros(len(region), np.bool_)
    for t in range(len(region)):
        reserved[t] = region[t] > 0
        for n in cells[t]:
            mass[n], inside[n] = mass[n] + mesh_data.areas[t] / 3, reserved[t]
    shares, species = np.zeros(unknowns), np.zeros(unknowns, np.int64)
    for s in range(count):
        for n in range(size):
            shares[dofs[s, n]] += mass[n]
            species[dofs[s, n]] = s
    means = _mean_preferences(mesh_data, cells, reserved, dofs, shares)
    coefficients = _coefficients(mesh_data, region, cells, inside, dofs, means)
    harvests = mesh_data.harvests
    return Nodes(
        cells=cells,
        reserved=reserved,
        inside=inside,
        mass=mass,
        dofs=dofs,
        coefficients=coefficients,
        harvests=Harvests(harvests.species, harvests.rows, harvests.displaced),
        shares=shares,
        species=species,
        first=first,
        preference=means,
        apart=mesh_data.apart[0],
        grades=mesh_data.grades[0],
    )


@inner
def _edges(twin: Array, reserved: Array) -> tuple[Array, Array, int]:
    """The edge of each side, whether the side runs against it, and the number of edges."""
    edge, backwards, edges = np.empty(len(twin), np.int64), np.zeros(len(twin), np.int64), 0
    for side in range(len(twin)):
        if 0 <= twin[side] < side and reserved[side // 3] == reserved[twin[side] // 3]:
            edge[side], backwards[side] = edge[twin[side]], 1
        else:
            edge[side], edges = edges, edges + 1
    return edge, backwards, edges


@inner
def connect(mesh_data: MeshCoefficients, nodes: Nodes) -> Transport:
    """The transport of all species as one list of edges, species by species."""
    return _connect(mesh_data, nodes, preferences(mesh_data, nodes))


@kernel
def _connect(mesh_data: MeshCoefficients, nodes: Nodes, means: Array) -> Transport:
    (count, size), cells, dofs = nodes.dofs.shape, nodes.cells, nodes.dofs
    reserved, block, movers = nodes.reserved, count * count, 0
    edge, backwards, edges = _edges(mesh_data.twin, reserved)
    for pair in range(len(mesh_data.pairs)):
        for t in range(len(cells)):
            movers += mesh_data.chi[int(reserved[t]), pair, t] != 0
    data = Transport(
        conductance=np.zeros(count * edges),
        drift=np.zeros(count * edges),
        ends=np.empty((count * edges, 2), np.uint32),
        edge_slots=np.empty((count * edges, 4), np.uint32),
        edge=np.empty((movers, 3), np.uint32),
        sense=np.empty((movers, 3)),
        moment=np.empty((movers, 3, 2)),
        gradient=np.empty((movers, 3, 2)),
        epsilon=np.empty(movers),
        other=np.empty((movers, 3), np.uint32),
        cross_slots=np.empty((movers, 3, 3), np.uint32),
    )
    uneven = mesh_data.conductivity.shape[1] > 0
    diffusivity = mesh_data.conductivity if uneven else mesh_data.diffusivity
    for s in range(count):
        own = s * count + s
        for t in range(len(cells)):
            D = diffusivity[int(reserved[t]), s, t]
            for k in range(3):
                a, b, e = cells[t, k], cells[t, (k + 1) % 3], s * edges + edge[3 * t + k]
                data.conductance[e] += mesh_data.weight[t, k] * D
                for axis in range(2 if mesh_data.current.shape[1] else 0):
                    speed = mesh_data.current[int(reserved[t]), 2 * s + axis, t]
                    data.drift[e] += (
                        (1 - 2 * backwards[3 * t + k]) * mesh_data.moment[t, k, axis] * speed
                    )
                if not backwards[3 * t + k]:
                    along = (size + 2 * edge[3 * t + k]) * block + own
                    data.ends[e, 0], data.ends[e, 1] = dofs[s, a], dofs[s, b]
                    data.edge_slots[e, 0], data.edge_slots[e, 1] = a * block + own, along
                    data.edge_slots[e, 2], data.edge_slots[e, 3] = along + block, b * block + own
    for e in range(len(data.ends) if len(means) else 0):
        ends = means[data.ends[e, 0]], means[data.ends[e, 1]]
        if uneven:
            data.conductance[e] = preferred_conductance(data.conductance[e], *ends)
        data.drift[e] += preference_drift(data.conductance[e], *ends)
    m = 0
    for pair in range(len(mesh_data.pairs)):
        s, other = mesh_data.pairs[pair, 0], mesh_data.pairs[pair, 1]
        cross = s * count + other
        for t in range(len(cells)):
            side = int(reserved[t])
            chi = mesh_data.chi[side, pair, t]
            for k in range(3 if chi != 0 else 0):
                ahead, back, e = (k + 1) % 3, backwards[3 * t + k], edge[3 * t + k]
                data.edge[m, k], data.sense[m, k] = s * edges + e, 1 - 2 * back
                data.other[m, k] = dofs[other, cells[t, k]]
                data.epsilon[m] = mesh_data.epsilon[side, s, t]
                data.cross_slots[m, k, k] = cells[t, k] * block + cross
                data.cross_slots[m, k, ahead] = (size + 2 * e + back) * block + cross
                data.cross_slots[m, ahead, k] = (size + 2 * e + 1 - back) * block + cross
                for axis in range(2):
                    data.moment[m, k, axis] = chi * mesh_data.moment[t, k, axis]
                    data.gradient[m, k, axis] = mesh_data.gradient[t, k, axis]
            m += chi != 0
    return data


@inner
def _carrying(mesh_data: MeshCoefficients, reserved: Array, size: int) -> Edges:
    """`size` is the number of edges of all species. Those of a species that has no current are left
    at 0."""
    current, gradient = mesh_data.current, mesh_data.gradient
    found = Edges(np.zeros(size), np.zeros((size, 2)), np.zeros(size), np.zeros((size, 2)))
    edge, backwards, edges = _edges(mesh_data.twin, reserved)
    for s in range(current.shape[1] // 2):
        carried = False
        for t in range(len(reserved)):
            for axis in range(2):
                carried |= current[int(reserved[t]), 2 * s + axis, t] != 0
        for side in range(len(edge) if carried else 0):
            t, k, e, sense = side // 3, side % 3, s * edges + edge[side], 1 - 2 * backwards[side]
            found.weight[e] += mesh_data.weight[t, k]
            for axis in range(2):
                speed = current[int(reserved[t]), 2 * s + axis, t]
                found.flow[e] += sense * mesh_data.moment[t, k, axis] * speed
                # A side is the gradient of the opposite corner's function, turned and scaled.
                turn, g = (2 - 4 * axis) * mesh_data.areas[t], gradient[t, :, 1 - axis]
                found.vector[e, axis] = sense * turn * g[(k + 2) % 3]
                found.moment[e, axis] += mesh_data.weight[t, k] * turn * (g[k] - g[(k + 1) % 3]) / 6
    return found


@inner
def list_entries(
    mesh_data: MeshCoefficients, laws: Laws, region: Array, nodes: Nodes, data: Transport
) -> Entries:
    """What only currents need is compiled only for a model that has them."""
    count, size = nodes.dofs.shape
    blocks = (size * count + 2 * len(data.ends)) * count
    outflow = _outflow(mesh_data.outflow, mesh_data.lengths, nodes.cells, nodes.reserved, size)
    upwind, at = no_upwind(), blocks
    if mesh_data.current.size:
        upwind, at = _upwind(mesh_data, nodes, data, outflow, blocks)
    means = preferences(mesh_data, nodes)
    rows, columns, fence, crossings = _places(
        mesh_data, laws, region, nodes.dofs, nodes.cells, data.ends, means, at
    )
    if mesh_data.current.size:
        list_places(data.ends, upwind, rows, columns)
    return Entries(rows, columns, fence, crossings, outflow, upwind)


@kernel
def _outflow(speeds: Array, lengths: Array, cells: Array, reserved: Array, size: int) -> Array:
    outflow = np.zeros((speeds.shape[1] // 3, size))
    for s in range(len(outflow)):
        for t in range(len(cells)):
            for k in range(3):
                half = speeds[int(reserved[t]), 3 * s + k, t] * lengths[3 * t + k] / 2
                outflow[s, cells[t, k]] += half
                outflow[s, cells[t, (k + 1) % 3]] += half
    return outflow


@kernel
def _upwind(
    mesh_data: MeshCoefficients, nodes: Nodes, data: Transport, outflow: Array, entry: int
) -> tuple[Upwind, int]:
    lost = np.zeros(len(nodes.shares))
    for s in range(len(outflow)):
        for n in range(len(nodes.mass)):
            lost[nodes.dofs[s, n]] += outflow[s, n]
    return upwind_of(data, _carrying(mesh_data, nodes.reserved, len(data.ends)), lost, entry)


@kernel
def _places(
    mesh_data: MeshCoefficients, laws: Laws, region: Array, dofs: Array, cells: Array,
    ends: Array, means: Array, at: int,
) -> tuple[Array, Array, Array, Crossings]:  # fmt: skip
    """The rows and columns of the blocks and, from the entry `at`, of the fences; the values of
    the latter; and their crossings. `means` are the `preferences`."""
    (count, size), facing = dofs.shape, mesh_data.facing
    node, edges, fenced = cells.reshape(-1), len(ends) // count, 0
    sides = np.empty(len(facing), np.int64)
    for side in range(len(facing)):
        sides[fenced] = side
        fenced += facing[side] >= 0 and region[side // 3] > 0 and region[facing[side] // 3] == 0
    fence = np.zeros(8 * count * fenced)
    rows, columns = np.empty(at + len(fence), np.uint32), np.empty(at + len(fence), np.uint32)
    for block in range(size + 2 * edges):
        e, way = divmod(block - size, 2)
        for s in range(count):
            row = dofs[s, block] if block < size else ends[s * edges + e, way]
            for r in range(count):
                k = (block * count + s) * count + r
                rows[k] = row
                columns[k] = dofs[r, block] if block < size else ends[r * edges + e, 1 - way]
    crossings = Crossings(
        species=np.empty(len(fence) // 4, np.int64),
        triangle=np.empty(len(fence) // 4, np.int64),
        unknowns=np.empty((len(fence) // 4, 2), np.int64),
        rates=np.empty((len(fence) // 4, 2)),
        survival=np.empty(len(fence) // 4),
    )
    crossing = 0
    for side in sides[:fenced]:
        other, law = facing[side], region[side // 3] - 1
        for s in range(count):
            half = 0.0 if laws.open[s, law] else mesh_data.lengths[side] / 2
            D = mesh_data.diffusivity[1, s, side // 3], mesh_data.diffusivity[0, s, other // 3]
            for within, beyond in ((side, _next(other)), (_next(side), other)):
                pair = dofs[s, node[within]], dofs[s, node[beyond]]
                leaving = half * D[0] * laws.gamma_out[s, law]
                entering = half * D[1] * laws.gamma_in[s, law]
                survival = 1.0 if laws.open[s, law] else laws.survival[s, law]
                if laws.open[s, law] and len(means) and pair[0] != pair[1]:
                    leaving, entering = open_rates(D[0], D[1], means[pair[0]], means[pair[1]])
                gains = exchange(leaving, 0.0, survival) + exchange(0.0, entering, survival)
                for j in range(4):
                    k = 4 * crossing + j
                    rows[at + k], columns[at + k], fence[k] = pair[j % 2], pair[j // 2], -gains[j]
                crossings.species[crossing], crossings.triangle[crossing] = s, side // 3
                crossings.unknowns[crossing, 0], crossings.unknowns[crossing, 1] = pair
                crossings.rates[crossing, 0], crossings.rates[crossing, 1] = leaving, entering
                crossings.survival[crossing], crossing = survival, crossing + 1
    return rows, columns, fence, crossings
