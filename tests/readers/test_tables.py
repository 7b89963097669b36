import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import landscape

from fem_reserves import InputError
from fem_reserves.readers.table_file import read_table

CLEAN = "0.03,0.05,0.07\n0.04,0.5,1\n0,0.06,0.02\n"
VALUES = [[0.03, 0.05, 0.07], [0.04, 0.5, 1], [0, 0.06, 0.02]]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "   ").encode(),
        ("Densité, relevé 2024\n\nA,B,C\n" + CLEAN + ",,\n").encode("cp1252"),
        ("0,1,2\n" + CLEAN).encode(),
        b",0,1,2\n0,0.03,0.05,0.07\n1,0.04,0.5,1\n2,0,0.06,0.02\n",
        b'"0,03","0,05","0,07"\n"0,04","0,5",1\n0,"0,06","0,02"\n',
    ],
)
def test_tables_as_people_save_them(data, tmp_path):
    (tmp_path / "t.csv").write_bytes(data)
    assert_array_equal(read_table(tmp_path / "t.csv", 3), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",1\n", "\n"), "ragged: line 2"),
        (CLEAN.replace("0.5", "NaN"), "line 2, column 2"),
        (CLEAN.replace("0.5", ""), "empty"),
        ("0.1;0,2\n0.3;0.4\n", "mixes decimal"),
        ("1,234;2,345\n3,456;4,567\n", "thousands"),
        ("", "no numbers"),
    ],
)
def test_doubtful_tables_are_refused(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv", 3)


def test_points_are_found_by_their_headings(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Survey\nPrey;Latitude;Longitude\n0,05;45,1;-30\n0,07;45,2;-31\n"
    )
    table = read_table(tmp_path / "t.csv", None)
    assert table.lon_lat
    assert_array_equal(
        np.column_stack([table.points, table.values]), [[-30, 45.1, 0.05], [-31, 45.2, 0.07]]
    )


GRID = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\n0.03 0.05\n0.07 0.04\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_ascii_grid_as_editors_save_it(encoding, tmp_path):
    pytest.importorskip("rasterio")
    (tmp_path / "prey.asc").write_text(GRID, encoding=encoding)
    initial = landscape(prey__initial="prey.asc").species[0].outside.initial
    assert initial(np.array([[0.1, 0.9], [0.1, 0.1]])).tolist() == [0.03, 0.07]


@pytest.mark.parametrize(("cell", "message"), [("n/a", "line 6"), ("0.05 0.06", "has 5 values")])
def test_a_damaged_ascii_grid(cell, message, tmp_path):
    pytest.importorskip("rasterio")
    (tmp_path / "prey.asc").write_text(GRID.replace("0.05", cell))
    with pytest.raises(InputError, match=message):
        landscape(prey__initial="prey.asc")
