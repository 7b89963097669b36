"""Coefficients that differ between the corners of a triangle."""

from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.description import Model, Smooth, evaluate, is_map
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.averaging import Averager, Means, fields_read, has_formula
from fem_reserves.solvers.bounds import bounds
from fem_reserves.solvers.quadrature import corner_values
from fem_reserves.solvers.windows import Windows, scattered_in

_GRADES = 4
"""The samples of the focal species' preference that each corner has."""


class Corners(NamedTuple):
    """On one side of the fence. Each is (3 × rows, triangles), with the three corners of a row in
    turn. One has no rows if the triangles' `Means` serve."""

    corner_initial: Array
    corner_reaction: Array
    corner_preference: Array
    apart: Array  # that of the `Windows`
    grades: Array  # samples of the focal species' map of preference

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        model: Model,
        reaction: Reaction,
        side: int,
        means: Means,
        windows: Windows | None,
        within: Averager | None,
        exact: bool,
    ) -> "Corners":
        """`windows` are given on both sides of the fence, or on neither, with an averager `within`
        them. `exact` is that of the triangles' `Averager`."""
        none = np.zeros((0, mesh.triangles.size))
        rates, liking, apart = none, none, none
        if windows and within:
            rates, liking = window_reactions(model, reaction, side, means, windows, within)
            apart = np.zeros((1, mesh.triangles.size))
            apart[0, windows.corners] = windows.apart
        grades, focal = none, model.species[0]
        if focal.threshold is not None and any(is_map(one.preference) for one in focal.sides):
            shapes = mesh.corners.repeat(3, axis=0)
            if windows:
                shapes[windows.corners] = windows.shapes
            points = scattered_in(shapes, _GRADES).reshape(-1, 2)
            grades = evaluate(focal.sides[side].preference, points).reshape(-1, _GRADES).T
        initial = _initial(mesh, model, side, means, windows, exact)
        return cls(*map(in_rows, (initial, rates, liking, apart, grades)))


def in_rows(values: Array) -> Array:
    """From (rows, corners) to the form of `Corners`."""
    count = values.shape[1] // 3
    return values.reshape(len(values), count, 3).swapaxes(1, 2).reshape(-1, count)


def by_corner(corners: Array, means: Array) -> Array:
    """As (rows, triangles, 3), from one of `Corners` and the means that it replaces."""
    if not len(corners):
        return np.broadcast_to(means[..., None], (*means.shape, 3))
    return corners.reshape(-1, 3, means.shape[1]).swapaxes(1, 2)


def window_reactions(
    model: Model, reaction: Reaction, side: int, means: Means, windows: Windows, over: Averager
) -> tuple[Array, Array]:
    """The coefficients of the reactions and the preferences, as (rows, corners). Only what reads a
    map is averaged over the windows, since a mesh can follow a formula."""
    rates, liking = means.reaction.repeat(3, axis=1), means.preference.repeat(3, axis=1)
    if not len(at := windows.corners):
        return rates, liking
    local = over.preferences(model, side)
    for row, mean, kind in zip(liking, local, model.species, strict=False):
        if is_map(kind.sides[side].preference):
            row[at] = np.where(mean > 0, mean, row[at])
    for own in reaction.coefficients:
        if any(map(is_map, (fields := fields_read(model, own, side)).values())):
            block = over.rows(own, side, fields, local)
            sound = np.isfinite(block).all(axis=0)  # A window may reach just past the coast.
            rates[own.first : own.first + len(block), at[sound]] = block[:, sound]
    return rates, liking


def _initial(
    mesh: Mesh, model: Model, side: int, means: Means, windows: Windows | None, exact: bool
) -> Array:
    """Unless `exact`, a gentle formula is read at the corners, and scaled to its true total."""
    fields = [[one.initial for one in kind.sides] for kind in model.species]
    if not any(has_formula(x) or (windows and is_map(x)) for own in fields for x in own):
        return np.zeros((0, mesh.triangles.size))
    found, masses = means.initial.repeat(3, axis=1), mesh.areas.repeat(3)
    for s, (row, kind) in enumerate(zip(found, model.species, strict=True)):
        traits = kind.sides[side]
        if isinstance(traits.initial, Smooth) and not (
            exact or bounds(traits.initial, mesh.corners).doubt.any()
        ):
            nodal = traits.initial(mesh.points[mesh.triangles.ravel()])
            row[:] = nodal * (row @ masses / (nodal @ masses)) if nodal.any() else row
        elif has_formula(traits.initial):
            row[:] = corner_values(traits.initial, mesh.corners).ravel()
        if windows and len(windows.corners) and is_map(traits.initial):
            sampled, mean = row.copy(), Averager(windows.shapes, True).mean(traits.initial)
            sampled[windows.corners] = np.where(np.isfinite(mean), mean, row[windows.corners])
            moves = (
                means.diffusivity[s].any() or traits.current != (0, 0) or any(traits.taxis.values())
            )
            row[:] = _with_totals(sampled, row, masses, windows.group) if moves else sampled
    return found


def _with_totals(sampled: Array, exact: Array, masses: Array, group: Array) -> Array:
    """Animals that spread must all be there, whether or not a window holds their release. So each
    group's samples are scaled to its total. What doubling cannot supply is put where it was."""
    found, wanted = (np.bincount(group, x * masses) + 1e-300 for x in (sampled, exact))
    factor = np.minimum(wanted, 2 * found) / found
    return np.asarray(factor[group] * sampled + (1 - 2 * found / wanted).clip(0)[group] * exact)
