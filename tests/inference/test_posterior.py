"""The laws, the posterior and the surrogate, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import ndtr

from fem_reserves.commands.fit.findings import unexplained
from fem_reserves.inference import skill
from fem_reserves.inference.estimates import learned
from fem_reserves.inference.laws import Densities
from fem_reserves.inference.posterior import Linear, Posterior
from fem_reserves.inference.surrogate import GaussianProcess
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.survey_keys import FitSection
from fem_reserves.scenario.surveys import Group, Records


def records_of(counted=(True,), time=None):
    """Twelve records in each table: four sites in three years."""
    rng, count = np.random.default_rng(1), 12 * len(counted)
    site, year, zeros = np.arange(count) % 4, np.arange(count) // 4 % 3, np.zeros(count, dtype=int)
    return Records(
        table=np.arange(count) // 12,
        line=np.arange(count),
        species=zeros,
        points=np.column_stack([site, zeros]) * 1.0,
        time=year * 1.0 if time is None else np.full(count, time),
        observed=rng.poisson(1.5 + site) * 1.0,
        area=np.full(count, 0.5),
        counted=counted,
        groups=(Group("year", list("abc"), year), Group("site", list("abcd"), site)),
    )


def posterior_of(records):
    slopes = np.array([np.ones(len(records)), records.time])
    return Posterior(records, np.arange(len(records) - 2), 2, Linear(slopes[0], slopes))


def jacobian(function, x):
    return np.array([function(x + h) - function(x - h) for h in 1e-5 * np.eye(len(x))]) / 2e-5


def test_the_posterior_is_the_stated_model_in_other_coordinates():
    records, excess = records_of(), []
    posterior, (year, site) = posterior_of(records), (g.level for g in records.groups)
    for x in np.random.default_rng(0).normal(size=(4, posterior.size)):
        (a, b), scales, (log, _, factors) = ndtr(x[:2]), np.exp(x[2:5]), posterior.at(x)
        mean = 0.5 * np.exp(1 + a + b * records.time + factors[site] + factors[4 + year])
        k = scales[2] ** -2
        stated = stats.nbinom.logpmf(records.observed, k, k / (k + mean))[:-2].sum()
        stated += stats.norm.logpdf(factors, scale=scales[[1] * 4 + [0] * 3]).sum()
        stated += stats.halfnorm.logpdf(scales).sum()
        change = jacobian(lambda y: np.r_[ndtr(y[:2]), np.exp(y[2:5]), posterior.at(y).factors], x)
        excess.append(log - stated - np.linalg.slogdet(change)[1])
    assert np.ptp(excess) < 1e-6


def test_the_gradient_with_counts_and_densities():
    posterior = posterior_of(records_of((True, False)))
    x = np.random.default_rng(0).normal(size=posterior.size) / 2
    assert posterior.at(x).gradient == pytest.approx(
        jacobian(lambda y: posterior.at(y).log, x), abs=1e-6
    )


def test_the_law_of_densities_has_its_mean_and_its_zeros():
    own, log_mean = np.log([0.6, 0.8]), np.log([1.5])

    def chance(y):
        return np.exp(Densities(np.array([y]), 2.0).terms(own, log_mean).log[0])

    assert chance(0) + quad(chance, 0, np.inf)[0] == pytest.approx(1)
    assert quad(lambda y: y * chance(y), 0, np.inf)[0] == pytest.approx(1.5)
    draws = Densities(np.zeros(1), 2.0).draw(own, log_mean.repeat(40_000), np.random.default_rng(0))
    assert (draws.mean(), (draws == 0).mean()) == pytest.approx((1.5, chance(0)), rel=0.03)


def test_the_surrogate_interpolates_values_and_slopes():
    def solve(parts):
        rates = np.array([[1.0, 3.0, -2.0], [2.0, -1.0, 0.5]])
        return np.vstack([np.sin(parts @ rates), np.cos(parts @ rates) * rates])

    parts, place = np.random.default_rng(0).random((24, 2)), np.array([0.41, 0.63])
    solves = np.array(list(map(solve, parts)))
    solves[5, 1] *= 1e12  # As from a run that is unstable on a small scale.
    surrogate = GaussianProcess(parts, solves, np.full(24, 1e-4))
    values, back = surrogate(place)
    assert values == pytest.approx(solve(place)[0], abs=1e-3)
    assert back(np.ones(3)) == pytest.approx(solve(place)[1:].sum(axis=1), abs=1e-2)
    assert surrogate.least_known(np.array([parts[0], [1.5, 1.5], place]), 1) == [1]


@pytest.mark.parametrize(
    ("shape", "verdict"),
    [((1, 1), "no"), ((1, 6), "upper bound"), ((3, 1), "lower bound"), ((40, 4), "yes")],
)
def test_what_counts_as_learned(shape, verdict):
    assert learned(np.random.default_rng(0).beta(*shape, 1000)) == verdict


def test_what_is_held_out():
    held, after = skill.held_out(records := records_of(), FitSection())
    assert after == 1.5 and held.tolist() == (records.time == 2).tolist()
    held, after = skill.held_out(records := records_of(time=np.inf), FitSection())
    assert after is None and held.sum() == 3 and np.ptp(records.points[held], axis=0).max() == 0
    with pytest.raises(InputError, match="records on both sides, but the surveys run from 0 to 2"):
        skill.held_out(records_of(), FitSection(hold_out_after=2))


def test_wide_differences_between_places_are_named():
    (warning,) = unexplained(records_of(), {"estimate": np.log([4, 3, 2])})
    assert "a typical factor of 3 by site (" in warning
    assert not unexplained(records_of(), {"estimate": np.log([4, 1.2, 2])})


def test_site_means_see_only_earlier_records():
    records = records_of()
    earlier, held = records.observed[:8].reshape(2, 4), records.time == 2
    found = skill.site_means(records, held, 0.1, 0)
    assert found.expected == pytest.approx((earlier.sum(axis=0) + earlier.mean()) / 3)
    later = records.observed[held]
    saturated, own = (stats.poisson.logpmf(later, mean) for mean in (later, found.expected))
    assert skill.skill_of(found, later)["deviance"] == pytest.approx(2 * (saturated - own).mean())
