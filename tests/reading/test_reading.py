import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from clusterssd.reading import MAX_FILE_BYTES, read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = float("nan")
CLEAN = "household,site,event,weight\n01,Montréal,1,61.5\n1,Zürich,0,NA\n2,Zürich,0,-0.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [
    ["household", "site", "event", "weight"],
    ["01", "Montréal", 1, 61.5],
    [1, "Zürich", 0, None],
    [2, "Zürich", 0, -0.125],
]
EXPECTED = pd.DataFrame(
    {
        "household": ["01", "1", "2"],
        "site": ["Montréal", "Zürich", "Zürich"],
        "event": [1, 0, 0],
        "weight": [61.5, NAN, -0.125],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "a stray null and an end-of-file mark": CLEAN.replace("réal", "réal\0") + "\x1a",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "aligned with spaces": "Pilot\n\n " + CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Pilot study\n" + CLEAN,
    "title with commas over semicolons": "Pilot, north\nRows, 3\n\n" + GERMAN,
    "title in another encoding": "Étude\n".encode("cp1252") + CLEAN.encode(),
    "padding": CLEAN.replace(",", " \xa0, "),
    "padded quotes": CLEAN.replace("Zürich", ' "Zürich" '),
    "empty rows": CLEAN.replace("\n", "\n  \n,,,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in CLEAN.splitlines()),
    **{f"missing as {word!r}": CLEAN.replace("NA", word) for word in ["", ".", "#N/A", "?", "-", "nan"]},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_text_gives_one_frame_however_saved(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED, check_exact=True)


@pytest.mark.parametrize("rows", [ROWS, [["Pilot study"], [], *([None, *row] for row in ROWS)]])
def test_excel_gives_the_same_frame(workbook, rows):
    pd.testing.assert_frame_equal(read_data(workbook(pilot=rows)), EXPECTED, check_exact=True)


@pytest.mark.parametrize("header", ["", "p\n", '"p, at 100"\n', "# Run 1\np\n"])
@pytest.mark.parametrize(
    "values", ["0.975 1e-05 NA 1", "0,975 1e-05 NA 1", "0,975 1,0E-05 NA 1,000", "97.5% 0.001% NA 100%"]
)
def test_a_list_of_probabilities(read, header, values):
    frame = read(header + values.replace(" ", "\n"))
    np.testing.assert_array_equal(frame, [[0.975], [1e-05], [NAN], [1]])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("NA\n0.5\n", {}, {"column_1": [NAN, 0.5]}),
        ("p\nNA\n0.5\n", {}, {"p": [NAN, 0.5]}),
        ("0\n0.5\n", {"header_row": 0}, {"column_1": [0, 0.5]}),
        ("0\n0.5\n", {"header_row": 1}, {"0": [0.5]}),
        ('"","x"\n"1",0.5\n"2",0.25\n', {}, {"column_1": [1, 2], "x": [0.5, 0.25]}),
        ("a,b\n0,975\n0,125\n", {}, {"a": [0, 0], "b": [975, 125]}),
        ("1,5\n2,5\n", {"decimal": ","}, {"column_1": [1.5, 2.5]}),
        ("a, kg;b, cm\n1,5;2,5\n3,5;4,5\n", {}, {"a, kg": [1.5, 3.5], "b, cm": [2.5, 4.5]}),
        ("a,b\n1,x;y\n2,x;z\n3,y;z\n", {}, {"a": [1, 2, 3], "b": ["x;y", "x;z", "y;z"]}),
        ("a\tb\n1\t\n2\t\n3\t4\n", {}, {"a": [1, 2, 3], "b": [NAN, NAN, 4]}),
        ("a,b\nA,yes\n\nB,no\nC,NA\n", {}, {"a": ["A", "B", "C"], "b": ["yes", "no", None]}),
        ('"a" "b"\n"1" "St  Mary" 2.5\n', {}, {"column_1": [1], "a": ["St  Mary"], "b": [2.5]}),
        ('"a" "b"\n"x" NA\n"y" 1\n', {}, {"a": ["x", "y"], "b": [NAN, 1]}),
        ('"a, kg" "b"\n1 2\n', {}, {"a, kg": [1], "b": [2]}),
        ('Pilot\n"" b\nx 1\n', {}, {"column_1": ["x"], "b": [1]}),
        ("# Run 1\nsite\nNA\nYork\n", {}, {"site": [None, "York"]}),
        ("1 2\n3 4\n", {"header_row": 0}, {"column_1": [1, 3], "column_2": [2, 4]}),
        ("ward\nWard 1\nWard 2\nWard 3\n", {}, {"ward": ["Ward 1", "Ward 2", "Ward 3"]}),
        ("site name\nSt Mary\nSt John\n", {}, {"site name": ["St Mary", "St John"]}),
        ("A pilot\nw,n\nWard 1,5\nWard 2,6\n", {}, {"w": ["Ward 1", "Ward 2"], "n": [5, 6]}),
        ('x,y\n0.5,"1,2"\n1,"1,2,3"\n2,3\n', {}, {"x": [0.5, 1, 2], "y": ["1,2", "1,2,3", "3"]}),
        ("x\n1.234\n", {}, {"x": [1.234]}),
        ("x\n1,234\n", {"decimal": ","}, {"x": [1.234]}),
        ("x\n1,234\n", {"decimal": "."}, {"x": [1234]}),
        ("x;y\n1,234;0,5\n", {}, {"x": [1.234], "y": [0.5]}),
        ("x;y\n1.234;1\n2.345,5;2\n", {}, {"x": [1234, 2345.5], "y": [1, 2]}),
        ("x\n0.5\n0.50\n1\n", {}, {"x": [0.5, 0.5, 1]}),
        ("x\n2\n2.0\n", {}, {"x": [2, 2]}),
        ("x\n−1\n", {}, {"x": [-1]}),
        ("id\n9007199254740993\n9007199254740992\n", {}, {"id": ["9007199254740993", "9007199254740992"]}),
        ("id\n1\n2\n2b\nNA\n", {"text": "ID"}, {"id": ["1", "2", "2b", "NA"]}),
        ("harm,x\nNone,1\nmild,2\n", {}, {"harm": ["None", "mild"], "x": [1, 2]}),
        ('a,b\n=1+1,"x\ny"\n', {}, {"a": ["=1+1"], "b": ["x\ny"]}),
        ("site\nZürich\n".encode("utf-16"), {"encoding": "cp1252"}, {"site": ["Zürich"]}),
        ("病院\n東京\n".encode("utf-16"), {}, {"病院": ["東京"]}),
        ("id\n34.7627\n40.1786\n-8.4405\n".encode("utf-16-le"), {}, {"id": [34.7627, 40.1786, -8.4405]}),
        (",x\n1,0.5,\n2,0.25,\n", {}, {"column_1": [1, 2], "x": [0.5, 0.25]}),
        ("x\n1e+05\n1.2E3\n5e-3\n", {}, {"x": [100000, 1200, 0.005]}),
        ("id\n12E3\n13E4\n", {"text": "id"}, {"id": ["12E3", "13E4"]}),
        ("site\nМосква\n".encode("cp1251"), {"encoding": "cp1251"}, {"site": ["Москва"]}),
    ],
)
def test_values(read, content, options, expected):
    pd.testing.assert_frame_equal(read(content, **options), pd.DataFrame(expected), check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x\n5\n1,234\n", "column 'x', row 3 has '1,234'.*decimal=','"),
        ("x;y\n1.234;1\n", "column 'x', row 2 has '1.234'.*decimal='.'"),
        ("x\ty\n1.234\t0,5\n", "column 'x', row 2 has '1.234'"),
        ("x;y\n0.5;1\n1,234;1\n", "column 'x', row 3 has '1,234'"),
        ("x;y\n0.5;1\n0,5;1\n", "column 'x', row 3 has '0,5'.*one mark"),
        ("x;y\n2.5;1\n3,607E-03;1\n", "column 'x', row 3 has '3,607E-03'.*one mark"),
        ("x;y\n2.5;1\n2'814,153;1\n", "column 'x', row 3 has .2'814,153.*one mark"),
        ("Title\n\nx,y\n1,2\n2,lost\n3,4\n", r"column 'y', row 5 has 'lost'.*text=\['y'\]"),
        ("p\nfailed\n0.5\n0.6\n", "column 'p', row 2 has 'failed'"),
        ("<0.001\n0.5\n0.6\n", "row 1 has '<0.001'"),
        ("p\n50%\n0.5\n", "column 'p', row 3.*percent"),
        ("id,x\n1.23457E+11,1\n", "column 'id', row 2.*rounded"),
        ("0\n0.5\n", "row 1.*header_row=0"),
        (",0\n0,0.5\n1,0.6\n", "row 1.*header_row=1"),
        ("1,0\n2,1\n", "row 1.*header_row=0"),
        ("A,0\nB,1\n", "row 1.*header_row=0"),
        ("a,b,c\n1,2,3\n1,2\n", "3 cells in row 3.*column 2"),
        ("a,b,c\n1,2,3\n1,61,5,\n", "3 cells in row 3.*column 4"),
        ("a,b,\n1,2,\n1,2,3\n1,2,\n", "column 3 has no name.*row 3"),
        ("a,b,a\n1,2,3\n", "column 3 repeats the name 'a'"),
        ("a,b\nx,y\na,b\n", "row 3 repeats the column names"),
        ("site,n\nA,1\nB,2\nTotal,3\n", "column 'site', row 4 has 'Total'"),
        ('a,b\n1,"x\n2,y\n', "row 2 opens a quotation mark"),
        ("site,arm,\nA,x,new\nB,y,old\n", "column 3 has no name.*row 2"),
        ("site,,note\nA,x,new\nB,y,missing\n", "column 2 has no name.*row 2"),
        ("site,arm,\nA,x,new\nB,y,old\nC,y,old\n", "column 3 has no name.*row 2"),
        ("site,arm,\nA,x,new\nB,x,p\nC,y,p\nD,y,q\nE,y,q\n", "column 3 has no name.*row 2"),
        ("# id,y\nA,lost\nB,1\nC,2\n", "row 2 has 'lost'"),
        ("site,arm\nA,x,new\nB,y,old\n", "column 3 has no name.*row 2"),
        ("site\nZürich\n".encode() + "Zürich\n".encode("cp1252"), "row 3 has a byte.*rich.*Retype"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "3 cells in row 3"),
        ('[{"a": 1, "b": 2}]', "other kind of file"),
        ("<html>\n<table>\n", "other kind of file"),
        ("", "empty"),
        ("a,b\n", "data below"),
        (b"\x1f\x8b\x08\x00", "other kind of file"),
        (bytes(12) + b"\xc2\xea\x81\x63", "other kind of file"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_refusals_say_where_and_what_to_do(read, content, message):
    with pytest.raises(ValueError, match="^data.csv: .*" + message):
        read(content)


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"header_row": -1}, {"text": "town"}, {"encoding": "?"}, {"sheet": "a"}]
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("site", "page"),
    [
        *((site, "cp1252") for site in ["São Paulo", "Genève", "St Mary’s", "King’s", "Montréal Zürich"]),
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("東京", "cp932"),
        ("北京", "gbk"),
        ("Montréal", "mac_roman"),
    ],
)
def test_a_code_page_is_found_and_shown(read, site, page):
    content = ("site,y\r\n" + "Leeds,1\r\n" * 300 + f"{site},2\r\n").encode(page)
    with pytest.warns(
        UserWarning, match=f"code page.*{next(word for word in site.split() if not word.isascii())}"
    ):
        assert read(content)["site"].iloc[-1] == site
    assert read(content, encoding=page)["site"].iloc[-1] == site


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Run 1, final\n\np\n0,5\n0,25\n", {"p": [0.5, 0.25]}),
        ("Pilot, north\n\nsite,n\nA,1\n", {"site": ["A"], "n": [1]}),
        ("Pilot,\n,\nsite,arm\nA,x\nB,y\n", {"site": ["A", "B"], "arm": ["x", "y"]}),
    ],
)
def test_a_title_that_could_be_the_names_is_reported(read, content, expected):
    with pytest.warns(UserWarning, match="header_row=3"):
        assert read(content).to_dict("list") == expected
    assert read(content, header_row=3).to_dict("list") == expected


@pytest.mark.parametrize(
    ("title", "notes"),
    [
        ("Pilot,north", "new old new old"),
        ("Pilot,north,", "2024-01-01 2024-01-02 2024-01-03 2024-01-04"),
        ("Exported,2024-03-01", "p q r s"),
        ("# Run 1, final", "p q r s"),
    ],
)
def test_a_title_of_two_cells_over_a_table_with_no_numbers(read, title, notes):
    table = pd.DataFrame({"site": [*"ABCD"], "arm": [*"xxxy"], "note": notes.split()})
    with pytest.warns(UserWarning, match="header_row=2"):
        pd.testing.assert_frame_equal(read(f"{title}\n{table.to_csv(index=False)}"), table)


@pytest.mark.parametrize("content", ["Pilot\n\nsite\nLeeds\n", "Pilot,north\n\nsite,arm\nA,x\n"])
def test_names_that_could_be_a_title_are_reported(read, content):
    with pytest.warns(UserWarning, match="names .'Pilot'.*header_row=1"):
        read(content)


@pytest.mark.parametrize("last", ["Hull", "None", "NA", "3\nHull\nBath"])
def test_an_empty_row_among_words_moves_no_header(read, last):
    with pytest.warns(UserWarning, match="1 empty row"):
        assert read(f"site\nLeeds\n\nYork\n{last}\n")["site"][:2].tolist() == ["Leeds", "York"]


@pytest.mark.parametrize(("code", "value"), [("12E3", 12000), ("1e2", 100), ("12E-1", 1.2)])
def test_a_label_that_is_also_a_number_is_reported(read, code, value):
    with pytest.warns(UserWarning, match=rf"{code}.*text=\['id'\]"):
        assert read(f"id,y\n{code},1\n7,2\n")["id"].tolist() == [value, 7]


def test_nested_labels_stay_distinct(read):
    with pytest.warns(UserWarning, match="'id' is kept as text"):
        assert read("id,x\n1.1,0\n1.10,0\n1.0,1\n")["id"].tolist() == ["1.1", "1.10", "1.0"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('score,supports\n3.25,"1,2"\n4.5,3\n', {"score": [3.25, 4.5], "supports": ["1,2", "3"]}),
        ("score;item\n3,25;1.2\n4,5;3\n", {"score": [3.25, 4.5], "item": ["1.2", "3"]}),
        ("score\titem\n3,25\t1.2\n", {"score": ["3,25"], "item": ["1.2"]}),
    ],
)
def test_a_file_has_one_decimal_mark(read, content, expected):
    with pytest.warns(UserWarning, match="one decimal mark"):
        assert read(content).to_dict("list") == expected


def test_a_comma_that_may_separate_a_list_is_reported(read, workbook):
    with pytest.warns(UserWarning, match=r"text=\['supports'\]"):
        read('id,supports\n1,"1,2"\n2,3\n')
    with pytest.warns(UserWarning, match=r"text=\['supports'\]"):
        read_data(workbook(a=[["score", "supports"], [3.25, "1,2"], [4.5, 3]]))


def test_spaces_that_may_separate_columns_are_reported(read):
    with pytest.warns(UserWarning, match="Read one column"):
        read("site y\nSt Mary 1\nSt John 2\nSt Anne 3\n")


def test_excel_text_is_read_as_written(workbook):
    rows = [
        ["id", "site", "stay"],
        [1234567890123456, "North_x000D_", datetime.timedelta(hours=25)],
        [2, "North", datetime.timedelta(hours=50, minutes=1)],
    ]
    assert read_data(workbook(a=rows), text="id").to_dict("list") == {
        "id": ["1234567890123456", "2"],
        "site": ["North", "North"],
        "stay": ["25:00:00", "50:01:00"],
    }
    with pytest.warns(UserWarning, match="may have merged"):
        read_data(workbook(a=[["id"], [1.23456789012345e17]]), text="id")


def test_a_gap_in_a_single_column_is_reported(read):
    with pytest.warns(UserWarning, match="1 empty row.*row 3"):
        assert read('p\n0.5\n""\n0.25\n')["p"].tolist() == [0.5, 0.25]


def test_excel_cells_keep_their_meaning(workbook):
    rows = [["x", "typed", "event", "day"], [1.234, "1,234", True, datetime.date(2024, 1, 2)]]
    assert read_data(workbook(a=rows), decimal=",").iloc[0].tolist() == [1.234, 1.234, "TRUE", "2024-01-02"]
    with pytest.raises(ValueError, match="column 'id', row 2.*rounded"):
        read_data(workbook(a=[["id"], [1.23456789012345e17]]))


def test_several_sheets_need_a_choice(workbook):
    path = workbook(notes=[["Read me"]], pilot=ROWS)
    for sheet in (None, "pilto"):
        with pytest.raises(ValueError, match="'notes', 'pilot'"):
            read_data(path, sheet=sheet)
    pd.testing.assert_frame_equal(read_data(path, sheet="pilot"), EXPECTED)


def test_backslashes_in_a_workbooks_parts(workbook, tmp_path):
    with zipfile.ZipFile(workbook(pilot=ROWS)) as source, zipfile.ZipFile(tmp_path / "b", "w") as copy:
        for name in source.namelist():
            copy.writestr(name.replace("/", "\\"), source.read(name))
    pd.testing.assert_frame_equal(read_data(tmp_path / "b"), EXPECTED)


def test_an_archive_that_is_no_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("pilot.csv", CLEAN)
    with pytest.raises(ValueError, match="another kind of archive"):
        read_data(tmp_path / "a")


def test_oversize_files_are_refused(tmp_path, workbook, read):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="at most 50,000,000 bytes"):
        read_data(tmp_path / "large.csv")
    with pytest.raises(ValueError, match="at most 5,000,000 cells"):
        read("a,b\n" + "1,2\n" * 2_500_000)
    for separator in ", ":
        with pytest.raises(ValueError, match="at most 16,384 columns, but there are 16,385"):
            read(separator.join(["a_long_name"] * 16_385) + "\n" + separator.join("1" * 16_385))

    path = workbook(pilot=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/media/image.bmp", bytes(MAX_FILE_BYTES))
    with pytest.raises(ValueError, match="once unpacked"):
        read_data(path)

    with pytest.raises(ValueError, match="column 16384 and row 405"):
        read_data(workbook(pilot=[*ROWS, *[[]] * 400, {"XFD": "stray"}]))


@pytest.mark.parametrize("units", ["-,,-", "--,--,--", " – , ,—"])
def test_a_row_of_dashes_is_left_out(tmp_path, units):
    (tmp_path / "pilot.csv").write_text(f"site,arm,y\n{units}\na,0,1.5\nb,1,-\n", encoding="utf-8")
    found = read_data(tmp_path / "pilot.csv")
    assert found["site"].tolist() == ["a", "b"] and found["y"].isna().tolist() == [False, True]


def test_tabs_do_not_show_whether_a_point_marks_thousands(read):
    costs = "id\tcost\n1\t1.234\n2\t987\n"
    with pytest.warns(UserWarning, match="'cost' has '1.234', which could be a fraction or a thousand"):
        read(costs.encode("utf-16"))
    assert read(costs, decimal=",")["cost"].tolist() == [1234, 987]
    assert read(costs + "3\t0.5\n")["cost"].tolist() == [1.234, 987, 0.5]
