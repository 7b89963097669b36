import re
import tomllib

import pytest

import fem_reserves
from fem_reserves import InputError, load_scenario
from fem_reserves.scenario.loading import input_files, to_toml
from fem_reserves.scenario.sampling import check_ranges, samples_of

TEXT = """
[parameters]
k = -0.5
K = { formula = "1 + x" }
Reserve.k = 2

[species.n]
initial = 1
diffusivity = 0
terms.Growth = "n * (1 - n / K)"
terms.growth = 0.1

[species.N]
Initial = 0.2
diffusivity = 0.1
terms."a. b" = "k * N"
taxis.n = -0.1
"""


def loaded(overrides=None):
    return load_scenario(None, tomllib.loads(TEXT) | (overrides or {}))


def test_names_keep_their_case_and_order():
    found = loaded({"Parameters.K": 3, 'SPECIES.N.Terms."a. b"': 1, "species.n.terms.growth": None})
    assert found.names.species == ("n", "N") and not found.is_thesis and found.threshold is None
    assert found.parameters.side(inside=True) == {"k": 2, "K": 3}
    assert [list(found.section_of(name).terms) for name in "nN"] == [["Growth"], ["a. b"]]
    assert found.species["N"].terms == {"a. b": 1}
    assert loaded({"design.goal": "n Total"}).design.goal == "n_total"


@pytest.mark.parametrize("density", [None, 0.05])
def test_a_written_scenario_reads_back(density, tmp_path):
    (tmp_path / "m.csv").touch()
    files = {"parameters.keys": "m.csv", "species.N.reserve.initial": "m.csv"}
    original = loaded({"design.candidate_density": density} | files)
    (tmp_path / "s.toml").write_text(text := to_toml(original, tmp_path))
    found = load_scenario("s.toml")
    assert found == original and found.names == original.names and "prey" not in text
    assert found.design.candidate_density == (density or 0)
    assert list(dict(input_files(found))) == list(files)


def test_the_templates_example_loads():
    example = fem_reserves.scenario_template().partition("# [parameters]")
    data = tomllib.loads(re.sub("(?m)^# ?", "", "".join(example[1:])))
    assert load_scenario(load_scenario(), data).names.species == ("hare", "lynx")


def test_uncertain_names():
    span = {"low": 1, "high": 2}
    keys = ["parameters.k", "parameters.K", "parameters.reserve.K", "species.N.diffusivity"]
    found = loaded({"parameters.K": 1} | {f"uncertain.{key}": span for key in keys})
    check_ranges(found)
    assert list(samples_of(found).overrides[0]) == keys
    for key, words in [("parameters.kk", "not defined"), ("parameters.K", "no single number")]:
        with pytest.raises(InputError, match=words):
            check_ranges(loaded({f"uncertain.{key}": span}))


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("species.N.reserve.terms.t", "2N", "species.N.reserve.terms.t has no operator"),
        ("species.N.initial", {"formula": "n"}, "species.N.initial reads the species 'n'"),
        ("species.N.initial", "1 + x", "For a formula"),
        ("species.N.initial", None, "species.N.initial is missing"),
        ("species.N.difusivity", 1, "Did you mean 'species.N.diffusivity'"),
        ("species.N.threshold", -1, "species.N.threshold must be above 0"),
        ("species.N.taxis.N", 1, "must name another species"),
        ("species.N.taxis", 1, "needs a name"),
        ("design.at_least.N_yield", 0.9, "N has no harvest"),
        ("design.at_least.N_totl", 0.9, "Did you mean 'N_total'"),
        ("species.a b", {"initial": 1, "diffusivity": 1}, "cannot use"),
        ("parameters.n", 1, "have one name"),
        ("parameters.k", float("nan"), "parameters.k must be finite"),
        ("parameters.reserve.q", 1, "no q outside"),
        ("parameters.reserve.K.formula", "2 * K", "parameters.reserve.K is defined in a circle"),
        ("design.cost.formula", "z", "design.cost has the unknown name"),
        ("design.goal", "log(N_total) + lg(n_total)", "design.goal has the unknown function"),
        ("design.goal", "1 + 2", "for every design"),
        ("design.goal", "recovered_area", "species.n.threshold"),
        ("design.goal", "spillover", "thesis"),
        ("prey.rate", 1, "cannot be combined"),
        ("mesh.degree", 2, "taxis.*species.N.taxis.n to 0"),
    ],
)
def test_refusals(key, value, words):
    with pytest.raises(InputError, match=words):
        loaded({key: value})


def test_quadratic_elements_take_several_species_but_no_preference():
    assert loaded({"mesh.degree": 2, "species.N.taxis.n": 0}).mesh.degree == 2
    assert load_scenario(None, {"mesh.degree": 2, "prey.taxis": 0, "predator.taxis": 0}).is_thesis
    with pytest.raises(InputError, match=r"preference.*species\.N"):
        loaded({"mesh.degree": 2, "species.N.taxis.n": 0, "species.N.reserve.preference": 2})
