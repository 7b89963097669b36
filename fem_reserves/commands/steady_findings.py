"""What `steady` found, in sentences."""

import math
from collections.abc import Sequence

import numpy as np

from fem_reserves.arrays import Table
from fem_reserves.commands.cautions import warn_of_trough
from fem_reserves.commands.wording import setup_of
from fem_reserves.feedback import listing, note
from fem_reserves.output.phrases import percent, rounded
from fem_reserves.solvers.longrun.solve import LongRun
from fem_reserves.solvers.solution import SPECIES


def findings(
    found: LongRun, cells: Sequence[int] | None, reserves: Table, growth: float
) -> list[str]:
    problem, settled = found.posed.problem, found.settled
    if settled.failure:
        return [f"Nothing settled: {setup_of(problem, cells)}.", settled.failure]
    final, (prey, predator) = settled.final, found.persists
    fate = "The prey persists" if prey else "The prey dies out"
    if len(problem.species) == 2:
        other = "persists" if predator else "dies out"
        fate += ", and so does the predator" if prey == predator else f", and the predator {other}"
    sentences = [f"{fate}: {setup_of(problem, cells)}.", _state(found)]
    if prey:
        sentences.append(
            f"The prey total {'is' if settled.kind == 'steady' else 'averages'} "
            f"{rounded(final.prey_total)}: {rounded(final.prey_reserve)} in the reserves and "
            f"{rounded(final.prey_outside)} outside, where its density exceeds A = "
            f"{problem.threshold:g} on an area of {rounded(final.recovered_area, 3)}."
        )
    growth = round(growth, 10) + 0.0
    verdict = "could" if growth > 0 else "could not"
    sentences.append(
        f"When rare and free of predators the prey grows at the rate {growth:.4g}, so a "
        f"few animals {verdict} found a population."
    )
    small = [name.partition(": ")[2] for name in reserves["name"][reserves["growth_when_rare"] < 0]]
    if small:
        count = len(reserves["name"])
        share = "The reserve is" if count == 1 else f"Of the {count} reserves, {len(small)} "
        share += "" if count == 1 else "is" if len(small) == 1 else "are"
        sentences.append(
            f"{share} too small, leaky or poor to hold rare prey without immigrants: "
            f"{listing([f'[{name}]' for name in small], 4)}."
        )
    model = found.posed.model
    if empty := [SPECIES[s] for s in np.unique(model.nodes.species[~model.reachable])]:
        sentences.append(
            f"Some ground starts without {' or '.join(empty)}, and none can reach it. What is said "
            "of stability holds only for as long as none is brought there."
        )
    return [*sentences, how_established(found)]


def _state(found: LongRun) -> str:
    settled = found.settled
    if settled.period is not None:
        prey = found.late_totals[:, 0]
        return (
            f"The populations cycle with a period of {rounded(settled.period)}, and the prey total "
            f"swings from {rounded(prey.min(), 3)} to {rounded(prey.max(), 3)}."
        )
    if settled.eigenvalue is None:
        drift = settled.errors[:2].sum() / (settled.final.prey_total + 1e-300)
        return (
            f"Nothing had settled by t = {rounded(settled.time)}. The figures are means over the "
            f"later half of that time, in which the prey's mean varied by {percent(drift)}."
        )
    rate, turn = settled.eigenvalue.real, settled.eigenvalue.imag
    if settled.neutral:
        return "The state is steady and neutral: some disturbances neither grow nor fade."
    eigenvalue = f"{rate:.3g} ± {turn:.3g}i" if turn else f"{rate:.3g}"
    return (
        f"The state is steady and stable. Its leading eigenvalue is {eigenvalue}, so the slowest "
        f"disturbance halves in a time of {math.log(0.5) / rate:.3g}."
    )


def how_established(found: LongRun) -> str:
    settled = found.settled
    if found.coarse_size is not None:
        return (
            f"A march on a coarse mesh of size {found.coarse_size:.3g} arrived at this state by "
            f"t = {rounded(settled.time, 3)} and found no other that is stable; a direct solve "
            "on the scenario's mesh then refined it."
        )
    ending = {
        "steady": "arrived at this state, and a direct solve then refined it",
        "cycle": "repeated itself over its later half",
        "unsettled": "neither arrived at a stable state nor repeated itself",
    }
    return f"A march to t = {rounded(settled.time)} on the scenario's mesh {ending[settled.kind]}."


def warn(found: LongRun) -> None:
    march = found.march
    early = march.totals[march.record[:, 0] <= 5 / march.pace]
    still = np.allclose(early, early[0], rtol=1e-10, atol=0) and len(early) > 1
    if still and not np.allclose(march.totals[-1], early[0], rtol=0.01, atol=0):
        note(
            "The initial data are an unstable equilibrium, so rounding decided which way the "
            "populations left it. Move them a little to each side, and run both."
        )
    if ripple := found.settled.ripple:
        note(
            f"On this mesh the chase has a fast ripple that grows, with the eigenvalue "
            f"{ripple.real:.3g} ± {ripple.imag:.3g}i. A mesh twice as fine does not have it, so it "
            "is the mesh's and is not counted as an instability. Lower mesh.size to be rid of it."
        )
    for name, persists, trough in zip(SPECIES, found.persists, found.troughs, strict=True):
        if persists:
            warn_of_trough(name, trough)
