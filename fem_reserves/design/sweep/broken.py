"""The discretisation that all designs of a sweep share."""

from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.linalg import eigsh

from fem_reserves.arrays import Array
from fem_reserves.design.sweep.kernels import ROW, Broken
from fem_reserves.errors import InputError
from fem_reserves.geometry.mesh import Mesh, components, following
from fem_reserves.geometry.meshing import make_mesh
from fem_reserves.model.fence import Fence
from fem_reserves.model.species import Local
from fem_reserves.scenario.setting import Setting
from fem_reserves.solvers.compiled import WIDTH
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.space import Space, by_cell, cell_means


class SharedMesh:
    """A mesh that follows every usable unit. Piece k is unit `usable[k]`, and the last the rest."""

    def __init__(self, setting: Setting, usable: Array) -> None:
        self._mesh = mesh = _conforming_mesh(setting, usable)
        self._label = label = _pieces(mesh, setting.units.shapes[usable])
        self._count = len(usable) + 1
        apart = label[mesh.pairs[0] // 3] != label[mesh.pairs[1] // 3]
        self._facing = mesh.pairs[:, apart]
        self._number_nodes(mesh.fans(mesh.pairs[:, ~apart]))

        prey, rough = setting.species[0], setting.ground.rough
        sides = [np.full(len(label), inside) for inside in (False, True)]
        self._local = [Local(*cell_means(mesh, prey.local, rough, inside)) for inside in sides]
        self._mass = np.bincount(self._nodes.ravel(), np.repeat(mesh.areas / 3, 3))
        self._initial = self._nodal([cell_means(mesh, prey.initial, rough, k) for k in sides])
        self._cubic = np.array([self._nodal(list(local[3:6])).T for local in self._local])
        unit = by_cell(forms.diffusion, Space(mesh).basis, D=1.0)
        D = [local.diffusivity for local in self._local]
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

    def _padded_rows(self) -> tuple[Array, ...]:
        """The fields of `Broken` from `neighbours` to `entries`."""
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
        return neighbours, rows, starts, column[~near], values[:, off][:, ~near]

    def with_fences(self, fences: list[Fence]) -> tuple[Broken, float]:
        """The model with each usable unit's fence, and a bound on its fastest rate of decay by
        diffusion and leakage, whatever the design."""
        fences, mass = [*fences, Fence(0.0)], self._mass
        triangles = np.tile(self._facing // 3, 2)
        half = np.tile(self._mesh.lengths(self._facing[0]) / 2, 2)
        speed = np.zeros((len(half), 2, 2))
        for law in dict.fromkeys(law for law in fences if not law.open):
            for way, (inner, outer) in enumerate((triangles, triangles[::-1])):
                on = np.array([fence == law for fence in fences])[self._label[inner]]
                D = self._local[1].diffusivity[inner[on]], self._local[0].diffusivity[outer[on]]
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
        model = (
            self._span,
            self._piece,
            *self._rows,
            self._cubic,
            self._initial,
            mass,
            np.column_stack([first, link_starts, np.cumsum([0, *sizes**2])[: len(first)]]),
            member,
            within[self._links[order]],
            speed[order],
            np.array([fence.open for fence in fences]),
            np.array([fence.survival for fence in fences]),
            self._nodes,
            self._mesh.areas,
        )
        leak = np.bincount(
            self._links.ravel(), np.repeat(speed.sum(axis=2).max(axis=1), 2), len(mass)
        )
        scale = diags_array(mass**-0.5)
        stiffest = scale @ (self._stiffness[2] + diags_array(leak.astype(float))) @ scale
        start = np.cos(np.arange(len(mass)) ** 2.0)
        radius = eigsh(stiffest, 1, which="LA", v0=start, tol=1e-4, return_eigenvectors=False)[0]
        return Broken(*map(np.ascontiguousarray, model)), float(f"{1.02 * radius:.3g}")


def _conforming_mesh(setting: Setting, usable: Array) -> Mesh:
    ground, size = setting.ground, setting.scenario.sweep.mesh_size
    layout = ground.layout
    if setting.units.lattice is None:
        layout = replace(layout, patches=(*layout.patches, *setting.units.shapes[usable]))
    return make_mesh(layout, replace(ground.resolution, size=size or ground.resolution.size))


def _pieces(mesh: Mesh, shapes: Array) -> Array:
    triangle, shape = shapely.STRtree(shapes).query(shapely.points(mesh.centroids), "intersects")
    label = np.full(len(mesh.areas), len(shapes))
    label[triangle] = shape
    areas = np.bincount(label, mesh.areas, len(shapes) + 1)[:-1]
    if not np.allclose(areas, shapely.area(shapes), rtol=1e-5, atol=0):
        raise InputError(
            "The mesh does not follow the edges of the planning units. Remove mesh.file, or give "
            "units that are made of its triangles."
        )
    return label
