"""The same models written plainly in scikit-fem and SuperLU, as a careful user would.

The two-species system takes the product's own steps and Newton iteration. It has central fluxes,
which at the default Péclet number are as accurate.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_reserves.model.growth import per_capita, slope
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.adaptive import Adaptive
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.fem.system import Solved, Stage

SUPERLU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
"""Its fastest settings on these matrices."""


def linear_part(ops: Operators) -> Any:
    """Diffusion and the fence. Each node is an unknown, so the problem has no open edge."""
    blocks = [
        forms.diffusion.assemble(ops.space.basis, D=D[:, None] + 0 * ops.space.basis.dx)
        for D in ops.local.diffusivity
    ]
    return (sparse.block_diag(blocks) + ops.crossings.matrix(ops.size)).tocsr()


class Newton:
    """The primal-dual iteration, around any assembly and solver."""

    positive = False

    def __init__(self, operators: Operators) -> None:
        self.operators, self.factorisations = operators, 0

    def start(self) -> tuple[Any, Any]:
        return self.operators.lumped_initial(), np.zeros((2, 2, len(self.operators.space.cells)))

    def iterate(self, stage: Stage, w: Any, z: Any) -> tuple[Any, Any]:
        """Newton's change of the densities, and the directions that go with it."""
        raise NotImplementedError

    def solve(self, stage: Stage, guess: Any, directions: Any, allowed: Any) -> Solved | None:
        w, z = guess, directions
        for _ in range(25):
            change, z = self.iterate(stage, w, z)
            w, z = w + change, z / np.maximum(1, np.linalg.norm(z, axis=1, keepdims=True))
            self.factorisations += 1
            if (self.operators.norms(change) <= allowed).all():
                return Solved(w, z, np.zeros(1))
        return None


class Plain(Newton):
    def __init__(self, operators: Operators) -> None:
        super().__init__(operators)
        self.linear = linear_part(operators)

    def iterate(self, stage: Stage, w: Any, z: Any) -> tuple[Any, Any]:
        ops, basis = self.operators, self.operators.space.basis
        values, c, mass = w.reshape(2, -1), ops.nodal, ops.space.weights
        fields = [basis.interpolate(row) for row in values]
        residual = ops.shares * (w - stage.history) / stage.span + self.linear @ w
        blocks, tangents = [[None, None], [None, None]], []
        for s in (0, 1):
            g, chi, own = fields[1 - s].grad, ops.local.chi[s][:, None], z[s][:, :, None]
            size = np.linalg.norm(g, axis=0)
            scale, skew = (
                1 / (size + ops.local.epsilon[s][:, None]),
                own[:, None] * g / (size + 1e-150),
            )
            H = (np.eye(2)[:, :, None, None] - (skew + skew.swapaxes(0, 1)) / 2) * scale
            tangents.append((g * scale, H))
            met, cubic = c.interaction[s] * values[1 - s], (c.c1[s], c.c2[s], c.c3[s], values[s])
            residual[ops.dofs[s]] += forms.taxis.assemble(basis, chi=chi, w=fields[s], q=g * scale)
            residual[ops.dofs[s]] -= mass * values[s] * (per_capita(*cubic) + met)
            blocks[s][s] = forms.transport.assemble(basis, chi=chi, q=own) + sparse.diags(
                mass * (1 / stage.span - slope(*cubic) - met)
            )
            blocks[s][1 - s] = forms.taxis_tangent.assemble(
                basis, chi=chi, w=fields[s], H=H
            ) - sparse.diags(mass * c.interaction[s] * values[s])
        change = -splu((sparse.bmat(blocks) + self.linear).tocsc(), **SUPERLU).solve(residual)
        slopes = [basis.interpolate(row).grad for row in change.reshape(2, -1)[::-1]]
        moved = [q + (H * g).sum(axis=1) for (q, H), g in zip(tangents, slopes, strict=True)]
        return change, np.array(moved)[..., 0]


def run(problem: Problem, kind: type[Newton] = Plain) -> dict[str, float]:
    """The last totals, by the product's stepper around another system."""
    stepper = Adaptive(kind(Operators(problem)))
    for target in problem.save_times()[1:]:
        while stepper.state["time"] < target:
            stepper.advance(target)
    (prey_outside, prey_reserve), (predator_outside, _) = stepper.operators.totals(
        stepper.state["w"][0]
    )
    return {
        "prey_reserve": prey_reserve,
        "prey_outside": prey_outside,
        "predator_outside": predator_outside,
    }


def prey_outside(problem: Problem, steps: int = 60) -> float:
    """One design of the Stage II model: one factorisation, and second-order IMEX steps."""
    ops = Operators(problem)
    step, mass, linear = problem.time.end / steps, ops.shares, linear_part(ops)

    def growth(u: Any) -> Any:
        return mass * u * per_capita(ops.nodal.c1[0], ops.nodal.c2[0], ops.nodal.c3[0], u)

    solver = splu((sparse.diags(1.5 * mass / step) + linear).tocsc(), **SUPERLU)
    old = ops.lumped_initial()
    u = old + 1.5 * solver.solve(growth(old) - linear @ old)
    for _ in range(steps - 1):
        old, u = u, solver.solve(mass * (2 * u - old / 2) / step + growth(2 * u - old))
    return float(ops.totals(u)[0, 0])
