"""Naming columns, and the policy on missing cells and on text, date and ID columns."""

import json

import pytest

from hwlink.tables import LAST, read_table
from hwlink_base.errors import FileError, InputError

MIXED = """Sample ID,when,Body Mass,depth,site,kind
71,2024-01-02,1.5,10,north, M
75,2024-01-03,NA,20,south,B
72,2024-01-04,3.5,30,,M
79,2024-01-05,4.5,n/a,east,B
70,2024-01-06,5.5,50,west,
"""


def counting(name, first=1):
    return f"{name},a,b\n" + "".join(f"{n + first},{n * n}.5,{n % 3}\n" for n in range(12))


def test_the_account_is_complete(read):
    table = read(MIXED, target=LAST, labels=True)
    assert table.values.tolist() == [[1.5, 10], [3.5, 30]]
    assert table.labels.tolist() == ["M", "M"]
    assert table.row_numbers.tolist() == [1, 3]
    usage = json.loads(json.dumps(table.usage.as_dict()))
    assert (usage["rows_read"], usage["rows_used"], usage["rows_left_out"]) == (5, 2, [2, 4, 5])
    assert usage["missing_cells"] == {"Body Mass": 1, "depth": 1, "kind": 1}
    assert (usage["feature_numbers"], usage["target_numbers"]) == ([3, 4], [6])
    reasons = {column["name"]: column["reason"][:5] for column in usage["columns_left_out"]}
    assert reasons == {"Sample ID": "an ID", "when": "dates", "site": "text,"}
    assert "used 2 of 5 rows" in table.usage.lines()[0]
    assert table.usage.lines()[-1].endswith("2, 4, 5")


def test_missing_cells_can_be_refused(read):
    with pytest.raises(FileError, match="line 3: column 'Body Mass' is missing"):
        read(MIXED, missing="error")


@pytest.mark.parametrize("rows_before", [3, pytest.param(400_000, marks=pytest.mark.long)])
def test_nan_is_refused_unless_declared_missing(read, rows_before):
    text = "a,b\n" + "1.5,2.5\n" * rows_before + "3.5,nan\n" + "1.5,2.5\n" * rows_before
    with pytest.raises(FileError, match=f"line {rows_before + 2}: column 'b' holds NaN"):
        read(text)
    assert read(text, missing="drop").usage.rows_left_out == (rows_before + 1,)


def test_numeric_targets(read):
    assert read(MIXED, target=LAST).target_names == ("depth",)
    assert read(MIXED, target=()).target_names == ("depth",)
    table = read("a,b,c\n1,2,4\n", target=["3", " A "])
    assert (table.values.tolist(), table.targets.tolist()) == ([[2]], [[4, 1]])
    assert table.labels is None


def test_one_spelling_per_class(read):
    labels = ["1", "1.0", " +1", "1e0", "0.50", "None", "-", "9007199254740993"]
    table = read("x,y\n" + "".join(f"5,{y}\n" for y in labels), target=LAST, labels=True)
    assert table.labels.tolist() == ["1", "1", "1", "1", "0.5", "None", "-", "9007199254740993"]


@pytest.mark.parametrize("name", ["", "id", "index", "Unnamed: 0", "PassengerId", "whatever"])
def test_ids_are_left_out_unless_named(read, name):
    text = counting(name, first=0)
    assert read(text).names == ("a", "b")
    assert read(text, keep=1).values.shape == (12, 3)
    assert read(text, columns=[1]).values[:, 0].tolist() == list(range(12))
    assert read(text, target=1).targets[:, 0].tolist() == list(range(12))


@pytest.mark.parametrize(
    "text",
    [
        counting("x6", 1947),
        counting("x"),
        counting("Time (s)"),
        counting("acid", 7),
        "index,a,b\n1.33,1,2\n1.52,5,6\n",
    ],
)
def test_real_features_are_not_ids(read, text):
    assert read(text).values.shape[1] == 3


def test_compact_dates_need_a_name_that_says_so(read):
    assert read("date,sales\n20240101,20240101\n20240105,20231130\n").names == ("sales",)


def test_columns_for_a_new_file(read):
    table = read("extra, BODY MASS ,Depth\n,1.5,10\n7,2.5,20\n", columns=["depth", "body_mass"])
    assert table.values.tolist() == [[10, 1.5], [20, 2.5]]
    assert table.labels is None and table.usage.has_header
    assert read("1,2,4\n", columns=lambda _has_header, count: [count]).values.tolist() == [[4]]
    table = read("1,2,4\n", columns=["column 3", 1])
    assert table.values.tolist() == [[4, 1]] and not table.usage.has_header


def test_numbers_as_names(read):
    text = "a,b,c,1\n5,6,7,9\n"
    table = read(text, target="1")
    assert table.targets.tolist() == [[9]] and "'#1'" in table.usage.notes[0]
    assert read(text, target="#1").targets.tolist() == [[5]]
    assert read(text, target=1).targets.tolist() == [[5]]


def test_duplicate_names(read):
    text = "a,a,b\n1,2,4\n"
    assert read(text).names == ("a (column 1)", "a (column 2)", "b")
    assert read(text, columns=["a (column 2)"]).values.tolist() == [[2]]
    with pytest.raises(FileError, match="several columns called 'a'.*1, 2"):
        read(text, target="a")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "dept"}, "did you mean 'depth'"),
        ({"ignore": 7}, "no column '7'.*1 to 6"),
        ({"ignore": "0"}, "no column '0'"),
        ({"columns": ["3"]}, "no column '3'"),
        ({"target": "site"}, "'north', which is not a number"),
        ({"target": 4, "ignore": "depth"}, "named twice"),
        ({"target": [5, 6], "labels": True}, "one column"),
        ({"ignore": [3, 4]}, "no column of numbers"),
        ({"sheet": "1"}, "--sheet does not apply"),
    ],
)
def test_bad_requests(read, arguments, message):
    with pytest.raises(InputError, match=message):
        read(MIXED, **arguments)


def test_an_empty_last_column_does_not_make_another_the_target(read):
    with pytest.raises(FileError, match="'y', is empty"):
        read("a,b,y\n1,2,\n3,5,\n", target=LAST)


def test_control_characters_do_not_reach_the_terminal(read):
    assert "\x1b" not in "".join(read("a\x1b[2Jb,c\n1,2\n").usage.lines())


def test_an_unnamed_series_of_pandas_has_a_header_and_an_index(tmp_path):
    (tmp_path / "b.csv").write_text(",0\n0,2.5\n1,4.0\n2,1.0\n")
    table = read_table(tmp_path / "b.csv")
    assert table.values.tolist() == [[2.5], [4], [1]] and table.usage.has_header
