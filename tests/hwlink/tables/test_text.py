"""Text files as people save them give the clean file's result, or an error that names the cause."""

import gzip
import io

import pytest

from hwlink import tables
from hwlink.tables import LAST, TableOptions
from hwlink_base.errors import FileError, InputError

HEADER = "mass,größe,kind\n"
BODY = "1.5,-2000.25,süß\n2.5,4,M\n0.125,6,M\n"
CLEAN = HEADER + BODY
VALUES = [[1.5, -2000.25], [2.5, 4], [0.125, 6]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ü", "u\u0308").replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal comma": EUROPEAN,
    "decimal comma and spaces": EUROPEAN.replace(";", " "),
    "thousands point": EUROPEAN.replace("2000", "2.000"),
    "thousands space": EUROPEAN.replace("2000", "2\u202f000"),
    "thousands comma": CLEAN.replace("-2000.25", '"-2,000.25"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "fortran exponent": CLEAN.replace("2.5", "0.25D+01"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "quoted": '"' + CLEAN.strip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "sep line": "sep=;\n" + EUROPEAN,
    "title": 'Run 5, "bench" 2\n\n' + CLEAN,
    "padded title": "Results,,\nRows,3,\n,,\n" + CLEAN,
    "long preamble": "".join(f"setting {n},{n}\n" for n in range(500)) + CLEAN,
    "group names": "sizes,,\n" + CLEAN,
    "units": HEADER + "kg,mm,\n" + BODY,
    "units in brackets": HEADER + "[stone],[ell],[-]\n" + BODY,
    "rule": HEADER + "------------\n" + BODY,
    "comments": "# it's 5\" wide\n" + CLEAN.replace("2.5", "#9,9,M\n2.5"),
    "commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in the rows": HEADER + BODY.replace("\n", ",\n"),
    "trailing delimiter in the header": HEADER.replace("\n", ",\n") + BODY,
    "footer": CLEAN + "\nSource: our lab\n(3 rows)\n",
    "padded footer": CLEAN + "Source: our lab,,\n",
    "total": CLEAN + "Total,-1990.25,\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_same_result_however_it_is_saved(read, form):
    table = read(SAVED[form], target=LAST, labels=True)
    assert table.values.tolist() == VALUES
    assert table.names == ("mass", "größe")
    assert table.labels.tolist() == ["süß", "M", "M"]
    assert table.row_numbers.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "read as cp1252, as in 'größe'"),
        ("title", "above line 3"),
        ("units", "skipped line 2"),
        ("comments", "1 comment line"),
        ("footer", "footer of 2 lines"),
        ("total", "'Total -1990.25'"),
        ("decimal comma", "decimal comma"),
    ],
)
def test_guesses_and_skipped_lines_are_reported(read, form, note):
    assert note in "\n".join(read(SAVED[form]).usage.lines())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n \n", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b\nNA,NA\n", "no column of numbers"),
        ("a,b\n1,\n,2\n", "every row .* missing"),
        ("a,b\n1,2\n3,x4\n5,6\n", "line 3: column 'b' holds 'x4'.*--ignore"),
        ("a,b\n1,1_0\n3,4\n5,6\n", "line 2: column 'b' holds '1_0'"),
        ("n,v\nfoo,oops\nbar,1\nbaz,2\n", "line 2: column 'v' holds 'oops'"),
        ("oops,2,3\n1,5,3\n1,7,3\n", "line 1.*'oops'.*--header"),
        ("a,b\n1,2\n#DIV/0!,4\n5,6\n", "line 3.*#DIV/0!"),
        ("a,b\n1,2\n3,-inf\n", "line 3.*infinity"),
        ("a,b\n1,2\n3,1e999\n", "line 3.*infinity"),
        ("a,b\n1,$2\n3,$4\n", "not a plain number"),
        ("a,b\n1,2 kg\n3,4 kg\n", "not a plain number"),
        ("a;b\n1,234;5\n2,345;6\n", "'1,234'.*--decimal"),
        ("a;b\n1.234;5\n880;6\n", "'1.234'.*--decimal"),
        ("a;b\n1.5;5\n2.5;6\n3,5;7\n", "line 4.*--decimal"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 names, but the rows have 4"),
        ("a\n1,5\n3,25\n", "1 name, but the rows have 2"),
        ("a,b,c\n1,2\n4,5,7\n7,8,1\n", "line 2 has 2 cells"),
        ("1,2\n4,5,7\n7,8,1\n", "line 1 has 2 cells"),
        ("a,b,c\n1,2,4\n4,5,6,7\n7,8,1\n", "line 3 has 4 cells"),
        ("a b c\n1 2 4\n4 5 7\n7 8", "line 4 has 2 cells"),
        ("a,b,c\n1,2,4\nlunch break\n7,8,1\n", "line 3 has 1 cell"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n7,9\n", "line 4.*header comes again"),
        ("a,b\n" + "1,2\n" * 40 + "\nx,y,z\n" + "1,5,2\n" * 12, "--skip-rows 42"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2 opens a quote"),
        ('a,b\n1,"x\n2,y\n3,z"\n4,w\n', "line 2 opens a quote"),
        ("land,2019,2020\nA,1.5,7\nB,4,2\n", "--header or --no-header"),
        ("k,400,411,419,433,440,452,461,470\nA,1,3,2,5,4,1,2,1\n", "--header or --no-header"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        (bytes(range(256)), "not a table"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(FileError, match=message) as caught:
        read(text)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("a;b\n1,234;5\n", {"decimal": "comma"}, [[1.234, 5]]),
        ("a;b\n1,234;5\n", {"decimal": "."}, [[1234, 5]]),
        ("a\n1,5\n3,25\n", {"delimiter": "semicolon"}, [[1.5], [3.25]]),
        ("1:5\n", {"delimiter": ":"}, [[1, 5]]),
        ("2019,2020\n1,5\n", {"header": True}, [[1, 5]]),
        ("2019,2020\n1,5\n", {"header": False}, [[2019, 2020], [1, 5]]),
        ("9,9\n1,5\n", {"skip_rows": 1}, [[1, 5]]),
        ("0,1,2\n1.5,2,9\n", {}, [[1.5, 2, 9]]),
        ("1,2,3\n4,5,7\n", {}, [[1, 2, 3], [4, 5, 7]]),
        ("sepal length\n1\n2.5\n", {}, [[1], [2.5]]),
        ('"a" "b"\n"1" 3 4\n"2" 5 7\n', {}, [[3, 4], [5, 7]]),
        ('a,b\n1,"two\nlines, 3"\n5,x\n', {}, [[1], [5]]),
        ("a,b\nFlat 1 2 3,1.5\nFlat 4 5 6,2\n", {}, [[1.5], [2]]),
        ("a,b\n#17,1.5\n#18,2\n", {}, [[1.5], [2]]),
        ("a,b\naverage,1\ngood,2\naverage,4\n", {}, [[1], [2], [4]]),
    ],
)
def test_unusual_files_and_flags(read, text, options, values):
    assert read(text, **options).values.tolist() == values


def test_an_unlabelled_total_is_pointed_out(read):
    assert "sum of the others" in read("a,b\n1,5\n2,1\n4,1\n7,7\n").usage.notes[0]
    assert not read("a,b\n1,5\n2,1\n4,1\n7,8\n").usage.notes


def test_labels_in_a_code_page(read):
    text = "x,сорт\n1,красное вино\n2,белое вино\n"
    for options in ({}, {"encoding": "cp1251"}):
        table = read(text.encode("cp1251"), target=2, labels=True, **options)
        assert table.labels.tolist() == ["красное вино", "белое вино"]
    with pytest.raises(FileError, match="line 2.*--encoding"):
        read(text.encode("cp1251"), target=2, labels=True, encoding="utf-8")
    with pytest.raises(FileError, match="no column.*--encoding"):
        read("x,łąka\n1,2\n".encode("cp1250"), target="łąka")


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"encoding": "hex"},
        {"missing": "0"},
        {"skip_rows": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match="^--"):
        TableOptions(**options)


def test_text_columns():
    columns = tables.read_text_columns(io.BytesIO("who\tgroup\n a\tNA\nb\tÉ\n".encode("utf-16")))
    assert columns == {"who": ["a", "b"], "group": ["NA", "É"]}
    columns = tables.read_text_columns(io.BytesIO(b"a x\nb y\nc x\n"))
    assert columns == {"column 1": ["a", "b", "c"], "column 2": ["x", "y", "x"]}


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(FileError, match="cannot read .*nothing.csv"):
        tables.read_table(tmp_path / "nothing.csv")
    with pytest.raises(FileError, match="is a folder"):
        tables.read_table(tmp_path)
