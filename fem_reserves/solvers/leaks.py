"""Warnings that say how many animals pass a thin barrier only because of the mesh."""

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.barriers import CONTRAST
from fem_reserves.geometry.layout import Shape, lattice_in, repaired
from fem_reserves.geometry.raster import Raster, shape_means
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
            if isinstance(field, Diffusivity):
                _warn_of_pixels(problem, kind, field)
            elif callable(field) and not isinstance(field, Raster) and not ground[side].is_empty:
                _warn_of_formula(kind.name, field, ground[side], problem.resolution.size)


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
            note(
                f"{kind.name} begins on or beside a barrier of zero diffusivity, so up to "
                f"{100 * leak:.2g}% of its animals begin on the wrong side, where they may "
                "multiply. To keep that side empty, make `initial` 0 within two pixels of it.",
                code="start-on-barrier",
                subject=kind.name,
            )


def _warn_of_formula(name: str, field: Field, ground: Shape, size: float) -> None:
    points = _scattered(ground)
    for step in size / 2 * np.eye(2):
        ends = np.array([points - step, points + step])
        within = shapely.contains_xy(ground, ends[..., 0], ends[..., 1]).all(axis=0)
        if not within.any():
            continue
        beside = np.minimum(*(evaluate(field, end[within]) for end in ends))
        if (CONTRAST * evaluate(field, points[within]) < beside).any():
            note(
                f"The formula for the diffusivity of {name} has a barrier that is narrower than "
                "the triangles, so animals may cross as if it were not there. Give the "
                "diffusivity as one raster, whose barriers the mesh follows, or lower mesh.size.",
                code="barrier-in-formula",
                subject=name,
            )


def _scattered(shape: Shape) -> Array:
    """Evenly spread points, jittered so that no straight barrier can lie between their rows."""
    points = lattice_in(shape, _POINTS)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
    moved = points + shifts * np.sqrt(shape.area / len(points))
    return np.where(shapely.contains_xy(shape, *moved.T)[:, None], moved, points)
