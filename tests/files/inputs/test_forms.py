"""The same table, saved in many ways."""

import bz2
import gzip
import io
import lzma
from datetime import datetime, time

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings
from fieldmesh.model import limits
from fieldmesh.model.errors import InputError, LimitError

HEADER = "sensor,lon,lat,value\n"
BODY = "é1,-2.25,57.125,1234.5\n007,-2.5,57,-0.5\né1,-2.25,57.125,3\n7,-1.75,56.5,4.25\n"
CLEAN = HEADER + BODY
SEMICOLONS = CLEAN.replace(",", ";")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def workbook(rows, before=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    if before:
        sheet.append(before)
        sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(file)
    return file.getvalue()


CELLS = [
    HEADER.strip().split(","),
    *([line.split(",")[0], *map(float, line.split(",")[1:])] for line in BODY.split()),
]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last line end": CLEAN.strip(),
    "semicolons": SEMICOLONS,
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(lambda line: "".join(cell.rjust(10) for cell in line.split(","))),
    "aligned with tabs": CLEAN.replace(",", "\t").replace("\t57\t", "\t57\t\t"),
    "space after commas": CLEAN.replace(",", ", "),
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted between spaces": each_line(lambda line: '"' + line.replace(",", '" "') + '"'),
    "each line in quotes": each_line(lambda line: f'"{line}"'),
    "a comment as wide as a row": CLEAN.replace("\n7,", "\n# moved, cleaned, checked, restarted\n7,"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1234", "1\xa0234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03").replace("-0.5", "-.5").replace(",3\n", ",+3.\n"),
    "hemispheres": CLEAN.replace("-2.25,57.125", "2°15'W,57°07'30″N").replace("-2.5,", "2.5 W,"),
    "title": "Survey of 2021, north part\n\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN,
    "metadata": "Latitude,57.1\nStation,Aberdeen\nRows,4\n# columns: sensor, value\n" + CLEAN,
    "padded metadata": "Rows,4,,\nExported,2021-03-04,,\n" + CLEAN,
    "group names above": "Site,Position,,Result\n" + CLEAN,
    "commented header": "# by a logger\n# " + CLEAN.replace(",", " "),
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "units": HEADER + ",degrees_east,degrees_north,°C\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing delimiter": each_line(lambda line: line + ","),
    "trailing delimiter in the rows": HEADER + each_line(lambda line: line + ",", BODY),
    "trailing delimiter in the header": HEADER.replace("\n", ",\n") + BODY,
    "header repeated": CLEAN.replace("\n7,", "\n\ufeff" + HEADER + "7,"),
    "totals": CLEAN + "Total,,,1241.25\n",
    "footer": CLEAN + "End of export\n",
    "code fence": "```csv\n" + CLEAN + "```\n",
    "long names": "Station ID,Longitude (°E),Latitude [deg],Value\n" + BODY,
    "shouted names": " SENSOR , LON , LAT , VALUE \n" + BODY,
    "portal names": "siteId,SITE_LONGITUDE,decimalLatitude,value\n" + BODY,
    "columns reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "pandas index": "," + HEADER + "".join(f"{at},{line}\n" for at, line in enumerate(BODY.split())),
    "r row names": (HEADER + "".join(f'"{at}",{line}\n' for at, line in enumerate(BODY.split(), 1))).replace(
        ",", " "
    ),
    "note over two lines": HEADER.replace("\n", ",note\n") + each_line(lambda line: line + ',"a,\nb"', BODY),
    "empty notes left off": HEADER.replace("\n", ",note\n") + BODY.replace("4.25", "4.25,windy"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xlsx": workbook([["Survey"], [], *CELLS]),
    "xlsx with a cover sheet": workbook(CELLS, before=["Read me first"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_what_the_clean_file_gives(load, form):
    data = load(FORMS[form])
    assert data.ids == ("é1", "007", "7")
    assert data.sites.axes == ("lon", "lat")
    assert data.sites.coordinates.tolist() == [[-2.25, 57.125], [-2.5, 57], [-1.75, 56.5]]
    assert (data.sensor.tolist(), data.value.tolist()) == ([0, 1, 0, 2], [1234.5, -0.5, 3, 4.25])


def test_what_was_passed_over_is_told(load):
    assert load(CLEAN).warnings == ()
    assert "passed over 1 line(s) above the table" in load(FORMS["title"]).notes[0]
    assert "took line 2 for units" in load(FORMS["units"]).notes[0]
    assert load(FORMS["totals"]).warnings == ("Skipped 1 line(s) with totals (readings.csv, line 6).",)
    assert "set data.encoding" in load(FORMS["windows-1252"]).warnings[0]


def test_another_code_page_can_be_named(load):
    assert load("sensor,x,value\nМост,1,2\n".encode("cp1251"), encoding="cp1251").ids == ("Мост",)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x;value\n1;1,234\n2;1,5\n", [1.234, 1.5]),
        ("x;value\n1;1,234\n2;2,000.5\n", [1234, 2000.5]),
        ("x;value\n1,5;1,234\n2;2,345\n", [1.234, 2.345]),
        ("x;value\n1.5;1.234\n2;2.345\n", [1.234, 2.345]),
        ("x;value\n1;1.234\n2;2.345\n", [1.234, 2.345]),
    ],
)
def test_three_digits_after_a_mark_are_read_as_the_other_cells_show(load, text, values):
    data = load(text)
    assert (data.value.tolist(), data.warnings) == (values, ())


def test_a_doubtful_mark_is_never_guessed_in_silence(load):
    with pytest.raises(
        InputError, match=r'line 2: "1,234" in column "value" may be 1\.234 or 1234\. Set data\.decimal'
    ):
        load('x,value\n1,"1,234"\n2,"2,345"\n')
    assert load('x,value\n1,"1,234"\n', decimal=".").value == [1234]
    assert load('x,value\n1,"1,234"\n', decimal=",").value == [1.234]
    assert '"1,234" in column "value" was read as 1.234' in load("x;value\n1;1,234\n").warnings[0]
    assert '"1.234" in column "value" was read as 1234' in load("x;value\n1,5;1.234\n").warnings[0]


@pytest.mark.parametrize("rows", ["1,2,5\n2,3,5\n3,4,5\n", "1,2,5\n2,3\n3,4,5\n4,5\n"])
def test_bare_decimal_commas_between_commas_are_refused(load, rows):
    with pytest.raises(InputError, match=r"line 2: there are more cells than the 2 columns.*decimal comma"):
        load("x,value\n" + rows)


def test_a_cut_off_line_and_two_lines_run_together_are_skipped_and_reported(load):
    data = load("x,value,volt\n1,10,3\n2,2\n3,30,34,40,3\n5,50,3\n6,60,3\n")
    assert data.value.tolist() == [10, 50, 60]
    assert data.warnings == (
        "Skipped 1 line(s) with too few cells (readings.csv, line 3).",
        "Skipped 1 line(s) with too many cells (readings.csv, line 4).",
    )


def test_a_file_that_ends_inside_quotes_loses_only_its_last_line(load):
    data = load('"x","value"\n"1","10"\n"2","20"\n"3","3')
    assert data.value.tolist() == [10, 20]
    assert "too few cells (readings.csv, line 4)" in data.warnings[0]


@pytest.mark.parametrize("end", ["c", 'c"'])
def test_a_stray_quote_cannot_swallow_rows(load, end):
    with pytest.raises(InputError, match="line 2: a quotation mark opens here"):
        load(f'x,value,note\n1,10,"a\n2,20,b\n3,30,{end}\n')


def test_two_single_spaces_enclose_an_empty_cell(load):
    data = load("1 5 10 7\n2  20 7\n3 5  7\n4 5 40 7\n", columns=["x", "light", "value", "volt"])
    assert data.value.tolist() == [10, 20, 40]


def test_between_spaces_a_date_and_its_time_of_day_stay_one_cell(load):
    data = load(
        "x time value\n1 2021-03-04 08:00:00 10\n2 2021-03-04 09:00:00 20\n", start="2021-03-04T08:30:00"
    )
    assert data.value.tolist() == [20]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of data"),
        (HEADER, "no rows of data"),
        ("<html><table>", "looks like XML, HTML"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as xlsx"),
        (FORMS["xlsx"][:900], "not readable as an xlsx"),
        (FORMS["gzip"][:-12], "damaged gzip"),
    ],
    ids=range(6),
)
def test_a_file_that_holds_no_table_is_refused_with_the_cause(load, content, cause):
    with pytest.raises(InputError, match=rf"readings\.csv.*{cause}"):
        load(content)


@pytest.mark.parametrize("form", ["gzip", "xz", "bzip2", "xlsx"])
def test_a_packed_file_has_a_limit_on_its_true_size(load, monkeypatch, form):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 50)
    with pytest.raises(LimitError, match="unpacked"):
        load(FORMS[form])


def test_a_workbook_gives_its_dates_whole_numbers_and_named_sheet(load):
    rows = [["sensor", "x", "date", "time", "value"], [7, 1.0, datetime(2021, 3, 4), time(8, 30), 1.234]]
    content = workbook(
        [*rows, [8, 2, datetime(2021, 3, 4), time(9), "2,5"]], before=["x", "y", "z", "lon", "lat", "id"]
    )
    data = load(content, sheet="Data")
    assert (data.ids, data.value.tolist(), data.time.tolist()) == (
        ("7", "8"),
        [1.234, 2.5],
        [1614846600, 1614848400],
    )
    with pytest.raises(InputError, match=r'no sheet "data".*Did you mean "Data"'):
        load(content, sheet="data")


def test_numbers_read_back_to_the_same_float_on_the_fast_path_and_the_careful_one(load):
    random = np.random.default_rng(1)
    values = random.normal(size=3000) * 10.0 ** random.integers(-90, 90, 3000)
    cells = [f"{value:.25e}" if at % 2 else repr(value) for at, value in enumerate(values.tolist())]
    text = "x,value\n" + "".join(f"{at},{cell}\n" for at, cell in enumerate(cells))
    assert np.array_equal(load(text).value, values)
    with pytest.raises(InputError, match='line 3002: "true"'):
        load(text + "3000,true\n")
    assert np.array_equal(load(text + "3000,NA\n").value, values)
    assert np.array_equal(load(text.replace("-", "−")).value, values)


PIECES = [
    *',;\t "\n#.-:|',
    "\n",
    "\n",
    "1",
    "2,5",
    "1.234",
    "1e999",
    "NA",
    "x",
    "y",
    "value",
    "lat",
    "Total",
    "3/4/21",
    "\0",
]


@settings(max_examples=300)
@given(
    start=st.sampled_from(["", "x,value\n1,2\n", "id;lon;lat;time;t\n", "x y z\n"]),
    rest=st.lists(st.sampled_from(PIECES), max_size=30),
)
def test_any_text_gives_finite_readings_or_an_input_error(tmp_path, start, rest):
    (tmp_path / "any.csv").write_bytes((start + "".join(rest)).encode())
    try:
        data = load_dataset(DataSettings(readings="any.csv"), tmp_path, [])
    except InputError:
        return
    assert len(data.value) and np.isfinite(data.value).all() and np.isfinite(data.sites.coordinates).all()
    assert 0 <= data.sensor.min() <= data.sensor.max() < len(data.ids) == len(data.sites)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_one_accent_at_the_end_of_a_long_file_decides_its_encoding(load, encoding):
    assert load(("id,x,value\n" + "a,1,2\n" * 40_000 + "Sète,2,3\n").encode(encoding)).ids == ("a", "Sète")


def test_lines_are_counted_past_cells_that_span_several(refusal):
    assert 'line 6: "?"' in refusal('x,value,note\n1,1,"a\nb"\n\n2\n3,?,c\n4,1,d\n')
