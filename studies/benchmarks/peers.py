"""The thesis's model in other packages. They are optional: pip install ".[peers]"."""

from typing import Any

import numpy as np
from plain import Outsider

from fem_reserves.model.reaction import Reaction
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import point_values
from fem_reserves.solvers.fem.recording import Recorder


def constants(problem: Problem, s: int, side: int) -> list[float]:
    """D, the speed toward the other species, ε, and c₁, c₂, c₃ and e, for one of the thesis's
    species. Its rate is w (c₁ + c₂ w + c₃ w² + e o), where o is the other's density."""
    reaction = Reaction.of(problem.model)
    means = point_values(problem.model, reaction, np.zeros((1, 2)), np.array([side == 1]))
    rate = dict.fromkeys([(s,), (s, s), (s, s, s), (0, 1)], 0.0)
    for product in reaction.structure.products:
        if product.species == s:
            rate[product.powers] += means.reaction[product.row, 0]
    movement = means.diffusivity[s, 0], means.chi[s, 0], means.epsilon[s, 0]
    return [float(x) for x in (*movement, *rate.values())]


class NGSolve(Outsider):
    """The same mesh, steps and iteration. NGSolve assembles, on all cores, and solves with
    UMFPACK, reusing its symbolic factorisation. Reserves must not touch at a corner."""

    def __init__(self, recorder: Recorder) -> None:
        import ngsolve as ng

        super().__init__(recorder)
        mesh = _netgen_mesh(recorder)
        space = ng.FESpace(
            [ng.H1(mesh, definedon=side) for _ in (0, 1) for side in ("outside", "reserve")]
        )
        self.ng, self.inverse = ng, None
        self.w, self.shift, self.known, self.step = (ng.GridFunction(space) for _ in range(4))
        self.z = [ng.GridFunction(ng.VectorL2(mesh, order=0)) for _ in (0, 1)]
        self.moved = [[], []]
        self.jacobian, self.residual = ng.BilinearForm(space), ng.LinearForm(space)
        for s in (0, 1):
            for side in (0, 1):
                self._add_side(space, s, side)
            self._add_fence(space, s)
        self.moved = [
            mesh.MaterialCF({"outside": a, "reserve": b}).Compile() for a, b in self.moved
        ]
        vertex = np.empty(len(recorder.space.points), dtype=int)
        vertex[recorder.space.cells] = recorder.space.mesh.triangles
        self.place = np.empty(recorder.discrete.size, dtype=int)
        self.place[recorder.dofs] = vertex + mesh.nv * (
            recorder.space.inside + np.array([[0], [2]])
        )

    def _add_side(self, space: Any, s: int, side: int) -> None:
        ng = self.ng
        D, chi, epsilon, c1, c2, c3, e = constants(self.recorder.problem, s, side)
        own, other, where = 2 * s + side, 2 - 2 * s + side, ("outside", "reserve")[side]
        du, do, v = (
            space.TrialFunction()[own],
            space.TrialFunction()[other],
            space.TestFunction()[own],
        )
        u, o, z = self.w.components[own], self.w.components[other], self.z[s]
        g = ng.grad(o)
        unit, scale = g / (ng.Norm(g) + 1e-150), 1 / (ng.Norm(g) + epsilon)

        def tangent(x: Any) -> Any:
            return (x - 0.5 * (z * (unit * x) + unit * (z * x))) * scale

        corners = ng.IntegrationRule([(0, 0), (1, 0), (0, 1)], [1 / 6] * 3)
        centre = ng.IntegrationRule([(1 / 3, 1 / 3)], [1 / 2])
        lumped, dx = (ng.dx(where, intrules={ng.TRIG: rule}) for rule in (corners, centre))
        shift, known = self.shift.components[own], self.known.components[own]
        rate = (shift - c1 - u * (2 * c2 + 3 * c3 * u) - e * o) * du - e * u * do
        flux = D * ng.grad(du) - chi * (du * z + u * tangent(ng.grad(do)))
        self.jacobian += (rate * v).Compile() * lumped + (flux * ng.grad(v)).Compile() * dx
        gain = u * (c1 + u * (c2 + c3 * u) + e * o) - (shift * u - known)
        self.residual += (gain * v).Compile() * lumped
        self.residual += ((chi * u * g * scale - D * ng.grad(u)) * ng.grad(v)).Compile() * dx
        self.moved[s].append(g * scale + tangent(ng.grad(self.step.components[other])))

    def _add_fence(self, space: Any, s: int) -> None:
        ng, species = self.ng, self.recorder.problem.species[s]
        law, (outer, inner) = species.fences[0], space.TestFunction()[2 * s : 2 * s + 2]
        out, into = law.speeds(species.reserve.diffusivity, species.outside.diffusivity)
        ds = ng.ds("fence", intrules={ng.SEGM: ng.IntegrationRule([(0,), (1,)], [0.5] * 2)})

        def loss(w: Any) -> Any:
            leaving, entering = out * w[2 * s + 1], into * w[2 * s]
            return (leaving - law.survival * entering) * inner + (
                entering - law.survival * leaving
            ) * outer

        self.jacobian += loss(space.TrialFunction()) * ds
        self.residual += -loss(self.w.components) * ds

    def change(self, w: Any, z: Any) -> tuple[Any, Any]:
        self.shift.vec.FV().NumPy()[self.place] = self.stage.shift
        self.w.vec.FV().NumPy()[self.place] = w
        self.known.vec.FV().NumPy()[self.place] = self.stage.known
        for field, values in zip(self.z, z, strict=True):
            field.vec.FV().NumPy()[:] = values.T.ravel()
        with self.ng.TaskManager():
            self.jacobian.Assemble()
            self.residual.Assemble()
            if self.inverse is None:
                self.inverse = self.jacobian.mat.Inverse(self.w.space.FreeDofs(), inverse="umfpack")
            else:
                self.inverse.Update()
            self.step.vec.data = self.inverse * self.residual.vec
            sums = [
                [
                    self.ng.Integrate(c[k], self.w.space.mesh, order=0, element_wise=True)
                    for k in (0, 1)
                ]
                for c in self.moved
            ]
        moved = (
            np.array([[part.NumPy() for part in pair] for pair in sums])
            / self.recorder.space.mesh.areas
        )
        return self.step.vec.FV().NumPy()[self.place], moved.swapaxes(1, 2)


def _netgen_mesh(recorder: Recorder) -> Any:
    import ngsolve
    from netgen import meshing

    ours, mesh = recorder.space.mesh, meshing.Mesh(dim=2)
    mesh.AddPoints(np.column_stack([ours.points, np.zeros(len(ours.points))]))
    regions = [mesh.AddRegion(name, dim=2) for name in ("outside", "reserve")]
    for corners, inside in zip(ours.triangles.tolist(), ours.inside.tolist(), strict=True):
        mesh.Add(meshing.Element2D(regions[inside], [corner + 1 for corner in corners]))
    triangle, k = np.divmod(ours.fence[0], 3)
    sides = np.column_stack([ours.triangles[triangle, k], ours.triangles[triangle, (k + 1) % 3]])
    mesh.AddElements(
        dim=1, index=mesh.AddRegion("fence", dim=1), data=sides.astype(np.int32), base=0
    )
    return ngsolve.Mesh(mesh)


def py_pde(problem: Problem, cells: int, step: float) -> Any:
    """A function that solves the no-reserve problem, with py-pde's compilation already done.
    Its fixed Euler steps are its fastest here: the adaptive ones stall on the stiff taxis."""
    import pde

    grid = pde.CartesianGrid([(0, 1), (0, 1)], cells)
    points = grid.cell_coords.reshape(-1, 2)
    outside = np.zeros(len(points), dtype=bool)
    rates, fields = {}, []
    for s, ((w, o), species) in enumerate(zip(("uv", "vu"), problem.species, strict=True)):
        D, chi, epsilon, c1, c2, c3, e = constants(problem, s, 0)
        direction = f"gradient({o}) / (sqrt(gradient_squared({o})) + {epsilon})"
        reaction = f"{w} * ({c1} + {w} * ({c2} + {c3} * {w}) + {e} * {o})"
        rates[w] = f"{D} * laplace({w}) - ({chi}) * divergence({w} * {direction}) + {reaction}"
        fields.append(
            pde.ScalarField(grid, species.initial(points, outside).reshape(cells, cells), label=w)
        )
    equation = pde.PDE(rates, bc={"derivative": 0}, bc_ops={"*:divergence": {"value": 0}})
    start = pde.FieldCollection(fields)
    stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(start, step)
    stepper(start.copy(), 0.0, step)

    def solve() -> dict[str, float]:
        state = start.copy()
        stepper(state, 0.0, problem.time.end)
        return {"prey_outside": state[0].integral, "predator_outside": state[1].integral}

    return solve
