"""What a change of design would gain, from a patch of mesh about it.

Reserving a unit moves a fence, which is no small change, so the patch is solved anew. Its rim keeps
the densities that it had. That leaves a residual on the rim, and the adjoint says what the rest of
the landscape would make of it. Many patches are solved at once, as one mesh in many pieces.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.mesh import Mesh, components
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.options import Options
from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.coefficients import MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.geometry import Geometry
from fem_reserves.solvers.longrun.direct import restock

_SPANS = (1, 2, 4, 8, 30, 100, 1e3, 1e4, 1e4)
"""The pseudo-steps of a patch, in units of the fastest reaction's time."""
_FRONT = 8
_ISLET = 400
"""An island of up to this many triangles is a patch as a whole."""
_PINNED = 1e30

Moves = Sequence[Array] | Array
"""Each move has the options that change together."""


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
    option's unit, and `island` is each triangle's."""

    vertex: Array
    members: csr_array
    touches: csr_array
    island: Array
    layers: int

    @classmethod
    def of(cls, mesh: Mesh, unit: Array, options: Options, layers: int) -> Self:
        """`unit` is each triangle's, or −1."""
        vertex, triangles = mesh.fans(mesh.pairs), np.arange(len(unit))
        x = np.empty(vertex.max() + 1)
        x[vertex] = mesh.corners[..., 0]
        vertex = np.argsort(np.argsort(x, kind="stable"))[vertex]
        corners = _pattern(np.repeat(triangles, 3), vertex.ravel(), (len(unit), len(x)))
        owners = unit[unit >= 0] + options.units * np.arange(options.stages)[:, None]
        owned = np.tile(triangles[unit >= 0], options.stages)
        members = _pattern(owners.ravel(), owned, (options.size, len(unit)))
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

    def geometry(self, whole: MeshCoefficients, patches: Patches) -> Geometry:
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
        return Geometry(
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


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape)


def membership(moves: Moves, count: int) -> csr_array:
    """A row for each move, and a column for each option."""
    rows = np.repeat(np.arange(len(moves)), list(map(len, moves)))
    return _pattern(rows, np.concatenate(list(moves)), (len(moves), count))


def _keys(pattern: csr_array) -> Array:
    entries = pattern.tocoo()
    return np.sort(entries.row.astype(np.int64) * pattern.shape[1] + entries.col)


class PatchProblem:
    """The equations of the patches with some of their ground reserved. The unknowns on their rims
    are `pinned`, in the shape (species, the rims' corners)."""

    def __init__(self, discrete: DiscreteProblem, patches: Patches) -> None:
        self.discrete, nodes = discrete, discrete.nodes
        self.pinned = nodes.dofs[:, nodes.cells[patches.rim]]
        self._of_node = np.empty(len(nodes.mass), dtype=np.int64)
        self._of_node[nodes.cells] = patches.patch[:, None]
        self._rim, self._first = np.unique(self.pinned, return_index=True)
        self._of_rim = np.tile(self._of_node[nodes.cells[patches.rim]], discrete.count)[self._first]
        self._count = int(patches.patch[-1]) + 1

    def summed(self, amounts: Array) -> Array:
        """Each row of values at the nodes, by patch."""
        return np.array([np.bincount(self._of_node, row) for row in amounts])

    def beyond(self, w: Array, adjoint: Array) -> Array:
        """What the rest of the landscape makes of what crosses each rim, as (scores, patches). Each
        score's `adjoint` is in the shape of `pinned`."""
        flows = -self.discrete.residual(w)[self._rim]
        worths = adjoint.reshape(len(adjoint), -1)[:, self._first]
        return np.array([np.bincount(self._of_rim, row * flows, self._count) for row in worths])

    def step(self, w: Array, z: Array, shift: Array, history: Array) -> None:
        """One iteration of an implicit step, in place, with the rims held as they are."""
        stage = self.discrete.system.stage
        stage.shift[:], stage.known[:] = shift, shift * history
        stage.shift[self._rim] *= _PINNED  # So short a step leaves a density as it is.
        stage.known[self._rim] = stage.shift[self._rim] * w[self._rim]
        newton.pseudo_step(self.discrete.system, w, z)

    def settle(self, w: Array) -> None:
        """`newton.relax`, with steps that every patch shares."""
        discrete, start = self.discrete, w.copy()
        self._relax(w)
        if restock(discrete.nodes.dofs, discrete.system.rates[1], discrete.viability, start, w):
            w[self._rim] = start[self._rim]
            self._relax(w)

    def _relax(self, w: Array) -> None:
        z, pace = self.discrete.no_directions(), self.discrete.pace(w)
        for span in _SPANS:
            self.step(w, z, np.full(len(w), pace / span), w)
