"""Tables of surveys, as spreadsheets write them and as people get them wrong."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import shapely
from notes import with_codes
from support import landscape, write_geojson

from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.surveys import read_surveys

TABLE = """x,y,date,site,area,seen
0.1,0.2,2004-07-02,north,0.01,3
0.7,0.4,2005-03-15,south,0.02,0
0.1,0.2,2006-01-01,north,0.01,12
"""
TIMES = [2004 + 183 / 366, 2005 + 73 / 365, 2006]
SURVEY = {"species": "prey", "count": "seen", "area": "area", "time": "date", "groups": ["site"]}


def read(text=None, keys=None, file="surveys.csv", **survey):
    if text is not None:
        Path(file).write_text(text, encoding="utf-8")
    surveys = [{k: x for k, x in (SURVEY | {"file": file} | survey).items() if x is not None}]
    posed = landscape(**{"surveys": surveys, "time__start": 2000, "time__end": 2010} | (keys or {}))
    return with_codes(lambda: read_surveys(posed.scenario, posed.basemap))


def check(records):
    assert records.observed.tolist() == [3, 0, 12]
    assert records.area.tolist() == [0.01, 0.02, 0.01]
    assert records.points.tolist() == [[0.1, 0.2], [0.7, 0.4], [0.1, 0.2]]
    assert records.time == pytest.approx(TIMES, abs=1e-9)
    assert records.groups[0].level.tolist() == [0, 1, 0]


def dated(*dates):
    text = TABLE
    for old, new in zip(("2004-07-02", "2005-03-15", "2006-01-01"), dates, strict=True):
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", "\t"),
        TABLE.replace(",", ";").replace(".", ","),
        "\ufeff" + TABLE.replace("\n", "\r\n\r\n,,,,,\r\n"),
        TABLE.replace("seen", " Seen ").replace("north", "North.", 1),
        dated("02/07/2004", "15/03/2005", "01/01/2006"),
        dated("7/2/04", "3/15/05", "1/1/06"),
        dated("2 Jul 2004", '"March 15, 2005"', "01-Jan-06"),
        dated("20040702", "2005-03-15T09:30:00Z", "2006"),
    ],
)
def test_spellings_give_the_same_records(text):
    check(read(text)[0])


def test_no_row_is_left_out_in_silence():
    text = f"Reef survey\n\n{TABLE}0.3,0.3,2007-01-01,east,0.01,NA\n,,,Total,,15\n"
    records, notes = read(text)
    check(records)
    assert records.line.tolist() == [4, 5, 6]
    assert "lines 1, 8" in notes["lines-left-out"] and "line 7" in notes["rows-without-value"]


def test_dates_that_are_not_used_are_pointed_out():
    records, notes = read(TABLE, time=None)
    assert (records.time == np.inf).all() and 'time = "date"' in notes["time-column-not-used"]


def test_a_workbook():
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("counts")
    headings, *rows = (line.split(",") for line in TABLE.splitlines())
    sheet.append(headings)
    for x, y, day, site, area, seen in rows:
        sheet.append(
            [float(x), float(y), datetime.fromisoformat(day), site, float(area), int(seen)]
        )
    book.save("surveys.xlsx")
    check(read(file="surveys.xlsx")[0])
    with pytest.raises(InputError, match="Did you mean 'counts'"):
        read(file="surveys.xlsx", sheet="count")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.02,0", "0.02,-9", "line 3: seen = -9 is negative.*write NA"),
        ("0.02,0", "0.02,2.5", "line 3: seen = 2.5 is not a whole number.*density"),
        ("0.02,0", "0,0", "line 3: area = 0 is not above 0"),
        ("0.02,0", "240,0", "line 3: area = 240 is more than the whole habitat.*area_unit"),
        ("0.02,0", "NA,0", "line 3: area is missing"),
        ("0.02,0", "0.02,few", "line 3, column 6: 'few' is not a finite number"),
        ("2005-03-15", "1998-03-15", "line 3: .* before time.start = 2000.*time.start = 1998"),
        ("2005-03-15", "38426", "line 3: .* after time.end.*format the column as dates"),
        ("2005-03-15", "03/04/2005", "line 3: .* day or the month first.*day_first"),
        ("2005-03-15", "spring", "line 3: cannot read 'spring' as a time"),
        ("0.7,0.4", "1.7,0.4", "line 3: x = 1.7, y = 0.4 lies 0.7 outside the habitat"),
        ("0.7,0.4,2005-03-15", "7,4,Total", "line 3: .* If that is a row of totals"),
        ("seen", "sen", "no column 'seen'. Did you mean 'sen'"),
        ("south", '"south', "line 3: a quotation mark is not closed"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(InputError, match=message):
        read(TABLE.replace(old, new) + TABLE.partition("\n")[2])


def test_sites_on_the_earth():
    pytest.importorskip("pyogrio")
    sea = shapely.box(20, 40, 20.2, 40.2) - shapely.box(20.08, 40.08, 20.12, 40.12)
    keys = {"landscape__habitat": str(write_geojson(Path("sea.geojson"), [sea]))}

    def at(place):
        text = f"Latitude,Longitude,area_m2,seen\n40.01,20.01,250,1\n{place},250,2\n"
        return read(text, keys, time=None, groups=None, area="area_m2", area_unit="m^2")[0]

    records = at("40.11,20.01")
    assert np.hypot(*np.diff(records.points, axis=0)[0]) == pytest.approx(11.1, abs=0.02)
    assert records.area == pytest.approx(250e-6) and (records.time == np.inf).all()
    with pytest.raises(InputError, match=r"line 3: .* Longitude and Latitude are swapped"):
        at("20.01,40.11")
    with pytest.raises(InputError, match=r"line 3: .* lies 1.7\d* km outside the habitat"):
        at("40.1,20.1")


def test_a_weekday_or_an_hour_does_not_hide_the_order_of_a_date():
    check(read(dated("Fri 02/07/2004", "9:30 15/03/2005", "Sunday 01/01/2006"))[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dated("2004/05", "2005/06", "2006/07"), "line 2: 2004/05 may be a month, or a season"),
        (dated("3-4 Aug 2005", "2005-03-15", "2006-01-01"), "line 2: cannot read"),
        (TABLE + ",,2007-01-01,,0.01,4\n", "line 5: . is missing"),
    ],
)
def test_rows_that_would_be_misdated_or_lost(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_count_that_may_mark_a_missing_one():
    assert "line 4: seen = 9999" in read(TABLE.replace(",12", ",9999"))[1]["possible-nodata"]


def opening_times(*values):
    pytest.importorskip("pyogrio")
    boxes = [shapely.box(0.3 * k, 0.1, 0.3 * k + 0.2, 0.3) for k in range(len(values))]
    path = write_geojson(Path("parks.geojson"), boxes, [{"since": value} for value in values])
    design = {"reserves": path, "since_field": "since"}
    return landscape(design=design, time={"start": 2000, "end": 2010}).given_layout().since


def test_a_reserves_date_is_read_as_a_surveys_is():
    assert opening_times(20040702, "15/03/2005", "1 Jan 2006") == pytest.approx(TIMES, abs=1e-9)
    with pytest.raises(InputError, match="cannot read '15/03/75'"):  # 1975, or 2075
        opening_times("15/03/75")
