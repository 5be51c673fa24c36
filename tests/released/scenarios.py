"""Small runs of everything that sends programs, through the first release's public names only.

`record_first.py` ran them under that release. Never change one that has been recorded.
"""

import dataclasses
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import calibration
import hwlink
import hwlink.selftest

STORED = Path(__file__).parent / "stored"
_SMALL = "arrays=[[14,10]]"
CHIPS = {
    "healthy": f"sim://?seed=1&{_SMALL}",
    "worn": f"sim://?profile=worn&seed=2&{_SMALL}&stuck_fraction=0.04&dead_rows=[3]"
    "&dead_columns=[6]",
    "leaning": f"sim://?profile={STORED / 'leaning.toml'}&seed=3",
    "clipping": "sim://?seed=4&arrays=[[14,10]]&adc_range=2&adc_offset_codes=60&read_noise=0.02",
    # The chip above with offsets so large that reads clip. These use its calibration.
    "clipping-worse": "sim://?seed=4&arrays=[[14,10]]&adc_range=2&adc_offset_codes=105",
    "clipping-worst": "sim://?seed=4&arrays=[[14,10]]&adc_range=2&adc_offset_codes=230",
    "cramped": f"sim://?seed=5&{_SMALL}&memory_bytes=900&result_codes=330",
    "several": "sim://?seed=6&arrays=[[14,10]]&copies=4",
    "wide": "sim://?seed=7&arrays=[[12,3],[6,9]]&default_array=1&memory_bytes=900&result_codes=330",
}
SENT_COUNTS = ("updates", "products", "resets", "programs", "clipped_codes", "chip_time_ns")


def numbers(seed, *shape):
    """Return bell-shaped numbers of variance 1 that no version of NumPy changes."""
    words = np.random.PCG64(seed).random_raw((3, *shape)) >> np.uint64(40)
    return 2 * (words / 2**24 - 0.5).sum(axis=0)


def _fields(report):
    return np.array(dataclasses.astuple(report)[:8], float)


def methods(chip):
    rows, columns = chip.shape
    U, V = 0.15 * numbers(1, 5, rows), 0.15 * numbers(2, 5, columns)
    chip.reset()
    chip.update(U, V)
    chip.update(U[0], V[1], slots=15, coding="stochastic", rounding="nearest")
    chip.update(3 * U[:2], 2 * V[2:4], slots=31)
    yield "matvec", chip.matvec(numbers(3, columns))
    yield "matvec batch", chip.matvec(1e3 * numbers(4, columns, 3), rounding="stochastic")
    yield "rmatvec", chip.rmatvec(numbers(5, rows, 2))
    yield "zero vector", chip.matvec(np.zeros(columns))
    chip.wait(0.05)
    yield "hadamard", chip.read_matrix()
    yield "hadamard transposed", chip.read_matrix(repeats=2, transposed=True)
    yield "one-hot", chip.read_matrix("one-hot")
    yield "random", chip.read_matrix("random")
    with chip.batch():
        chip.reset()
        chip.update(U, V)
        chip.wait(0.001)
        yield "batch", chip.read_matrix()
        with suppress(KeyError), chip.batch():
            chip.update(U, -V)
            raise KeyError
        chip.update(U[1], V[1])
    region = chip.region(5, 4, seed=9)
    with region.batch():
        region.reset()
        region.update(U[:, :5], V[:, :4])
        yield "region", region.rmatvec(numbers(6, 5))
    yield "region write", _fields(chip.region(4, 6).write_matrix(0.1 * numbers(7, 4, 6)))[:5]
    yield "write", _fields(chip.write_matrix(0.25 * numbers(8, rows, columns), max_rounds=4))[:5]
    yield "written", chip.read_matrix()


def clip_retries(chip):
    rows, columns = chip.shape
    with chip.batch():
        chip.reset()
        chip.update(np.full(rows, 0.9), np.linspace(-0.9, 0.9, columns))
        yield "in a batch", chip.rmatvec(np.column_stack([np.ones(rows), numbers(1, rows)]))
    yield "stochastic", chip.rmatvec(1 + 0.1 * numbers(2, rows, 3), rounding="stochastic")
    for method in ("hadamard", "random"):
        yield method, chip.read_matrix(method, transposed=True)
    yield "write", _fields(chip.write_matrix(np.full(chip.shape, 0.6), max_rounds=2))[:5]


def pieces(chip):
    rows, columns = chip.shape
    U, V = 0.06 * numbers(1, 90, rows), 0.06 * numbers(2, 90, columns)
    chip.reset()
    chip.update(U, V)
    yield "products", chip.matvec(numbers(3, columns, 60))
    with chip.batch():
        chip.reset()
        chip.update(U, V)
        yield "batch", chip.read_matrix("random", transposed=True)
    yield "write", _fields(chip.write_matrix(0.25 * numbers(4, rows, columns), max_rounds=2))[:5]


def _sketched(name, chip, A, size, **options):
    found = hwlink.sketch(A, size, device=chip, details=True, **options)
    yield name, found.matrix
    yield f"{name} errors", [*found.column_errors, found.error_estimate]


def drained(chip):
    A = 5 + numbers(1, 150, 3) * [1, 30, 0.01]
    yield from _sketched("default", chip, A, 8)
    yield from _sketched("tiles", chip, numbers(2, 20, 13), 17, seed=1, drain_every=12)
    yield from _sketched("repeats", chip, A[:20], 5, repeats=2, replicas=2, first_row=70)
    yield from _sketched("gaussian", chip, A[:30], 6, distribution="gaussian", slots=31)
    yield from _sketched("stochastic", chip, A[:20], 4, coding="stochastic", replicas=1)
    yield from _sketched("region", chip.region(6, 5), np.c_[A[:20, 0], np.ones(20)], 7)


def batches(chip):
    A = numbers(1, 75, 2)
    yield from _sketched("stream", chip, iter([A[:31], A[31:]]), 3, drain_every=4, replicas=1)
    yield "embedding", np.abs(hwlink.embedding(A[:20], 6, device=chip))


def undrained(chip):
    yield from _sketched("undrained", chip, 2 + numbers(1, 40, 2), 3, drain_every=None, replicas=1)


def undrained_replicas(chip):
    options = {"drain_every": None, "distribution": "gaussian", "coding": "counted", "seed": 2}
    yield from _sketched("undrained", chip.region(4, 2), numbers(1, 30, 1), 2, **options)


def tolerance(chip):
    yield from _sketched("tolerance", chip.region(4, 2), numbers(1, 60, 2), 4, tolerance=0.1)


def sketch_clip_retry(chip):
    yield from _sketched("clipped", chip, numbers(1, 24, 5), 14, drain_every=8)


def _fitted(name, fit):
    yield name, fit.x
    yield f"{name} intercept", fit.intercept
    yield f"{name} rank", fit.rank


def fits(chip):
    A = numbers(1, 60, 3) + np.array([0, 2, -1])
    b = A @ [1, -2, 0.5] + 0.1 * numbers(2, 60)
    options = {"device": chip, "size": 12, "replicas": 1}
    yield from _fitted("plain", hwlink.lstsq(A, b, correct_noise=False, **options))
    yield from _fitted("ridge", hwlink.lstsq(A, b, intercept=True, ridge=0.5, seed=1, **options))
    yield from _fitted("refined", hwlink.lstsq(A, np.c_[b, b**2], refine=True, **options))
    model = hwlink.classify(A, np.digitize(b, [-6, -3]), **options)
    yield from _fitted("classify", model.fit)
    A[17] *= 1000
    b[17] *= 1000
    yield from _fitted("wild row", hwlink.lstsq(A, b, **options))


def default_fit(chip):
    A = numbers(1, 24, 2)
    yield from _fitted("classify", hwlink.classify(A, A[:, 0] > A[:, 1], device=chip).fit)


def _low_rank(rows, columns):
    return numbers(1, rows, 2) * [3, 1] @ numbers(2, 2, columns) + 0.1 * numbers(3, rows, columns)


def pca(chip):
    found = hwlink.pca(_low_rank(20, 7), 2, device=chip, size=3, passes=1, scale=True)
    yield "components", found.components
    yield "singular values", found.singular_values
    yield "tiles", _fields(found.tiles)


def _tiled(chip, rows, columns):
    with hwlink.TiledMatrix(1 + numbers(1, rows, columns), device=chip, seed=3) as matrix:
        yield "product", matrix @ numbers(2, columns, 2)
        yield "transposed", matrix.T @ numbers(3, rows)
        matrix.update(0.2 * numbers(4, rows), 0.2 * numbers(5, columns))
        yield "after a small update", matrix @ numbers(6, columns)
        matrix.update(3 * numbers(7, rows, 2), numbers(8, columns, 2))
        yield "after a large update", matrix @ numbers(6, columns)
        chip.wait(0.5)
        yield "after a wait", matrix.T @ numbers(3, rows)
        yield "tiles", _fields(matrix.tiles)


def one_tile(chip):
    yield from _tiled(chip, 6, 4)


def four_tiles(chip):
    yield from _tiled(chip, 22, 16)


def tile_clip_retry(chip):
    A = np.outer(np.sign(numbers(1, 14)), np.ones(10))
    with hwlink.TiledMatrix(A, device=chip) as matrix:
        yield "product", matrix @ np.sign(numbers(2, 10, 24))
        yield "transposed", matrix.T @ np.sign(numbers(3, 14, 24))
        yield "tiles", _fields(matrix.tiles)


def selftest(chip):
    checks = hwlink.selftest.run_selftest(chip, seed=1).checks
    yield from ((each.name, each.status == "pass") for each in checks)


def calibrate(chip):
    found = calibration.calibrate(chip.backend, repeats=2, seed=1)
    for name, each in vars(found).items():
        if isinstance(each, calibration.Measurement):
            yield name, [each.values, each.uncertainty, each.passed]
    yield "cost", [found.payload_bytes, found.chip_time_s]


def check(chip):
    stored = (calibration.Calibration.load(path) for path in STORED.glob("*.cal"))
    found = next(each for each in stored if each.chip_id == chip.info.chip_id)
    report = calibration.check(chip.backend, found, seed=2)
    yield from ((each.name, [each.change, each.limit]) for each in report.findings)


def interrupted_sketch(device, checkpoint, stop=None):
    """Sketch 200 rows in batches of 64, or break off once `stop` of them have been read."""

    def blocks():
        yield numbers(1, 200, 2)[:stop]
        if stop:
            raise KeyboardInterrupt

    options = {"drain_every": 4, "replicas": 1, "details": True}
    return hwlink.sketch(blocks(), 3, device=device, checkpoint=checkpoint, **options)


def resume(chip):
    with TemporaryDirectory() as folder:
        copy = Path(folder, "copy.ckpt")
        kind = "calibrated" if chip.describe()["calibration"] else "plain"
        copy.write_bytes((STORED / f"half-done-{kind}.ckpt").read_bytes())
        found = interrupted_sketch(chip, copy)
    yield "sketch", found.matrix
    yield "errors", found.column_errors


# A chip's name with "+" is that chip with its stored calibration.
_USUAL = "healthy healthy+ worn worn+"
_CHIPS_OF = {
    methods: f"{_USUAL} leaning+ wide",
    clip_retries: "clipping clipping+ clipping-worse",
    pieces: "cramped cramped+",
    drained: f"{_USUAL} leaning+ cramped cramped+",
    batches: "healthy worn+",
    undrained: "healthy",
    undrained_replicas: "worn+",
    tolerance: "healthy worn+",
    sketch_clip_retry: "clipping-worst clipping-worst+",
    fits: _USUAL,
    default_fit: "healthy",
    pca: f"{_USUAL} several",
    one_tile: f"{_USUAL} leaning+",
    four_tiles: "healthy worn+ several several+ cramped",
    tile_clip_retry: "clipping clipping-worse+",
    selftest: "healthy worn worn+",
    calibrate: "healthy worn wide",
    check: "healthy worn",
    resume: "healthy healthy+",
}
CASES = {
    f"{scenario.__name__}-{chip.replace('+', '-calibrated')}": (scenario, chip)
    for scenario, chips in _CHIPS_OF.items()
    for chip in chips.split()
}
# Those that later editions record too. The others rest on the first one's files, or are large.
_LEFT_OUT = ("resume", "check", "calibrate-w", "drained-leaning", "drained-cramped", "drained-worn")
LATER_CASES = [c for c in CASES if not c.startswith((*_LEFT_OUT, "tolerance-worn", "fits-worn"))]


def url_of(case):
    """Return the emulated chip on which a case was recorded."""
    return CHIPS[CASES[case][1].rstrip("+")]


def run(case, url, record=None):
    """Run a case on the device at `url`, and return its results by name."""
    scenario, chip_name = CASES[case]
    found = STORED / f"{chip_name[:-1].partition('-')[0]}.cal" if "+" in chip_name else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hwlink.HwlinkWarning)
        with hwlink.connect(url, calibration=found, seed=5, record=record) as chip:
            results = dict(scenario(chip))
            # The first release kept the raw programs of these out of the ledger.
            if scenario not in (selftest, calibrate, check):
                results["ledger"] = [getattr(chip.ledger, key) for key in SENT_COUNTS]
    return {name: np.asarray(values, float) for name, values in results.items()}
