"""The same models written plainly in scikit-fem and SuperLU, as a careful user would.

It takes the product's own steps and Newton iteration. It has central fluxes, which at the default
Péclet number are as accurate.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem import BilinearForm, LinearForm
from skfem.helpers import dot, grad, mul

from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem import forms
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.newton import empty_stage
from fem_reserves.solvers.fem.recording import Recorder, fence_matrix
from fem_reserves.solvers.fem.run import AdaptiveRun
from fem_reserves.solvers.fem.semi_implicit import fence_crossings

SUPERLU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
"""Its fastest settings on these matrices."""


@LinearForm
def taxis(v: Any, p: Any) -> Any:
    return -p.chi * p.w * dot(p.q, grad(v))


@BilinearForm
def transport(u: Any, v: Any, p: Any) -> Any:
    return -p.chi * u * dot(p.q, grad(v))


@BilinearForm
def taxis_tangent(o: Any, v: Any, p: Any) -> Any:
    return -p.chi * p.w * dot(mul(p.H, grad(o)), grad(v))


def picks(recorder: Recorder) -> list[Any]:
    """What takes the unknowns to each species at the nodes."""
    return [sparse.eye_array(recorder.discrete.size, format="csr")[dofs] for dofs in recorder.dofs]


def linear_part(recorder: Recorder) -> Any:
    """Diffusion and the fence."""
    model, basis = recorder.discrete, recorder.space.basis
    D = model.own(model.mesh_data.diffusivity)
    blocks = [
        pick.T @ forms.diffusion.assemble(basis, D=own[:, None]) @ pick
        for pick, own in zip(picks(recorder), D, strict=True)
    ]
    return (sum(blocks) + fence_matrix(fence_crossings(recorder, D), model.size)).tocsr()


class Outsider(LinearElements):
    """The product's stepper around another assembly and solver, without its accounts."""

    positive = splits = False

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(model := recorder.discrete)
        self.recorder, self.stage = recorder, empty_stage(model.count, model.size)
        self.chi = model.own(model.mesh_data.chi)

    def change(self, w: Any, z: Any) -> tuple[Any, Any]:
        """Newton's, and the directions that go with it, as (pairs, triangles, 2)."""
        raise NotImplementedError

    def iterate(self, w: Any, z: Any) -> None:
        directions = np.zeros((*self.chi.shape, 2))
        directions[self.chi != 0] = z
        change, directions = self.change(w, directions)
        z[:] = directions[self.chi != 0]
        z /= np.maximum(1, np.linalg.norm(z, axis=1, keepdims=True))
        self.stage.sizes[:, 0] = self.recorder.discrete.norms(change)
        w += change

    def applied_terms(self, w: Any, lagged: bool) -> Any:
        return np.zeros((len(self.reaction.terms), *self.discrete.nodes.dofs.shape))

    def solve(self, right: Any, refined: bool = True) -> Any:
        """For the estimate of the global error."""
        return 0 * right


class Plain(Outsider):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder)
        self.linear, self.pick = linear_part(recorder), picks(recorder)

    def change(self, w: Any, z: Any) -> tuple[Any, Any]:
        model, space, pick = self.recorder.discrete, self.recorder.space, self.pick
        basis, values, shares = space.basis, w[self.recorder.dofs], model.nodes.shares
        fields = [basis.interpolate(row) for row in values]
        rates = model.reaction.rates(values, self.recorder.coefficients)
        residual = shares * (self.stage.shift * w - self.stage.known) + self.linear @ w
        residual -= self.recorder.scattered(space.weights * rates.at(values))
        blocks = [[sparse.diags(-space.weights * x) for x in row] for row in rates.jacobian]
        tangents, epsilon = [], model.own(model.mesh_data.epsilon)
        for (s, o), chi, own in zip(model.mesh_data.pairs, self.chi[..., None], z, strict=True):
            g, own = fields[o].grad, own.T[..., None]
            size = np.linalg.norm(g, axis=0)
            scale, skew = 1 / (size + epsilon[s][:, None]), own[:, None] * g / (size + 1e-150)
            H = (np.eye(2)[:, :, None, None] - (skew + skew.swapaxes(0, 1)) / 2) * scale
            tangents.append((o, g * scale, H))
            residual += pick[s].T @ taxis.assemble(basis, chi=chi, w=fields[s], q=g * scale)
            blocks[s][s] += transport.assemble(basis, chi=chi, q=own)
            blocks[s][o] += taxis_tangent.assemble(basis, chi=chi, w=fields[s], H=H)
        every = sparse.vstack(pick)
        matrix = every.T @ sparse.bmat(blocks) @ every + sparse.diags(shares * self.stage.shift)
        change = -splu((matrix + self.linear).tocsc(), **SUPERLU).solve(residual)
        slopes = [basis.interpolate(row).grad for row in change[self.recorder.dofs]]
        moved = [(q + (H * slopes[o]).sum(axis=1))[..., 0].T for o, q, H in tangents]
        return change, np.reshape(moved, z.shape)


def run(problem: Problem, kind: type[Outsider] = Plain) -> dict[str, float]:
    """The last amounts that are not next to nothing."""
    recorder = Recorder(problem)
    stepper = AdaptiveRun(recorder, kind(recorder), recorder.lumped_initial())
    for target in problem.save_times()[1:]:
        while stepper.time < target:
            stepper.advance(target)
    found = dict(
        zip(problem.names.sides, recorder.discrete.measure(stepper.w).tolist(), strict=False)
    )
    return {name: x for name, x in found.items() if x > 1e-4 * max(found.values())}


def prey_outside(problem: Problem, steps: int = 60) -> float:
    """One design of the Stage II model: one factorisation, and second-order IMEX steps."""
    recorder = Recorder(problem)
    model, linear = recorder.discrete, linear_part(recorder)
    step, mass = problem.time.end / steps, model.nodes.shares

    def growth(u: Any) -> Any:
        return mass * model.rates(u).at(u[None])[0]

    solver = splu((sparse.diags(1.5 * mass / step) + linear).tocsc(), **SUPERLU)
    old = model.initial
    u = old + 1.5 * solver.solve(growth(old) - linear @ old)
    for _ in range(steps - 1):
        old, u = u, solver.solve(mass * (2 * u - old / 2) / step + growth(2 * u - old))
    return float(model.measure(u)[1])
