import pytest
from support import landscape, scenario, with_notes

import fem_reserves
from fem_reserves import InputError, load_scenario
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.scenario.loading import parse_override, to_toml

TEXT = '# Forêt\n[prey]\nrate = 0.02\n\n[design]\nsense = "minimise"\n'


def test_the_template_is_the_defaults(tmp_path):
    (tmp_path / "s.toml").write_text(fem_reserves.scenario_template(), encoding="utf-8")
    assert load_scenario("s.toml") == load_scenario()


def test_a_written_scenario_reads_back(tmp_path):
    original = scenario(
        prey__initial=[[0.1] * 8] * 8,
        design__cells=[],
        prey__fences=[{"name": 'a "b"', "open": True}],
    )
    (tmp_path / "s.toml").write_text(to_toml(original))
    assert load_scenario("s.toml") == original


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("[prey]", "[Prey]")
        .replace("rate", "RATE")
        .replace("minimise", "Minimize")
        .encode(),
    ],
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "s.toml").write_bytes(data)
    assert load_scenario("s.toml") == scenario(prey__rate=0.02, design__sense="minimise")


def test_paths_are_relative_to_the_file_and_may_be_from_windows(tmp_path):
    (tmp_path / "site/Data").mkdir(parents=True)
    (tmp_path / "site/Data/new.csv").touch()
    (tmp_path / "site/s.toml").write_text("[prey]\ninitial = 'data\\new.CSV'\n")
    assert load_scenario("site/s.toml").prey.initial == tmp_path / "site/Data/new.csv"


@pytest.mark.parametrize(
    ("text", "value"),
    [("a.b=3", 3), ("a.b = [1, 2]", [1, 2]), ("a.b=periodic", "periodic"), ("a.b=false", False)],
)
def test_overrides_are_toml_or_bare_strings(text, value):
    assert parse_override(text) == ("a.b", value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"prey__difusivity": 1}, "Did you mean 'prey.diffusivity'"),
        ({"prey__gamma_out": 1}, "prey.fence.gamma_out"),
        ({"prey__fence__survival": 2}, "prey.fence.survival must be at least 0 and at most 1"),
        ({"prey__growth": "logistc"}, "Did you mean 'logistic'"),
        ({"time__end": float("inf")}, "time.end"),
        ({"prey__rate": float("nan")}, "prey.rate"),
        ({"prey__initial": [[1, 2], [3]]}, "prey.initial is ragged"),
        ({"prey__initial": [[1, 2], [3, 4]]}, "prey.initial.*8 × 8"),
        ({"prey__initial": "absent.csv"}, "prey.initial.*absent.csv does not exist"),
        ({"prey__threshold": 0.5}, "prey.threshold"),
        ({"design__cells": [3, 3]}, "design.cells lists 3 twice"),
        ({"mesh__degree": 2}, "predator.present"),
        ({"format_version": 99}, "later release"),
    ],
)
def test_bad_values_name_their_key(keys, message):
    with pytest.raises(InputError, match=message):
        landscape(**keys)


def test_a_syntax_error_shows_its_line_and_cause(tmp_path):
    (tmp_path / "s.toml").write_text("[prey]\nrate = 0,02\n")
    with pytest.raises(InputError, match=r"(?s)line 2.*rate = 0,02.*with a point"):
        load_scenario("s.toml")


@pytest.mark.parametrize(
    ("keys", "method", "message"),
    [
        ({"mesh__size": 1e-5}, "fem", "mesh nodes; the limit is"),
        ({"time__save_every": 1e-6}, "fem", "saved frames; the limit is"),
        ({"mesh__size": 0.0012, "time__save_every": 0.1}, "fem", "bytes of saved fields"),
        ({"grid__step": 1e-12}, "grid", "grid steps"),
        ({"time__stepper": "semi-implicit", "time__step": 1e-12}, "fem", "steps; the limit"),
    ],
)
def test_sizes_past_a_limit_are_refused_with_the_estimate(keys, method, message):
    with pytest.raises(InputError, match=message):
        fem_reserves.simulate(scenario(design__cells=[], **keys), method=method)


def test_a_coarse_mesh_is_compared_with_the_models_lengths():
    _, notes = with_notes(
        lambda: fem_reserves.build_mesh(scenario(mesh__size=0.1, predator__present=False))
    )
    assert "√(D/r)" in notes
    assert "is 0.05. Without [mesh] keys" in notes


def test_the_callers_overrides_are_left_as_they_were():
    table = {"blocks": 3}
    assert scenario(landscape=table, landscape__seed=2).landscape.seed == 2
    assert table == {"blocks": 3}


@pytest.mark.parametrize("command", ["simulate", "compare", "run_study"])
def test_too_many_fields_are_refused_before_any_meshing(command, monkeypatch):
    monkeypatch.delattr("fem_reserves.geometry.meshing._generate")
    with pytest.raises(InputError, match="bytes of saved fields"):
        getattr(fem_reserves, command)(scenario(mesh__size=0.0012, time__save_every=0.1))


@pytest.mark.parametrize("path", [r"d\new.csv", r"d\k.csv", r"C:\Users\t.csv"])
@pytest.mark.parametrize(
    "line", ['prey.initial = "%s"', 'prey.initial = { file = "%s" }', 'design.rivals = ["%s"]']
)
def test_a_backslash_in_double_quotes_is_refused_with_the_remedy(line, path, tmp_path):
    (tmp_path / "s.toml").write_text(line % path)
    with pytest.raises(InputError, match=r"backslash.*single quotes"):
        load_scenario("s.toml")
    with pytest.raises(InputError, match=r"backslash.*single quotes"):
        load_scenario(None, dict([parse_override(line % path)]))


def test_format_one_is_upgraded_as_it_is_read():
    with collected_notes() as notes:
        assert scenario(format_version=1) == scenario(design__goal="spillover")
    assert [one.code for one in notes] == ["format-1-goal"]
    goal = {"design__goal": "prey_total"}
    assert scenario(format_version=1, **goal) == scenario(**goal)
