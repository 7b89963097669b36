"""Edges of units on a shared mesh whose triangles are much wider than animals mix.

A node on an edge stands for half a triangle, so it passes as many animals as if the layer in which
the density turns were that wide. Thin reserves then seem to lose far too many. A resistance across
the edge makes up the difference, at no cost in nodes.
"""

import numpy as np

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients
from fem_reserves.solvers.lengths import fastest_rates, mixing_lengths

_WORTHWHILE = 0.3
"""The least part of a layer's resistance that the mesh must lack, on one side or the other."""


@np.errstate(all="ignore")
def with_layers(laws: Laws, common: CommonMesh, data: MeshCoefficients, reaction: Reaction) -> Laws:
    """A layer of width ℓ = √(D/r) resists by ℓ/D. Triangles of height H give it only the part
    1/√(1 + (H/2ℓ)²) of that. An edge with no fence is left open if anything drifts across it."""
    mesh, count = common.mesh, len(common.reserves)
    lacking, parts, diffusivities = np.zeros((3, 2, *laws.open.shape))
    for label in (common.unit, common.existing):
        sides = np.hstack([mesh.pairs, mesh.pairs[::-1]])
        sides = sides[:, (label[sides[0] // 3] > 0) & np.not_equal(*label[sides // 3])]
        reserve, lengths = label[sides[0] // 3] - 1, mesh.lengths(sides[0])
        weights = lengths / np.bincount(reserve, lengths, count)[reserve]
        for inside, triangles in enumerate(sides[::-1] // 3 if len(reserve) else ()):
            D = data.diffusivity[inside][:, triangles]
            usual = data.initial.max(axis=(0, 2))[:, None] + 0 * D
            rates = fastest_rates(reaction, data.reaction[inside][:, triangles], usual)
            widths = mixing_lengths(D, rates)
            part = np.nan_to_num(1 - 1 / np.hypot(1, mesh.areas[triangles] / lengths / widths))
            for sums, values in ((lacking, part * widths / D), (parts, part), (diffusivities, D)):
                np.add.at(sums[inside].T, reserve, (np.nan_to_num(values) * weights).T)
    (D_out, D_in), (outer, inner) = diffusivities, lacking
    changed = (parts.max(axis=0) > _WORTHWHILE) & (D_in * D_out > 0)
    opened = changed & (laws.open > 0) & ~_drifts(data)[:, None]
    slowing = 1 + changed * (D_in * laws.gamma_out * inner + D_out * laws.gamma_in * outer)
    return Laws(
        gamma_out=np.where(opened, 1 / (inner + outer) / D_in, laws.gamma_out / slowing),
        gamma_in=np.where(opened, 1 / (inner + outer) / D_out, laws.gamma_in / slowing),
        survival=np.where(opened, 1.0, laws.survival),
        open=laws.open * ~opened,
    )


def _drifts(data: MeshCoefficients) -> Array:
    """Whether each species has taxis, a current or a preference."""
    found = np.isin(np.arange(data.initial.shape[1]), data.pairs[:, 0])
    if data.current.size:
        found |= data.current.any(axis=(0, 2)).reshape(-1, 2).any(axis=1)
    if data.preference.size:
        found |= np.ptp(data.preference, axis=(0, 2)) > 0
    return found
