"""Proposing the sites of a design's release.

Whether a release takes hold is all or nothing, which no smooth surrogate can tell. So sites are
drawn at random, with a leaning to the likely ones, and only real solves judge them.
"""

from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree

from fem_reserves.design.solver import DesignSolver
from fem_reserves.design.space import DesignSpace
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.runtime.arrays import Array

Way = Literal["worthy", "near", "any"]
"""Where a site moves to: where the adjoint values animals most, close by, or to any good ground."""
WAYS: tuple[Way, ...] = get_args(Way)
_TRIANGLES, _REACH = 48, 1.5
"""A site is judged by so many triangles, to about so many times its radius."""
_LATE = 0.3
"""The weight of a unit that opens only after the release has begun."""
_CHANCE, _EXPOSED = 0.12, 0.6
"""How much chance counts beside the best ground. A site moves if less than that part of its shelter
is left."""


@dataclass(frozen=True, eq=False)
class Siting:
    """`count` of the sites at the `points` are to be chosen. `ground` weighs the triangles about
    each. A site's *shelter* is the density that those would carry: that of the `bare` landscape,
    plus what is `gained` with each free option."""

    count: int
    points: Array
    ground: csr_array
    bare: Array
    gained: csr_array

    @classmethod
    def of(cls, solver: DesignSolver, mesh: Mesh, space: DesignSpace) -> Self:
        equations, options, release = solver.equations, space.options, solver.equations.release
        assert release is not None
        nearest = np.arange(min(_TRIANGLES, equations.triangles)) + 1
        gaps, near = KDTree(mesh.centroids).query(release.points, nearest)
        reach = np.maximum(_REACH * release.radius, 2 * gaps[:, :1])
        weights = np.exp(-((gaps / reach) ** 2)) * mesh.areas[near]
        weights /= weights.sum(axis=1, keepdims=True)
        rows = len(nearest) * np.arange(len(near) + 1)
        ground = csr_array((weights.ravel(), near.ravel(), rows), (len(near), len(mesh.areas)))
        outside, inside = equations.carrying[:, release.species]
        reserved = equations.discrete(space.locked).region > 0
        early = np.array(options.years or [-np.inf]) <= release.times[0]
        timely = options.spread(np.ones(options.units), np.where(early, 1.0, _LATE))
        members = (diags_array(timely) @ solver.cutter.members).tocsr()[space.open_options]
        gained = ground @ diags_array((inside - outside) * ~reserved) @ members.T
        bare = ground @ np.where(reserved, inside, outside)
        return cls(space.releases, release.points, ground, bare, csr_array(gained))

    def sites(
        self, land: Array, before: Array, worth: Array, way: Way | None, random: np.random.Generator
    ) -> Array:
        """Marks on the sites, for a design with this `land` that is made from the one `before`.
        One of them moves in the `way` given, and so does any that has lost its shelter."""
        shelter, had = (self.bare + self.gained @ x for x in (land, before))
        old = before[-len(worth) :]
        kept, appeal = old & (shelter >= _EXPOSED * had), shelter / (shelter.max() or 1.0)
        if way and old.any():
            kept[moved := random.choice(np.flatnonzero(old))] = False
            gaps = np.linalg.norm(self.points - self.points[moved], axis=1)
            if way == "near":
                appeal = appeal / 2 - np.log1p(np.argsort(np.argsort(gaps))) / 4
            elif way == "worthy":
                appeal = appeal / 2 + worth / (abs(worth).max() or 1.0)
            appeal = np.where(old, -1e3, appeal)
        appeal = appeal + _CHANCE * (3 if way == "any" else 1) * random.gumbel(size=len(appeal))
        chosen = np.zeros(len(worth), dtype=bool)
        chosen[np.argsort(-np.where(kept, np.inf, appeal), kind="stable")[: self.count]] = True
        return chosen
