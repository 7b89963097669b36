import re
from pathlib import Path

import numpy as np
import pytest
import shapely
from support import COARSE, SMALL, TINY, scenario, write_geojson

import fem_reserves
from fem_reserves.output.figures.style import rendered
from fem_reserves.output.phrases import UnitNames, with_error

MARKUP = "<script>document.title='run'</script> & =SUM(A1)"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """On a user's own table of densities, with a reserve whose name is markup."""
    pytest.importorskip("pyogrio")
    folder = tmp_path_factory.mktemp("study")
    np.savetxt(
        folder / "prey.csv", np.random.default_rng(0).uniform(0.03, 0.07, (4, 4)), delimiter=","
    )
    write_geojson(folder / "park.json", [shapely.box(0.48, 0.52, 1.2, 0.76)], [{"name": MARKUP}])
    keys = {"prey__initial": folder / "prey.csv", "design__reserves": folder / "park.json"}
    keys |= {"time__end": 3, "design__horizon": 2, "sweep": {"leaders": 2, "gammas": [2, 50]}}
    keys |= {"design__alphas": [0.5], "mesh__size": 0.12}
    keys |= {"time__unit": "<b>moons</b> $\\q$", "landscape__density_unit": "$^$ <i>voles</i>"}
    return fem_reserves.run_study(scenario(**COARSE | TINY | keys), out=folder / "out")


@pytest.mark.slow
def test_the_study_leaves_every_commands_files(study):
    names = {path.name for path in study.folder.rglob("*")}
    assert names >= {"report.html", "designs.csv", "optima.csv", "timeseries.csv", "fields.pvd"}
    assert names >= {"comparison.csv", "convergence.csv", "equilibria.csv", "mesh.vtu", "mesh.msh"}
    assert {
        "simulate/best",
        "simulate/no-reserve",
        "simulate/given",
        "steady",
    } <= study.parts.keys()
    assert all(path.with_suffix(".pdf").exists() for path in study.folder.rglob("*.png"))


@pytest.mark.slow
def test_the_grid_and_the_ode_stand_beside_every_run(study):
    table = study.tables["methods"]
    totals = table["prey_outside"][table["time"] == 3].reshape(-1, 3)
    assert totals[:, 0].tolist() == study.tables["simulations"]["prey_outside"].tolist()
    assert totals[:, 1] == pytest.approx(totals[:, 0], rel=0.02)


@pytest.mark.slow
def test_it_loads_back_and_each_part_reproduces(study):
    loaded = fem_reserves.load_result(study.folder)
    assert str(loaded) == str(study)
    best = loaded.parts["simulate/best"]
    assert best.summary["cells"] == study.summary["best"]["cells"]
    again = fem_reserves.simulate(best.folder / "scenario.toml")
    assert (again.timeseries["prey_outside"] == best.timeseries["prey_outside"]).all()


@pytest.mark.slow
def test_the_report_opens_with_the_answer_and_keeps_text_as_text(study):
    page = (study.folder / "report.html").read_text(encoding="utf-8")
    best, answer = study.summary["best"], page.partition('<section id="scores">')[0]
    assert with_error(best["value"], best["value_error"]) in answer
    assert "γ_out = 5" in answer
    assert MARKUP not in page and "<b>moons" not in page and "<i>voles" not in page
    assert "times are in &lt;b&gt;moons" in page
    assert "&lt;script&gt;document.title" in page
    assert not re.search(r'<\w+ [^<>]*(src|href)="(?!data:|#)', page)


@pytest.mark.slow
def test_the_first_screen_says_what_was_asked_and_what_is_gained(study):
    page = (study.folder / "report.html").read_text(encoding="utf-8")
    first = re.sub(r"<[^>]*>", "", page[page.index("<header") : page.index("</header>")])
    cells = " ".join(map(str, study.summary["best"]["cells"]))
    for words in (
        "Which 2 of the",
        f"Reserve units {cells}.",
        "How sure",
        "What would change it",
        "tried",
    ):
        assert words in first
    assert not re.search(r"[a-z][_.][a-z]|[α-ω]|\d\.\d{6}", first) and len(first.split()) < 300
    assert set(re.findall(r'href="#([^"]+)', page)) <= set(re.findall(r' id="([^"]+)', page))


@pytest.mark.parametrize(
    ("density", "in_km", "total"),
    [("deer per km²", True, "deer"), ("deer/ha", True, "deer/ha × km²"), (None, True, "")],
)
def test_a_total_is_a_count_only_if_the_areas_cancel(density, in_km, total):
    assert UnitNames.of(scenario(landscape__density_unit=density), in_km).total == total


@pytest.mark.slow
def test_no_figure_has_its_text_cut_off(study):
    for name, figure in study.figures().items():
        rendered(figure)
        assert all(
            map(figure.bbox_inches.padded(0.02).contains, *figure.get_tightbbox().corners().T)
        ), name


@pytest.mark.slow
def test_figures_have_labelled_axes_and_results_show_in_a_notebook(study):
    for name, figure in study.figures().items():
        panels = [x for x in figure.axes if x.get_visible() and x.get_label() != "<colorbar>"]
        if name.endswith("fields"):  # These maps share the labels of their row and column.
            panels = [x for x in panels if x.get_subplotspec().is_last_row()][:1]
        assert panels and all(axes.get_xlabel() and axes.get_ylabel() for axes in panels), name
    for result in (study, study.parts["simulate/given"]):
        assert "data:image/png" in result._repr_html_()
        assert MARKUP not in result._repr_html_()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.082531, 2.1e-5, "0.08253 ± 0.00003"), (1234.5, 11, "1,230 ± 20"), (0.5, 0, "0.5")],
)
def test_an_error_is_rounded_up(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_answer_comes_early_and_a_check_that_does_not_apply_is_left_out(caplog):
    caplog.set_level("INFO", "fem_reserves")
    keys = COARSE | TINY | {"grid__step": 1.0, "predator__present": False}
    study = fem_reserves.run_study(scenario(**keys), out="out")
    assert study.summary["findings"][0] in caplog.text.partition("Study: compare")[0]
    assert "compare" not in study.parts
    assert "The compare part is left out. grid.step" in Path("out/report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_first_screen_has_the_doubts_that_the_scenario_asks_about():
    keys = COARSE | SMALL | {"predator__present": False, "design__samples": 16}
    keys |= {"uncertain": {"prey.fence.gamma_out": {"low": 2, "high": 8}}}
    keys |= {"disturbance": {"noise": 0.01, "runs": 20}}
    study = fem_reserves.run_study(scenario(**keys), out="out")
    first = Path("out/report.html").read_text(encoding="utf-8").partition("</header>")[0]
    assert "and forgoes at most" in first
    # None of 20 runs falls, and Wilson's interval ends at 1.96² / (20 + 1.96²) = 16.1%.
    assert "is 0% to 16%, against 0% to 16% with no reserve" in first
    assert study.parts["risk"].summary["findings"][0] in str(study)
