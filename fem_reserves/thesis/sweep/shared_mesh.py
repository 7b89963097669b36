"""The discretisation that all designs of a sweep share."""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.geometry.mesh import components, following
from fem_reserves.model.fence import Fence
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.lanes import WIDTH
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.averaging import Averager, side_means
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.eigenvalues import nearest
from fem_reserves.solvers.fem.space import basis_on, by_cell
from fem_reserves.thesis.sweep.kernels import ROW, SweepModel


class SharedMesh:
    """Piece k is unit `common.usable[k]`. Then come the reserves that exist, one piece for each
    kind of fence, and last the rest. `fences` has the prey's for each piece but that."""

    def __init__(self, landscape: Landscape, common: CommonMesh) -> None:
        self.common, usable = common, common.usable
        laws = [
            landscape.fence(landscape.scenario.names.focal, reserve) for reserve in common.reserves
        ]
        kinds = list(dict.fromkeys(laws[len(usable) :]))
        self.fences = laws[: len(usable)] + kinds
        self.existing = len(usable) + np.arange(len(kinds))
        piece = [len(self.fences), *range(len(usable))]
        piece += [len(usable) + kinds.index(law) for law in laws[len(usable) :]]
        self._label = label = np.array(piece)[
            np.where(common.existing, common.existing, common.unit)
        ]
        both = (common.unit > 0) & (common.existing > 0)
        overlaps = set(zip(common.unit[both], common.existing[both], strict=True))
        self.one_fence_each = all(laws[a - 1] == laws[b - 1] for a, b in overlaps)
        """False if a unit lies on a reserve with another fence, which it would replace."""
        self._mesh = mesh = common.mesh
        self._count = len(self.fences) + 1
        apart = label[mesh.pairs[0] // 3] != label[mesh.pairs[1] // 3]
        self._facing = mesh.pairs[:, apart]
        self._number_nodes(mesh.fans(mesh.pairs[:, ~apart]))

        model, rough = landscape.model.focal_alone(), landscape.basemap.rough
        reaction = Reaction.of(model)
        over = Averager(mesh.corners, rough)
        sides = [side_means(model, reaction, side, over) for side in (0, 1)]
        self._diffusivity = D = [side.diffusivity[0] for side in sides]
        self._mass = np.bincount(self._nodes.ravel(), np.repeat(mesh.areas / 3, 3))
        self._initial = self._nodal([side.initial[0] for side in sides])
        self._cubic = np.array([self._nodal(list(reaction.cubic(x.reaction))).T for x in sides])
        unit = by_cell(forms.diffusion, basis_on(mesh), D=1.0)
        self._stiffness = [self._assembled(unit * d[:, None, None]) for d in (*D, np.maximum(*D))]
        self._rows = self._padded_rows()

    def _number_nodes(self, corners: Array) -> None:
        """By piece; lone nodes before copies; then by degree, which makes branches predictable."""
        first, second = self._facing
        ends = (
            np.concatenate([first, following(first)]),
            np.concatenate([following(second), second]),
        )
        links = np.column_stack([corners.ravel()[end] for end in ends])
        count = corners.max() + 1
        piece = np.empty(count, dtype=np.int64)
        piece[corners] = self._label[:, None]
        copy = np.isin(np.arange(count), links)
        order = np.lexsort((np.bincount(corners.ravel()), copy, piece))
        place = np.argsort(order)
        self._nodes, self._links, self._piece = place[corners], place[links], piece[order]
        starts = np.searchsorted(2 * self._piece + copy[order], np.arange(2 * self._count + 1))
        self._span = np.column_stack([starts[:-1:2], starts[1::2], starts[2::2]])

    def _nodal(self, rows: list[Array]) -> Array:
        weighted = (np.repeat(row * self._mesh.areas / 3, 3) for row in rows)
        return np.array([np.bincount(self._nodes.ravel(), row) for row in weighted]) / self._mass

    def _assembled(self, local: Array) -> csr_array:
        places = np.repeat(self._nodes, 3, axis=1).ravel(), np.tile(self._nodes, 3).ravel()
        return coo_array((local.ravel(), places)).tocsr()

    def _padded_rows(self) -> dict[str, Array]:
        """The fields of `SweepModel` from `neighbours` to `entries`."""
        pattern, count = self._stiffness[0].tocoo(), len(self._mass)
        values = (
            -np.array([matrix.data for matrix in self._stiffness[:2]]) / self._mass[pattern.row]
        )
        off = pattern.row != pattern.col
        node, column = pattern.row[off], (WIDTH * pattern.col[off]).astype(np.uint32)
        place = np.arange(len(node)) - np.searchsorted(node, node)
        near = place < ROW
        neighbours = np.repeat(WIDTH * np.arange(count, dtype=np.uint32)[:, None], ROW, axis=1)
        neighbours[node[near], place[near]] = column[near]
        rows = np.concatenate([self._cubic, np.zeros((2, count, ROW))], axis=2)
        rows[:, :, 0] += values[:, ~off]
        rows[:, node[near], 3 + place[near]] = values[:, off][:, near]
        starts = np.searchsorted(node[~near], np.arange(count + 1)).astype(np.uint64)
        further = {"starts": starts, "columns": column[~near], "entries": values[:, off][:, ~near]}
        return {"neighbours": neighbours, "rows": rows} | further

    def with_fences(self, fences: list[Fence]) -> tuple[SweepModel, float]:
        """The model with each piece's fence, and a bound on its fastest rate of decay by
        diffusion and leakage, whatever the design."""
        fences, mass = [*fences, Fence(0.0)], self._mass
        triangles = np.tile(self._facing // 3, 2)
        half = np.tile(self._mesh.real_lengths(self._facing[0]) / 2, 2)
        speed = np.zeros((len(half), 2, 2))
        for law in dict.fromkeys(law for law in fences if not law.open):
            for way, (inner, outer) in enumerate((triangles, triangles[::-1])):
                on = np.array([fence == law for fence in fences])[self._label[inner]]
                D = self._diffusivity[1][inner[on]], self._diffusivity[0][outer[on]]
                speed[on, way] = np.transpose(law.speeds(*D)) * half[on, None]

        group = components(len(mass), *self._links.T)
        member = np.unique(self._links)
        member = member[np.lexsort((group[member], np.bincount(group)[group[member]]))]
        first = np.flatnonzero(np.diff(group[member], prepend=-1, append=-1))
        sizes = np.diff(first)
        index, within = np.zeros((2, len(mass)), dtype=np.int64)
        index[member] = np.repeat(np.arange(len(sizes)), sizes)
        within[member] = np.arange(len(member)) - first[index[member]]
        order = np.argsort(index[self._links[:, 0]], kind="stable")
        link_starts = np.searchsorted(index[self._links[order, 0]], np.arange(len(first)))
        model = SweepModel(
            span=self._span,
            piece=self._piece,
            **self._rows,
            cubic=self._cubic,
            initial=self._initial,
            mass=mass,
            group=np.column_stack([first, link_starts, np.cumsum([0, *sizes**2])[: len(first)]]),
            member=member,
            link=within[self._links[order]],
            speed=speed[order],
            open=np.array([fence.open for fence in fences]),
            survival=np.array([fence.survival for fence in fences]),
            triangles=self._nodes,
            areas=self._mesh.areas,
        )
        leak = np.bincount(
            self._links.ravel(), np.repeat(speed.sum(axis=2).max(axis=1), 2), len(mass)
        )
        scale = diags_array(mass**-0.5)
        stiffest = scale @ (self._stiffness[2] + diags_array(leak.astype(float))) @ scale
        bound = 1.001 * float(abs(stiffest).sum(axis=1).max())  # Gershgorin's
        radius = nearest(stiffest, bound, tolerance=1e-4).real.max()
        return SweepModel._make(map(np.ascontiguousarray, model)), float(f"{1.02 * radius:.3g}")
