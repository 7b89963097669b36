"""Tables of surveys, as spreadsheets write them and as people get them wrong."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import shapely
from notes import with_codes
from support import fault, landscape, write_geojson

from fem_reserves.readers.coordinates import coordinates, places_in
from fem_reserves.readers.dates import years_of
from fem_reserves.readers.table_file import read_table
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


def downloaded(name, text=None, **survey):
    """The records of a case in tests/faults/inputs, or of other text on its landscape."""
    pytest.importorskip("pyogrio")
    if text is not None:
        Path("own.txt").write_text(text, encoding="utf-8")
        survey["file"] = Path("own.txt").absolute()
    posed = landscape(
        fault(f"inputs/survey-{name}"), **{f"surveys__0__{k}": x for k, x in survey.items()}
    )
    return with_codes(lambda: read_surveys(posed.scenario, posed.basemap))


@pytest.mark.parametrize(
    ("name", "keys", "density"),
    [
        ("unit-column", {}, 80_000),
        ("units-row", {}, 1e6 / 3),
        ("row-per-detection", {"repeats": "add"}, 40),
        ("row-per-detection", {"repeats": "add", "visit": "Sample.Label"}, 40),
        ("several-species", {"filter": {"scientificName": "Exemplum primum"}}, 40),
        ("several-species", {"filter": {"scientificName": "exemplum alterum"}}, 240),
        ("tab-quotes", {}, 40),
        ("utm", {}, 40),
        ("utm", {"crs": "EPSG:32617"}, 40),
        ("date-interval", {}, 40),
        ("units-in-headings", {"time": "time"}, 40),
        ("degrees-minutes", {}, 40),
    ],
)
def test_downloads_give_the_same_visits(name, keys, density):
    records, plain = downloaded(name, **keys)[0], downloaded("units-in-headings")[0]
    assert len(records) == 24 and records.mean_density == pytest.approx([density])
    assert records.points == pytest.approx(plain.points, abs=1e-3)
    assert records.time == pytest.approx(plain.time, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("row-per-detection", {}, "lines 2, 3, 4, 5 .* differ in object, distance, size.*add up"),
        ("several-species", {}, "several species in its column scientificName.*filter ="),
        ("several-species", {"filter": {"site": "S1"}}, "several species"),
        ("several-species", {"filter": {"scientificName": "E. primum"}}, "mean 'Exemplum primum'"),
        ("unit-column", {"area_unit": "ha"}, "'square metre' and .*'ha' give .* different units"),
        ("utm", {"crs": "EPSG:32618"}, "outside the habitat.*UTM zone 18N"),
        ("utm", {"crs": "planar"}, "the landscape is not planar"),
    ],
)
def test_downloads_that_could_mean_two_things(name, keys, message):
    with pytest.raises(InputError, match=message):
        downloaded(name, **keys)


def on_earth(headings, *rows, under="", **survey):
    """A row on each of several days, at one site."""
    lines = [f"lon,lat,date,count,{headings}", *filter(None, [under])]
    lines += [f"-78.3,39.02,2012-06-1{k},3,{row}" for k, row in enumerate(rows)]
    return downloaded("degrees-minutes", "\n".join(lines), **survey)[0]


@pytest.mark.parametrize(
    ("heading", "km2"),
    [
        *((x, 1e-6) for x in ("Area (m²)", "area_m2", "AREA_SQM", "aream2", "Area.m.2.")),
        *((x, 1e-2) for x in ("areaHa", "area [hectares]", "ha_searched", "area_2019_ha")),
        *((x, 1) for x in ("area_km2", "Area (sq. km)", "searched", "shape_area")),
        ("plotSquareMeters", 1e-6),
        ("acres", 0.004046856),
        ("area_sq_ft", 0.3048**2 / 1e6),
        ("area (mi^2)", 1.609344**2),
    ],
)
def test_a_unit_of_area_in_a_heading(heading, km2):
    assert on_earth(heading, 2, area=heading).area == pytest.approx([2 * km2], rel=1e-5)


@pytest.mark.parametrize(
    "heading", ["length_km", "Effort (h)", "area (100 m2)", "area_nm2", "plots100m2", "thousand ha"]
)
def test_a_heading_that_names_no_plain_area(heading):
    with pytest.raises(InputError, match=r"seems to state a unit.*area_unit"):
        on_earth(heading, 2, area=heading)
    assert on_earth(heading, 2, area=heading, area_unit="ha").area == pytest.approx([0.02])


def test_units_of_area_that_differ_by_row():
    names, area = "sampleSizeValue,sampleSizeUnit", "sampleSizeValue"
    rows = "250,square metres", "2,Hectare", "0.5,km2"
    assert on_earth(names, *rows, area=area).area == pytest.approx([250e-6, 0.02, 0.5])
    assert on_earth("size,Units", *rows, area="size").area == pytest.approx([250e-6, 0.02, 0.5])
    assert on_earth("size,unit", "2,A", "3,B", area="size").area.tolist() == [2, 3]
    for row, message in (("3,trap nights", "is no known"), ("3,metre", "is no"), ("3,", "has no")):
        with pytest.raises(InputError, match=f"line 5: .*{message}"):
            on_earth(names, *rows, row, area=area)
    kept = on_earth(
        names, *rows, "3,hour", area=area, filter={"sampleSizeUnit": ["km2", "hectare"]}
    )
    assert kept.area == pytest.approx([0.02, 0.5])
    with pytest.raises(InputError, match="has no sampleSizeUnit"):
        on_earth(names, "3,", area=area)
    with pytest.raises(InputError, match="unit = 'km' is no known unit of area"):
        on_earth("effort,unit", "3,km", area="effort")
    assert on_earth("a", 2, under="degrees_east,degrees_north,UTC,1,ha", area="a").area == [0.02]


def test_densities_are_converted_from_their_unit():
    def density(names, row, **keys):
        keys |= {"count": None, "area": None, "density": names.partition(",")[0]}
        return on_earth(names, row, **keys).observed.item()

    assert density("deer_per_ha", 2) == density("d", 2, density_unit="1/ha") == pytest.approx(200)
    assert density("fish per 100 m2", 2) == pytest.approx(20_000)
    assert density("d", 2, under=",,,,count m-2") == pytest.approx(2e6)
    assert density("organismQuantity,organismQuantityType", "2,individuals/ha") == pytest.approx(
        200
    )
    with pytest.raises(InputError, match="density_unit"):
        density("larvae (ind/m3)", 2)


def test_a_planar_landscape_may_be_in_any_unit():
    text = TABLE.replace("area", "area_ha")
    with pytest.raises(InputError, match=r"planar landscape.*area_unit"):
        read(text, area="area_ha")
    assert read(text, area="area_ha", area_unit="ha")[0].area == pytest.approx([1e-4, 2e-4, 1e-4])


def test_sightings_add_up_to_their_visits():
    rng = np.random.default_rng(0)
    seen = rng.integers(1, 9, (3, 4, 5))  # By transect, year and sighting.
    rows = [
        f"{0.2 * t + 0.1 + 0.001 * k},0.5,200{y}-05-01T09:1{k},T{t},0.01,{seen[t, y, k]}"
        for t, y, k in np.ndindex(seen.shape)
    ]
    text = "\n".join(["x,y,date,site,area,seen", *rng.permutation(rows)])
    for keys in ({}, {"repeats": "add"}):
        with pytest.raises(InputError, match=r'same site and day.*visit = \["site"\]'):
            read(text, **keys)
    records, notes = read(text, visit="site", repeats="add")
    order = np.lexsort((records.time, records.points[:, 0].round(1)))
    assert records.observed[order].tolist() == seen.sum(axis=2).ravel().tolist()
    assert {"rows-added", "visit-spread"} <= notes.keys() and (records.area == 0.01).all()
    assert len(read(text, repeats="separate")[0]) == 60


def test_replicates_must_be_stated():
    text = "x,y,date,site,transect,area,seen\n" + "".join(
        f"0.1,0.2,2004,north,{k},0.01,{n}\n" for k, n in ((1, 3), (2, 4), (2, 5))
    )
    with pytest.raises(InputError, match=r"lines 2, 3, 4 .* differ in transect, seen"):
        read(text)
    with pytest.raises(InputError, match=r"cannot be added up .* differ in transect"):
        read(text, repeats="add")
    with pytest.raises(InputError, match="lines 3, 4 have the same site, transect and day"):
        read(text, visit=["site", "transect"])
    assert read(text, visit=["site", "transect"], repeats="add")[0].observed.tolist() == [3, 9]
    assert read(text, repeats="separate")[0].observed.tolist() == [3, 4, 5]
    assert read(text, filter={"transect": 1})[0].observed.tolist() == [3]
    with pytest.raises(InputError, match="line 4: seen is missing, so the visit's sum"):
        read(text.replace(",5", ",NA"), repeats="add")


def test_a_filter_warns_of_the_absences_that_it_hides():
    text = TABLE.replace("site", "species")
    records, notes = read(text, groups=None, filter={"species": ["north", "nroth"]})
    assert records.observed.tolist() == [3, 12] and "line 3" in notes["visits-without-species"]
    assert "'north'" in notes["unmatched-filter"]


def test_stray_quotation_marks_lose_no_row():
    rng = np.random.default_rng(0)
    for _ in range(40):
        words = rng.choice(['"Long', 'pipe 5"', '"a" b', '"', '""', "plain", '"x, y"'], (6, 2))
        rows = [f"{a}\t0.{k + 1}\t0.5\t{k}\t{b}" for k, (a, b) in enumerate(words)]
        Path("t.txt").write_text("\n".join(["name\tx\ty\tseen\tremark", *rows]))
        assert read_table(Path("t.txt"), coordinates).numbers(3).tolist() == [*range(6)]
    Path("t.txt").write_text('x\ty\tremark\n1\t2\t"two\nlines"\n3\t4\t"a\ttab"\n')
    assert read_table(Path("t.txt"), coordinates).texts(2) == ["two lines", "a tab"]
    for text in (
        TABLE.replace("south", '"south').replace("north,0.01,12", 'north",0.01,12'),
        TABLE.replace("north,0.01,12", '"north,0.01,12'),
    ):
        with pytest.raises(InputError, match="a quotation mark is not closed"):
            read(text)


@pytest.mark.parametrize(
    ("text", "middle"),
    [
        ("2005-03-10/2005-03-20", "2005-03-15"),
        ("2005-03-10/20", "2005-03-15"),
        ("2005-02-27/03-31", "2005-03-15"),
        ("2005-03-14T22:00Z/2005-03-16T02:00+01:00", "2005-03-15"),
        ("2005-03-15T08:00/09:30", "2005-03-15"),
        ("2005-03-15 08:00-09:30", "2005-03-15"),
        ("2005-03-15T08:00:00-05:00", "2005-03-15"),
        ("2005-03-15 09:30:00.5 UTC+2", "2005-03-15"),
        ("10/03/2005 - 20/03/2005", "2005-03-15"),
        ("10.03.2005-20.03.2005", "2005-03-15"),
        ("10 Mar 2005 to 20 Mar 2005", "2005-03-15"),
        ("2005-02/2005-04", "2005-03-15"),
        ("2004/2005", "2005-01-01"),
        ("2004-12-31/2005-01-02", "2005-01-01"),
    ],
)
def test_an_interval_counts_at_its_middle(text, middle):
    assert years_of([("t", text)]) == pytest.approx(years_of([("t", middle)]), abs=1.5 / 365)


@pytest.mark.parametrize(
    "text",
    ["2005-03-20/10", "2005-03-10/P10D", "10/03/2005-20/03", "June 10-12, 2005", "2005/06/10-12"],
)
def test_an_interval_that_cannot_be_read(text):
    with pytest.raises(InputError, match="cannot read"):
        years_of([("t", text)], day_first=True)


def test_degrees_minutes_and_seconds():
    def place(lon, lat):
        Path("t.txt").write_text(f"lon\tlat\n{lon}\t{lat}\n", encoding="utf-8")
        return places_in(read_table(Path("t.txt"), coordinates))[0]

    forms = ["0°30.75'{}", "0° 30′ 45″ {}", "{}0 30,75", "0:30:45{}", "0.5125°{}", "0°30'45\"{}"]
    for form in forms:
        assert place(form.format("W"), form.format("N")) == pytest.approx([-0.5125, 0.5125])
    assert place("-0°30'", "0.5S") == pytest.approx([-0.5, -0.5])
    for lon in ("39°01'N", "1°75'", "1.5°30'", "-1°30'E", "1°30'O"):
        with pytest.raises(InputError, match=r"line 2: lon = .* is not a coordinate"):
            place(lon, 1)
    with pytest.raises(InputError, match="minutes under lat_min"):
        downloaded("utm", "lat_deg,lat_min,lon_deg,lon_min,date,count\n39,1.2,-78,18,2012,3")


def test_a_table_in_metres_asks_for_its_coordinate_system():
    text = "x,y,date,count\n733750,4322465,2012,3\n"
    with pytest.raises(InputError, match=r"x, y are no degrees.*crs ="):
        downloaded("degrees-minutes", text)
    found = downloaded("degrees-minutes", text, crs="EPSG:32617")[0].points[0]
    assert found == pytest.approx(downloaded("degrees-minutes")[0].points[0], abs=1e-3)
