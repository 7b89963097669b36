"""Adding units to what exists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import THREE, alone, notes_by_code, ranked, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.design.screening.screen import Screened

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
def test_units_are_added_to_named_and_locked_ones_and_only_they_are_paid_for():
    keys = {"design__add": 1, "design__locked_in": [8], "design__budget": 2}
    keys |= {"design__cost": [[1, 1, 1], [2, 3, 2], [1, 1, 50]], "design__size": 4}
    keys |= {"design__discs": [[0.6, 0.7, 0.12]]}
    result = ranked(THREE, **keys, design__cells=[0])
    best, baseline, designs = result.summary["best"], result.summary["baseline"], result.designs
    assert designs["cells"].tolist() == [[k, 8] for k in (1, 2, 3, 5, 6, 7)]
    assert designs["cost"].tolist() == [1, 1, 2, 2, 1, 1]
    plain = THREE | {"design__discs": keys["design__discs"]}
    exact = np.array([alone([0, *cells], plain)["prey_total"] for cells in designs["cells"]])
    assert_allclose(designs["value"], exact, rtol=0.01)
    assert best["value"] == pytest.approx(exact.max(), rel=1e-4)
    assert (best["cells"], best["cost"]) == ([*best["added"], 8], designs["cost"][exact.argmax()])
    assert baseline["value"] == pytest.approx(alone([0, 8], plain)["prey_total"], rel=1e-4)
    short = scenario(**plain, design__cells=[0, 1, 8], time__end=1, predator__present=False)
    spillover = fem_reserves.simulate(short).summary["final"]["prey_outside"]
    assert designs["prey_outside"][0] == pytest.approx(spillover, rel=0.005)
    assert "than with what exists" in str(result)


def test_contiguous_additions_join_what_exists():
    keys = {"design__add": 2, "design__cells": [0], "design__contiguous": True}
    found = fem_reserves.find_designs(scenario(**THREE | keys), simulate=False).designs["cells"]
    assert found.tolist() == [[1, 2], [1, 3], [1, 4], [3, 4], [3, 6]]
    with pytest.raises(InputError, match=r"design\.add is 9.*1 of them are reserved already"):
        fem_reserves.find_designs(scenario(**THREE | keys | {"design__add": 9}), simulate=False)


def test_keys_that_are_not_used_are_named():
    posed = scenario(**THREE, design__cells=[4], design__judged_at=3)
    notes = notes_by_code(fem_reserves.find_designs(posed, simulate=False))
    assert "named-design-left-out" in notes and "design.judged_at" in notes["unused-keys"]


def test_the_answer_precedes_the_other_goals_and_needs_no_spillovers(caplog, monkeypatch):
    told, find_front = [], Screened.find_front
    monkeypatch.setattr(
        Screened, "find_front", lambda *given: told.extend(caplog.messages) or find_front(*given)
    )
    caplog.set_level("INFO", "fem_reserves")
    keys = {"design__add": 1, "design__cells": [0], "sweep__spillover": "leaders"}
    result = ranked(THREE, **keys)
    assert result.summary["answer"][0] in told
    assert caplog.messages.count(result.summary["answer"][0]) == 1
    assert np.isnan(result.designs["prey_outside"]).all()
    assert np.isfinite(result.tables["leaders"]["prey_outside"]).all()
