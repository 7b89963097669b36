"""A manufactured solution of three species, with taxis, saturation and a real jump.

SymPy derives the sources from the equations as the model page writes them. Nothing here comes
from the solvers' own formulas.
"""

from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
import shapely
import skfem
import sympy

from fem_reserves.geometry.layout import Feature, Layout, disc_polygon
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.model.description import Model, Smooth, Species, Traits
from fem_reserves.model.fence import Fence
from fem_reserves.model.formula import parse
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.runtime.feedback import progress
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import GridSection, TimeSection
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.fem.space import Space
from fem_reserves.solvers.grid.solve import solve_grid
from fem_reserves.solvers.richardson import ASYMPTOTIC, NOT_ASYMPTOTIC

END = 0.5
SIZE = 0.1
_DISC = (0.5, 0.5, 0.3)
_NAMES = ("u", "v", "z")
_TERMS = (
    (
        "0.3 * u * (u / 0.2 - 1) * (1 - u / 1.5) - 0.7 * u * v / (1 + u)",
        "0.8 * u * (1 - u / 1.2) - 0.3 * u * v",
    ),
    ("0.6 * u * v / (1 + u) - 0.25 * v - 0.2 * z * (1 - exp(-v))", "0.2 * u * v - 0.4 * v"),
    ("0.1 * v * z + 0.05 * u - 0.3 * z^2",) * 2,
)
"""What the solvers are given, outside the reserve and inside. `_gains` says the same to SymPy."""
_DIFFUSIVITY = ((0.05, 0.08), (0.09, 0.06), (0.07, 0.04))
_EPSILON = ((0.02, 0.05), (0.03, 0.04), (0.05, 0.02))
_TAXIS: tuple[dict[int, tuple[float, float]], ...] = (
    {1: (-0.06, -0.04)},
    {0: (0.05, 0.07), 2: (-0.03, 0.0)},
    {1: (0.04, 0.02)},
)
_FENCES = (Fence(3.0, 1.0, 0.8), Fence(1.5, 2.5, 0.9), Fence(0.5, 4.0, 1.0))

x, y, t = sympy.symbols("x y t", real=True)


def _densities(side: int, clock: Any) -> tuple[Any, ...]:
    """No gradient vanishes, so the taxis is smooth."""
    sin, cos = sympy.sin, sympy.cos
    if side:
        u = 0.9 + 0.5 * x - 0.2 * y + 0.08 * sin(3 * x + 1) * cos(2 * y)
        v = 0.3 + 0.1 * x + 0.4 * y + 0.05 * cos(2 * x) * sin(3 * y)
    else:
        u = 0.3 + 0.2 * x + 0.4 * y + 0.06 * cos(3 * x) * sin(3 * y + 1)
        v = 1.1 - 0.5 * x + 0.1 * y + 0.07 * sin(2 * x + 2) * cos(3 * y)
    z = 0.6 + (0.2 - 0.1 * side) * x - 0.3 * y + 0.04 * sin(2 * x + 3 * y + side)
    return u * (1 + 0.3 * clock), v * (1 - 0.2 * clock), z * (1 + 0.1 * clock)


def _gains(side: int, u: Any, v: Any, z: Any) -> tuple[Any, ...]:
    top = v * z / 10 + u / 20 - 0.3 * z * z
    if side:
        return u * (0.8 - u / 1.5 - 0.3 * v), v * (u - 2) / 5, top
    eaten, growth = u * v / (1 + u), u * (u - 0.2) * (1.5 - u)
    return growth - 0.7 * eaten, 0.6 * eaten - v / 4 + z * (sympy.exp(-v) - 1) / 5, top


def _grad(w: Any) -> Any:
    return sympy.Matrix([w.diff(x), w.diff(y)])


def _derive(side: int, clock: Any, count: int) -> list[Any]:
    """For each species: the density, its gradient, its flux, and the source."""
    densities, found = (*_densities(side, clock)[:count], sympy.S.Zero, sympy.S.Zero)[:3], []
    for s, (w, gain) in enumerate(zip(densities[:count], _gains(side, *densities), strict=False)):
        J = -_DIFFUSIVITY[s][side] * _grad(w)
        for other, speeds in _TAXIS[s].items() if count > 1 else ():
            g = _grad(densities[other])
            J += speeds[side] * w * g / (sympy.sqrt(g.dot(g)) + _EPSILON[s][side])
        found += [w, *_grad(w), *J, w.diff(t) + J[0].diff(x) + J[1].diff(y) - gain]
    return found


@cache
def _compiled(side: int, count: int, oscillates: bool) -> Any:
    terms = _derive(side, sympy.sin(5 * t) if oscillates else t, count)
    return sympy.lambdify((t, x, y), terms, cse=True)


class Manufactured:
    """The exact solution and its forcing. Unless it `oscillates` it is linear in time, which
    every stepper follows exactly, so that only the error in space remains. Unless they are
    `together`, only the first species is there."""

    def __init__(self, together: bool, oscillates: bool) -> None:
        self.count = 3 if together else 1
        self._sides = [_compiled(side, self.count, oscillates) for side in (0, 1)]

    def exact(self, time: float, points: Array, inside: Array) -> Array:
        """What `_derive` lists, as (species, 6, points)."""
        values = np.empty((self.count * 6, len(points)))
        for function, mask in zip(self._sides, (~inside, inside), strict=True):
            if mask.any():
                values[:, mask] = function(time, *points[mask].T)
        return values.reshape(self.count, 6, -1)

    def volume(self, time: float, points: Array, inside: Array) -> Array:
        return self.exact(time, points, inside)[:, 5]

    def edge(self, time: float, points: Array, normals: Array, inside: Array, fence: bool) -> Array:
        own, facing = self.exact(time, points, inside), self.exact(time, points, ~inside)
        gain = -(own[:, 3:5] * normals.T).sum(axis=1)
        for s in range(self.count if fence else 0):
            law, (outside, reserve) = _FENCES[s], _DIFFUSIVITY[s]
            out, into = law.gamma_out * reserve, law.gamma_in * outside
            gain[s] += np.where(inside, out, into) * own[s, 0]
            gain[s] -= law.survival * np.where(inside, into, out) * facing[s, 0]
        return gain

    def problem(self, fence: str, level: int = 0, degree: int = 1) -> Problem:
        """On a `straight` or a `curved` fence, with the mesh refined `level` times."""
        shape = disc_polygon(_DISC, SIZE, []) if fence == "curved" else shapely.box(0, 0, 0.4, 1)
        discs = (_DISC,) if fence == "curved" else ()
        layout = Layout(shapely.box(0, 0, 1, 1), shape, (Feature(fence, shape),), discs=discs)

        def traits(s: int, side: int) -> Traits:
            initial = Smooth(lambda p: self.exact(0.0, p, np.full(len(p), side == 1))[s, 0])
            terms = {"all": parse(_TERMS[s][side], _NAMES)}
            taxis = {_NAMES[other]: speeds[side] for other, speeds in _TAXIS[s].items()}
            return Traits(initial, _DIFFUSIVITY[s][side], terms, taxis, _EPSILON[s][side])

        species = (
            Species(_NAMES[s], traits(s, 0), traits(s, 1), None, (_FENCES[s],)) for s in range(3)
        )
        model = Model(tuple(species), {"all": 1})
        return Problem(
            layout,
            model if self.count > 1 else model.focal_alone(),
            Resolution(SIZE, refinements=level),
            TimeSection(end=END, save_every=END, tolerance=1e-8),
            degree=degree,
            forcing=self,
            schedule=np.linspace(0, END, 11),
        )


def element_errors(fence: str, level: int, degree: int = 1) -> dict[str, float]:
    """The errors of all species together, in L2 and in the H1 seminorm."""
    solution = Manufactured(degree == 1, False)
    problem = solution.problem(fence, level, degree)
    values, space = solve_fem(problem).fields.values[-1], Space(problem.mesh, degree).basis
    basis = skfem.Basis(space.mesh, space.elem, intorder=2 * degree + 2)
    points = np.asarray(basis.global_coordinates()).reshape(2, -1).T
    exact = solution.exact(END, points, np.repeat(problem.mesh.inside, basis.dx.shape[1]))
    found = [basis.interpolate(row) for row in values]
    errors = np.reshape([[f, *f.grad] for f in found], exact[:, :3].shape) - exact[:, :3]
    squares = (errors**2 @ basis.dx.ravel()).sum(axis=0)
    return {
        "size": SIZE / 2**level,
        "unknowns": values.size,
        "L2": np.sqrt(squares[0]),
        "H1": np.sqrt(squares[1:].sum()),
    }


def grid_errors(level: int) -> dict[str, float]:
    solution, cells = Manufactured(True, False), 5 * 2**level
    grid = GridSection(cells=cells, step=0.02 / 4**level)
    fields = solve_grid(replace(solution.problem("straight"), grid=grid)).fields
    exact = solution.exact(END, fields.points[fields.cells].mean(axis=1), fields.reserve)[:, 0]
    return {
        "size": 1 / cells,
        "unknowns": exact.size,
        "L2": float(np.linalg.norm(fields.values[-1] - exact)) / cells,
    }


def step_errors(stepper: str, level: int) -> dict[str, float]:
    """The change on halving the step, on one mesh, which leaves out the error in space."""
    count, mesh = 20 * 2**level, Manufactured(True, True).problem("curved").mesh
    change = _stepped(stepper, count) - _stepped(stepper, 2 * count)
    return {
        "size": END / count,
        "unknowns": change.size,
        "L2": np.sqrt((change**2 @ Space(mesh).weights).sum()),
    }


@lru_cache(maxsize=2)
def _stepped(stepper: str, count: int) -> Array:
    posed = Manufactured(True, True).problem("curved").retimed(stepper=stepper, step=END / count)
    return solve_fem(replace(posed, schedule=np.linspace(0, END, count + 1))).fields.values[-1]


STUDIES: dict[str, tuple[Any, dict[str, int]]] = {
    "P1, straight fence": (lambda k: element_errors("straight", k), {"L2": 2, "H1": 1}),
    "P1, curved fence": (lambda k: element_errors("curved", k), {"L2": 2, "H1": 1}),
    "P2, straight fence": (lambda k: element_errors("straight", k, 2), {"L2": 3, "H1": 2}),
    "grid, straight fence": (grid_errors, {"L2": 2}),
    "adaptive stepper": (lambda k: step_errors("adaptive", k), {"L2": 2}),
    "semi-implicit stepper": (lambda k: step_errors("semi-implicit", k), {"L2": 1}),
}
"""Each study's errors at a level, and the orders that theory gives."""


def measure_orders(levels: int, names: tuple[str, ...] = tuple(STUDIES)) -> tuple[Table, Table]:
    """The order between the two finest levels of each study, and all the errors."""
    orders, runs = [], []
    with progress("Manufactured solution", len(names)) as bar:
        for name in names:
            errors_at, expected = STUDIES[name]
            found = [errors_at(level) for level in range(levels)]
            for norm, theory in expected.items():
                key, errors = {"refinement": name, "quantity": norm}, [row[norm] for row in found]
                runs += [
                    key | {"size": row["size"], "unknowns": row["unknowns"], "error": row[norm]}
                    for row in found
                ]
                before, order = -np.diff(np.log2(errors))[-2:]
                settled = abs(order - before) <= 0.5
                orders.append(
                    key
                    | {
                        "error": errors[-1],
                        "order": order if settled else np.nan,
                        "expected": theory,
                    }
                    | {"verdict": ASYMPTOTIC if settled else NOT_ASYMPTOTIC}
                )
            bar.update()
    return table_from_rows(orders), table_from_rows(runs)
