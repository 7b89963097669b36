"""The groups' random factors, in coordinates that a sampler finds easy.

Their logarithms b have the prior N(0, σ²), and trade off against the model's own densities and
against each other. If each record were a normal observation of its log density, then b given all
else would be normal too, with the precision Q = ZᵀWZ + 1/σ². So we sample z, where b is the mean
of that normal law plus Q^(−1/2) z. This is an exact change of variables whatever W is. The better
W is, the nearer z is to independent standard normals.

The group with the most levels has a diagonal block of Q, and is eliminated first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse import csr_array

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.surveys import Records


class Levels:
    """Those of all groups, the largest group first. `of_records` is Z, and `group` has the place
    of each level's group in the records' list."""

    def __init__(self, records: Records) -> None:
        groups, sizes = records.groups, np.array([len(g.labels) for g in records.groups], dtype=int)
        order = np.argsort(-sizes, kind="stable")
        self.group, self.largest = np.repeat(order, sizes[order]), int(sizes.max(initial=0))
        limits.require(
            len(self.group) - self.largest,
            limits.CROSSED_LEVELS,
            "levels in the groups of [[surveys]], beside the largest group",
            "Remove a group that has a level for nearly every record.",
        )
        rows, columns = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        for k, first in zip(order, np.cumsum(sizes[order]) - sizes[order], strict=True):
            rows.append(np.flatnonzero(groups[k].level >= 0))
            columns.append(first + groups[k].level[rows[-1]])
        places = np.concatenate(rows), np.concatenate(columns)
        self.of_records = csr_array((np.ones(len(places[0])), places), (len(records), len(self)))

    def __len__(self) -> int:
        return len(self.group)


class Mapped(NamedTuple):
    """`back` takes a function's gradient by b. It gives that of the function plus the
    `log_jacobian`, by the precisions, by the pulls and by z."""

    b: Array
    log_jacobian: float
    back: Callable[[Array], tuple[Array, Array, Array]]


class Whitening:
    """For ZᵀWZ, whose first `largest` levels have a diagonal block."""

    def __init__(self, information: csr_array, largest: int) -> None:
        self._n, self._diagonal = largest, information.diagonal()[:largest]
        self._cross = information[:largest, largest:].toarray()
        self._rest = information[largest:, largest:].toarray()
        self._eye = np.eye(len(self._rest))
        self._lower = np.tril(np.ones_like(self._eye)) - self._eye / 2

    def __call__(self, precision: Array, pull: Array, z: Array) -> Mapped:
        """The mean of b is Q⁻¹ `pull`."""
        n, d = self._n, self._diagonal + precision[: self._n]
        G, root = self._cross / d[:, None], np.sqrt(d)
        inverse = schur = self._rest + self._eye * precision[n:] - self._cross.T @ G
        if len(schur):
            factor, failed = dpotrf(schur, lower=1, clean=1)
            inverse = schur * np.nan if failed else dtrtri(factor, lower=1)[0]
        middle = inverse @ (pull[n:] - pull[:n] @ G)
        rest = (middle + z[n:]) @ inverse
        mean, scatter = pull[:n] / d - G @ rest, z[:n] / root

        def back(by_b: Array) -> tuple[Array, Array, Array]:
            first = by_b[:n]
            by_z = inverse @ (by_b[n:] - first @ G)
            by_pull = by_z @ inverse
            passed = G @ by_pull
            # The derivative of a Cholesky factor L is L × the lower half of L⁻¹ dS L⁻ᵀ.
            inner = self._lower * (z[n:, None] * by_z + self._eye) + by_z[:, None] * middle
            by_schur = -inverse.T @ inner @ inverse
            by_d = (passed * pull[:n] - first * (mean + scatter / 2) - 0.5) / d
            by_d += np.einsum("ij,ij->i", G @ by_schur, G)
            return (
                np.concatenate([by_d, by_schur.diagonal()]),
                np.concatenate([first / d - passed, by_pull]),
                np.concatenate([first / root, by_z]),
            )

        log_jacobian = np.log(inverse.diagonal()).sum() - np.log(root).sum()
        return Mapped(np.concatenate([mean + scatter, rest]), log_jacobian, back)
