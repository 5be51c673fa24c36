import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import hwlink
from hwlink.algorithms.columns import in_order, is_constant
from hwlink.algorithms.sketching.rows import checked_blocks

A = np.random.default_rng(0).normal(size=(60, 3)) * [1, 10, 100]
FRAME = pd.DataFrame(A, columns=["a", "b", "c"])


def sketch(rows):
    return hwlink.sketch(rows, 8, device="digital://")


@pytest.mark.parametrize("frame", [FRAME, pd.DataFrame(A)], ids=["names", "numbers"])
def test_a_reordered_block_is_put_back(frame):
    assert np.array_equal(sketch(iter([frame[:20], frame.iloc[20:, [2, 0, 1]]])), sketch(A))


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (FRAME.rename(columns={"b": "d"}), "from row 60 has no column named 'b'"),
        (FRAME.assign(d=1), "has 3 columns, but 4"),
        (FRAME[["a", "b", "c", "a"]], "a name repeats"),
    ],
)
def test_a_block_of_other_columns_is_refused(second, cause):
    with pytest.raises(hwlink.InputError, match=cause):
        sketch(iter([FRAME, second]))


def test_names_are_matched_as_people_write_them():
    assert in_order(FRAME, ["C ", "a"]).columns.tolist() == ["c", "a"]
    assert in_order(FRAME.iloc[0], ["c", "a"]).tolist() == [A[0, 2], A[0, 0]]
    assert in_order(FRAME.set_axis(["v", "V", "c"], axis=1), ["V", "v"]).iloc[0, 0] == A[0, 1]
    assert np.array_equal(in_order(pd.DataFrame(A), ["c", "b", "a"]), A)


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "coo_matrix", "lil_array"])
def test_a_sparse_matrix_gives_the_dense_ones_sketch(kind):
    dense = A * (A > 0)
    sparse = getattr(scipy.sparse, kind)
    assert np.array_equal(sketch(sparse(dense)), sketch(dense))
    assert np.array_equal(sketch([sparse(dense[:7]), sparse(dense[7:])]), sketch(dense))
    with pytest.raises(hwlink.InputError, match=r"NaN at index \[1, 0\]"):
        sketch(sparse([[1, 0], [np.nan, 0]]))


def test_a_sparse_matrix_is_never_dense_all_at_once():
    matrix = scipy.sparse.eye_array(20_000, 500, format="csr")
    tracemalloc.start()
    total = sum(block.sum() for block in checked_blocks(matrix))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 500 and peak_bytes < 0.1 * 8 * 20_000 * 500


def test_rounding_is_told_from_a_small_signal():
    left = np.linspace(0, 1000, 300)
    table = np.column_stack([(left + 0.3) - left, 1.7e9 + left * 1e-5, 1e-300 * left, 0 * left])
    peaks = np.maximum(np.abs(table).max(axis=0), 1e-300)
    found = is_constant((table / peaks).std(axis=0) * peaks, table.mean(axis=0))
    assert found.tolist() == [True, False, False, True]
