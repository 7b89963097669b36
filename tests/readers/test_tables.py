import zipfile
from pathlib import Path

import numpy as np
import pytest
import shapely
from notes import with_codes
from numpy.testing import assert_array_equal
from support import fault, landscape, write_geojson

from fem_reserves import InputError
from fem_reserves.readers.cells import as_numbers
from fem_reserves.readers.coordinates import coordinates, places_in
from fem_reserves.readers.matrix import matrix_in, refuse_coordinates
from fem_reserves.readers.samples_file import read_draws
from fem_reserves.readers.solution_file import read_solution
from fem_reserves.readers.table_file import read_table
from fem_reserves.readers.unit_table import read_unit_table
from fem_reserves.runtime import limits

CLEAN = "0.03,0.05,0.07\n0.04,0.5,1\n0,0.06,0.02\n"
VALUES = [[0.03, 0.05, 0.07], [0.04, 0.5, 1], [0, 0.06, 0.02]]


def matrix(path, side):
    return matrix_in(read_table(path, coordinates), side)


def points(path, heading):
    table = read_table(path, coordinates)
    return np.column_stack([places_in(table), table.numbers(table.column(heading))]).tolist()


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
        ("# 1 2 4\n" + CLEAN.replace(",", " ")).encode(),
        CLEAN.replace(",", " | ").encode(),
        b",0,1,2\n0,0.03,0.05,0.07\n1,0.04,0.5,1\n2,0,0.06,0.02\n",
        b'"0,03","0,05","0,07"\n"0,04","0,5",1\n0,"0,06","0,02"\n',
    ],
)
def test_tables_as_people_save_them(data, tmp_path):
    (tmp_path / "t.csv").write_bytes(data)
    assert_array_equal(matrix(tmp_path / "t.csv", 3), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",1\n", "\n"), "ragged: line 2"),
        (CLEAN.replace("0.5", "NaN"), "line 2, column 2"),
        (CLEAN.replace("0.5", ""), "empty"),
        ("0.1;0,2\n0.3;0.4\n", "mixes decimal"),
        ("1,234;2,345\n3,456;4,567\n", "thousands"),
        (CLEAN.replace("0.04", '"0.04'), "line 2: a quotation mark is not closed"),
        ("", "no numbers"),
    ],
)
def test_doubtful_tables_are_refused(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        matrix(tmp_path / "t.csv", 3)


def test_points_are_found_by_their_headings(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Survey\nPrey;Latitude;Longitude\n0,05;45,1;-30\n0,07;45,2;-31\n"
    )
    assert points(tmp_path / "t.csv", "prey") == [[-30, 45.1, 0.05], [-31, 45.2, 0.07]]


@pytest.mark.parametrize(
    "text",
    [
        "Prey at x and y in km\nx y prey\n1 2 30\n3 4 5000\n",
        "# x y prey\n1 2 30\n3 4 5000\n",
        'x,y,prey\n1,2,$30\n3,4,"$5,000"\nTotal,,"$5,030"\n',
    ],
)
def test_points_among_titles_and_totals(text):
    Path("t.csv").write_text(text)
    assert points(Path("t.csv"), "prey") == [[1, 2, 30], [3, 4, 5000]]


@pytest.mark.parametrize(
    ("cells", "beside", "right"),
    [
        (["$1,234.50", "-$3", "$ 12"], [], [1234.5, -3, 12]),
        (["1.234,50 €", "7 €"], [], [1234.5, 7]),
        (["£1,234", "£12"], [], [1234, 12]),
        (["1 234,5", "12"], [], [1234.5, 12]),
        (["CHF 1'234.5", "CHF 2"], [], [1234.5, 2]),
        (["₹12,34,567", "1,234"], [], [1234567, 1234]),
        (["1.234.567", "1.234"], [], [1234567, 1234]),
        (["1,200", "950"], [], [1200, 950]),
        (["1,234", "12"], ["0.5"], [1234, 12]),
        (["1,234", "12"], ["0,5"], [1.234, 12]),
        (["1,234", "0,125"], [], [1.234, 0.125]),
        (["1.234", "12"], [], [1.234, 12]),
        (["12%", "1,2,3", "1$2", "5"], [], [np.nan, np.nan, np.nan, 5]),
    ],
)
def test_numbers_as_people_write_them(cells, beside, right):
    assert_array_equal(as_numbers(cells, "t", beside), right)


@pytest.mark.parametrize(
    ("cells", "beside"),
    [(["1,234", "12"], []), (["1.234", "12"], ["0,5"]), (["€1.234"], []), (["1.230", "950"], [])],
)
def test_a_separator_that_may_mean_two_things(cells, beside):
    with pytest.raises(InputError, match=r"may be 1\.234? or 123[04]"):
        as_numbers(cells, "t", beside)


def workbook(**sheets):
    import openpyxl

    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    return Path("t.xlsx")


def test_a_table_of_costs_from_a_report():
    Path("t.csv").write_text(
        'Land prices by unit id, 2024\n\nPUID,Cost (AUD),Status\n"1,024","$1,200.50",2\n7,$950,\n'
        'Total (2 units),"$2,150.50",\nSource: the valuer, 2024\n'
    )
    rows, notes = with_codes(lambda: read_unit_table(Path("t.csv"), True))
    assert rows == {1024: (1200.5, 2, 4), 7: (950, 0, 5)}
    assert "lines 1, 6, 7" in notes["lines-left-out"] and "1200.50" in notes["formatted-numbers"]


def test_every_kind_of_table_in_a_workbook(monkeypatch):
    costs = [["Costs"], [], [None, "id", "cost"], [None, 3, 1.234], [None, 4, 950], [None, None, 9]]
    path = workbook(notes=[["Read me"]], costs=costs)
    assert read_unit_table(path, True) == {3: (1.234, 0, 4), 4: (950, 0, 5)}
    assert read_solution(workbook(a=[["id", "best"], [3, True], [4, False]])) == {3: 1, 4: 0}
    assert_array_equal(matrix(workbook(a=[["Prey"], *VALUES]), 3), VALUES)
    assert points(workbook(a=[["x", "y", "v"], [1, 2, 3]]), "v") == [[1, 2, 3]]
    with pytest.raises(InputError, match="sheets low, high"):
        read_unit_table(workbook(low=costs, high=costs), True)
    with pytest.raises(InputError, match="sheets a, b"):
        matrix(workbook(a=VALUES, b=VALUES), 3)
    monkeypatch.setattr(limits, "CELLS", 5)
    with pytest.raises(InputError, match=r"cells in t\.xlsx; the limit is 5"):
        matrix(path, 3)


@pytest.mark.parametrize(
    "text",
    [
        '"","id","cost","solution_1"\n"1",3,2.5,1\n"2",4,NA,NA\n"3",5,1,0\n',
        "Best run\nplanning_unit;solution\n3;1\n4;#N/A\n5;0\nTotal;1\n",
        "3,1\n4,NA\n5,0\n",
    ],
)
def test_na_in_a_solution_is_not_chosen(text):
    Path("t.csv").write_text(text)
    marks, notes = with_codes(lambda: read_solution(Path("t.csv")))
    assert marks == {3: True, 4: False, 5: False} and "na-not-chosen" in notes


def test_a_row_that_lost_its_id_is_no_total():
    Path("t.csv").write_text("id,solution\n3,0\n,1\n5,1\n,2\n")
    with pytest.raises(InputError, match="line 3: the id ''"):
        read_solution(Path("t.csv"))
    with pytest.raises(InputError, match="line 1: the id 'n/a'"):
        read_solution(written("n/a,1\n4,0\n5,1\n"))


def test_a_column_of_remarks_and_a_row_of_dashes_are_no_draws():
    Path("t.csv").write_text("prey.rate,prey.taxis,a.b,c.d,Remarks\n-,-,-,-,-\n0.5,2,1,1,checked\n")
    draws, notes = with_codes(lambda: read_draws(Path("t.csv")))
    assert [column.tolist() for column in draws.values()] == [[0.5], [2], [1], [1]]
    assert "Remarks" in notes["columns-left-out"] and "line 2" in notes["lines-left-out"]


def test_draws_as_r_writes_them():
    Path("t.csv").write_text('Posterior\n"","prey.rate","prey.taxis",\n"1",0.5,2,\n"2",0.7,3,\n')
    draws = {key: column.tolist() for key, column in read_draws(Path("t.csv")).items()}
    assert draws == {"prey.rate": [0.5, 0.7], "prey.taxis": [2, 3]}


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


def written(text):
    Path("t.csv").write_text(text, encoding="utf-8")
    return Path("t.csv")


def test_what_a_separator_of_thousands_may_hide():
    assert [*read_unit_table(written("id;cost\n999;1,5\n1.000;２\n"), True)] == [999, 1000]
    notes = with_codes(lambda: read_unit_table(written("id;cost\n1;1.234\n2;951\n"), True))[1]
    assert "1234" in notes["ambiguous-thousands"]
    with pytest.raises(InputError, match=r"line 2.*1,200 may be one number or two"):
        read_unit_table(written("id,cost,remark\n1,1,200,\n2,5,\n"), True)
    rows = read_unit_table(workbook(a=[["id", "cost"], [1, 1.125], [2, "$1,200"]]), True)
    assert [row.cost for row in rows.values()] == [1.125, 1200]


def test_of_two_columns_of_ids_the_units_own_is_used():
    path = written("id,PUID,cost,solution\n1,2,10,1\n2,1,20,0\n")
    assert read_unit_table(path, True, "puid")[1].cost == 20
    assert read_solution(path, "PUID") == {2: True, 1: False}
    assert "PUID" in with_codes(lambda: read_solution(path))[1]["id-column-chosen"]


@pytest.mark.parametrize(
    "text",
    ['"","V1","V2"\n"1",5,6\n"2",7,8\n', ",0,1\n0,5,6\n1,7,8\n", "a,5,6\nb,7,8\nTotal,12,14\n"],
)
def test_labels_and_totals_are_no_part_of_a_matrix(text):
    assert_array_equal(matrix(written(text), None), [[5, 6], [7, 8]])


@pytest.mark.parametrize("text", ["NA,NA,1\n1,2,3\n4,5,6\n", "NA,2,1\nNA,2,3\nNA,5,6\n"])
def test_missing_values_are_no_titles_or_labels(text):
    with pytest.raises(InputError, match="line 1, column 1: 'NA'"):
        matrix(written(text), None)


def edited(rows, merged=(), changes=()):
    """A workbook with merged cells, and with XML as other programs write it."""
    import openpyxl

    book = openpyxl.load_workbook(workbook(a=rows))
    for cells in merged:
        book["a"].merge_cells(cells)
    book.save("t.xlsx")
    with zipfile.ZipFile("t.xlsx") as old, zipfile.ZipFile("u.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
            for change in changes:
                text = text.replace(*change)
            new.writestr(name, text)
    return Path("u.xlsx")


def statuses(path):
    return [row.status for row in read_unit_table(path, True).values()]


def test_locks_in_formulas_and_merged_cells():
    assert statuses(fault("inputs/xlsx-merged").with_name("merged.xlsx")) == [3, 3, 3, 0]
    with pytest.raises(InputError, match="cell D2 is a formula with no saved value"):
        statuses(fault("inputs/xlsx-formula").with_name("formula.xlsx"))
    rows = [["id", "status"], [1, "=1+2"], [2, 2]]
    computed, as_text = (' fullCalcOnLoad="1"', ""), ('<c r="B2"', '<c r="B2" t="str"')
    assert statuses(edited(rows, (), [computed, ("<v/>", "<v>3</v>")])) == [3, 2]
    assert statuses(edited(rows, (), [computed, ("<v/>", "<v>0</v>")])) == [0, 2]
    assert statuses(edited(rows, (), [computed, as_text])) == [0, 2]
    for changes in ([("<v/>", "<v>0</v>")], [computed, as_text, ("<v/>", "")]):
        with pytest.raises(InputError, match="cell B2 is a formula"):
            statuses(edited(rows, (), changes))


@pytest.mark.parametrize("cell", ["=A1", "#DIV/0!", "#N/A"])
def test_no_table_takes_a_cell_without_a_value_for_empty(cell):
    for read, rows, name in [
        (statuses, [["id", "status"], [1, 0], [cell, 3]], "A3"),
        (statuses, [["id", cell], [1, 3]], "B1"),
        (statuses, [["id", "cost"], [1, cell], [2, 5]], "B2"),
        (read_solution, [["id", "solution"], [1, 1], [2, cell]], "B3"),
        (read_solution, [[1, 1], [2, cell]], "B2"),
        (read_draws, [["prey.rate", "r"], [cell, cell], [1, 2]], "[AB]2"),
        (lambda path: matrix(path, None), [[cell, cell], [1, 2], [3, 4]], "A1"),
        (lambda path: points(path, "v"), [["x", "y", "v"], [1, 2, 3], [cell, cell, 4]], "A3"),
    ]:
        with pytest.raises(InputError, match=f"cell {name} (is a formula|holds the error {cell})"):
            read(workbook(a=rows))


def test_what_is_not_read_may_be_merged_or_uncomputed():
    rows = [["Costs"], ["id", "cost", "share"], [1, 5, "=B3/B5"], [2, 7, "#REF!"], ["Total", "=B3"]]
    found = read_unit_table(edited([*rows, ["From the valuer"]], ["A1:C1", "A6:C7"]), True)
    assert [row.cost for row in found.values()] == [5, 7]


def test_a_merged_cell_that_may_be_shared():
    rows = [["id", "cost", "status"], [1, 6, 0], [2, 3, 0]]
    for cells, name in (("B2:B3", "B3"), ("B2:C2", "C2")):
        with pytest.raises(InputError, match=f"cell {name} is merged"):
            statuses(edited(rows, [cells]))
    assert_array_equal(
        matrix(edited([[5, 6], [0, 0], [7, 8]], ["A1:A2", "B1:B2"]), None)[1], [5, 6]
    )
    with pytest.raises(InputError, match="cell B1 is merged"):
        matrix(edited([[5, 0], [7, 0]], ["A1:B1", "A2:B2"]), None)


def framed(corner, x, y, values):
    rows = [[corner, *x], *([own, *row] for own, row in zip(y, values, strict=True))]
    return written("\n".join(",".join(map(str, row)) for row in rows))


@pytest.mark.parametrize("corner", ["", "0", "4", "y\\x", "lat"])
@pytest.mark.parametrize("form", ["{}", "X{}"])
def test_a_matrix_framed_by_coordinates_is_refused(corner, form):
    pytest.importorskip("pyogrio")
    land = write_geojson(Path("land.geojson"), [shapely.box(20, 40, 21, 41)])
    path = framed(corner, map(form.format, (20.2, 20.5, 20.8)), (40.25, 40.75), [[30, 9, 60]] * 2)
    with pytest.raises(InputError, match="coordinates in its first row or column"):
        landscape(landscape__habitat=land, prey__initial=path, mesh__size=30).species  # noqa: B018


def test_frames_are_told_from_values():
    rng, refused = np.random.default_rng(0), []

    def is_refused(values, side):
        try:
            refuse_coordinates(values, Path("t.csv"), shapely.box(0, 0, side, side), None)
        except InputError:
            return True
        return False

    for _ in range(200):
        count, side = rng.integers(3, 12), rng.choice([1, 50])
        values = rng.random((count, count)) * rng.choice([0.1, 1, 100])
        steps = np.linspace(0.1, 1, count)
        assert not is_refused(np.add.outer(rng.normal() * steps, steps) * side, side)
        refused.append(is_refused(values, side))
        centres = side * (np.arange(count - 1) + 0.5) / (count - 1)
        values[0], values[1:, 0] = [0, *centres], centres[:: rng.choice([1, -1])]
        assert is_refused(values, side)
    assert np.mean(refused) < 0.02
