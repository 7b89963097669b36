"""Surveys that are invented from a solution by the grid method, which the fit never uses."""

from pathlib import Path

import numpy as np

import fem_reserves
from fem_reserves.output.tables import write_csv
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.solvers.fields import probe

FISHERY = {
    "parameters": {"r": 0.6, "K": 4000, "F": 0.4},
    "species.fish": {
        "initial": 1000,
        "diffusivity": 0.005,
        "terms": {"growth": "r * fish * (1 - fish / K)"},
        "harvest": {"formula": "F"},
    },
    "landscape": {"blocks": 4, "block_size": 0.25},
    "design": {"cells": [0, 1, 4, 5, 8, 9], "since": 2002},
    "time": {"start": 2000, "end": 2012, "save_every": 1},
    "mesh.size": 0.05,
    "grid.cells": 32,
}
"""A fished square, three eighths of which are closed in 2002."""


def densities(scenario: fem_reserves.Scenario, sites: Array) -> tuple[Array, Array]:
    """The saved times, and the first species' density then at each site."""
    fields = fem_reserves.simulate(scenario, method="grid").fields
    return fields.times, fields.values[:, 0] @ probe(fields, sites)[0].T


def counted(times: Array, means: Array, rng: np.random.Generator, scatter: Array) -> Table:
    """`means` is (times, sites). `scatter` has the spreads of the sites' and the years' factors,
    and the overdispersion."""
    year, site = np.indices(means.shape).reshape(2, -1)
    factors = rng.normal(size=means.shape[1])[site], rng.normal(size=len(times))[year]
    mean, k = means.ravel() * np.exp(scatter[:2] @ factors), scatter[2] ** -2
    seen = rng.negative_binomial(k, k / (k + mean))
    return {"site": site, "year": times[year].astype(int), "seen": seen}


def surveyed(
    scenario: fem_reserves.Scenario,
    path: Path,
    rng: np.random.Generator,
    count: int,
    scatter: Array,
) -> fem_reserves.Scenario:
    """The scenario with yearly counts at `count` sites of its square, which go into `path`."""
    cells, area = scenario.grid.cells, 0.003
    sites = (np.column_stack(np.divmod(rng.permutation(cells**2)[:count], cells)) + 0.5) / cells
    times, found = densities(scenario, sites)
    table = counted(times, area * found, rng, scatter)
    write_csv(dict(zip("xy", sites[table["site"]].T, strict=True)) | table, path)
    survey = {"file": str(path), "count": "seen", "area": area, "time": "year"}
    return fem_reserves.load_scenario(
        scenario, {"surveys": [survey | {"groups": ["site", "year"]}]}
    )
