"""A Lagrange space with nodes of its own on each side of a fence."""

from functools import cached_property
from typing import Any

import numpy as np
import skfem

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.mass_balance import number_compartments


def by_cell(form: Any, basis: Any, **fields: Any) -> Array:
    """A form's local vectors (cells, n) or matrices (cells, n, n), before assembly."""
    data = form.elemental(basis, **fields)
    return np.moveaxis(data.data.reshape(*data.local_shape, -1), -1, 0)


def basis_on(mesh: Mesh, degree: int = 1) -> Any:
    """Lagrange elements that keep the order of the mesh's triangles and of their corners."""
    arrays = (np.ascontiguousarray(a.T) for a in (mesh.points, mesh.triangles))
    element = skfem.ElementTriP1() if degree == 1 else skfem.ElementTriP2()
    return skfem.Basis(
        skfem.MeshTri(*arrays, sort_t=False), element, intorder=1 if degree == 1 else 6
    )


def side_geometry(basis: Any) -> tuple[Array, Array, Array]:
    """For P1, by triangle: each side's conductance at unit diffusivity, that times the side's
    vector, and the gradient of each corner's function."""
    corners, ahead = basis.mesh.p.T[basis.mesh.t.T], [1, 2, 0]
    weight = -by_cell(forms.diffusion, basis, D=1.0)[:, [0, 1, 2], ahead]
    gradient = np.array([f[0].grad[:, :, 0] for f in basis.basis]).transpose(2, 0, 1)
    return weight, weight[..., None] * (corners[:, ahead] - corners), gradient


class Space:
    """`cells` holds each triangle's nodes: its corners, then for P2 the middles of its sides."""

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        self.mesh, self.degree = mesh, degree
        split = mesh.split
        if degree == 1:  # Compiled linear elements need no `basis`.
            self.cells, self.points = split.triangles, split.points
            self.weights = np.bincount(self.cells.ravel(), np.repeat(mesh.areas / 3, 3))
        else:
            self.cells = self.basis.element_dofs.T.astype(np.int64)
            self.points = np.ascontiguousarray(self.basis.doflocs.T)
            self.points[: len(split.points)] = (
                split.points
            )  # Twins across a fence agree to the bit.
            self.weights = forms.load.assemble(self.basis)
        self.cell_compartment = number_compartments(mesh.parts, mesh.inside)
        self.compartment = self.at_nodes(self.cell_compartment)
        self.inside = self.compartment > 0

    @cached_property
    def basis(self) -> Any:
        return basis_on(self.mesh.split, self.degree)

    def at_nodes(self, labels: Array) -> Array:
        """A label of the triangles that agrees around each node."""
        values = np.empty(len(self.points), dtype=labels.dtype)
        values[self.cells] = labels[:, None]
        return values

    def _local(self, sides: Array, backwards: bool) -> Array:
        k = sides % 3
        ends = [(k + 1) % 3, k] if backwards else [k, (k + 1) % 3]
        return np.column_stack([*ends, k + 3][: self.degree + 1])

    def side_nodes(self, sides: Array, backwards: bool = False) -> Array:
        """Each side's start, end and perhaps middle. Facing sides run in opposite directions."""
        return self.cells[sides[:, None] // 3, self._local(sides, backwards)]

    def side_weights(self, sides: Array) -> Array:
        """The integral along each fence or boundary side of the functions of `side_nodes`."""
        if not len(sides):
            return np.zeros((0, self.degree + 1))
        mesh = self.basis.mesh
        basis = skfem.FacetBasis(mesh, self.basis.elem, facets=mesh.t2f[sides % 3, sides // 3])
        return np.take_along_axis(by_cell(forms.load, basis), self._local(sides, False), axis=1)
