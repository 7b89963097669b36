"""Predicting records that a fit has not seen, beside two rivals that have no dynamics."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import logsumexp, stdtrit, xlogy

from fem_reserves.inference.calibration import Fit
from fem_reserves.inference.chains import CHAINS, PILOT, Coordinates, sample
from fem_reserves.inference.laws import Observations
from fem_reserves.inference.posterior import Linear, Posterior
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.survey_keys import FitSection
from fem_reserves.scenario.surveys import Records

_HELD = 0.25
_DRAWS = 1000
_WIDTH = 12.0
"""That of the priors of `step`, on the logarithms of its density and of its factor."""


def held_out(records: Records, options: FitSection) -> tuple[Array, float | None]:
    """Which records test the fit, and the time after which they do. Where there is no span of time
    to cut, a quarter of the places are drawn instead."""
    timed, after = records.time < np.inf, options.hold_out_after
    times = records.time[timed]
    if after is not None and not (len(times) and times.min() <= after < times.max()):
        span = f"run from {times.min():g} to {times.max():g}" if len(times) else "have no times"
        raise InputError(
            f"fit.hold_out_after = {after:g} must have records on both sides, but the surveys "
            f"{span}. Change it, or remove it."
        )
    if after is None and len(times) and np.ptp(times):
        after = float(times.max() - _HELD * np.ptp(times))
    held, by_place = (np.zeros_like(timed), np.ones_like(timed))
    if after is not None:
        held, by_place = timed & (records.time > after), ~timed
    if by_place.any():
        places, place = np.unique(records.points[by_place], axis=0, return_inverse=True)
        order = np.random.default_rng(options.seed).permutation(len(places))
        held[by_place] = order[place] < min(np.ceil(_HELD * len(places)), len(places) - 1)
    if not held.any():
        raise InputError(
            "The surveys have one place and one time, so nothing can test a fit. Add records."
        )
    return held, after


class Forecast(NamedTuple):
    """Of some records. `simulated` is (draws, records), and `log` is each observation's log
    predictive probability. `density` is the mean log density without the random factors."""

    expected: Array
    simulated: Array
    log: Array
    density: Array

    @property
    def interval(self) -> Array:
        return np.quantile(self.simulated, [0.025, 0.975], axis=0, method="inverted_cdf")


def forecast(fit: Fit, rows: Array, seed: int) -> Forecast:
    posterior, rng = fit.posterior, np.random.default_rng(seed)
    observations, members = Observations(posterior.records, rows), posterior.levels.of_records[rows]
    draws = fit.draws[np.linspace(0, len(fit.draws) - 1, _DRAWS).astype(int)]
    simulated, logs = np.empty((2, len(draws), len(rows)))
    total, density = np.zeros((2, len(rows)))
    for k, position in enumerate(draws):
        model = posterior.response(posterior.parts(position))[0]
        local = model[rows] + members @ posterior.at(position, model).factors
        own, total, density = position[posterior.laws], total + np.exp(local), density + model[rows]
        simulated[k], logs[k] = (
            observations.draw(own, local, rng),
            observations.terms(own, local).log,
        )
    expected = total / len(draws) * posterior.records.exposure[rows]
    return Forecast(expected, simulated, logsumexp(logs, 0) - np.log(_DRAWS), density / len(draws))


def site_means(records: Records, held: Array, reach: float, seed: int) -> Forecast:
    """Each place's own earlier mean, with one more record at the species' mean, so that a place
    where none were found predicts a few. Records within `reach` are at one place. The scatter about
    these means is that of each earlier record about the mean of the others."""
    known, exposure, log_density = ~held, records.exposure, np.empty(len(records))
    for species in np.unique(records.species):
        own = records.species == species
        amounts = np.column_stack([records.observed, exposure]) * known[:, None]
        usual = exposure[own].mean() * np.array([records.mean_density[species], 1])
        if amounts[own, 0].any():  # Otherwise the rival is let off, and told the later mean.
            usual = amounts[own & known].mean(axis=0)
        places, place = np.unique(records.points[own], axis=0, return_inverse=True)
        sums = np.column_stack([np.bincount(place, column) for column in amounts[own].T])
        near = KDTree(places).query_ball_point(places, reach)
        pooled = np.array([sums[k].sum(axis=0) for k in near])[place] - amounts[own]
        found, searched = (pooled + usual).T
        log_density[own] = np.log(found / searched)
    before, after = (Observations(records, np.flatnonzero(rows)) for rows in (known, held))

    def misfit(scales: Array) -> tuple[float, Array]:
        terms = before.terms(scales, log_density[known])
        return -terms.log.sum(), -terms.by_own

    start, rng = np.zeros(len(before.names)), np.random.default_rng(seed)
    scales = minimize(misfit, start, jac=True, bounds=[(-8, 4)] * len(start)).x
    later = log_density[held]
    simulated = np.array([after.draw(scales, later, rng) for _ in range(_DRAWS)])
    return Forecast(
        np.exp(later) * exposure[held], simulated, after.terms(scales, later).log, later
    )


def step_fit(
    records: Records,
    rows: Array,
    protected: Array,
    options: FitSection,
    executor: Executor,
    store: Checkpoints,
) -> Fit:
    """For each species one density, times one factor where a record is `protected` by a reserve
    that has begun. It has the model's groups and laws."""
    kinds = records.species == np.unique(records.species)[:, None]
    slopes = _WIDTH * np.vstack([kinds, kinds & protected])
    offset = np.log(records.mean_density[records.species]) - slopes.sum(axis=0) / 2
    slopes = slopes[slopes.any(axis=1)]
    posterior = Posterior(records, rows, len(slopes), Linear(offset, slopes))
    frame, label = (
        Coordinates.at_modes(posterior, np.full((1, len(slopes)), 0.5)),
        "The simple rival",
    )
    seed, draws = options.seed, min(options.draws, _DRAWS // CHAINS)
    pilot = sample(frame, PILOT, [seed, 0], executor, store.within("pilot"), label)
    chains = sample(frame.after(pilot), draws, [seed, 1], executor, store, label)
    return Fit(chains, chains.draws)


def skill_of(found: Forecast, observed: Array) -> dict[str, float]:
    low, high = found.interval
    deviance = 2 * (xlogy(observed, observed / found.expected) - observed + found.expected)
    return {
        "deviance": float(deviance.mean()),
        "log_score": float(found.log.mean()),
        "coverage": float(((low <= observed) & (observed <= high)).mean()),
    }


def lead_error(one: Forecast, other: Forecast, records: Records, rows: Array) -> float:
    """The half-width of a 95% interval for the difference in log score. The records of one place
    are not independent, and nor are those of one time, so it is the larger by the two."""
    lead, widths = one.log - other.log, []
    for alike in (records.points[rows], records.time[rows]):
        sums = np.bincount(np.unique(alike, axis=0, return_inverse=True)[1], lead - lead.mean())
        if len(sums) > 1:
            widths.append(stdtrit(len(sums) - 1, 0.975) * np.sqrt(len(sums) * sums.var(ddof=1)))
    return float(max(widths, default=np.inf) / len(lead))
