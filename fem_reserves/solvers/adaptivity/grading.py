"""The meshes that the tool chooses: well-shaped triangles of any size, with boundary layers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from fem_reserves.geometry.following import on_jumps
from fem_reserves.geometry.layers import Layers, layered
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.refining import Nested, refined_by
from fem_reserves.model.description import evaluate
from fem_reserves.model.reaction import Reaction
from fem_reserves.model.release import Release
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.unresolved import hidden_in_time
from fem_reserves.solvers.averaging import Means, own_means
from fem_reserves.solvers.changing.schedule import moments_of
from fem_reserves.solvers.lengths import fastest_rates, mixing_lengths

COARSEST = 4.0
"""The first mesh's size, over the scenario's nominal one."""
_FOR_FEATURES, _DEEPEST = 5_000, 10
"""The nodes that the first mesh may spend on small features, and how often it halves for them."""
_MOMENTS = 4
_GLANCING = 0.05
_SPACING = 0.8
"""That of the first `Layers`."""
_MOST_LEVELS, _MOST_HALVINGS = 3, 4
"""At a time: by the estimated errors, and to reach a known length."""


@dataclass(frozen=True, eq=False)
class Grading:
    """The `base` mesh is refined from a first one, in which each triangle has a `root`. Layers are
    cut into it afterwards, with the `spacing` of each triangle. `densities` has a typical one of
    each species, if a solve has shown any."""

    problem: Problem
    base: Mesh
    root: Array
    spacing: Array
    densities: Array | float = 0.0

    @classmethod
    def first(cls, problem: Problem) -> Self:
        """Coarse, but with every small feature of the maps in sight."""
        if (own := problem.resolution).automatic:
            own = replace(own.scaled(COARSEST), graded=False, every_jump=True)
            problem = replace(problem, resolution=own)
            if not problem.model.has_maps:  # Then nothing jumps at the edges of blocks.
                problem = replace(problem, layout=replace(problem.layout, patches=()))
        found = cls.on(problem, problem.mesh)
        most = len(found.base.points) + _FOR_FEATURES
        for _ in range(_DEEPEST):
            hidden = hidden_in_time(problem.model, found.base, found.lengths, problem.rough)
            if not hidden.any() or len((finer := found.refined(hidden * 1)).base.points) > most:
                break
            found = finer
        return found

    @classmethod
    def on(cls, problem: Problem, base: Mesh) -> Self:
        count = len(base.areas)
        return cls(problem, base, np.arange(count), np.full(count, _SPACING))

    @cached_property
    def _means(self) -> list[Means]:
        """At each of the model's moments."""
        base, reaction, rough = self.base, Reaction.of(self.problem.model), self.problem.rough
        moments = moments_of(self.problem.model, _MOMENTS)
        return [own_means(now, reaction, base.corners, base.inside, rough) for now in moments]

    @cached_property
    def lengths(self) -> Array:
        """Over which animals mix, as (species, triangles of the base)."""
        reaction, found = Reaction.of(self.problem.model), []
        for means in self._means:
            densities = np.maximum(means.initial.max(axis=1), self.densities)[:, None]
            rates = fastest_rates(reaction, means.reaction, densities + 0 * means.initial)
            found.append(mixing_lengths(means.diffusivity, rates))
        # A season without any movement says nothing of how far they spread in the others.
        return np.asarray(np.where(np.array(found) > 0, found, np.max(found, axis=0)).min(axis=0))

    def _lines(self) -> Array:
        """The sides beside which a density may turn sharply: the edges of reserves, the jumps of
        maps, and the outline if it is open or animals are driven against it."""
        base, layout = self.base, self.problem.layout
        lines = [base.fence[0], on_jumps(base, layout)]
        if layout.grounds:
            first, second = layout.opening(base.centroids)[base.pairs // 3]
            lines.append(base.pairs[0, first != second])
        if layout.period is None:
            lines.append(base.rim[self._shapes_densities(base.rim)])
        return np.concatenate(lines)

    def _shapes_densities(self, rim: Array) -> Array:
        """All but walls with no drift against them, and open ends that a current leaves by."""
        base, model = self.base, self.problem.model
        is_open = evaluate(model.openness, np.add(*base.ends(rim)) / 2) > 0
        lethal = any(side.boundary_loss for kind in model.species for side in kind.sides)
        currents = np.reshape([one.current[:, rim // 3] for one in self._means], (-1, 2, len(rim)))
        outward = (currents * base.normals(rim).T).sum(axis=1)
        crossing = abs(outward) > _GLANCING * np.linalg.norm(currents, axis=1)
        driven = (crossing & ~(is_open & (outward > 0))).any(axis=0)
        return np.asarray(driven | (is_open & lethal) | self.problem.chases)

    @cached_property
    def _layered(self) -> tuple[Nested, Array]:
        """A layer is as wide as the mixing length, or as D/|V| where a drift meets a line."""
        means, model = self._means, self.problem.model
        D, speeds = (
            np.mean([one.diffusivity for one in means], axis=0),
            np.zeros(self.lengths.shape),
        )
        np.add.at(speeds, [s for s, _ in model.taxis_pairs], abs(means[0].chi))
        if model.drifts:
            speeds += np.max(
                [np.hypot(one.current[::2], one.current[1::2]) for one in means], axis=0
            )
        widths = np.where(D > 0, np.minimum(self.lengths, D / (speeds + 1e-300)), np.inf)
        sharp = (D == 0).any(axis=0) & (not self.problem.layout.jumps.is_empty)
        return layered(self.base, self._lines(), Layers(widths.min(axis=0), self.spacing, sharp))

    @property
    def mesh(self) -> Mesh:
        return self._layered[0].mesh

    @property
    def patches(self) -> Array:
        """The triangle of the first mesh in which each of the `mesh` lies."""
        return np.asarray(self.root[self._layered[0].parent])

    def _by_direction(self, values: Array) -> Array:
        """Values on the sides of the `mesh`, as (along the layers or across, triangles). A triangle
        that is no slice has only the first."""
        depths, mesh, every = self._layered[1], self.mesh, np.arange(len(values))
        rises = np.nan_to_num(abs(depths[:, [1, 2, 0]] - depths))
        along = rises.argmin(axis=1)
        lengths = mesh.lengths(np.arange(mesh.triangles.size)).reshape(-1, 3)
        lengths[every, along] = np.inf
        sliced = values[every, along], values[every, lengths.argmin(axis=1)]
        return np.where(np.isnan(depths[:, 0]), [values.max(axis=1), 0 * every], sliced)

    def refined(self, levels: Array, thinning: Array | float = 1.0) -> Self:
        """With each base triangle cut into four so many times, and its slices so much thinner."""
        layout = self.problem.layout
        # A reserve that opens later is found by its polygon, so its nodes must stay on that.
        finer = refined_by(self.base, levels, () if layout.grounds else layout.discs)
        root, spacing = self.root[finer.parent], (self.spacing / thinning)[finer.parent]
        return replace(self, base=finer.mesh, root=root, spacing=spacing)

    def about(self, release: Release, fineness: float, most_nodes: float) -> Self | None:
        """With sides, near the edge of each site, of that part of its radius or of the mixing
        length. None if that takes more nodes."""
        found, radius, sites = self, release.radius, KDTree(release.points)
        while len(found.base.points) <= most_nodes:
            sizes, mixing = np.sqrt(2.3 * found.base.areas), found.lengths[release.species]
            mixing = np.where(mixing > 0, np.maximum(mixing, radius / 8), np.inf)
            gaps = np.maximum(abs(sites.query(found.base.centroids)[0] - radius) - sizes, 0)
            wanted = np.minimum(radius + gaps, np.maximum(mixing, gaps - 2 * mixing))
            if not (large := sizes > 1.4 * fineness * wanted).any():
                return found
            found = found.refined(large * 1)
        return None

    def shortened(self, factors: Array) -> Self:
        """With the sides of the `mesh`, as (triangles, 3), shorter by these factors at least."""
        most = np.ones((2, len(self.spacing)))
        for row, own in zip(most, self._by_direction(factors), strict=True):
            np.maximum.at(row, self._layered[0].parent, own)
        along, across = np.minimum(np.ceil(np.log2(most)), _MOST_HALVINGS)
        return self.refined(along.astype(int), 2 ** np.maximum(across - along, 0))

    def improved(self, errors: Array, gain: float) -> Self:
        """With the sum of the `errors` on the sides of the `mesh` smaller by the factor `gain`."""
        parent, count = self._layered[0].parent, len(self.spacing)
        sizes = np.array([np.bincount(parent, own, count) for own in self._by_direction(errors)])
        slices = np.bincount(parent, minlength=count)
        costs, growth = np.append(slices + 2, slices), np.repeat([4.0, 2.0], count)
        along, across = _levels(sizes.ravel(), costs, growth, gain).reshape(2, -1)
        return self.refined(along, 2.0**across)


def _levels(sizes: Array, costs: Array, growth: Array, gain: float) -> Array:
    """How often to halve each length. That leaves a quarter of its error, and the next halving
    costs `growth` times the triangles. So they are made in the order of their gain for their cost,
    until enough is gained."""
    level = np.arange(_MOST_LEVELS)[:, None]
    savings = 0.75 / 4.0**level * sizes
    order = np.argsort(-(savings / (costs * growth**level)).ravel(), kind="stable")
    order = order[: np.count_nonzero(savings)]
    gain = min(gain, 0.75 * 4.0**_MOST_LEVELS)  # Nearer to the most, all would be cut.
    count = np.searchsorted(np.cumsum(savings.ravel()[order]), (1 - 1 / gain) * sizes.sum()) + 1
    return np.bincount(order[:count] % len(sizes), minlength=len(sizes))
