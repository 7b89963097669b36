"""Eigenvalues, by shift-invert Arnoldi.

`arnoldi` estimates all that are near a real shift with the system's own factors, and is cheap
enough to run on every design. `nearest` gives a few to full accuracy, for any shift, by ARPACK.
"""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import eigs, splu

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.runtime.lanes import WIDTH, load, spread, total
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.newton import System, solve

SHIFT_RATIO = 8.0
"""Of one shift to the last. Each sees the eigenvalues of about its own size."""
_OFFSET = np.pi / 3
"""Keeps a shift that is made from the scenario's round numbers off the eigenvalues."""
_CORRECTIONS = 4
_DENSE = 60
"""Up to this many unknowns, all eigenvalues cost less than one."""
_RESTARTS = 30
"""ARPACK's own limit is ten for each unknown, which can take hours."""


def ritz_values(
    discrete: DiscreteProblem,
    w: Array,
    shift: float,
    steps: int,
    among: Array,
    about: tuple[Array | float, Array | None] = (0.0, None),
    corrections: int = _CORRECTIONS,
) -> tuple[Array, Array]:
    """Estimates of the eigenvalues of f′(w) near `shift`, for disturbances of the unknowns `among`,
    and their relative residuals; none if the solves fail. `about` may give each unknown's trend,
    which is then taken off, and the directions of taxis."""
    shift *= _OFFSET
    discrete.linearise(w, shift + about[0], about[1])
    discrete.factorise()
    hessenberg, basis = np.zeros((steps + 1, steps)), np.empty((steps + 1, discrete.size))
    weights = np.sqrt(discrete.nodes.shares) * among
    steps = arnoldi(discrete.system, weights, hessenberg, basis, corrections)
    if not np.isfinite(hessenberg).all():
        return np.zeros(0), np.zeros(0)
    inverses, vectors = np.linalg.eig(hessenberg[:steps, :steps])
    kept = abs(inverses) > 1e-9 * abs(inverses).max()
    residuals = abs(hessenberg[steps, steps - 1] * vectors[-1, kept] / inverses[kept])
    return shift - 1 / inverses[kept], residuals


def nearest(
    matrix: csr_array, shift: complex, count: int = 1, tolerance: float = 1e-9,
    mass: csr_array | None = None,
) -> Array:  # fmt: skip
    """The eigenvalues of M⁻¹ × matrix that are nearest to a shift, or all of them if the matrix is
    small. Without a `mass`, M is 1."""
    size = matrix.shape[0]
    if size <= _DENSE:
        dense = matrix.toarray()
        return np.linalg.eigvals(dense if mass is None else np.linalg.solve(mass.toarray(), dense))
    start = (1 + np.cos(np.arange(size) ** 2.0) / 2).astype(type(shift))
    options = {"sigma": shift, "v0": start, "tol": tolerance, "ncv": 12 * count}
    own, weights = (x if x is None else x.tocsc().astype(type(shift)) for x in (matrix, mass))
    return np.asarray(eigs(own, count, weights, maxiter=_RESTARTS, **options)[0])


def principal_by_bisection(matrix: csr_array, high: float) -> float:
    """The rightmost eigenvalue of a matrix with no negative entry off its diagonal, which is below
    `high`. A shift is above it exactly if every pivot of shift − matrix is positive. That holds
    however far from symmetric the matrix is, where Arnoldi's method stalls."""
    low, one = float(matrix.diagonal().max()), eye_array(matrix.shape[0])
    for _ in range(30):
        shift = (low + high) / 2
        (shifted := (shift * one - matrix).tocsc()).eliminate_zeros()
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        low, high = (low, shift) if factors.U.diagonal().min() > 0 else (shift, high)
    return high


@inner
def arnoldi(
    system: System, weights: Array, hessenberg: Array, basis: Array, corrections: int
) -> int:
    """Fill the Hessenberg matrix of √M A⁻¹ √M, where A was last factorised and `weights` is √M.
    `basis` is workspace, with a vector for each of its rows. Each solve is corrected at most so
    many times. Returns the number of steps."""
    right, steps, most = system.vectors[0], np.int64(0), corrections
    _start(weights, basis[0], right)
    while steps < len(basis) - 1:
        if solve(system, right, basis[steps + 1], most) == 0 and steps == 0:
            most = 0  # The first solve shows whether any correction is needed.
        independent = _orthogonalise(weights, hessenberg, basis, steps, right)
        steps += 1
        if not independent:
            break
    return int(steps)


@kernel
def _start(weights: Array, x: Array, right: Array) -> None:
    """A unit vector that is positive on the whole and has no symmetry, and its right-hand side."""
    for i in range(len(x)):
        x[i] = weights[i] * (2 * (i * i * 0.6180339887 % 1) - 0.5)
    size = np.sqrt(_dot(x, x))
    for i in range(len(x)):
        x[i] /= size
        right[i] = weights[i] * x[i]


@kernel
def _orthogonalise(weights: Array, hessenberg: Array, basis: Array, k: int, right: Array) -> bool:
    """Turn the solution in row k + 1 into the next vector of the basis, and set its right-hand
    side. Whether anything was left of it."""
    x = basis[k + 1]
    for i in range(len(x)):
        x[i] *= weights[i]
    before = np.sqrt(_dot(x, x))
    for j in range(2 * k + 2):  # Twice over, which keeps the basis orthogonal.
        earlier = basis[j % (k + 1)]
        part = _dot(earlier, x)
        hessenberg[j % (k + 1), k] += part
        for i in range(len(x)):
            x[i] -= part * earlier[i]
    hessenberg[k + 1, k] = after = np.sqrt(_dot(x, x))
    if not after > 1e-13 * before:
        return False
    for i in range(len(x)):
        x[i] /= after
        right[i] = weights[i] * x[i]
    return True


@inner
def _dot(x: Array, y: Array) -> float:
    whole, products = len(x) // WIDTH * WIDTH, spread(0.0)
    for i in range(0, whole, WIDTH):
        products += load(x, i) * load(y, i)
    result = total(products)
    for i in range(whole, len(x)):
        result += x[i] * y[i]
    return result


def principal(matrices: Array) -> Array:
    """The largest real part among the eigenvalues of each, given as (places, n, n)."""
    return (
        matrices[:, 0, 0]
        if matrices.shape[1] == 1
        else np.linalg.eigvals(matrices).real.max(axis=1)
    )
