"""One factorisation and solve of the default run's Jacobian, by each sparse solver that installs
from a wheel. Each reuses its ordering and symbolic factorisation where it can."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from plain import SUPERLU
from scipy.sparse.linalg import splu
from timing import posed, timed

from fem_reserves.solvers.fem import newton
from fem_reserves.solvers.fem.discrete import DiscreteProblem

model = DiscreteProblem.of(posed({}))
right = model.assemble(model.initial, 10.0, model.no_directions())
matrix = model.matrix()
columns = matrix.tocsc()


def ours() -> Any:
    """With the iterative refinement that a run uses."""
    model.factorise()
    newton.solve(model.system, right, x := np.empty(len(right)), 3)
    return x


def suitesparse(name: str) -> Callable[[], Any]:
    import kvxopt
    from kvxopt import klu, umfpack

    library, entries = {"KLU": klu, "UMFPACK": umfpack}[name], matrix.tocoo()
    packed = kvxopt.spmatrix(entries.data, entries.row.tolist(), entries.col.tolist())
    symbolic = library.symbolic(packed)

    def solve() -> Any:
        x, factors = kvxopt.matrix(right), library.numeric(packed, symbolic)
        library.solve(packed, *([symbolic] if name == "KLU" else []), factors, x)
        return np.ravel(x)

    return solve


def pardiso() -> Callable[[], Any]:
    from pypardiso import PyPardisoSolver

    solver = PyPardisoSolver()
    solver.factorize(matrix)
    solver.set_phase(23)  # Numeric factorisation and solve
    return lambda: solver._call_pardiso(matrix, right)


solvers = {
    "fem-reserves": ours,
    "SuperLU": lambda: splu(columns, **SUPERLU).solve(right),
}
if find_spec("kvxopt"):
    solvers |= {name: suitesparse(name) for name in ("KLU", "UMFPACK")}
if find_spec("pypardiso"):
    solvers["Pardiso"] = pardiso()
for name, solver in solvers.items():
    seconds, x = timed(solver, 20)
    residual = np.linalg.norm(matrix @ x - right) / np.linalg.norm(right)
    print(f"| {name} | {1000 * seconds:.1f} ms | {residual:.0e} |")
