"""What a change of design would gain, from a patch of mesh about it.

Reserving a unit moves a fence, which is no small change, so the patch is solved anew. Its rim keeps
the densities that it had. That leaves a residual on the rim, and the adjoint says what the rest of
the landscape would make of it. Many patches are solved at once, as one mesh in many pieces.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.mesh import Mesh, components
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.geometry import Geometry
from fem_reserves.solvers.fem.kinetics import Kinetics
from fem_reserves.solvers.longrun.direct import restock

_SPANS = (1, 2, 4, 8, 30, 100, 1e3, 1e4, 1e4)
"""The pseudo-steps of a patch, in units of the fastest reaction's time."""
_FRONT = 8
_ISLET = 400
"""An island of up to this many triangles is a patch as a whole."""
_PINNED = 1e30

Moves = Sequence[Array] | Array
"""Each move has the units that change sides together."""


class Patches(NamedTuple):
    """The patches' triangles, one patch after another: which of the mesh each is, its patch,
    whether it changes sides, and which of its corners are on the rim."""

    triangle: Array
    patch: Array
    changed: Array
    rim: Array


@dataclass(frozen=True, eq=False)
class Cutter:
    """`vertex` numbers the corners' vertices from west to east. `members` has the triangles of each
    unit, and `island` is each triangle's."""

    vertex: Array
    members: csr_array
    touches: csr_array
    island: Array
    layers: int

    @classmethod
    def of(cls, mesh: Mesh, unit: Array, count: int, layers: int) -> Self:
        """`unit` is each triangle's, or −1."""
        vertex, triangles = mesh.fans(mesh.pairs), np.arange(len(unit))
        x = np.empty(vertex.max() + 1)
        x[vertex] = mesh.corners[..., 0]
        vertex = np.argsort(np.argsort(x, kind="stable"))[vertex]
        corners = _pattern(np.repeat(triangles, 3), vertex.ravel(), (len(unit), len(x)))
        members = _pattern(unit[unit >= 0], triangles[unit >= 0], (count, len(unit)))
        island = components(len(unit), *mesh.pairs // 3)
        return cls(vertex, members, csr_array(corners @ corners.T), island, layers)

    def cut(self, moves: Moves) -> Patches:
        total, core = len(self.vertex), membership(moves, self.members.shape[0]) @ self.members
        grown = core
        for _ in range(self.layers):
            grown = grown @ self.touches
        sizes = np.bincount(self.island)
        (small,) = np.nonzero(sizes[self.island] <= _ISLET)
        islets = _pattern(small, self.island[small], (total, len(sizes)))
        keys, inner = (_keys(part) for part in (grown + core @ islets @ islets.T, core))
        patch, triangle = np.divmod(keys, total)
        own = patch[:, None] * self.vertex.size + self.vertex[triangle]
        _, place, counts = np.unique(own, return_inverse=True, return_counts=True)
        rim = counts[place].reshape(-1, 3) < np.bincount(self.vertex.ravel())[self.vertex[triangle]]
        return Patches(triangle, patch, np.isin(keys, inner), rim)

    def coefficients(self, whole: MeshCoefficients, patches: Patches) -> MeshCoefficients:
        """The patches as one mesh. Each is eliminated from west to east, in small fronts."""
        triangle, patch, total = patches.triangle, patches.patch, len(self.vertex)
        keys, sides = patch * total + triangle, (3 * triangle[:, None] + np.arange(3)).ravel()

        def within(other: Array) -> Array:
            wanted = np.repeat(patch, 3) * total + other // 3
            place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            return np.where((other >= 0) & (keys[place] == wanted), 3 * place + other % 3, -1)

        own = (patch[:, None] * self.vertex.size + self.vertex[triangle]).ravel()
        corners = np.argsort(own, kind="stable")
        starts = np.flatnonzero(np.diff(own[corners], prepend=-1))[::_FRONT]
        geometry = Geometry(
            facing=within(whole.facing[sides]),
            twin=within(whole.twin[sides]),
            corners=corners,
            front_start=np.append(starts, len(own)),
            children=np.column_stack([np.arange(len(starts)) - 1, np.full(len(starts), -1)]),
            areas=whole.areas[triangle],
            lengths=whole.lengths[sides],
            weight=whole.weight[triangle],
            moment=whole.moment[triangle],
            gradient=whole.gradient[triangle],
        )
        return whole.restricted(triangle, geometry)


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape)


def membership(moves: Moves, count: int) -> csr_array:
    """A row for each move, and a column for each unit."""
    rows = np.repeat(np.arange(len(moves)), list(map(len, moves)))
    return _pattern(rows, np.concatenate(list(moves)), (len(moves), count))


def _keys(pattern: csr_array) -> Array:
    entries = pattern.tocoo()
    return np.sort(entries.row.astype(np.int64) * pattern.shape[1] + entries.col)


class Side(NamedTuple):
    """The patches before or after the change: regions, and densities as (species, triangles, 3)."""

    region: Array
    densities: Array


def resolved(
    mesh_data: MeshCoefficients,
    kinetics: Kinetics,
    laws: Laws,
    patches: Patches,
    sides: tuple[Side, Side],
    adjoint: Array,
    scores: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """Each patch's gain in each score, and the densities after the change. Those of the second side
    are a guess. Each score's `adjoint` is at the corners too. `scores` gives their values per area
    from the densities and the reserved triangles."""
    totals: list[Array] = []
    for side in sides:
        discrete = DiscreteProblem(mesh_data, kinetics, laws, side.region)
        places = discrete.nodes.dofs[:, discrete.nodes.cells]
        w, pinned = discrete.from_corners(side.densities), places[:, patches.rim]
        w[pinned] = sides[0].densities[:, patches.rim]
        if totals:
            start = w.copy()
            _relax(discrete, w, pinned)
            if restock(discrete.nodes.dofs, discrete.system.rates[1], discrete.viability, start, w):
                w[pinned] = start[pinned]
                _relax(discrete, w, pinned)
        weights, owner = (
            np.zeros((len(adjoint), discrete.size)),
            np.empty(discrete.size, dtype=np.int64),
        )
        weights[:, pinned], owner[places] = adjoint[:, :, patches.rim], patches.patch[:, None]
        densities = discrete.at_corners(w)
        own = scores(densities, side.region > 0).mean(axis=2) * mesh_data.areas
        beyond = [np.bincount(owner, x) for x in weights * discrete.residual(w)]
        totals.append(np.subtract([np.bincount(patches.patch, x) for x in own], beyond))
    return totals[1] - totals[0], densities


def _relax(discrete: DiscreteProblem, w: Array, pinned: Array) -> None:
    """`newton.relax`, with some densities held, and with steps that every patch shares."""
    z, pace = discrete.no_directions(), discrete.pace(w)
    for span in _SPANS:
        shift = np.full(discrete.size, pace / span)
        shift[pinned] = _PINNED * pace  # So short a step leaves a density as it is.
        discrete.pseudo_step(w, z, shift)
