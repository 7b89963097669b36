"""What `release` found, in sentences."""

import math
from typing import Any

import numpy as np

from fem_reserves.analysis.release.chance import SURE
from fem_reserves.commands.wording import in_parts, site_name
from fem_reserves.output.phrases import joined, percent, rounded, with_error
from fem_reserves.output.results import ReleaseResult
from fem_reserves.output.views import goal_of
from fem_reserves.runtime.arrays import rows_of, select
from fem_reserves.runtime.feedback import counted, note
from fem_reserves.solvers.adaptivity.estimate import PROMISE

Row = dict[str, Any]


def findings_of(result: ReleaseResult, design: str) -> list[str]:
    """`design` says which reserves there are."""
    sites = result.sites
    (best,) = rows_of(select(sites, np.flatnonzero(sites["solved"])[:1]))
    sentences = [*_answer(result, best), *_estimates(result), *_variants(result)]
    sentences += [*_values(result), *_chances(result, best), design]
    if result.summary.get("interrupted"):
        sentences.append("This is not final. With the same --out, the same command goes on.")
    return sentences


def _answer(result: ReleaseResult, best: Row) -> list[str]:
    scenario, least = result.scenario, result.sites["least"]
    rules, species = scenario.release, scenario.release.species or scenario.names.focal
    aim, count, change = "persist", len(least), "raise" if rules.target else "set"
    if rules.target:
        aim = f"reach a total of {rounded(rules.target, 6)} at t = {scenario.time.end:.10g}"
    if result.summary["unaided"]:
        return [
            f"The {species} will {aim} with no release at all.",
            f"To ask what a release adds, {change} release.target. To found a new population, set "
            f"{scenario.key_of(species)}.initial = 0.",
        ]
    if math.isnan(best["least"]):
        where = site_name(best) if count == 1 else f"any of the {count:,} sites"
        return [
            f"No number released at {where} is enough for the {species} to {aim}.",
            "Try a larger release.radius, other sites, or a reserve.",
        ]
    hopeless = int(np.isnan(least).sum())
    rest = [f"At {hopeless:,} of the {count:,} sites no number succeeds."] * bool(hopeless)
    if not best["least"]:
        where = site_name(best) if count == 1 else f"{(least == 0).sum():,} of the {count:,} sites"
        return [
            f"At {where}, the {species} will {aim} with any number released, however small.",
            "The model has no threshold there, and knows nothing of the luck of a few animals. To "
            f"rank such sites, {change} release.target.",
            *rest,
        ]
    if (doubt := best["least_error"] / best["least"]) > 1.5 * PROMISE:
        note(
            f"The best site's number is known only to {percent(doubt)}: the mesh reached its "
            "limit, or an outline near the site is simplified. To have that drawn more finely, "
            "lower mesh.size.",
            code="release-unresolved",
        )
    if np.isfinite(least).sum() > 1:
        worst = rounded(np.nanmax(least), 3)
        rest.insert(0, f"The worst site at which some number succeeds takes {worst}.")
    return [
        f"For the {species} to {aim}, release at least "
        f"{with_error(best['least'], best['least_error'])}{in_parts(scenario)} within "
        f"{rounded(rules.radius or 0.0)}{' km' * bool(result.summary['projection'])} of "
        f"{site_name(best)}{f', the best of {count:,}' * (count > 1)}.",
        *rest,
    ]


def _estimates(result: ReleaseResult) -> list[str]:
    if not (found := result.summary.get("estimates")):
        return []
    text = f"{found['sample']} sites were solved in full, and the rest are estimates."
    if found["largest_error"] is not None:
        text += (
            f" At those sites half the estimates were off by under {percent(found['median_error'])}"
            f", and none by over {percent(found['largest_error'])}."
        )
    if found["misjudged"]:
        text += (
            f" At {counted(int(found['misjudged']), 'site')} the estimate had the wrong verdict."
        )
    return [f"{text} To have others solved, list them in release.sites."]


def _variants(result: ReleaseResult) -> list[str]:
    rows, scenario = rows_of(result.tables.get("variants", {})), result.scenario
    radius, parts = scenario.release.radius, len(scenario.release_times)

    def needs(rows: list[Row], key: str, unit: str = "") -> str:
        numbers = ["no number" if math.isnan(x["least"]) else rounded(x["least"], 2) for x in rows]
        return f"{joined([rounded(x[key], 3) for x in rows])}{unit}, it takes {joined(numbers)}."

    sentences = []
    if by_radius := [x for x in rows if x["parts"] == parts and x["radius"] != radius]:
        sentences.append(f"With a radius of {needs(by_radius, 'radius')}")
    if by_parts := [x for x in rows if x["parts"] != parts]:
        split = f" equal parts at intervals of {result.summary['interval']:g}"
        sentences.append(f"Split into {needs(by_parts, 'parts', split)}")
    return sentences


def _values(result: ReleaseResult) -> list[str]:
    values, animals = result.sites.get("value"), result.scenario.release.animals
    if values is None or animals is None or not np.isfinite(values).any():
        return []
    (row,) = rows_of(select(result.sites, [np.nanargmax(values)]))
    value, known = with_error(row["value"], row["value_error"]), np.isfinite(values).sum()
    most = f" That is the most of the {known} sites that were valued." * bool(known > 1)
    return [f"With {rounded(animals)} at {site_name(row)}, {goal_of(result)} is {value}.{most}"]


def _chances(result: ReleaseResult, best: Row) -> list[str]:
    if not (found := result.summary.get("for_90")):
        return []
    count, most = len(result.tables["samples"]["least"]), result.tables["chance"]["chance"][-1]
    opening = f"Over {counted(count, 'sample')} at {site_name(best)},"
    if found["value"] is None:
        sentences = [f"{opening} no number gives a chance of {SURE:.0%}. The most is {most:.0%}."]
    else:
        high = "no limit" if found["high"] is None else rounded(found["high"], 3)
        sentences = [
            f"{opening} a chance of {SURE:.0%} takes {rounded(found['value'], 3)} "
            f"({rounded(found['low'], 3)} to {high}, as a 95% interval)."
        ]
    if (chances := result.sites.get("chance")) is not None:
        (row,) = rows_of(select(result.sites, [np.nanargmax(chances)]))
        better = f" At {site_name(row)} it is {row['chance']:.0%}." * (
            row["chance"] > best["chance"]
        )
        animals = rounded(result.scenario.release.animals or 0.0)
        sentences.append(
            f"With {animals} released there, the chance is {best['chance']:.0%}.{better}"
        )
    return sentences
