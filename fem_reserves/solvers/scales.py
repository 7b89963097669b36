"""A problem's own scales, and warnings when the mesh does not suit them."""

import numpy as np
import shapely

from fem_reserves.geometry.layout import lattice_in, polygons_of
from fem_reserves.geometry.meshing import LEAST_ANGLE, least_angles
from fem_reserves.model.description import evaluate
from fem_reserves.model.reaction import Reaction
from fem_reserves.model.viability import TRACE
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import point_values
from fem_reserves.solvers.leaks import warn_of_leaks

_RARE = 1e-4


def length_scales(problem: Problem) -> dict[str, float]:
    """The shortest lengths over which diffusion balances growth, death or taxis."""
    layout, model, scales = problem.layout, problem.model, dict[str, float]()
    reaction = Reaction.of(model)
    for shape, inside in ((layout.habitat, False), (layout.protected, True)):
        if shape.is_empty:
            continue
        points = lattice_in(shape, 2500)
        local = point_values(model, reaction, points, np.full(len(points), inside))
        # Rare but not absent, since a rate such as Gompertz's has no limit as the density falls.
        rare = np.maximum(_RARE * local.initial.max(axis=1, keepdims=True), TRACE)
        when_rare = reaction.rates(rare + 0 * local.initial, local.reaction).jacobian
        for s, (name, D) in enumerate(zip(model.names.species, local.diffusivity, strict=True)):
            whose = f"of the {name} {'in the reserves' if inside else 'outside'}"
            speed = abs(local.chi[[own == s for own, _ in model.taxis_pairs]]).sum(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                lengths = {"√(D/r)": np.sqrt(D / abs(when_rare[s, s])), "D/k": D / speed}
                if len(local.current):
                    lengths["D/|V|"] = D / np.hypot(*local.current[2 * s : 2 * s + 2])
            scales |= {f"{k} {whose}": x[D > 0].min(initial=np.inf) for k, x in lengths.items()}
    return {name: float(length) for name, length in scales.items() if length < np.inf}


def warn_of_scales(problem: Problem, angles: bool = True, measured: bool = False) -> None:
    """Every warning about the finite elements' mesh. If the tool chooses that, or its error is
    `measured`, there is no need to guess whether it is too coarse."""
    guess = not (measured or problem.resolution.automatic)
    if guess:
        warn_if_coarse(problem)
    warn_of_currents(problem)
    if not problem.resolution.automatic:
        warn_of_leaks(problem)
    for kind in problem.species:
        if any(side.diffusivity == 0 and any(side.taxis.values()) for side in kind.sides):
            note(
                f"{kind.name} has taxis and no diffusion, so it heaps up in ever thinner lines. "
                "Its densities depend on the mesh; check its totals with `converge`.",
                code="taxis-without-diffusion",
                subject=kind.name,
            )
    if angles and not problem.resolution.automatic:
        warn_of_angles(problem)


def warn_of_currents(problem: Problem) -> None:
    """Warn if a current runs into a closed boundary, as a measured one may, or has no diffusion."""
    model, habitat = problem.model, problem.layout.habitat
    if not model.drifts:
        return
    rings = shapely.get_rings(shapely.orient_polygons(np.array(polygons_of(habitat), dtype=object)))
    lines = [
        shapely.get_coordinates(shapely.segmentize(ring, problem.resolution.size)) for ring in rings
    ]
    along = np.vstack([np.diff(line, axis=0) for line in lines])
    points, lengths = np.vstack([line[:-1] for line in lines]) + along / 2, np.hypot(*along.T)
    wall = (evaluate(model.openness, points) == 0) & (problem.layout.period is None)
    for kind in problem.species:
        east, north, D = (
            evaluate(x, points) for x in (*kind.outside.current, kind.outside.diffusivity)
        )
        onshore = (east * along[:, 1] - north * along[:, 0]) / (lengths + 1e-300)
        # It heaps them up if it carries them ashore faster than they diffuse across the habitat.
        if (heaping := wall & (onshore * np.sqrt(habitat.area) > D)).any():
            x, y = points[(onshore * heaping).argmax()]
            share = lengths @ heaping / lengths.sum()
            note(
                f"The current carries {kind.name} against {share:.0%} of the habitat's outline, "
                f"fastest at ({x:.4g}, {y:.4g}). That is a wall, so they heap up there. If they "
                "would drift out of the map, set landscape.open_boundary.",
                code="current-against-wall",
                subject=kind.name,
            )
        if np.any((east != 0) | (north != 0)) and not (D.all() or problem.resolution.automatic):
            note(
                f"{kind.name} has a current and no diffusion. The method blurs its sharp edges "
                "over a few triangles; check the totals with `converge`.",
                code="current-without-diffusion",
                subject=kind.name,
            )


def warn_of_angles(problem: Problem) -> None:
    """Note thin triangles. Discs get half the limit, since their circles are kept exactly and may
    graze a block's edge."""
    mesh = problem.mesh
    angles = least_angles(mesh, problem.layout)
    if (thin := angles < LEAST_ANGLE / (2 if problem.layout.discs else 1)).any():
        x, y = mesh.centroids[angles.argmin()]
        note(
            f"{thin.sum():,} of {len(angles):,} triangles are thin, with angles "
            f"down to {angles.min():.2g}° at ({x:.4g}, {y:.4g}), where two lines meet sharply or "
            "nearly touch. Densities are less accurate there; check the totals with `converge`.",
            Severity.RECORD,
            code="thin-triangles",
        )


def is_coarse(problem: Problem) -> bool:
    return problem.resolution.size > min(length_scales(problem).values(), default=np.inf)


def warn_if_coarse(problem: Problem) -> None:
    """If the mesh size is longer than the shortest scale."""
    scales, size = length_scales(problem), problem.resolution.size
    drift = {name: scales.pop(name) for name in list(scales) if name.startswith("D/|V|")}
    if problem.degree > 1:  # Quadratic elements have no upwind flux.
        scales |= drift
    elif drift and size > 2 * drift[name := min(drift, key=drift.__getitem__)]:
        note(
            f"The current outweighs diffusion across a triangle: the mesh size is {size:.3g}, and "
            f"{name} is {drift[name]:.3g}. Totals are still second order. But narrower plumes and "
            "layers against walls are blurred, and growth when rare is only rough where animals "
            "are washed out. Check with `converge`.",
            code="strong-current",
        )
    if not scales or size <= problem.degree * min(scales.values()):
        return
    name = min(scales, key=scales.__getitem__)
    note(
        f"The mesh is too coarse for this scenario. Its size is {size:.3g}, and {name} is "
        f"{scales[name]:.3g}. Without [mesh] keys, the tool chooses a mesh that suits the problem.",
        code="coarse-mesh",
    )
