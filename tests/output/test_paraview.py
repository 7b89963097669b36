import json
import os
import shutil
import subprocess
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COARSE, SQUARE, scenario

import fem_reserves

pytestmark = pytest.mark.usefixtures("no_figures")
INTEGRATE = """
import json
from paraview import servermanager, simple
reader = simple.OpenDataFile("moved/fields.pvd")
integral, rows = simple.IntegrateVariables(Input=reader), []
for time in reader.TimestepValues:
    integral.UpdatePipeline(time)
    data = servermanager.Fetch(integral).GetPointData()
    rows.append([time, *(data.GetArray(name).GetValue(0) for name in ("prey", "predator"))])
print("TOTALS", json.dumps(rows))
"""


def moved_run(method):
    result = fem_reserves.simulate(
        scenario(**COARSE, design__cells=SQUARE), method=method, out="out"
    )
    os.rename("out", "moved")
    return result.timeseries


def test_the_files_keep_the_jump_and_the_fence():
    moved_run("fem")
    frames = ElementTree.parse("moved/fields.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 1, 2]
    last = meshio.read(f"moved/{frames[-1].get('file')}")
    corners, reserve = last.cells_dict["triangle"], last.cell_data["reserve"][0] == 1
    sides = [np.unique(corners[reserve == inside]) for inside in (True, False)]
    inner, outer = np.nonzero((last.points[sides[0], None] == last.points[sides[1]]).all(axis=2))
    assert len(inner) == 16
    assert (
        last.point_data["prey"][sides[0][inner]] > last.point_data["prey"][sides[1][outer]]
    ).all()
    fence = meshio.read("moved/fence.vtu")
    sides = np.diff(fence.points[fence.cells_dict["line"]], axis=1)
    assert np.linalg.norm(sides, axis=2).sum() == pytest.approx(0.96)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView's pvpython is not installed")
@pytest.mark.parametrize("method", ["fem", pytest.param("grid", marks=pytest.mark.slow)])
def test_paraview_integrates_the_series_to_the_totals(method, tmp_path):
    series = moved_run(method)
    (tmp_path / "integrate.py").write_text(INTEGRATE)
    # pvpython embeds the system's Python, which must not find this environment's.
    pvpython = shutil.which("pvpython")
    environment = {"PATH": f"{os.path.dirname(pvpython)}:{os.defpath}", "HOME": str(tmp_path)}
    run = subprocess.run(
        [pvpython, "integrate.py"], capture_output=True, text=True, env=environment
    )
    assert run.returncode == 0, run.stderr
    found = np.transpose(json.loads(run.stdout.partition("TOTALS")[2].splitlines()[0]))
    totals = [series[f"{s}_reserve"] + series[f"{s}_outside"] for s in ("prey", "predator")]
    assert_allclose(found, [series["time"], *totals], rtol=1e-9)
