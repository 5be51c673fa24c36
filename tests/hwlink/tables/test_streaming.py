"""Long files: exact values and the same errors, wherever the chunks end."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwlink.tables import LAST, open_table
from hwlink.tables.formats import text as text_format
from hwlink_base import limits
from hwlink_base.errors import FileError, InputError


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(text_format, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(text_format, "CHUNK_CHARS", 640)


def long_text(middle, row="{n}.5,7,M\n"):
    rows = [row.format(n=n) for n in range(200)]
    return "a,b,kind\n" + "".join(rows[:100]) + middle + "".join(rows[100:])


def outcome(read, text):
    try:
        table = read(text, target=LAST, labels=True)
    except FileError as error:
        return str(error)
    return table.values.tolist(), table.labels.tolist(), table.usage


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (" ", "."), (";", ",")])
def test_every_double_reads_back_exactly(read, small_chunks, mocker, delimiter, decimal):
    values = np.random.default_rng(0).integers(0, 0x7FF << 52, (300, 3)).view(np.float64)
    text = "".join(delimiter.join(map(repr, row)) + "\n" for row in values.tolist())
    fast = mocker.spy(text_format._TextGrid, "_by_pandas")
    assert np.array_equal(read(text.replace(".", decimal)).values, values)
    assert fast.call_count > 10 and all(fast.spy_return_list)


CELLS = st.sampled_from(
    [
        *("1", "-2.5", " 3 ", "1e3", "1e", "1d3", "0x10", "1_0", "+4", "9" * 25, "1 000", "inf"),
        *("", " ", "NA", "Nan", "None", "-", "True", "M", "#", "#N/A", "1\0", "\u22121"),
        *('"5"', '"1,5"', '"a\nb"', '"', '""', 'a"b'),
    ]
)


@given(
    st.lists(st.lists(CELLS, min_size=1, max_size=4).map(",".join), min_size=1, max_size=2),
    st.sampled_from(["\n", ",\n"]),
)
def test_the_fast_way_agrees_with_the_slow_way(read, lines, end):
    text = long_text("".join(line + end for line in lines), "{n}.5,7,M" + end)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_format, "SAMPLE_ROWS", 20)
        patch.setattr(text_format, "CHUNK_CHARS", 640)
        fast = outcome(read, text)
        patch.setattr(text_format, "_WIDEST_FOR_PANDAS", 0)
        assert fast == outcome(read, text)


@pytest.mark.parametrize(
    ("middle", "message"),
    [
        ("1,2\n", "line 102 has 2 cells"),
        ("1,2,M,4\n", "line 102 has 4 cells"),
        ('1,2,"M,F"\n1,2\n', "line 103 has 2 cells"),
        ("1,True,M\n", "line 102: column 'b' holds 'True'"),
        ("1,inf,M\n", "line 102: column 'b' holds infinity"),
        ('1,2,"M\nF"\n\n1,x,M\n', "line 105: column 'b'"),
    ],
)
def test_faults_deep_in_a_file(read, small_chunks, middle, message):
    assert message in outcome(read, long_text(middle))


def test_later_rows_must_bear_out_what_was_left_out(read, small_chunks):
    with pytest.raises(FileError, match="line 102: column 'b' is empty for 100 rows.*--keep"):
        read(long_text("1,2,M\n", "{n}.5,,M\n"))
    with pytest.raises(FileError, match="line 102: column 'a' counts the rows.*--keep"):
        read(long_text("1,2,M\n", "{n},7,M\n"))


def test_the_stream_is_the_table(read, small_chunks):
    text = long_text("1,,M\n") + "Total,5,\n"
    with open_table(io.BytesIO(text.encode())) as stream:
        blocks = list(stream)
        with pytest.raises(InputError, match="read already"):
            list(stream)
    table = read(text)
    assert len(blocks) > 2
    assert np.array_equal(np.vstack(blocks), table.values)
    assert stream.usage == table.usage
    assert (table.usage.rows_read, table.usage.rows_left_out) == (201, (101,))


@pytest.mark.long
def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(text_format, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(text_format, "CHUNK_CHARS", 1 << 16)

    def peak_bytes(rows):
        file = io.BytesIO(gzip.compress(b"1.25,2.5,3.125,4.0625\n" * rows, 1))
        tracemalloc.start()
        try:
            assert sum(map(len, open_table(file))) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(10_000)  # imports
    assert peak_bytes(500_000) < peak_bytes(50_000) + 4e6  # the values alone take 16 MB


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("MAX_COLUMNS", 3, "1,5,2,7\n", "4 columns, over the limit"),
        ("MAX_COLUMNS", 1, "1" * 100, "a line over the limit"),
        ("MAX_MATRIX_ENTRIES", 3, "1,5\n2,7\n", "entries, over the limit"),
        ("memory_bytes", lambda: 90, "1,5\n2,7\n", "GB of memory, .* --one-pass"),
        ("MAX_DECOMPRESSED_BYTES", 99, gzip.compress(b"1,5\n" * 99), "unpacks to more"),
    ],
)
def test_limits(read, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(FileError, match=message):
        read(content)
