"""tests/cases/food-chain.toml, written out for NGSolve and py-pde as their own users would.

The chain's reactions are not stiff, so both take them explicitly, with fixed steps and no estimate
of the error. Each function returns another, which solves and gives the amounts at `TIMES`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

SPECIES = ("grass", "hare", "fox")
TIMES = (5, 10, 15, 20)
DIFFUSIVITY = {"grass": 0.005, "hare": 0.02, "fox": 0.05}
FENCES = {"hare": (8, 8, 1), "fox": (5, 0.5, 0.9)}
"""gamma_out, gamma_in and survival. The grass has no fence."""
RESERVE = [(0.25, 0.25), (0.5, 0.25), (0.5, 0.5), (0.75, 0.5), (0.75, 0.75), (0.25, 0.75)]
Amounts = dict[str, Any]


def ngsolve(
    order: int, size: float, step: float, reserve: bool, threads: bool = False
) -> Callable[[], Amounts]:
    """Its own mesh and elements of any order. BDF2 with extrapolated reactions needs one matrix,
    which UMFPACK factorises once. The reactions are a `Compile`d form, applied without a matrix."""
    import ngsolve as ng

    mesh = ng.Mesh(_geometry(reserve).GenerateMesh(maxh=size))
    sides = ("outside", "reserve")[: 1 + reserve]
    parts = [("grass", "|".join(sides)), *((name, side) for name in FENCES for side in sides)]
    place = {(n, side): k for k, (n, own) in enumerate(parts) for side in own.split("|")}
    start = {"grass": 0.6, "hare": 0.3 + 0.2 * ng.cos(np.pi * ng.y), "fox": 0.2}

    def forms(space: Any) -> list[Any]:
        u, v = space.TnT()
        mass, implicit = ng.BilinearForm(space), ng.BilinearForm(space)
        reactions = ng.BilinearForm(space, nonassemble=True)
        for side in sides:
            own, dx = [place[name, side] for name in SPECIES], ng.dx(side)
            grass, hare, fox = (u[k] for k in own)
            grazing, predation = 1.2 * grass * hare / (1 + grass), 0.6 * hare * fox / (1 + hare)
            growth = (1.5 if side == "reserve" else 1) * grass * (1 - grass / (1 + 0.5 * ng.x))
            gains = (growth - grazing) * v[own[0]]
            gains += (0.8 * grazing - predation - hare * (0.15 + 0.2 * hare)) * v[own[1]]
            gains += (0.7 * predation - fox * (0.06 + 0.1 * fox)) * v[own[2]]
            reactions += gains.Compile() * dx
            for name, k in zip(SPECIES, own, strict=True):
                mass += u[k] * v[k] * dx
                spreading = DIFFUSIVITY[name] * ng.grad(u[k]) * ng.grad(v[k])
                implicit += (1.5 / step * u[k] * v[k] + spreading) * dx
        for name, (out, into, survival) in FENCES.items() if reserve else ():
            inner, outer, D = place[name, "reserve"], place[name, "outside"], DIFFUSIVITY[name]
            implicit += D * out * u[inner] * (v[inner] - survival * v[outer]) * ng.ds("fence")
            implicit += D * into * u[outer] * (v[outer] - survival * v[inner]) * ng.ds("fence")
        return [mass.Assemble().mat, implicit.Assemble().mat, reactions]

    def solve() -> Amounts:
        space = ng.FESpace([ng.H1(mesh, order=order, definedon=own) for _, own in parts])
        w, amounts = ng.GridFunction(space), {}
        for field, (name, _) in zip(w.components, parts, strict=True):
            field.Set(start[name])
        mass, implicit, reactions = forms(space)
        inverse = implicit.Inverse(space.FreeDofs(), inverse="umfpack")
        old, work, right = (w.vec.CreateVector() for _ in range(3))
        old.data = w.vec
        reactions.Apply(old, right)
        right.data += 1.5 / step * mass * old - implicit * old
        w.vec.data += 1.5 * (inverse * right)  # The first step has no history.
        for done in range(2, round(TIMES[-1] / step) + 1):
            work.data = 2 * w.vec - old
            reactions.Apply(work, right)
            work.data = 2 / step * w.vec - 0.5 / step * old
            right.data += mass * work
            old.data = w.vec
            w.vec.data = inverse * right
            for (name, side), k in place.items() if done % round(TIMES[0] / step) == 0 else ():
                amount = ng.Integrate(w.components[k], mesh, definedon=mesh.Materials(side))
                amounts.setdefault(f"{name}_{side}", []).append(amount)
        return amounts

    def on_all_cores() -> Amounts:
        with ng.TaskManager():
            return solve()

    return on_all_cores if threads else solve


def _geometry(reserve: bool) -> Any:
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (1, 1), leftdomain=1, rightdomain=0, bc="wall")
    geometry.SetMaterial(1, "outside")
    if reserve:
        corners = [geometry.AppendPoint(*corner) for corner in RESERVE]
        for a, b in zip(corners, corners[1:] + corners[:1], strict=True):
            geometry.Append(["line", a, b], leftdomain=2, rightdomain=1, bc="fence")
        geometry.SetMaterial(2, "reserve")
    return geometry


def py_pde(cells: int) -> Callable[[], Amounts]:
    """With no reserve, since py-pde has no fence. Euler's steps are nine tenths of the longest
    stable ones, and Numba's compilation is done beforehand."""
    import pde

    grid = pde.CartesianGrid([(0, 1), (0, 1)], cells)
    grazing, predation = "1.2 * grass * hare / (1 + grass)", "0.6 * hare * fox / (1 + hare)"
    terms = {
        "grass": f"grass * (1 - grass / (1 + 0.5 * x)) - {grazing}",
        "hare": f"0.8 * {grazing} - {predation} - 0.15 * hare - 0.2 * hare**2",
        "fox": f"0.7 * {predation} - 0.06 * fox - 0.1 * fox**2",
    }
    rates = {name: f"{DIFFUSIVITY[name]} * laplace({name}) + {terms[name]}" for name in SPECIES}
    hare = 0.3 + 0.2 * np.cos(np.pi * grid.cell_coords[..., 1])
    start = pde.FieldCollection([pde.ScalarField(grid, x) for x in (0.6, hare, 0.2)])
    step = TIMES[0] / np.ceil(TIMES[0] * 4 * max(DIFFUSIVITY.values()) * cells**2 / 0.9)
    solver = pde.solvers.EulerSolver(pde.PDE(rates, bc={"derivative": 0}), backend="numba")
    stepper = solver.make_stepper(start, step)
    stepper(start.copy(), 0.0, step)

    def solve() -> Amounts:
        state, amounts = start.copy(), {}
        for time in TIMES:
            stepper(state, float(time - TIMES[0]), float(time))
            for name, field in zip(SPECIES, state, strict=True):
                amounts.setdefault(f"{name}_outside", []).append(field.integral)
        return amounts

    return solve
