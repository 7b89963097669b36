"""Rough numbers for very many sites at once.

Whether a release takes hold is decided near it. So each site gets a small round mesh of its own,
and hundreds of those are marched together, as one mesh in many pieces. For a target that a species
without a threshold is to reach, the adjoint through time serves instead.
"""

from dataclasses import replace
from math import ceil, pi

import numpy as np
import shapely

from fem_reserves.analysis.release.fate import equations_of
from fem_reserves.analysis.release.least import Question
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.prepared import prepared
from fem_reserves.model.release import Release
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.adaptivity.loop import on_mesh
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.geometry import geometry_of
from fem_reserves.solvers.lengths import fastest_rates
from fem_reserves.solvers.longrun.backward import worths
from fem_reserves.solvers.longrun.history import HistoryMarch, mesh_eras
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.solve import LOOSE
from fem_reserves.solvers.longrun.trail import Trail
from fem_reserves.solvers.solution import Stopped
from fem_reserves.solvers.stepping.integrator import Event

_SECTORS, _RINGS = 12, np.array([0.15, 0.33, 0.54, 0.76, 1.0])
_REACH = 5.5
"""Beyond its radius, a site's mesh has rings at those parts of so many mixing lengths."""
_ROUND = (2 * pi / _SECTORS / np.sin(2 * pi / _SECTORS)) ** 0.5
"""Gives a ring the area of its circle."""
_HORIZON = 16.0
"""A run goes on for so many times that of the reactions."""
_RANGE, _HALVINGS = 1e3, 8
"""Numbers are sought within this factor of what would fill the ground about a site."""


def _template() -> Array:
    """Triangles round node 0, ring by ring from the middle."""
    here, onward = np.arange(_SECTORS) + 1, (np.arange(_SECTORS) + 1) % _SECTORS + 1
    found = [np.column_stack([0 * here, here, onward])]
    for first in _SECTORS * np.arange(len(_RINGS) + 1):
        a, b, c, d = (first + x for x in (here, here + _SECTORS, onward + _SECTORS, onward))
        found += [np.column_stack([a, b, c]), np.column_stack([a, c, d])]
    return np.vstack(found)


class _Windows:
    """The sites' meshes, less their triangles that are off the habitat."""

    def __init__(self, question: Question, release: Release) -> None:
        problem, lengths = question.grading.problem, question.mixing_lengths(release)
        radius, template, count = release.radius, _template(), len(lengths)
        radii = np.hstack(
            [np.tile([radius / 2, radius], (count, 1)), radius + _REACH * np.outer(lengths, _RINGS)]
        )
        turns = np.exp(2j * pi * np.arange(_SECTORS) / _SECTORS)
        offsets = np.pad((_ROUND * radii[..., None] * turns).reshape(count, -1), ((0, 0), (1, 0)))
        triangles = (template + offsets.shape[1] * np.arange(count)[:, None, None]).reshape(-1, 3)
        points = (offsets + release.points @ np.array([[1], [1j]])).ravel()
        middles = points[triangles].mean(axis=1)
        kept = shapely.contains_xy(prepared(question.land), middles.real, middles.imag)
        self.site, place = np.divmod(np.flatnonzero(kept), len(template))
        self.stocked, self.count = place < 3 * _SECTORS, count
        mesh = Mesh.tidy(points.view(float).reshape(-1, 2), triangles[kept])
        self.mesh = mesh = replace(mesh, region=problem.layout.region(mesh.centroids))
        resolution = replace(problem.resolution, automatic=False)
        posed = on_mesh(replace(problem, resolution=resolution), mesh)
        vars(posed)["mesh"] = mesh  # It has none of the layout's outlines.
        mesh_data, kinetics, laws = equations_of(posed)
        # The order of elimination goes by place, so for that the meshes are laid side by side.
        apart = (offsets + 3 * radii.max() * np.arange(count)[:, None]).ravel()
        row = Mesh.tidy(apart.view(float).reshape(-1, 2), triangles[kept])
        order = geometry_of(row, len(problem.species), problem.model.drifts)._asdict()
        order = {name: order[name] for name in ("corners", "front_start", "children")}
        self.equations = mesh_data._replace(**order), kinetics, laws
        self.eras = mesh_eras(
            mesh.region, problem.layout.opening(mesh.centroids), problem.time.start
        )
        self.filled = kinetics.viability.foothold[release.species] * pi * (radius + lengths) ** 2

    def summed(self, values: Array) -> Array:
        """From a value on each triangle to its integral about each site."""
        return np.bincount(self.site, values * self.mesh.areas, self.count)

    def rate(self, species: int) -> float:
        """That of the reactions at a typical site."""
        discrete = DiscreteProblem(*self.equations, self.mesh.region)
        coefficients = discrete.own(discrete.mesh_data.reaction)[:, self.stocked]
        usual = np.outer(discrete.viability.foothold, np.ones(coefficients.shape[1]))
        rates = fastest_rates(discrete.reaction, coefficients, usual)[species]
        return float(np.quantile(rates, 0.25) or discrete.pace(discrete.initial))


def to_take_hold(question: Question, release: Release) -> Array:
    """The fewest animals at each site: infinite if no number does, and NaN if the run fails."""
    try:
        found = np.full(len(release.points), np.inf)
        windows = _Windows(question, release)
        if (hopeful := _take_hold(windows, release, _RANGE * windows.filled)).any():
            release = release._replace(points=release.points[hopeful])
            windows = windows if hopeful.all() else _Windows(question, release)
            middle, stride = windows.filled, _RANGE
            for _ in range(_HALVINGS):
                stride **= 0.5
                middle = middle * stride ** np.where(_take_hold(windows, release, middle), -1, 1)
            found[hopeful] = np.where(middle < 1.1 * windows.filled / _RANGE, 0.0, middle)
        return found
    except Stopped:
        return np.full(len(release.points), np.nan)


def _take_hold(windows: _Windows, release: Release, animals: Array) -> Array:
    """Whether the total about each site has stopped falling, well after the last change."""
    timeline, species = windows.equations[1].timeline, release.species
    assert timeline is not None
    course, rate = timeline.course, windows.rate(species)
    last = max(*release.times, windows.eras[-1].begin, min(course.last_change, course.end))
    span, period = _HORIZON / rate / 4, course.period
    span = period * ceil(span / period) if period else span
    each = animals / len(release.times) / (windows.summed(1.0 * windows.stocked) + 1e-300)
    added = np.zeros((len(timeline.model.species), len(windows.site), 3))
    added[species] = (each[windows.site] * windows.stocked)[:, None]

    def stock(march: March) -> None:
        march.jump_to(march.state + march.discrete.from_corners(added))

    events = [Event[March](time, stock) for time in release.times]
    march = HistoryMarch(windows.equations, windows.eras, LOOSE / 2, None, 1 / rate, (), events)
    states = (march.reach(last + k * span) for k in (3, 4))
    before, after = (
        windows.summed(march.discrete.at_corners(w)[species].mean(axis=1)) for w in states
    )
    return np.asarray((after > 0.9 * before) & (after > 1e-3 * np.minimum(animals, windows.filled)))


def to_reach_target(question: Question, release: Release) -> Array:
    """The fewest at each site, if each added as much as the first."""
    problem = on_mesh(question.grading.problem, question.grading.mesh, 1)
    mesh, time, species = problem.mesh, problem.time, release.species
    eras = mesh_eras(mesh.region, problem.layout.opening(mesh.centroids), time.start)
    stops, nearest = release.times, mesh.nearest(release.points)
    trail = Trail(
        equations_of(problem), eras, time.tolerance, time.end, None, time.duration / 20, stops
    )

    def slopes(discrete: DiscreteProblem, _: Array) -> Array:
        return (discrete.nodes.shares * (discrete.nodes.species == species))[None]

    unaided, each = 0.0, dict[float, Array]()
    for k, (moment, discrete, (worth,)) in enumerate(worths(trail, slopes, None)):
        unaided = unaided if k else slopes(discrete, moment.state)[0] @ moment.state
        if moment.time in stops:
            each.setdefault(moment.time, discrete.at_corners(worth)[species, nearest].mean(axis=1))
    worth = sum(each.values(), np.zeros(len(nearest))) / len(stops)
    with np.errstate(all="ignore"):
        return np.where(worth > 1e-9, max((question.target or 0.0) - unaided, 0) / worth, np.inf)
