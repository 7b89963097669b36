"""What a fit found, in words. Whatever should stop the reader from trusting it comes first."""

from typing import Any

import numpy as np

from fem_reserves.inference.calibration import AGREEMENT, Fit
from fem_reserves.inference.chains import DIVERGENT, EFFECTIVE, R_HAT
from fem_reserves.output.phrases import joined, percent, rounded
from fem_reserves.output.summaries import FitChecks, FitSummary
from fem_reserves.runtime.arrays import Array, Table, rows_of
from fem_reserves.runtime.feedback import counted, note
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.surveys import Records

_RIVALS = {
    "site means": "site means (each site's earlier mean)",
    "step": "step (one density inside reserves, and one outside)",
}
_FITS = {"whole": "The fit to all records", "test": "The fit without the held-out records"}
_MESH_SHIFT = 0.1
_COVERAGE = 0.9
_WIDE_SPREAD = 0.5
_RULED_OUT = 0.02
_PILED = 0.25
"""The median's distance from the end of a range, as a fraction of the far limit's. It is 0.30 for a
normal likelihood that peaks at the end, and 0.25 for one that peaks a standard deviation beyond."""


def checks_of(fit: Fit) -> FitChecks:
    r_hat, effective = fit.chains.worst()
    return {
        "r_hat": r_hat,
        "effective_draws": float(effective),
        "divergent": fit.chains.divergent,
        "surrogate_error": fit.surrogate_error,
        "ruled_out": 1 - len(fit.draws) / len(fit.chains.draws),
    }


def faults_of(checks: FitChecks) -> list[str]:
    faults = {
        f"its chains disagree (R-hat is {checks['r_hat']:.3f}, over {R_HAT})": (
            checks["r_hat"] > R_HAT
        ),
        f"it has only {checks['effective_draws']:.0f} effective draws, under {EFFECTIVE}": (
            checks["effective_draws"] < EFFECTIVE
        ),
        f"{percent(checks['divergent'])} of its steps diverged": checks["divergent"] > DIVERGENT,
        f"its surrogate misses the real solves by {checks['surrogate_error']:.2g} in the log "
        f"posterior, over {AGREEMENT}": checks["surrogate_error"] > AGREEMENT,
    }
    return [fault for fault, found in faults.items() if found]


def better_rivals(skill: Table) -> list[str]:
    """The simple rivals that the model fails to beat on either score."""
    model, *rivals = rows_of(skill)
    return [
        one["name"]
        for one in rivals
        if not (model["deviance"] < one["deviance"] and model["log_score"] > one["log_score"])
    ]


def _decides(labels: Array, levels: Array) -> bool:
    """Whether records with one label always have one level."""
    return len({*zip(labels, levels, strict=True)}) == len({*labels})


def unexplained(records: Records, scatter: Table) -> list[str]:
    """A warning if the random factors of a group of places, such as the sites, differ widely: the
    model then lacks something about the habitat."""
    places, wide = np.unique(records.points, axis=0, return_inverse=True)[1], []
    for group, spread in zip(records.groups, scatter["estimate"], strict=False):
        levels, place, time = (x[group.level >= 0] for x in (group.level, places, records.time))
        of_years = _decides(time, levels) and len({*place}) == len(place)
        if spread > _WIDE_SPREAD and _decides(place, levels) and not of_years:
            wide.append(f"{rounded(np.exp(spread), 2)} by {group.name}")
    if not wide:
        return []
    return [
        f"Surveyed densities differ from the model's by a typical factor of {joined(wide)} (the "
        "fit's factors.csv). A design does not use those factors, and may pick ground where few "
        "animals live. Give the model a map of the habitat's quality, or lock such ground out."
    ]


def findings(
    scenario: Scenario, summary: FitSummary, tables: dict[str, Table], of_places: list[str]
) -> tuple[list[str], list[str]]:
    """All the findings, and those among them that also cast doubt on a design made from this fit.
    `of_places` has the sentences from `unexplained`."""
    (verdict, *scores), unsure = _of_skill(summary, tables["skill"]), _of_convergence(summary)
    lost = [] if summary["beats_rivals"] else [verdict]
    mesh, resolved = _of_mesh(tables["parameters"])
    ruled_out = _of_failures(summary["fits"]["whole"]["ruled_out"])
    ungrouped = _of_groups(scenario, tables["predictions"])
    piled = [text for row in rows_of(tables["parameters"]) for text in _of_range(scenario, row)]
    every = [
        *(lost + unsure if lost else [*unsure, verdict]),
        *scores,
        *(_of_key(scenario, row) for row in rows_of(tables["parameters"])),
        *piled,
        *ruled_out,
        *of_places,
        mesh,
        *([] if unsure else [_of_checks(summary)]),
        *ungrouped,
    ]
    coarse = [] if resolved else [mesh]
    return every, [*lost, *unsure, *piled, *ruled_out, *of_places, *coarse, *ungrouped]


def _of_skill(summary: FitSummary, skill: Table) -> list[str]:
    (model, *rivals), after = rows_of(skill), summary["hold_out_after"]
    which = "at places drawn at random" if after is None else f"after {after:.6g}"
    records = f"the {counted(summary['held_out'], 'held-out record')} ({which})"
    close = [x["name"] for x in rivals if model["log_score"] - x["log_score"] < x["lead_error"]]
    verdict = f"The model predicts {records} better than both simple rivals."
    if better := better_rivals(skill):
        verdict = (
            f"The model does not beat {joined([_RIVALS[name] for name in better])} at predicting "
            f"{records}. So these surveys do not show that its dynamics are right, and its "
            "estimates may be spurious."
        )
    elif close:
        verdict = (
            f"The model predicts {records} better than both simple rivals, but its lead over "
            f"{joined([_RIVALS[name] for name in close])} could be chance."
        )

    def beside(score: str, form: str) -> str:
        others = joined([f"{one[score]:{form}} for {one['name']}" for one in rivals])
        return f"{model[score]:{form}}, against {others}"

    covered = f"Its 95% intervals hold {model['coverage']:.1%} of those records"
    spread = 2 * np.sqrt(0.95 * 0.05 / summary["held_out"])
    narrow = model["coverage"] < min(_COVERAGE, 0.95 - spread)
    return [
        verdict,
        f"Its deviance (lower is better) is {beside('deviance', '.3g')}. Its log score (higher is "
        f"better) is {beside('log_score', '.3f')}.",
        covered + (", so it is surer than it should be." if narrow else "."),
    ]


def _of_convergence(summary: FitSummary) -> list[str]:
    sentences = []
    for name, checks in summary["fits"].items():
        if faults := faults_of(checks):
            key = "fit.solves" if checks["surrogate_error"] > AGREEMENT else "fit.draws"
            sentences.append(
                f"{_FITS[name]} has not converged: {joined(faults)}. Do not rely on it. Raise "
                f"{key}, or fit fewer keys over narrower ranges."
            )
            note(f"{_FITS[name]} has not converged.", code="fit-not-converged", subject=name)
    return sentences


def _of_checks(summary: FitSummary) -> str:
    fits = summary["fits"].values()
    return (
        f"Both fits converged, with R-hat at most {max(x['r_hat'] for x in fits):.3f} and at least "
        f"{rounded(min(x['effective_draws'] for x in fits), 2)} effective draws. They used "
        f"{summary['solves']} solves, and the surrogate was within "
        f"{max(x['surrogate_error'] for x in fits):.2g} of the real log posterior."
    )


def _of_key(scenario: Scenario, row: dict[str, Any]) -> str:
    key, span = row["parameter"], scenario.uncertain[row["parameter"]]
    estimate, low, high = (rounded(row[name], 3) for name in ("estimate", "low", "high"))
    return {
        "yes": f"{key} is {estimate}, and between {low} and {high} at 95%.",
        "upper bound": f"{key} is only bounded: it is under {high}, and may be as low as its range "
        f"allows ({span.low:g}).",
        "lower bound": f"{key} is only bounded: it is over {low}, and may be as high as its range "
        f"allows ({span.high:g}).",
        "no": f"{key} was not learned: the surveys rule out neither end of its range.",
    }[row["learned"]]


def _of_range(scenario: Scenario, row: dict[str, Any]) -> list[str]:
    """A posterior that piles up at an end of its range has been cut off there. An end at 0 is taken
    to be a natural limit."""
    key, span = row["parameter"], scenario.uncertain[row["parameter"]]
    ends = {"upper bound": ("low", "high"), "lower bound": ("high", "low")}
    if row["learned"] not in ends:
        return []
    near, far = ends[row["learned"]]
    values = np.array([end := getattr(span, near), row["estimate"], row[far]])
    edge, median, limit = np.log(values) if span.scale == "log" else values
    if end == 0 or abs(median - edge) >= _PILED * abs(limit - edge):
        return []
    return [
        f"The posterior of {key} piles up at the end of its range ({near} = {end:g}). If the true "
        "value can lie beyond that, the other estimates may be biased: widen the range."
    ]


def _of_failures(part: float) -> list[str]:
    if not part > _RULED_OUT:
        return []
    return [
        f"About {percent(part)} of the values that suit the surveys were ruled out, because there "
        "the model fails, or has no steady state where one is needed. So the intervals rest partly "
        "on that, and their ends are rough. Records of a cycling population need their times."
    ]


def _of_mesh(parameters: Table) -> tuple[str, bool]:
    """The finding on the mesh, and whether the mesh is fine enough."""
    shifts = parameters["mesh_shift"]
    if np.isnan(shifts).any():
        text = "The model fails on a finer mesh, so the mesh is not checked."
        note(text, code="fit-mesh-not-checked")
        return text, False
    text = (
        "With at most half the mesh size and shorter steps, no estimate or limit moves by more "
        f"than {percent(shifts.max())} of its interval "
        f"({parameters['parameter'][shifts.argmax()]})."
    )
    if shifts.max() > _MESH_SHIFT:
        text += (
            " That is too much. Set mesh.tolerance = 0.001 or less, and lower time.tolerance. If "
            "sites lie near a reserve's edge, set a small mesh.fence_size."
        )
        note(text, code="fit-mesh-too-coarse")
    return text, shifts.max() <= _MESH_SHIFT


def _of_groups(scenario: Scenario, predictions: Table) -> list[str]:
    """A warning if sites are revisited with no random effect, as their records are correlated."""
    for k, survey in enumerate(scenario.surveys):
        places = np.column_stack([predictions[axis] for axis in "xy"])[predictions["survey"] == k]
        if not survey.groups and 2 * len(np.unique(places, axis=0)) <= len(places):
            return [
                f"surveys[{k}] revisits its sites and has no groups, so every visit counts as "
                "independent, and the intervals may be too narrow. Name the columns of the site "
                'and the year, as in groups = ["site", "year"].'
            ]
    return []
