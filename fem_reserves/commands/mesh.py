"""The `mesh` command."""

import numpy as np

from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.wording import reserves_of
from fem_reserves.output.phrases import rounded
from fem_reserves.output.results import MeshResult
from fem_reserves.output.summaries import MeshSummary
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.solvers.scales import length_scales, warn_of_scales


def build_mesh(scenario: Source = None, *, out: Out = None, force: bool = False) -> MeshResult:
    """Mesh the design that `simulate` would solve, and measure the mesh's quality."""
    return execute("mesh", scenario, {}, out, force, lambda landscape, _: mesh_design(landscape))


def mesh_design(landscape: Landscape) -> MeshResult:
    layout, cells = chosen_layout(landscape)
    problem, scenario = landscape.problem(layout), landscape.scenario
    warn_of_scales(problem)
    mesh = problem.mesh
    measures, angles = mesh.measures(), mesh.angles()
    lengths = mesh.lengths(np.arange(mesh.triangles.size))
    findings = [
        f"{measures['nodes']:,} nodes and {len(angles):,} triangles, for "
        f"{reserves_of(problem, cells)}.",
        f"The area is {measures['area_reserve']:.6g} in the reserves and "
        f"{measures['area_outside']:.6g} outside. The fence is "
        f"{measures['fence_length']:.6g} long.",
        f"Angles run from {angles.min():.1f}° to {angles.max():.1f}°, and edges from "
        f"{rounded(lengths.min(), 3)} to {rounded(lengths.max(), 3)}.",
    ]
    summary: MeshSummary = {
        "findings": findings,
        "cells": cells,
        **measures,
        "triangles": len(angles),
        "mesh_size": problem.resolution.size,
        "min_angle": angles.min(),
        "max_angle": angles.max(),
        "shortest_edge": lengths.min(),
        "longest_edge": lengths.max(),
        "length_scales": length_scales(problem),
        **placement(landscape),
    }
    # Fence rules pick reserves by name, so then each keeps its own group in mesh.msh.
    named = any(scenario.section_of(name).fences for name in scenario.names.reported)
    names = [reserve.name if named else "reserve" for reserve in layout.reserves]
    if any(taken := [name.casefold() == "outside" for name in names]):
        names = [
            f"{name} (reserve)" if own else name for name, own in zip(names, taken, strict=True)
        ]
        note(
            'In mesh.msh the group "outside" is the unreserved ground, so the reserve of that name '
            'is "outside (reserve)".',
            Severity.INPUT,
            code="reserve-renamed",
        )
    arrays = {
        "points": mesh.points,
        "triangles": mesh.triangles,
        "region": mesh.region,
        "groups": np.array(["outside", *names]),
        "fence": np.stack(mesh.ends(mesh.fence[0]), axis=1),
    }
    return MeshResult(scenario, summary, {}, arrays)
