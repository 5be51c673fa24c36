"""Instruments' exports. In each, the last channel is 2 x the first + 3 x the second, or 2 x it."""

import io
import json

import numpy as np
import openpyxl
import pytest
import xlwt

from hwlink import FileError
from hwlink.cli import main
from hwlink.tables.formats import text

A, B = np.random.default_rng(0).normal(size=(2, 60)).round(3)
Y = (2 * A + 3 * B).round(3)
T = np.arange(60) / 1000 - 0.03


def lines(form, rows=slice(None)):
    values = list(enumerate(zip(T, A, B, Y, strict=True)))[rows]
    return [form.format(n=n, m=n + 1, t=t, a=a, b=b, y=y) for n, (t, a, b, y) in values]


def tagged(rows=slice(None), names="Va, Vb, Iout", form="DataValue, {a}, {b}, {y}"):
    settings = [f"TestParameter, Channel.Setting{n}, {n}, 0.5, 1E-3" for n in range(120)]
    settings += [f"AnalysisSetup, Graph.Notes{n}, Start=0 V, Stop=1 V\tLONG" for n in range(80)]
    settings += ["MetaData, TestRecord.RecordTime, 03/07/2019 14:21:06"]
    settings += ["Dimension1, 20, 20, 20", "Dimension2, 1, 1, 1", f"DataName, {names}"]
    return ["SetupTitle, I/V Sweep", *settings, *lines(form, rows)]


def segment(form, rows=slice(None), names="X_Value\tVa\tVb\tIout\tComment"):
    settings = ["\t", "Channels\t3\t\t\t", "Samples\t20\t20\t20\t", "Date" + "\t2020/08/07" * 3]
    settings += ["Y_Unit_Label\tV\tV\tA\t", "X0\t0\t0\t0\t", "Delta_X\t1\t1\t1\t"]
    return [*settings, "***End_of_Header***\t\t\t\t", names, *lines(form, rows)]


def beside(settings, data):
    return [f"{left},{right}" for left, right in zip(settings + [",,"] * 99, data, strict=False)]


LVM = ["LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab", "Decimal_Separator\t."]
LVM += ["Date\t2020/08/07", "***End_of_Header***\t"]
THIRDS = [slice(0, 20), slice(20, 40), slice(40, 60)]
TIMED, UNTIMED = "{t:.3f}\t{a}\t{b}\t{y}", "\t{a}\t{b}\t{y}"
SIDE = ["Record Length,60,", "Sample Interval,1e-3,", ",,", "Source,CH1,", "Vertical Units,V,"]
SIGLENT = ["Record Length,Analog:60", "Vertical Scale,CH1:1.0,CH2:1.0,CH3:2.0", "Model,SDS1104X"]
STATISTICS = [f'"{name}","1","2","3","4"' for name in ("Min", "Max", "Mean", "StdDev", "CV")]
KICKSTART = ['"Run","1"', '"Model","2450"', '"Start","0","V"', "", '"Index","t","Va","Vb","Iout"']
QUOTED = '"{m}","{t}","{a}","{b}","{y}"'
VOLTS, CHANNELS = ("Va", "Vb", "Iout"), ("CH1", "CH2", "CH3")
EXPORTS = {
    "tagged": (VOLTS, ["\ufeff", *tagged()]),
    "tagged sweeps": (VOLTS, [line for rows in THIRDS for line in tagged(rows)]),
    "tagged short sweeps": (VOLTS, [x for n in range(0, 60, 2) for x in tagged(slice(n, n + 2))]),
    "lvm": (VOLTS, LVM + segment(TIMED)),
    "lvm without times": (VOLTS, LVM + segment(UNTIMED)),
    "lvm with decimal commas": (VOLTS, [x.replace(".", ",") for x in LVM + segment(UNTIMED)]),
    "lvm with commas": (
        VOLTS,
        [x.replace("\t", ",").replace("Tab", "Comma") for x in LVM + segment(UNTIMED)],
    ),
    "lvm segments": (VOLTS, LVM + [line for rows in THIRDS for line in segment(UNTIMED, rows)]),
    "lvm with remarks": (
        VOLTS,
        LVM + segment(TIMED, slice(50)) + lines(TIMED + "\tlid open", slice(50, 60)),
    ),
    "settings beside the names": (
        CHANNELS,
        [
            "X,CH1,CH2,CH3,Start,Increment,",
            "Sequence,Volt,Volt,Volt,-3e-2,1e-3,",
            *lines("{n},{a},{b},{y},"),
        ],
    ),
    "settings among the names": (
        ("CH1V", "CH2V", "CH3V"),
        ["CH1V,CH2V,CH3V,t0 =-3e-2, tInc = 1e-3,", *lines("{a},{b},{y},,")],
    ),
    "numbered channels": (
        ("1", "2", "3"),
        ["x-axis,1,2,3", "second,Volt,Volt,Volt", *lines("{t:+E},{a:+E},{b:+E},{y:+E}")],
    ),
    "settings under the names": (
        ("Channel 1", "Channel 2", "Channel 3"),
        [
            ",Channel 1,Channel 2,Channel 3",
            "Revision:,0,0,0",
            "Type:,raw,raw,raw",
            "Points:,60,60,60",
            "Y Units:,Volt,Volt,Volt",
            "Data:,",
            *lines("{t},{a},{b},{y}"),
        ],
    ),
    "settings above": (
        CHANNELS,
        [
            "Model,MSO4104",
            "",
            "Vertical Scale,1,1,2",
            "Label,,,",
            "TIME,CH1,CH2,CH3",
            *lines("{t},{a},{b},{y}"),
        ],
    ),
    "sources over units": (
        CHANNELS,
        [*SIGLENT, "Source,CH1,CH2,CH3", "Second,Value,Value,Value", *lines("{t},{a},{b},{y}")],
    ),
    "settings beside named data": (
        CHANNELS,
        beside(
            ["Record Length,60,", "Sample Interval,CH1:0.001,", "Vertical Unit,CH1:V,"],
            ["Source,CH1,CH2,CH3", "Second,Volt,Volt,Volt", *lines("{t},{a},{b},{y}")],
        ),
    ),
    "settings beside each channel": (
        CHANNELS,
        [
            ",".join(parts)
            for parts in zip(
                *(
                    beside([x.replace("CH1", name) for x in SIDE], lines(f"{{t}},{{{key}}},"))
                    for name, key in zip(CHANNELS, "aby", strict=True)
                ),
                strict=True,
            )
        ],
    ),
    "numbered channels without units": (
        ("1", "2", "3"),
        ["x-axis,1,2,3", *lines("{t},{a},{b},{y}")],
    ),
    "settings below": (
        VOLTS,
        ["Va,Vb,Iout", *lines("{a},{b},{y}"), "", "Test,vds", "Stop,5,5,5,5"],
    ),
    "settings that start with a number": (
        VOLTS,
        [
            x
            for rows in THIRDS
            for x in ["Run", "20,points", "Va,Vb,Iout", *lines("{a},{b},{y}", rows)]
        ],
    ),
    "statistics below": (VOLTS, KICKSTART + lines(QUOTED) + STATISTICS),
    "runs with statistics": (
        VOLTS,
        [line for rows in THIRDS for line in KICKSTART + lines(QUOTED, rows) + STATISTICS],
    ),
    "results in the first row": (
        VOLTS,
        [
            "GM,Va,Vb,Iout,VT",
            *lines("#REF,{a},{b},{y},0.7", slice(1)),
            *lines("{t},{a},{b},{y}", slice(1, 60)),
        ],
    ),
}


def as_text(rows):
    return "\r\n".join(rows) + "\r\n"


def assert_is_the_data(table, names, rows=slice(None)):
    assert table.names == names
    np.testing.assert_array_equal(table.values, np.column_stack([A, B, Y])[rows])


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_is_read_with_its_names(read, form):
    names, rows = EXPORTS[form]
    assert_is_the_data(read(as_text(rows), columns=names), names)
    table = read(as_text(rows), target=())
    assert table.target_names == names[-1:] and "Index" not in table.names
    assert len(table.values) == 60 - (form == "results in the first row")


@pytest.mark.parametrize("form", ["tagged sweeps", "lvm segments", "lvm with remarks", "lvm"])
@pytest.mark.parametrize("chunk", [64, 333, 2000])
def test_an_export_streams_wherever_it_is_cut(read, monkeypatch, form, chunk):
    names, rows = EXPORTS[form]
    monkeypatch.setattr(text, "CHUNK_CHARS", chunk)
    monkeypatch.setattr(text, "SAMPLE_ROWS", 215 if "tagged" in form else 24)
    assert_is_the_data(read(as_text(rows), columns=names), names)


@pytest.mark.parametrize("form", ["tagged sweeps", "lvm segments", "runs with statistics"])
def test_sweeps_are_joined_and_counted_or_one_is_chosen(read, form):
    content = as_text(EXPORTS[form][1])
    assert "joined 3 sweeps" in " ".join(read(content).usage.notes)
    for number, rows in enumerate(THIRDS, 1):
        assert_is_the_data(read(content, columns=VOLTS, sweep=number), VOLTS, rows)
    with pytest.raises(FileError, match="has 3 sweeps"):
        read(content, sweep=4)


def test_sweeps_with_other_columns_are_never_joined(read):
    content = as_text(tagged(THIRDS[0]) + tagged(THIRDS[1], "Vb, Va", "DataValue, {b}, {a}"))
    with pytest.raises(FileError, match=r"sweep 2, from line 226, has .*Vb, Va.*--sweep N"):
        read(content)
    assert read(content, sweep=2).names == ("Vb", "Va")


@pytest.mark.parametrize("labels", ["7 Max u v w x", "u 7 7 Max 7 u 7 Max"])
def test_rows_with_labels_are_not_taken_for_settings_or_statistics(read, labels):
    rows = [f"{label},{row}" for label, row in zip(labels.split(), lines("{a},{b}"), strict=False)]
    assert len(read(as_text(["Trial 1", "name,a,b", *rows]), columns=["a"]).values) == len(rows)


def test_a_later_sweep_with_one_column_is_not_taken_for_settings(read):
    rows = ["Run 1", "Va,Vb", *lines("{a},{b}"), "Run 2", "Iout", *lines("{y}")]
    with pytest.raises(FileError, match="sweep 2"):
        read(as_text(rows))


@pytest.mark.parametrize("row", ["oops\t1\t2\t3", "0.1\t1\t2", "0.1\t1\toops\t3"])
@pytest.mark.parametrize("place", [0, 5])
def test_a_damaged_row_of_a_later_sweep_is_refused(read, row, place):
    second = segment(TIMED, THIRDS[1])
    second.insert(9 + place, row)
    with pytest.raises(FileError, match=f"line {45 + place}"):
        read(as_text(LVM + segment(TIMED, THIRDS[0]) + second))


def test_a_name_without_cells_is_still_refused_unless_it_is_a_remark(read):
    with pytest.raises(FileError, match="4 names, but the rows have 3"):
        read(as_text(["a,b,c,y", *lines("{a},{b},{y}")]))
    assert read(as_text(["a,b,y,Comment", *lines("{a},{b},{y}")])).names == ("a", "b", "y")


def test_one_channel_is_known_by_its_source_and_by_its_unit(read):
    content = as_text([*SIGLENT[::2], "Source,CH1", "Second,Volt", *lines("{t},{a}")])
    assert read(content).names == ("Second", "CH1")
    np.testing.assert_array_equal(read(content, target="Volt").targets[:, 0], A)


def test_a_stated_decimal_mark_settles_the_doubt(read):
    head = [x.replace(".", ",") for x in LVM] + ["X_Value\tV\tComment"]
    assert read(as_text([*head, "\t1,250", "\t2,500"])).values.tolist() == [[1.25], [2.5]]


def test_an_analysers_workbook_is_read_in_both_formats(read):
    rows = [["Va", "Vb", "Iout", "VT"], *np.column_stack([A, B, Y]).tolist()]
    rows[1].append(0.7)
    old, new, files = xlwt.Workbook(), openpyxl.Workbook(), [io.BytesIO(), io.BytesIO()]
    sheet = old.add_sheet("Data")
    old.add_sheet("Settings").write(0, 0, "Test Name")
    for number, row in enumerate(rows):
        new.active.append(row)
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    for book, file in zip((old, new), files, strict=True):
        book.save(file)
        assert_is_the_data(read(file.getvalue()), VOLTS)


@pytest.mark.parametrize("code", ["9.91e37", "+9.90000000E+37", "-9.9E37", "9.9099995e37"])
def test_an_overload_is_treated_as_nan_is(read, code):
    content = as_text(["a,b,y", "1,2,3", f"4,5,{code}", "7,8,1e38"])
    for missing in (None, "error"):
        with pytest.raises(
            FileError, match=r"line 3: column 'y' holds .* overload.*--missing drop"
        ):
            read(content, missing=missing)
    table = read(content, missing="drop")
    assert table.values[:, 2].tolist() == [3, 1e38] and table.usage.rows_left_out == (2,)
    assert len(read(content, target="y", labels=True).labels) == 2


@pytest.mark.parametrize(
    ("rows", "flags", "right"),
    [
        (tagged(), [], {"Va": 2, "Vb": 3}),
        (LVM + segment(TIMED), [], {"X_Value": 0, "Va": 2, "Vb": 3}),
        (
            EXPORTS["settings beside the names"][1],
            ["--target", "CH3"],
            {"X": 0, "CH1": 2, "CH2": 3},
        ),
        (["a,b,y", "1,1,9.91e37", *lines("{a},{b},{y}")], ["--missing", "drop"], {"a": 2, "b": 3}),
    ],
)
def test_lstsq_finds_the_law_in_an_export(rows, flags, right, tmp_path, capsys):
    (path := tmp_path / "export").write_text(as_text(rows), newline="")
    assert main(["lstsq", str(path), "--device", "digital://", "--json", *flags]) == 0
    data = json.loads(capsys.readouterr().out)
    found = dict(zip(data["table"]["features"], data["coefficients"], strict=True))
    assert found == pytest.approx(right, abs=1e-9)
