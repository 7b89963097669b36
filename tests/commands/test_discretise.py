"""The semi-discrete equations, as a numerical analyst gets them."""

import numpy as np
import pytest
import skfem
from models import random_model
from numpy.testing import assert_allclose
from support import CASES, scenario

import fem_reserves
from fem_reserves import InputError

CHAIN = CASES / "food-chain.toml"
MODELS = {
    "taxis": random_model(0) | {"species__a__taxis_epsilon": 0.1},
    "currents": random_model(1, taxis=False),
    "quadratic": random_model(2, taxis=False) | {"mesh__degree": 2},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_jacobian_is_the_derivative_of_the_rate(name):
    system = fem_reserves.discretise(scenario(**MODELS[name]))
    w, change = np.random.default_rng(0).uniform(0.5, 1, (2, len(system.initial)))
    first = system.jacobian(0.0, w)
    slope = (system.rate(0.0, w + 1e-6 * change) - system.rate(0.0, w - 1e-6 * change)) / 2e-6
    assert_allclose(first @ change, slope, atol=1e-6 * abs(slope).max())


@pytest.mark.parametrize("degree", [1, 2])
def test_the_basis_and_the_mass_integrate_to_the_outcomes(degree):
    posed = scenario(CHAIN, mesh__degree=degree, mesh__size=0.25)
    system = fem_reserves.discretise(posed)
    outcomes, stocks = system.outcomes(system.initial), system.mass @ system.initial
    for name, dofs in system.dofs.items():
        field = system.basis.interpolate(system.initial[dofs])
        total = skfem.Functional(lambda p: p.u).assemble(system.basis, u=field)
        assert outcomes[f"{name}_total"] == pytest.approx(total, rel=1e-12)
        assert stocks[np.unique(dofs)].sum() == pytest.approx(total, rel=1e-12)
    assert outcomes["fox_reserve"] == pytest.approx(0.2 * 3 / 16)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_steady_start_has_no_rate(degree):
    keys = {"mesh__degree": degree, "mesh__size": 0.25, "time__from_steady": True}
    system = fem_reserves.discretise(scenario(CHAIN, **keys))
    assert abs(system.rate(0.0, system.initial)).max() < 1e-9


def test_a_later_opening_and_a_wrong_vector_are_refused():
    with pytest.raises(InputError, match="opens at t = 3"):
        fem_reserves.discretise(scenario(CHAIN, design__since=3))
    system = fem_reserves.discretise(scenario(CHAIN, mesh__size=0.25))
    for wrong in (system.initial[1:], system.initial + 1j):
        with pytest.raises(InputError, match="real numbers"):
            system.rate(0.0, wrong)
