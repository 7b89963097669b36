"""The docs' examples run, the references are complete, and the layers hold."""

import ast
import graphlib
import os
import re
import shlex
import shutil
import tomllib

import pytest
from support import ROOT

import fem_reserves
from fem_reserves.cli import main
from fem_reserves.scenario.messages import _keys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SPECIES, HARES = ROOT / "docs/species.md", ROOT / "meshes/hare-and-lynx.toml"
LAYERS = [
    "model",
    "geometry",
    "readers",
    "scenario",
    "solvers",
    "design",
    "analysis",
    "inference",
    "thesis",
    "output",
    "commands",
]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(language, pages=PAGES):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(text, id=f"{path.stem}-{k}")
        for path in pages
        for k, text in enumerate(pattern.findall(path.read_text(encoding="utf-8")))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_hold(code):
    assert "assert" in code
    exec(code, {})


@pytest.mark.parametrize("text", blocks("toml", [path for path in PAGES if path != SPECIES]))
def test_scenario_examples_are_valid(text):
    assert fem_reserves.load_scenario(None, tomllib.loads(text)) != fem_reserves.load_scenario()


@pytest.mark.slow
def test_the_tutorial(capsys):
    pytest.importorskip("pyogrio")
    shutil.copytree(ROOT / "meshes", "meshes")
    for block in blocks("sh", [ROOT / "docs/tutorial.md"]):
        assert main(shlex.split(block.values[0])[1:]) == 0
    parks, study = map(fem_reserves.load_result, ("results/parks", "results/island"))
    assert parks.summary["final"]["prey_total"] == pytest.approx(84.5, abs=0.1)
    assert study.summary["best"]["value"] == pytest.approx(141.8, abs=0.5)
    assert "With the design, it still holds at 15 (100 times as much)" in study.summary["margin"][0]
    assert "Warning:" not in capsys.readouterr().err
    named = re.findall(r"`(results/[^`]+)`", page("tutorial.md"))
    assert named and all(map(os.path.exists, named))


def dotted(table, prefix=""):
    """As overrides, dotted keys add to a file's tables, where a whole table would replace one."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def test_the_species_tutorial_shows_its_scenario():
    assert blocks("toml", [SPECIES])[0].values[0] == HARES.read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_species_tutorial(capsys):
    shutil.copytree(ROOT / "meshes", "meshes")
    for block in blocks("sh", [SPECIES]):
        for line in block.values[0].splitlines():
            assert main(shlex.split(line)[1:]) == 0
    reserve, none = map(fem_reserves.load_result, ("results/reserve", "results/none"))
    assert (reserve.summary["state"], none.summary["state"]) == ("steady", "cycle")
    assert reserve.summary["final"]["hare_total"] == pytest.approx(0.454, abs=0.001)
    assert none.summary["final"]["hare_total"] == pytest.approx(0.347, abs=0.001)
    assert none.summary["period"] == pytest.approx(22, abs=0.5)
    assert "too coarse" not in capsys.readouterr().err
    named = re.findall(r"`(results/[^`]+)`", page("species.md"))
    assert named and all(map(os.path.exists, named))
    insatiable = fem_reserves.load_scenario(none.scenario, {"parameters.h": 0})
    hares = fem_reserves.steady_state(insatiable).summary["final"]["hare_total"]
    assert hares == pytest.approx(0.2)


@pytest.mark.slow
@pytest.mark.parametrize("text", blocks("toml", [SPECIES])[1:])
def test_every_species_persists_in_the_tutorials_other_models(text):
    tables = tomllib.loads(text)
    keys = dict(dotted(tables)) | {"mesh.size": 0.1}
    summary = fem_reserves.steady_state(fem_reserves.load_scenario(HARES, keys)).summary
    assert summary["persists"] == dict.fromkeys(["hare", "lynx", *tables["species"]], True)


def test_the_references_are_complete():
    keys = {key.rpartition(".")[2] for key, _ in _keys(fem_reserves.Scenario)}
    assert {
        key
        for key in keys
        if not re.search(rf"[`.\[]{key}[`\]. ]|^{key} ", page("scenario.md"), re.M)
    } == set()
    assert {name for name in fem_reserves.__all__ if f"`{name}" not in page("python-api.md")} == {
        "__version__"
    }


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_and_scripts_exist(path):
    text = path.read_text(encoding="utf-8")
    targets = [path.parent / link for link in re.findall(r"\]\(([^)#:]+)[)#]", text)]
    targets += [ROOT / script for script in re.findall(r"studies/\w+/\w+\.py", text)]
    assert [target for target in targets if not target.exists()] == []
    for link, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", text):
        titles = re.findall(
            r"^#+ (.+)", (path.parent / (link or path.name)).read_text("utf-8"), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


PACKAGE = ROOT / "fem_reserves"


def packages_imported_by(path):
    return {
        node.module.split(".")[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fem_reserves.")
    }


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_upward(layer):
    imported = set().union(*map(packages_imported_by, (PACKAGE / layer).rglob("*.py")))
    assert imported & set(LAYERS[LAYERS.index(layer) + 1 :]) == set()


def test_only_commands_use_the_thesis():
    """But for the phase portraits: a result stores the reduced ODE's coefficients, not curves."""
    users = [
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if "thesis" in packages_imported_by(path)
    ]
    others = [name for name in users if not name.startswith(("commands/", "thesis/"))]
    assert others == ["output/figures/reduced.py"]


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in (ROOT / "fem_reserves").rglob("[!_]*.py")
    }
    graph = {
        name: modules.keys()
        & {
            target
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for target in (node.module, *(f"{node.module}.{item.name}" for item in node.names))
        }
        for name, tree in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
