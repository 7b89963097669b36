"""What `design` found, in sentences."""

from itertools import groupby
from typing import Any

import numpy as np

from fem_reserves.arrays import Table, rows_of
from fem_reserves.commands.wording import design_name, percent, with_error
from fem_reserves.scenario.schema import Scenario

Summary = dict[str, Any]


def of_scores(scenario: Scenario, summary: Summary, tables: dict[str, Table]) -> list[str]:
    rules, front = scenario.design, tables["pareto"]
    scope = "Scored"
    if not summary["exhaustive"]:
        scope = "Not proven best: a local search scored"
    elif "shortfall" in tables:
        scope = "Scored a stratified sample of"
    sentences = [
        f"{scope} {summary['designs']:,} designs of {rules.size} units from "
        f"{summary['candidates']} candidates. The Pareto front has {len(front['ties'])} points, "
        f"of which a weighted sum misses {(~front['supported']).sum()}."
    ]
    for cells, group in groupby(rows_of(tables["optima"]), lambda row: row["cells"]):
        first, *rest = group
        alphas = ", ".join(f"{row['alpha']:g}" for row in (first, *rest))
        parts = "one reserve" if first["pieces"] == 1 else f"{first['pieces']} reserves"
        sentences.append(
            f"For α = {alphas} the score is {rules.sense}d by {design_name(cells)}: {parts}, with "
            f"shape {first['shape']:g} and position {first['position']:.4g}."
        )
    if "shortfall" in tables:
        gaps = tables["shortfall"]["relative_shortfall"]
        sentences.append(
            f"The sample's best falls short of the true optimum by {percent(gaps.min())} to "
            f"{percent(gaps.max())}, depending on α."
        )
    if "connectedness" in tables:
        shares = (
            f"{r['connected']:.0%} at α = {r['alpha']:g}" for r in rows_of(tables["connectedness"])
        )
        sentences.append(
            f"Over {scenario.landscape.count} landscapes the optimum is connected in "
            f"{', '.join(shares)}."
        )
    return sentences


def _against(value: float, other: float, name: str) -> str:
    if not other > 0 or not np.isfinite(value):
        return f"{value:.4g} against {other:.4g} with {name}"
    more = value / other - 1
    return f"{percent(abs(more))} {'more' if more >= 0 else 'less'} than {name} ({other:.4g})"


def answer(scenario: Scenario, summary: Summary, tables: dict[str, Table]) -> list[str]:
    """The best design, what it achieves, and how sure that is."""
    if "best" not in summary:
        return []
    best, pick, none = (summary[key] for key in ("best", "pick", "baseline"))
    prey, error = best["prey_outside"], best["prey_outside_error"]
    complete = summary["exhaustive"] and "shortfall" not in tables
    among = f"of {summary['designs']:,}" if complete else "found (not proven best)"
    chosen = f"the thesis's pick, {design_name(pick['cells'])}"
    sentences = [
        f"The best design {among} is {design_name(best['cells'])}. At t = "
        f"{scenario.design.horizon:g}, without predators, it has {with_error(prey, error)} of prey "
        f"outside and a recovered area of "
        f"{with_error(best['recovered_area'], best['recovered_area_error'])}.",
        f"That is {_against(prey, none['prey_outside'], 'no reserve')}, and "
        + (
            "it is also the thesis's pick."
            if pick["cells"] == best["cells"]
            else f"{_against(prey, pick['prey_outside'], chosen)}."
        ),
        f"It assumes the prey fence {summary['fence']}.",
    ]
    leaders = [row for row in rows_of(tables["leaders"]) if row["role"] == "leader"]
    tied = [r for r in leaders[1:] if prey - r["prey_outside"] <= error + r["prey_outside_error"]]
    if tied:
        everyone = len(tied) == len(leaders) - 1
        sentences.append(
            f"{'All' if everyone else f'{len(tied) + 1} of the'} {len(leaders)} leaders differ "
            "by less than the numerical error, so their order is not established"
            f"{'; more designs may tie (raise sweep.leaders)' if everyone else ''}."
        )
    elif len(leaders) > 1:
        lead = prey - leaders[1]["prey_outside"]
        sentences.append(
            f"It leads the next by {lead:.2g}, which is more than the numerical error."
        )
    hunted = [row for row in leaders if np.isfinite(row["prey_outside_with_predators"])]
    if hunted:
        top = max(hunted, key=lambda row: row["prey_outside_with_predators"])
        first = "it stays first among the leaders"
        if top is not leaders[0]:
            most = top["prey_outside_with_predators"]
            first = f"units {top['cells']} come first among the leaders, with {most:.4g}"
        sentences.append(
            f"With predators it has {best['prey_outside_with_predators']:.4g} of prey outside, "
            f"against {none['prey_outside_with_predators']:.4g} with no reserve; {first}."
        )
    return sentences


def of_outcomes(summary: Summary, tables: dict[str, Table]) -> list[str]:
    """How well the scores foretell the outcome, and how that depends on the fence."""
    if "best" not in summary:
        return []
    rho = dict(
        zip(
            *(tables["correlations"][key].tolist() for key in ("score", "prey_outside")),
            strict=True,
        )
    )
    known = [
        f"{rho[name]:+.2f} for {name}"
        for name in ("shape", "position", "growth")
        if np.isfinite(rho[name])
    ]
    ranks, regret = (
        tables["optima"]["outcome_rank"],
        np.nan_to_num(tables["optima"]["regret"], nan=1),
    )
    sentences = [
        f"The optima of the score rank {ranks.min():,} to {ranks.max():,} of "
        f"{summary['designs']:,} by the prey outside, and forgo {percent(regret.min())} to "
        f"{percent(regret.max())} of the best.",
        f"On the designs that were rerun, the sweep is within "
        f"{percent(summary['sweep_error']['prey_outside'])} of a full run in the prey outside and "
        f"{summary['sweep_error']['recovered_area']:.1g} in the recovered area.",
    ]
    if known:
        sentences.insert(0, f"The rank correlation with the prey outside is {', '.join(known)}.")
    if table := tables["gamma"]:
        crossover, ahead = summary["crossover"], table["best_connected"] > table["best_dispersed"]
        span = f"from {table['gamma'][0]:g} to {table['gamma'][-1]:g}"
        if crossover["best"]:
            verdict = f"starts to beat several small ones at γ = {crossover['best']:.3g}"
        elif ahead.all() or not ahead.any():
            verb = "beats" if ahead.all() else "loses to"
            verdict = f"{verb} several small ones at every γ {span}"
        else:
            verdict = f"loses its lead over several small ones as γ goes {span}"
        sentences.append(
            f"Comparing the best of each kind among {crossover['designs']:,} designs, one large "
            f"reserve {verdict}."
        )
    return sentences
