"""A study's margin to collapse: how much more harvest or leak a design can take."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fem_reserves.analysis.coefficients import Coefficient
from fem_reserves.commands.tipping.command import require_constant, tipping
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.output.phrases import percent, rounded
from fem_reserves.output.results import Result, TippingResult
from fem_reserves.runtime.arrays import rows_of
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import ALL_NOTES, for_the_record
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import Scenario

PARTS = {"tipping/design": "with the design", "tipping/baseline": "without it"}
_MOST_NODES = 30_000
_ROUGH = 0.01
"""A point's relative error is stated if it is over this."""


class Pressure(NamedTuple):
    """The key to raise, and its last value."""

    vary: str
    to: float


def _harvest(scenario: Scenario) -> Coefficient:
    """The focal species'. If it is a map or a formula, the key's value is a factor on it."""
    focal = scenario.names.focal
    return Coefficient(f"{scenario.key_of(focal)}.harvest", scenario.section_of(focal).harvest)


def pressure_on(landscape: Landscape) -> Pressure | None:
    """Ten times the focal species' harvest, or else a hundred times its fence's leak."""
    scenario = landscape.scenario
    focal = scenario.names.focal
    section, table = scenario.section_of(focal), scenario.key_of(focal)
    if section.harvest != 0:
        harvest = _harvest(scenario)
        return Pressure(harvest.key, 10 * harvest.value)
    fences = landscape.problem(landscape.given_layout()).species[0].fences
    leak = section.fence.gamma_out
    if isinstance(leak, float) and leak and any(not law.open for law in fences):
        return Pressure(f"{table}.fence.gamma_out", 100 * leak)
    return None


def followed(landscape: Landscape, pressure: Pressure, _: Checkpoints) -> Result:
    require_constant(landscape)
    if estimate_nodes(landscape.given_layout(), landscape.basemap.resolution) > _MOST_NODES:
        raise InputError(
            "On so large a mesh it would take longer than all the rest. Run `tipping --vary "
            f"{pressure.vary} --to {pressure.to:g}` on the design."
        )
    with for_the_record(ALL_NOTES):  # They are of other values than the design was chosen for.
        return tipping(landscape, *pressure, only_stable=True)


def margin(parts: Mapping[str, Result]) -> list[str]:
    found = {name: part for name in PARTS if isinstance(part := parts.get(name), TippingResult)}
    if not found:
        return []
    first = next(iter(found.values()))
    fates = [f"{PARTS[name]}, {_local_losses(part)}{_fate(part)}" for name, part in found.items()]
    summary, focal = first.summary, first.scenario.names.focal
    start = "everywhere" if _harvest(first.scenario).is_map else f"from {summary['start']:g}"
    return [
        f"How near is the {focal} to collapse if {summary['key']} rises {start}? "
        + " ".join(f"{fate[0].upper()}{fate[1:]}." for fate in fates)
    ]


def _local_losses(result: TippingResult) -> str:
    """The opening of a sentence, if a part of the focal species is lost before any collapse."""
    branch, names, start = result.branch, result.scenario.names, result.summary["start"]
    met = branch["value"][
        branch["stable"] & (branch["value"] < (result.summary["collapse"] or np.inf))
    ]
    rows = [
        row
        for row in rows_of(result.tables["points"])
        if (row["kind"], row["species"]) in (("extinction", names.focal), ("fold", ""))
        and row["value"] in met[met < met.max(initial=0)]
        and row[names.total] > 0
    ]
    if not rows:
        return ""
    first = min(rows, key=lambda row: row["value"])
    place = f"the reserve with {first['reserve']}" if first["reserve"] else "a part of its range"
    event = "its numbers jump" if first["kind"] == "fold" else f"it dies out in {place}"
    more = f", the first of {len(rows)} such changes" * (len(rows) > 1)
    return f"{event} at {rounded(first['value'] / start, 2)} times as much{more}. Beyond that, "


def _fate(result: TippingResult) -> str:
    summary, branch = result.summary, result.branch
    totals, start = branch[result.scenario.names.total], summary["start"]

    def at(value: float) -> str:
        factor = f"{rounded(value / start, 2)} times as much"
        return factor if _harvest(result.scenario).is_map else f"{rounded(value, 3)} ({factor})"

    def at_point(value: float) -> str:
        points = result.tables["points"]
        error = points["value_error"][abs(points["value"] - value).argmin()]
        if not error < value / 2:
            return f"{at(value)}, though a finer mesh did not confirm that"
        if error > _ROUGH * value:
            return f"{at(value)}, give or take {percent(error / value)} on this mesh"
        return at(value)

    if not totals[0]:
        return "it dies out already"
    if not branch["stable"][0]:
        return "it does not settle, so the margin is not known"
    swings = branch["value"][(branch["point"].astype(str) == "hopf") & branch["stable"]]
    if len(swings) and not swings[0] > (summary["collapse"] or swings[0]):
        return f"it begins to oscillate at {at_point(swings[0])}, and may crash beyond that"
    if summary["collapse"] is not None:
        return f"it collapses at {at_point(summary['collapse'])}"
    last = int(branch["value"][branch["stable"]].argmax())
    reached, left = (x[branch["stable"]][last] for x in (branch["value"], totals))
    beyond = ", and could not be followed further" if summary["lost"] else ""
    return f"it still holds at {at(reached)}, with a total of {rounded(left, 3)}{beyond}"
