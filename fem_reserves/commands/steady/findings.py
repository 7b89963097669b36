"""What `steady` found, in sentences."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fem_reserves.analysis.supply import Supply
from fem_reserves.commands.cautions import warn_of_trough
from fem_reserves.commands.mesh_errors import errors_of
from fem_reserves.commands.too_small import too_small
from fem_reserves.commands.wording import recovery, setup_of
from fem_reserves.design.plan import Measured
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.output.phrases import joined, percent, rounded, with_error
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import Severity, listing, note
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.adaptivity.steady import STABLE
from fem_reserves.solvers.longrun.floquet import exponent_error
from fem_reserves.solvers.longrun.solve import LongRun

_SLIGHT_SUPPLY = 0.01


def findings(
    scenario: Scenario,
    adapted: Adapted[LongRun],
    cells: Sequence[int] | None,
    reserves: Table,
    when_rare: Measured,
    supply: Supply | None,
) -> list[str]:
    found, errors = adapted.found, errors_of(adapted)
    problem, settled = found.posed.problem, found.settled
    if settled.failure:
        return [f"Nothing settled: {setup_of(problem, cells)}.", settled.failure]
    names, persists = problem.names, found.persists
    final, focal = names.named(settled.means), names.focal
    link = ":" if problem.layout.reserves else ", with"
    fates = _fates(names, persists)
    if adapted.accuracy and adapted.accuracy.doubts:
        fates = f"On this mesh t{fates[1:]}"
    sentences = [f"{fates}{link} {setup_of(problem, cells)}.", _state(adapted)]
    verb = "is" if settled.kind == "steady" else "averages"
    stated = {name: with_error(final[name], error) for name, error in errors.items()}
    if persists[0]:
        recovered = recovery(scenario, final[AREA], errors[AREA])
        sentences.append(
            f"The {focal} total {verb} {stated[names.total]}: {stated[names.reserve]} in the "
            f"reserves and {stated[names.outside]} outside"
            f"{f', where its density {recovered}' if recovered else ''}."
        )
    sentences += [
        f"The {name.removesuffix('_yield')} yield {verb} {stated[name]} per unit of time."
        for name in names.yields
    ]
    growth, doubt = round(when_rare.value, 10) + 0.0, round(when_rare.error, 10)
    verdict = "a few {} could found" if growth > 0 else "a few {} could not found"
    if doubt > abs(growth):
        verdict = "it is too near to tell whether a few {} could found"
    rare, founders = " and free of predators", "animals"
    if not scenario.is_thesis:
        others = len(set(found.posed.discrete.viability.life_cycle)) > 1
        rare = ", with the other species as they would be without it," * others
        founders = "individuals"
    change, rate = "decline" if growth == -math.inf else "grow", "a rate that has no limit"
    if math.isfinite(growth):
        rate = f"the rate {with_error(growth, doubt)}"
    if settled.periods and math.isfinite(growth):
        rate = f"the mean rate {with_error(growth, doubt)} over a period"
    if not math.isnan(growth):
        sentences.append(
            f"When rare{rare} the {focal} {change}{_ending([focal])} at {rate}, so "
            f"{verdict.format(founders)} a population."
        )
    if growth < 0 and persists[0]:
        sentences[-1] += " It persists all the same, as with an Allee effect or immigration."
    sentences += too_small(reserves, focal)
    sentences += _who_supplies(supply) if supply else []
    discrete = found.posed.discrete
    if empty := [names.species[s] for s in np.unique(discrete.nodes.species[~discrete.reachable])]:
        sentences.append(
            f"Some ground starts without {' or '.join(empty)}, and none can reach it. What is said "
            "of stability holds only for as long as none is brought there."
        )
    return [*sentences, how_established(found)]


def _who_supplies(supply: Supply) -> list[str]:
    """Of the first stage, which is the focal species if that is in the life cycle."""
    stage, amounts, shares = supply.stages[0], supply.amounts[0], supply.shares[0]
    names, sentences = [f"[{name.partition(': ')[2]}]" for name in supply.places], []
    origin = "born" if stage == supply.newborn else f"born, as {supply.newborn},"
    if np.isfinite(shares[0]).all():
        sentences.append(
            f"Of the {stage} outside, {percent(shares[0, 1:].sum())} was {origin} in a reserve."
        )
    between = np.nan_to_num(shares[1:, 1:]) * (1 - np.eye(len(shares) - 1))
    if between.max() >= _SLIGHT_SUPPLY:
        exports = (amounts[1:, 1:] * (between > 0)).sum(axis=0)
        source = int(np.where(between.max(axis=0) >= _SLIGHT_SUPPLY, exports, -1).argmax())
        sink = int(between[:, source].argmax())
        sentences.append(
            f"The reserve that supplies the others most is {names[1 + source]}: "
            f"{percent(between[sink, source])} of the {stage} in {names[1 + sink]} was born there."
        )
    elif len(between) > 1 and np.isfinite(shares[1:]).any():
        sentences.append(
            f"The reserves hardly supply each other: none has {_SLIGHT_SUPPLY:.0%} of its {stage} "
            "from any one other."
        )
    if np.isfinite(shares[1:]).any():
        own = np.trace(amounts[1:, 1:]) / amounts[1:].sum()
        sentences.append(
            f"Of the {stage} in reserves, {percent(own)} was born in the same reserve, and "
            f"{percent(amounts[1:, 0].sum() / amounts[1:].sum())} outside any."
        )
    if empty := [names[k] for k in 1 + np.flatnonzero(np.isnan(shares[1:, 0]))]:
        sentences.append(f"The {stage} die{_ending([stage])} out in {listing(empty, 4)}.")
    return sentences


def _ending(subjects: Sequence[str]) -> str:
    """Of a verb. Users name life stages in the plural, as in "adults" and "larvae"."""
    return "" if len(subjects) > 1 or re.search("([^sui]s|ae)$", subjects[0]) else "s"


def _fates(names: Names, persists: Sequence[bool]) -> str:
    """The focal species' fate, then those that share it, then the rest."""
    others = list(zip(names.species[1:], persists[1:], strict=False))
    alike = [name for name, lasts in others if lasts == persists[0]]
    rest = [name for name, lasts in others if lasts != persists[0]]

    def verb(lasts: bool, subjects: Sequence[str]) -> str:
        return f"persist{_ending(subjects)}" if lasts else f"die{_ending(subjects)} out"

    text = f"The {names.focal} {verb(persists[0], [names.focal])}"
    if alike:
        text += f", and so {'does' if _ending(alike) else 'do'} the {joined(alike)}"
    if rest:
        link = "but" if alike else "and"
        text += f", {link} the {joined(rest)} {verb(not persists[0], rest)}"
    return text


def too_near_to_tell(adapted: Adapted[LongRun]) -> list[str]:
    doubts, settled = adapted.accuracy.doubts if adapted.accuracy else (), adapted.found.settled
    marginal = settled.eigenvalue and _decay_error(adapted) > -settled.eigenvalue.real > 0
    steep = adapted.found.posed.discrete.viability.steep.any()
    return list(dict.fromkeys([*doubts, STABLE] if marginal and not steep else doubts))


def _decay_error(adapted: Adapted[LongRun]) -> float:
    """Of the real part of the leading eigenvalue."""

    def rate(found: LongRun) -> float:
        return (found.settled.eigenvalue or 0j).real

    accuracy = adapted.accuracy
    own, period = rate(adapted.found), adapted.found.settled.period
    steps = exponent_error(own, period, of_the_rare=False) if period else 0.0
    return accuracy.comparison.bar(own, rate) + steps if accuracy else math.nan


def _cycle(adapted: Adapted[LongRun], period: float) -> str:
    found, problem = adapted.found, adapted.found.posed.problem
    low, high = (rounded(x(found.late_totals[:, 0]), 3) for x in (np.min, np.max))
    swing = f", and the {problem.names.focal} total swings from {low} to {high}"
    if found.settled.eigenvalue is None:
        own = problem.model.period
        longer = f", which is {period / own:.0f} times the model's" if own else ""
        return f"The populations cycle with a period of {rounded(period)}{longer}{swing}."
    rate, stable = found.settled.eigenvalue.real, "neutral"
    if (error := _decay_error(adapted)) > -rate > 0:
        stable = "too near to a threshold to tell whether it is stable"
    elif rate < 0:
        stable = f"stable, with a leading Floquet exponent of {with_error(rate, error)}"
    swing *= found.persists[0]
    return f"The populations repeat with the period of {period:.6g}{swing}. That is {stable}."


def _state(adapted: Adapted[LongRun]) -> str:
    found = adapted.found
    settled, focal = found.settled, found.posed.problem.names.focal
    if settled.period is not None:
        return _cycle(adapted, settled.period)
    if settled.eigenvalue is None:
        drift = settled.errors[:2].sum() / (settled.means[:2].sum() + 1e-300)
        return (
            f"Nothing had settled by t = {rounded(settled.time)}. The figures are means over the "
            f"later half of that time, in which the {focal}'s mean varied by {percent(drift)}."
        )
    rate, turn = settled.eigenvalue.real, settled.eigenvalue.imag
    if settled.neutral:
        return "The state is steady and neutral: some disturbances neither grow nor fade."
    if found.posed.discrete.viability.steep.any() and rate < -1e3 * found.march.pace:
        return "The state is steady and stable. A small disturbance vanishes in a finite time."
    if (error := _decay_error(adapted)) > -rate:
        return "The state is steady, but whether it is stable is too near to tell."
    swings = ""
    if turn:
        swings = f", and it swings with a period of {rounded(2 * math.pi / abs(turn), 2)}"
    return (
        "The state is steady and stable. The real part of its leading eigenvalue is "
        f"{with_error(rate, error)}, so the slowest disturbance halves in a time of about "
        f"{rounded(math.log(0.5) / rate, 2)}{swings}."
    )


def how_established(found: LongRun) -> str:
    settled = found.settled
    if found.coarse_size is not None:
        return (
            f"A run on a coarse mesh of size {rounded(found.coarse_size, 3)} arrived at this "
            f"state by t = {rounded(settled.time, 3)} and found no other that is stable; a direct "
            "solve on the scenario's mesh then refined it."
        )
    if settled.periods:
        found_by = "Shooting found this state in" if settled.eigenvalue is not None else "That took"
        return f"{found_by} {settled.periods:,} runs through one period."
    ending = {
        "steady": "arrived at this state, and a direct solve then refined it",
        "cycle": "repeated itself over its later half",
        "unsettled": "neither arrived at a stable state nor repeated itself",
    }
    mesh = "the scenario's" if found.march.discrete is found.posed.discrete else "a coarser"
    if course := found.posed.problem.model.course:
        return (
            f"The model was followed to its last change, at t = {course.last_change:.10g}. From "
            f"there a march of {rounded(settled.time)} on {mesh} mesh {ending[settled.kind]}."
        )
    return f"A march to t = {rounded(settled.time)} on {mesh} mesh {ending[settled.kind]}."


def warn(found: LongRun) -> None:
    march = found.march
    early = march.totals[march.record[:, 0] <= 5 / march.pace]
    still = np.allclose(early, early[0], rtol=1e-10, atol=0) and len(early) > 1
    if (
        still
        and not march.discrete.changer
        and not np.allclose(march.totals[-1], early[0], rtol=0.01, atol=0)
    ):
        note(
            "The initial data are an unstable equilibrium, so rounding decided which way the "
            "populations left it. Move them a little to each side, and run both.",
            code="unstable-start",
        )
    if ripple := found.settled.ripple:
        note(
            f"On this mesh the chase has a fast ripple that grows, with the eigenvalue "
            f"{rounded(ripple.real, 3)} ± {rounded(ripple.imag, 3)}i. A mesh twice as fine does "
            "not have it, so it is the mesh's and is not counted as an instability. Lower "
            "mesh.size to be rid of it.",
            Severity.RECORD,
            code="mesh-ripple",
        )
    species = found.posed.problem.names.reported
    for name, persists, trough in zip(species, found.persists, found.troughs, strict=True):
        if persists:
            warn_of_trough(name, trough)
