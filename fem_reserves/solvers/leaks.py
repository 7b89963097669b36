"""Warnings that say how many animals pass a thin barrier only because of the mesh."""

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.barriers import CONTRAST
from fem_reserves.geometry.layout import Shape, lattice_in, repaired
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.raster import Raster, shape_means, triangle_means
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.model.description import Field, Species, evaluate
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.problem import Problem

_POINTS = 40_000


def warn_of_leaks(problem: Problem) -> None:
    """A triangle shares its animals among its corners, which may lie on both sides of a barrier."""
    for kind in problem.species:
        for side, traits in enumerate(kind.sides):
            field, ground = traits.diffusivity, (problem.layout.habitat, problem.layout.protected)
            if isinstance(field, Diffusivity) and field.automatic:
                _warn_of_blurring(problem, kind, field, side)
            elif isinstance(field, Diffusivity):
                _warn_of_pixels(problem, kind, field)
            elif callable(field) and not isinstance(field, Raster) and not ground[side].is_empty:
                _warn_of_formula(problem, kind.name, field, ground[side])


def _warn_of_blurring(problem: Problem, kind: Species, field: Diffusivity, side: int) -> None:
    """Of what an automatic mesh has neither followed nor refined to the size of the pixels."""
    mesh, barriers = problem.mesh, field.barriers.pixels
    if not (own := mesh.inside == side).any():
        return
    for pixels, what, effect, code in (
        (barriers, "thin barriers", "too many", "barrier-not-followed"),
        (field.corridors, "corridors and gaps", "too few", "narrow-corridors"),
    ):
        if (blurred := field.blurring(mesh.corners[own], pixels)).any():
            share = mesh.areas[own][blurred].sum() / mesh.areas.sum()
            note(
                f"The mesh does not follow all the {what} in the diffusivity of {kind.name}. The "
                f"triangles across them cover {share:.1%} of the habitat, and may pass {effect} "
                f"animals. To resolve them, set mesh.size = {field.pixel / 2:.2g}.",
                code=code,
                subject=kind.name,
            )
    if (closed := barriers & (field.values == 0)).any():
        corners, initial = mesh.corners[own], kind.sides[side].initial
        starts = triangle_means(initial, corners) * mesh.areas[own]
        across = (field.effective(corners) == 0) & (field.holding(closed).means(corners) > 0)
        if (starts == 0).any() and starts[across].any():
            _warn_of_start(kind.name, starts[across].sum() / starts.sum() / 2)


def _warn_of_pixels(problem: Problem, kind: Species, field: Diffusivity) -> None:
    found, layout, size = field.barriers, problem.layout, problem.resolution.size
    if not found.pixels.any():
        return
    points, initial = _scattered(layout.habitat), kind.outside.initial
    density = evaluate(initial, points)
    total = density.mean() * layout.habitat.area + 1e-300
    followed = (found.strips - layout.barriers).area <= 1e-6 * found.strips.area
    if (missed := found.left_out if followed else found.pixels).any():
        distances = scipy.ndimage.distance_transform_edt(~missed) * field.pixel
        band = field.holding(distances <= size / 2)(points)
        leak = (density * band).mean() * layout.habitat.area / total / 2
        remedy = "Remove mesh.file" if problem.resolution.given else "Lower mesh.size"
        note(
            f"The mesh does not follow all the thin barriers in the diffusivity of {kind.name}. "
            f"The triangles across them cover about {band.mean():.1%} of the habitat, and can pass "
            f"up to {leak:.1%} of the initial animals to the other side. {remedy}, and check with "
            "`converge`.",
            code="barrier-not-followed",
            subject=kind.name,
        )
    elif (field.values[found.pixels] == 0).any() and (density == 0).any():
        strips = repaired(found.strips & layout.habitat)
        leak = shape_means(initial, np.array([strips]))[0] * strips.area / total / 2
        if leak > 1e-9:
            _warn_of_start(kind.name, leak)


def _warn_of_start(name: str, leak: float) -> None:
    note(
        f"{name} begins on or beside a barrier of zero diffusivity, so up to {100 * leak:.2g}% of "
        "its animals begin on the wrong side, where they may multiply. To keep that side empty, "
        "make `initial` 0 within two pixels of it.",
        code="start-on-barrier",
        subject=name,
    )


def _warn_of_formula(problem: Problem, name: str, field: Field, ground: Shape) -> None:
    points = _scattered(ground)
    for step in problem.resolution.size / 2 * np.eye(2):
        ends = np.array([points - step, points + step])
        within = shapely.contains_xy(prepared(ground), ends[..., 0], ends[..., 1]).all(axis=0)
        if not within.any():
            continue
        beside = np.minimum(*(evaluate(field, end[within]) for end in ends))
        slow = points[within][CONTRAST * evaluate(field, points[within]) < beside]
        if len(slow) and not (problem.resolution.automatic and _resolves(problem, field, slow)):
            note(
                f"The formula for the diffusivity of {name} has a barrier that is narrower than "
                "the triangles, so animals may cross as if it were not there. Give the "
                "diffusivity as one raster, whose barriers the mesh follows, or lower mesh.size.",
                code="barrier-in-formula",
                subject=name,
            )


def _resolves(problem: Problem, field: Field, points: Array) -> bool:
    """Whether the triangles at these points of a barrier lie within it."""
    corners = problem.mesh.corners
    point, triangle = shapely.STRtree(shapely.polygons(corners)).query(
        shapely.points(points), "within"
    )
    inner = 0.9 * corners[triangle] + 0.1 * corners[triangle].mean(axis=1, keepdims=True)
    fastest = evaluate(field, inner.reshape(-1, 2)).reshape(-1, 3).max(axis=1)
    return bool((fastest <= np.sqrt(CONTRAST) * evaluate(field, points[point])).all())


def _scattered(shape: Shape) -> Array:
    """Evenly spread points, jittered so that no straight barrier can lie between their rows."""
    points = lattice_in(shape, _POINTS)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
    moved = points + shifts * np.sqrt(shape.area / len(points))
    return np.where(shapely.contains_xy(prepared(shape), *moved.T)[:, None], moved, points)
