"""Streams, sparse matrices and DataFrames in fits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import hwlink
from hwlink.estimators import SketchClassifier, SketchRegressor

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(500, 3)) * [1, 10, 100]
B = A @ [1, 0.2, 0.03] + 5 + RANDOM.normal(size=500)
KINDS = np.array(["low", "mid", "high"])[np.digitize(B, [3, 7])]
FRAME = pd.DataFrame(A, columns=["a", "b", "c"])
DIGITAL = {"device": "digital://"}


def cut(rows, parts=4):
    return (rows[each[0] : each[-1] + 1] for each in np.array_split(range(rows.shape[0]), parts))


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: (cut(A), B),
        lambda: (cut(A), B.tolist()),
        lambda: (cut(A), cut(B, 7)),
        lambda: (A, cut(B)),
        lambda: (list(cut(A)), list(cut(B))),
        lambda: (zip(cut(A), cut(B), strict=True),),
        lambda: (list(zip(cut(FRAME), cut(pd.Series(B)), strict=True)),),
        lambda: (zip(A, B, strict=True),),
        lambda: (cut(np.column_stack([A, B])),),
        lambda: (iter([(A[:0], B[:0]), (A, B)]),),
        lambda: (scipy.sparse.coo_array(A), B),
        lambda: (zip(cut(scipy.sparse.csr_matrix(A)), cut(B), strict=True),),
    ],
)
def test_every_form_of_a_table_gives_the_same_bits(arguments):
    fit, whole = (hwlink.lstsq(*each, intercept=True) for each in (arguments(), (A, B)))
    assert np.array_equal(fit.x, whole.x) and fit.intercept == whole.intercept


def test_a_stream_may_have_several_targets():
    both = np.column_stack([B, A[:, 0]])
    fit = hwlink.lstsq(zip(cut(A), cut(both), strict=True), **DIGITAL)
    assert np.array_equal(fit.x, hwlink.lstsq(A, both, **DIGITAL).x)


@pytest.mark.parametrize("labels", [KINDS, B > 5, np.digitize(B, [3, 7]) * -2])
def test_a_streams_classes_may_come_sorted(labels):
    order = np.argsort(labels, kind="stable")[::-1]
    rows, labels = np.repeat(A[order], 20, axis=0), np.repeat(labels[order], 20)
    whole = hwlink.classify(rows, labels, **DIGITAL)
    streamed = hwlink.classify(zip(cut(rows, 9), cut(labels, 9), strict=True), **DIGITAL)
    assert np.array_equal(streamed.classes, whole.classes)
    assert np.allclose(streamed.decision_function(A), whole.decision_function(A))
    analog = hwlink.classify(cut(rows[::20]), labels[::20])
    assert analog.accuracy(rows, labels) > whole.accuracy(rows, labels) - 0.05


@pytest.mark.parametrize("function", [hwlink.lstsq, hwlink.classify])
def test_memory_does_not_grow_with_the_rows(function):
    def peak_bytes(blocks):
        tracemalloc.start()
        function(((A.copy(), B > 5) for _ in range(blocks)), size=10, drain_every=999, **DIGITAL)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(400) < 1.25 * peak_bytes(40)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hwlink.lstsq(A), "b must be given"),
        (lambda: hwlink.lstsq(iter([])), "empty"),
        (lambda: hwlink.lstsq(cut(A), iter([])), "empty"),
        (lambda: hwlink.lstsq(cut(A[:, :1])), "empty"),
        (lambda: hwlink.lstsq(cut(A), B[:-1]), "goes on after the 499 rows"),
        (lambda: hwlink.lstsq(cut(A[:-1]), cut(B)), "499 rows and b has more"),
        (lambda: hwlink.lstsq([(A[:9], B[:8]), (A[9:], B[8:])]), r"shape \(9, 3\)"),
        (lambda: hwlink.lstsq(iter([(A, B), A])), "must be a pair"),
        (lambda: hwlink.lstsq(cut(A), B * np.nan), "b holds NaN"),
        (lambda: hwlink.lstsq(cut(A), B, refine=True), "goes by once"),
        (lambda: hwlink.classify(cut(A), np.ones(500)), "two or more"),
        (lambda: hwlink.classify([(A, KINDS), (A, B > 5)]), "mix"),
        (lambda: hwlink.classify((A, B + n) for n in range(9)), "use lstsq"),
    ],
)
def test_a_bad_stream_is_named(call, cause):
    with pytest.raises(hwlink.InputError, match=cause):
        call()


@pytest.mark.parametrize("options", [{"intercept": True}, {"ridge": 3}])
def test_a_sparse_matrix_is_refined_and_predicted_as_it_is(options):
    dense = np.round(A) * (A > 0)
    sparse = scipy.sparse.csc_matrix(dense.astype(int))
    fit = hwlink.lstsq(sparse, B, refine=True, **options)
    assert np.allclose(fit.x, hwlink.lstsq(dense, B, refine=True, **options).x, rtol=1e-11)
    assert np.array_equal(fit.predict(sparse), fit.predict(dense))
    assert np.array_equal(sparse.toarray(), dense)
    for estimator, y in ((SketchRegressor(**DIGITAL), B), (SketchClassifier(**DIGITAL), KINDS)):
        found = estimator.fit(sparse, y).score(sparse, y)
        assert found == pytest.approx(estimator.fit(dense, y).score(dense, y))


@pytest.mark.parametrize(
    "make",
    [
        lambda: hwlink.lstsq(FRAME, B, **DIGITAL),
        lambda: hwlink.lstsq([(FRAME[:99], B[:99]), (FRAME[99:][["b", "c", "a"]], B[99:])]),
        lambda: hwlink.lstsq(cut(FRAME.assign(y=B)), **DIGITAL),
        lambda: hwlink.lstsq_from_sketch(hwlink.sketch(FRAME.assign(y=B), 99, details=True)),
        lambda: hwlink.classify(FRAME, KINDS, **DIGITAL),
        lambda: hwlink.classify(cut(FRAME), KINDS, **DIGITAL),
    ],
)
def test_a_model_finds_its_columns_by_name(make, tmp_path):
    make().save(tmp_path / "m")
    model = hwlink.load_model(tmp_path / "m")
    shuffled = FRAME.assign(note="x")[["c", "note", "a", "b"]]
    assert np.array_equal(model.predict(shuffled), model.predict(np.asfortranarray(A)))
    assert np.array_equal(model.predict(cut(shuffled)), model.predict(cut(np.asfortranarray(A))))
    with pytest.raises(hwlink.InputError, match="no column named 'b'"):
        model.predict(FRAME.rename(columns={"b": "d"}))


def test_a_reordered_block_leaves_a_fit_as_it_was():
    blocks = [FRAME[:99], FRAME[99:][["b", "c", "a"]]]
    assert np.array_equal(hwlink.lstsq(blocks, B).x, hwlink.lstsq(A, B).x)


def test_shards_and_estimators_refuse_reordered_columns():
    first = hwlink.sketch(FRAME, 9, details=True, **DIGITAL)
    with pytest.raises(hwlink.InputError, match="same order"):
        first.merge(hwlink.sketch(FRAME.iloc[:, ::-1], 9, first_row=500, details=True, **DIGITAL))
    regressor = SketchRegressor(**DIGITAL).partial_fit(FRAME, B)
    for call in (regressor.predict, lambda rows: regressor.partial_fit(rows, B)):
        with pytest.raises(ValueError, match="same order"):
            call(FRAME.iloc[:, ::-1])


@pytest.mark.parametrize("form", [np.asarray, cut])
@pytest.mark.parametrize(
    ("slip", "fault"), [("Low", "'Low', 'low' differ only by case"), ("lwo", "'lwo' has only one")]
)
def test_slips_in_labels_warn_and_the_classes_are_listed(form, slip, fault):
    labels = KINDS.copy()
    labels[: 1 + (slip == "Low")] = slip
    with pytest.warns(hwlink.HwlinkWarning, match=f"{fault}.*classes are .*'high', .*'mid'"):
        hwlink.classify(form(A), labels, **DIGITAL)
