"""Results of any species, with awkward names, in figures, files and words."""

import meshio
import numpy as np
import pytest

import fem_reserves
from fem_reserves.analysis.comparison import profile_column
from fem_reserves.commands.steady.findings import _fates
from fem_reserves.model.outcomes import Names
from fem_reserves.output import gis, paraview
from fem_reserves.output.equations import equations_of
from fem_reserves.output.figures.style import rendered
from fem_reserves.output.latex import escaped
from fem_reserves.output.phrases import coefficient_name, column_name, in_words
from fem_reserves.output.results import SimulationResult
from fem_reserves.solvers.fields import Fields

AWKWARD = ("_a", "β", "N", "n", "x", "reserve", "time", "final_instar")


def scenario_of(species):
    tables = {
        name: {"initial": 1, "diffusivity": 0.1, "terms": {"deaths": f"-{name}"}}
        for name in species
    }
    return fem_reserves.load_scenario(None, {"species": tables})


def result_of(species):
    """Two triangles, on which species k has the density k + 1."""
    scenario, times = scenario_of(species), np.arange(3.0)
    points, cells = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
    values = np.ones((3, 1, 4)) * (1 + np.arange(len(species)))[:, None]
    fields = Fields(points, cells, np.zeros(2, bool), np.zeros((0, 2, 2)), times, values)
    series = dict.fromkeys(("time", *scenario.names.sides, scenario.names.peak), times)
    return SimulationResult(scenario, {"findings": ["."]}, {"timeseries": series}, fields.arrays())


@pytest.mark.parametrize("count", [1, 8])
def test_figures_show_every_species_and_no_area_without_a_threshold(count):
    figures = result_of(AWKWARD[:count]).figures()
    legends = [axes.get_legend() for axes in figures["totals"].axes]
    labels = {text.get_text().strip() for one in legends if one for text in one.get_texts()}
    assert labels == {f"{k} {side}" for k in AWKWARD[:count] for side in ("outside", "in reserves")}
    assert "recovered area" not in [axes.get_ylabel() for axes in figures["totals"].axes]
    titles = {axes.get_title() for axes in figures["fields"].axes}
    assert {f"{name}, t = 2" for name in AWKWARD[:count]} <= titles
    assert rendered(figures["totals"]).startswith(b"\x89PNG")


def test_paraview_files_have_an_array_for_each_species(tmp_path):
    fields, expected = result_of(AWKWARD).fields, {k: n + 1 for n, k in enumerate(AWKWARD)}
    paraview.write_series(fields, (), tmp_path)
    paraview.write_maps(fields, {"β_total_by_growth": np.ones(2)}, tmp_path)
    for name in ("fields/frame-00002.vtu", "sensitivity.vtu"):
        mesh = meshio.read(tmp_path / name)
        assert {key: values[0] for key, values in mesh.point_data.items()} == expected
    assert set(mesh.cell_data) == {"β_total_by_growth", "reserve"}
    with pytest.raises(KeyError, match="no species 'prey'"):
        fields["prey"]


def test_names_share_no_file_and_no_column():
    assert gis.file_stems(["hare", "N", "n", "aux"]) == ["hare", "N-2", "n-3", "aux-4"]
    assert list(map(profile_column, ["hare", "x"])) == ["hare", "x density"]


def test_names_are_kept_in_words():
    names = Names(("final_instar", "_a"))
    assert column_name("final_instar_total", names) == "final_instar total"
    assert column_name("final_final_instar_outside", names) == "final_instar outside"
    assert in_words("_a_reserve = 1", names) == "_a in reserves = 1"
    assert escaped("β_total") == r"$\beta$\_total"
    assert equations_of(scenario_of(["β"]))[0].terms[0] == ("deaths", "-β", "")
    assert _fates(Names(("hare", "grass", "fox", "owl")), [True, True, False, False]) == (
        "The hare persists, and so does the grass, but the fox and owl die out"
    )


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("parameters.K", "parameter K"),
        ("parameters.reserve.r", "parameter r in reserves"),
        ("species.hare.reserve.diffusivity", "hare's diffusivity in reserves"),
        ("species.hare.taxis.fox", "hare's speed toward the fox"),
        ("species.hare.fence.gamma_out", "fence's leak of hare outward"),
        ("prey.reserve.rate", "prey's growth rate in reserves"),
        ("species.hare.fences.0.survival", "species.hare.fences.0.survival"),
    ],
)
def test_keys_in_words(key, words):
    assert coefficient_name(key) == words


def test_the_reduced_ode_refuses_another_model():
    with pytest.raises(fem_reserves.InputError, match="belongs to the thesis"):
        fem_reserves.analyse_ode(scenario_of(["hare"]))
