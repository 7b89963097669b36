"""A problem's own scales, and a warning when the mesh does not resolve them."""

import numpy as np

from fem_reserves.feedback import note
from fem_reserves.geometry.layout import lattice_in
from fem_reserves.scenario.problem import Problem


def length_scales(problem: Problem) -> dict[str, float]:
    """The shortest lengths over which diffusion balances growth, death or taxis."""
    layout, scales = problem.layout, {}
    for shape, inside in ((layout.habitat, False), (layout.protected, True)):
        if shape.is_empty:
            continue
        points = lattice_in(shape, 2500)
        for species in problem.species:
            local = species.local(points, np.full(len(points), inside))
            whose = f"of the {species.name} {'in the reserves' if inside else 'outside'}"
            with np.errstate(divide="ignore", invalid="ignore"):
                scales[f"√(D/r) {whose}"] = np.sqrt(local.diffusivity / abs(local.c1)).min()
                scales[f"D/k {whose}"] = (local.diffusivity / abs(local.chi)).min()
    taxis = len(problem.species) > 1
    return {k: float(v) for k, v in scales.items() if v < np.inf and (taxis or "D/k" not in k)}


def warn_if_coarse(problem: Problem) -> None:
    """Suggest a mesh size if the present one is longer than the shortest scale."""
    scales, size = length_scales(problem), problem.resolution.size
    if not scales or size <= problem.degree * min(scales.values()):
        return
    name = min(scales, key=scales.__getitem__)
    suggested = scales[name] / 2
    nodes = 1.155 * problem.layout.habitat.area / suggested**2
    units = " Check that the diffusivities and speeds are in the landscape's units of length."
    note(
        f"The mesh is too coarse for this scenario: its size is {size:.3g}, and {name} is "
        f"{scales[name]:.3g}. Set mesh.size = {suggested:.2g} (about {nodes:.2g} nodes), and check "
        f"with `converge`.{units if nodes > 1e6 else ''}"
    )
