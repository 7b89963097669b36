"""The generated rates and their Jacobian, against the formulas that they came from."""

import numpy as np
import pytest
from models import UNIFORM, species
from support import problem, solve

from fem_reserves.model import generated
from fem_reserves.model.reaction import Reaction
from fem_reserves.solvers.averaging import point_values

NAMES = ("u", "N", "n")
NUMPY = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")}
NUMPY |= {"min": np.minimum, "max": np.maximum}
FORMS = (
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / (1 + ({})**2))",
    "({})**2",
    "({})**3",
    "(0.1 + abs({}))**k",
    "(1 - exp(-abs({})))",
    "log(1 + ({})**2)",
    "sqrt(2 + sin({}))",
    "tanh({}) * cos({})",
    "min({}, {})",
    "max({}, {}, 0.3)",
    "-{}",
)


def random_formula(random, depth):
    if not depth:
        return random.choice([*NAMES, *NAMES, "k", "K", "x", f"{random.uniform(0.2, 2):.2f}"])
    form = random.choice(FORMS)
    return form.format(*(random_formula(random, depth - 1) for _ in range(2)))


def rates_of(keys, densities, points):
    model = problem(**UNIFORM | keys).model
    reaction = Reaction.of(model)
    coefficients = point_values(model, reaction, points, np.zeros(len(points), bool)).reaction
    return reaction.rates(densities, coefficients)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_rates_and_jacobian_of_random_formulas(seed):
    random = np.random.default_rng(seed)
    terms = {
        name: {
            "loss": f"-{name} * {random_formula(random, 3)}",
            "gain": f"{name} * {random_formula(random, 2)}",
            "recruits": f"abs({random_formula(random, 2)})",
        }
        for name in NAMES
    }
    points, w = random.random((200, 2)), random.uniform(0.05, 2, (3, 200))
    known = NUMPY | {"max": lambda *xs: np.max(np.broadcast_arrays(*xs), axis=0)}
    known |= {"k": 0.7, "K": 1 + points[:, 1], "x": points[:, 0]}

    def by_python(w):
        """Python's own reading of the text, which shares nothing with our parser."""
        values = known | dict(zip(NAMES, w, strict=True))
        return np.array([eval(" + ".join(terms[name].values()), values) for name in NAMES])

    keys = {"species": {name: species(**terms[name]) for name in NAMES}}
    rates = rates_of(keys | {"parameters": {"k": 0.7, "K": {"formula": "1 + y"}}}, w, points)
    assert rates.at(w) == pytest.approx(by_python(w), rel=1e-10, abs=1e-11)
    for o, step in enumerate(1e-6 * np.eye(3)[:, :, None]):
        slopes = (by_python(w + step) - by_python(w - step)) / 2e-6
        assert rates.jacobian[:, o] == pytest.approx(slopes, rel=1e-5, abs=1e-6)


def test_singular_terms_take_their_limits_on_empty_ground():
    prey = species(gompertz="u * log(2 / u)", theta="u * (1 - u^0.5)", eaten="-u * v / (u + v)")
    keys = {"species": {"u": prey, "v": species(ivlev="v * (1 - exp(-3 * u))")}}
    w = np.array([[0, 0, 1e-30], [0, 1, 1]])
    rates = rates_of(keys, w, np.full((3, 2), 0.5))
    assert np.isfinite(rates.jacobian).all()
    expected = np.array([[0, 0, 1e-30 * np.log(2e30)], [0, 0, 3e-30]])
    assert rates.at(w) == pytest.approx(expected, rel=1e-12, abs=1e-140)


def test_a_changed_number_or_name_compiles_nothing(monkeypatch):
    def final(name, term, **parameters):
        keys = {"species": {name: species(growth=term)}, "parameters": parameters}
        return solve(**UNIFORM | keys, time__end=40, time__save_every=40).final(f"{name}_outside")

    assert final("u", "r * u * (1 - u / 2)", r=1) == pytest.approx(2, rel=1e-3)
    monkeypatch.setattr(generated, "_load", lambda *_: pytest.fail("It compiled."))
    assert final("u", "r * u * (1 - u / 3)", r=0.8) == pytest.approx(3, rel=1e-3)
    assert final("β", "0.5 * β * (2 - β / K)", K=0.25) == pytest.approx(0.5, rel=1e-3)
