"""Small runs of what the second release added, and of the paths that it first took.

They use public names only. Add a scenario or a chip freely, and record it with `record.py`; never
change one that has been recorded.
"""

import dataclasses
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

import firmware_protocol
import hwlink
import hwlink.estimators
import hwlink.selftest
import hwlink.sweep
from tests.released.scenarios import clip_retries, interrupted_sketch, numbers, tile_clip_retry


def _tiles(report):
    return dataclasses.astuple(report)[:11]


def bench(chip):
    rows, columns = chip.shape
    chip.reset()
    chip.pulse(1, 2, 70)
    chip.pulse([0, 3], slice(0, 3), -20)
    chip.pulse(2, 1, 63)
    chip.pulse(2, 1, 0)
    with suppress(hwlink.ProtocolError):  # as a board of protocol 1 has no patterns
        chip.pulse_pattern({0: [1, 0, -1, 1], 2: [1, 1, 1, 1]}, [[1, 1, 1, 0], [-1, 0, 1, 1]])
    yield "cell", chip.read_cell(1, 2)
    yield "cell in codes", chip.read_cell(3, 0, repeats=90, codes=True)
    yield "sweep", chip.sweep_cell(0, 1, points=4, repeats=2).readings
    yield "cycles", chip.sweep_cell(2, 2, -40, points=3, cycles=2, codes=True).readings
    yield "raw", chip.raw_product(numbers(1, columns, 2) / 3)
    yield "raw codes", chip.raw_product(np.arange(rows) - 3, transposed=True, codes=True)
    array, ones = chip.describe()["array"], np.ones(3, np.int8)
    update = firmware_protocol.Update(array, 40 * ones, -63 * ones)
    product = firmware_protocol.Product(array, 63 * ones[None], 3)
    with chip.batch():
        chip.reset()
        chip.pulse(0, 0, 50)
        yield "raw program", chip.backend.run(firmware_protocol.Program([update, product]))
        chip.backend.run(firmware_protocol.Program([update]))
        chip.update(0.2 * numbers(2, rows), 0.2 * numbers(3, columns))
        yield "cell in a batch", chip.read_cell(0, 0, repeats=3)


def _accumulated(name, chip, U, V, first_row=0, **options):
    plan = chip.plan_accumulation(U.shape[1], V.shape[1], **options) if options else None
    found = chip.accumulate(U, V, plan=plan, first_row=first_row, details=True)
    yield name, found.matrix
    yield f"{name} error", found.audit.relative_error()
    if plan:
        yield f"{name} plan", [plan.block_rows, plan.repeats]


def dependent(chip):
    U = numbers(1, 30, 5) * [1, 100, 0.01, 1, 0]
    yield from _accumulated("gram", chip, U, U[:, :3] + 1)
    yield from _accumulated("tiles", chip, numbers(2, 9, 17), numbers(3, 9, 12), 40, seed=2)
    options = {"drain_every": 5, "repeats": 2, "replicas": 2, "slots": 15, "coding": "stochastic"}
    yield from _accumulated("options", chip, U[:12], numbers(4, 12, 2), **options)
    yield "one pair", chip.accumulate(numbers(5, 4), numbers(6, 3))


def independent(chip):
    U, V = numbers(1, 40, 6), numbers(2, 40, 3) * [1, 0, 50]
    yield from _accumulated("signs", chip, np.sign(U), V, distribution="rademacher", seed=1)
    yield from _accumulated("gaussian", chip, U, V, 7, distribution="gaussian", drain_every=16)


def top_ups(chip):
    # Heavy tails and a common sign make these data harder than the trial's.
    U, V = numbers(1, 24, 8), numbers(2, 24, 4) ** 3
    yield from _accumulated("dependent", chip, 1 + U / 9, 1 + V, tolerance=0.1)
    options = {"distribution": "rademacher", "tolerance": 0.15}
    yield from _accumulated("signs", chip, np.sign(U + 1), np.abs(V), **options)


def _sketched(name, found):
    yield name, found.matrix
    yield f"{name} errors", [*found.column_errors, found.error_estimate]


def searched_sketch(chip):
    yield from _sketched("sketch", hwlink.sketch(numbers(1, 40, 4), 12, device=chip, details=True))


def searched_tolerance(chip):
    with suppress(hwlink.InputError):  # the trials are sent even if it is out of reach
        found = hwlink.sketch(numbers(1, 20, 5), 14, device=chip, tolerance=0.2, details=True)
        yield from _sketched("sketch", found)


def long_sketch(chip):
    A = numbers(1, 8500, 2) + np.linspace(0, 9, 8500)[:, None]
    found = hwlink.sketch(iter(np.array_split(A, 7)), 4, device=chip, replicas=1, details=True)
    yield from _sketched("sketch", found)


def wide_sketch(chip):
    A = numbers(1, 30, 11)
    yield from _sketched("sketch", hwlink.sketch(A, 130, device=chip, details=True))


def shards(chip):
    A = 3 + numbers(1, 50, 3)
    first, second = (
        hwlink.sketch(rows, 8, device=chip, seed=4, first_row=at, details=True)
        for at, rows in ((0, A[:30]), (30, sparse.csr_array(A[30:])))
    )
    merged = second.merge(first)
    yield from _sketched("merged", merged)
    yield "fit", hwlink.lstsq_from_sketch(merged, intercept=True).x
    yield "components", hwlink.pca_from_sketch(merged, 2).components


def half_done_sketch(chip, checkpoint, stop=None):
    """Sketch 4200 rows, or break off once `stop` of them have been read."""

    def blocks():
        yield numbers(1, 4200, 2)[:stop]
        if stop:
            raise KeyboardInterrupt

    return hwlink.sketch(blocks(), 3, device=chip, checkpoint=checkpoint, replicas=1, details=True)


def resumed(chip, inputs):
    with TemporaryDirectory() as folder:
        copy = Path(folder, "copy.ckpt")
        copy.write_bytes((inputs / "half-done.ckpt").read_bytes())
        found = half_done_sketch(chip, copy)
        yield from _sketched("sketch", found)
        yield "resumed rows", found.resumed_rows
        yield from _sketched("with a new checkpoint", interrupted_sketch(chip, Path(folder, "new")))


def _fitted(name, fit):
    yield name, fit.x
    yield f"{name} intercept", fit.intercept
    yield f"{name} errors", fit.coefficient_errors
    yield f"{name} rank and wild rows", [fit.rank, *fit.wild_rows]


def _table(rows, features):
    A = numbers(1, rows, features) + np.arange(features)
    return A, (A * numbers(2, features)).sum(axis=1) + 0.1 * numbers(3, rows)


def _blocks(*arrays):
    return zip(*(np.array_split(each, 3) for each in arrays), strict=True)


def streamed_fits(chip):
    A, b = _table(70, 3)
    options = {"device": chip, "size": 12, "replicas": 1}
    yield from _fitted("pairs", hwlink.lstsq(_blocks(A, b), intercept=True, **options))
    yield from _fitted("last column", hwlink.lstsq(iter([np.c_[A, b]]), seed=1, **options))
    labels = np.array(["b", "c", "a"])[np.arange(70) // 25]
    yield from _fitted("classes", hwlink.classify(_blocks(A, labels), **options).fit)
    yield from _fitted("sparse", hwlink.lstsq(sparse.csr_array(A * (A > 1)), b, **options))


def wild_rows(chip):
    A, b = _table(120, 4)
    for row, factor in ((3, 1e4), (50, 300), (51, 40), (110, 2e3)):
        A[row] *= factor
        b[row] *= -factor
    options = {"device": chip, "size": 14, "replicas": 1}
    yield from _fitted("whole", hwlink.lstsq(A, b, intercept=True, **options))
    yield from _fitted("stream", hwlink.lstsq(_blocks(A, b), **options))
    yield from _fitted("classes", hwlink.classify(_blocks(A, b > 0), **options).fit)


def related_columns(chip):
    t, (A, _) = np.linspace(1, 2, 80), _table(80, 3)
    options = {"device": chip, "size": 14, "replicas": 1, "intercept": True}
    powers = np.c_[t, t * t, t * t * t]
    yield from _fitted("powers", hwlink.lstsq(powers, 1 / t, **options))
    trend = A + 100 * numbers(4, 80, 1)
    yield from _fitted("close fit", hwlink.lstsq(trend, trend[:, 0] - trend[:, 1], **options))
    twins = np.c_[A, A[:, 0], np.ones(80)]
    yield from _fitted("twins", hwlink.lstsq(twins, t, ridge=0.1, **options))


def tall_fits(chip):
    A, b = _table(60, 6)
    A[:, 1] += 3 * A[:, 0]
    yield from _fitted("default size", hwlink.lstsq(A, b, device=chip))
    yield from _fitted("stream", hwlink.lstsq(_blocks(A, b), device=chip, size=130))
    yield from _fitted("classes", hwlink.classify(A, b > np.median(b), device=chip).fit)
    labels = np.arange(60) % 3
    yield from _fitted("streamed classes", hwlink.classify(_blocks(A, labels), device=chip).fit)
    yield "embedding", np.abs(hwlink.embedding(A[:20], device=chip))


def fit_tolerance(chip):
    yield from _fitted("fit", hwlink.lstsq(*_table(30, 3), device=chip, size=14, tolerance=0.15))


def estimators(chip):
    A, b = _table(45, 5)
    A[:, 1] += 3 * A[:, 0]
    labels = np.arange(45) % 3
    regressor = hwlink.estimators.SketchRegressor(device=chip)
    classifier = hwlink.estimators.SketchClassifier(device=chip, size=110, random_state=1)
    components = hwlink.estimators.AnalogPCA(2, device=chip)
    yield "regressor", regressor.fit(A[:25], b[:25]).predict(A)
    yield "regressor, more rows", regressor.partial_fit(A[25:], b[25:]).predict(A)
    for rows in (slice(25), slice(25, None)):
        classifier.partial_fit(A[rows], labels[rows], classes=[0, 1, 2])
        components.partial_fit(A[rows])
    yield "classifier in parts", classifier.decision_function(A)
    yield "components in parts", components.transform(A)
    yield "classifier", classifier.set_params(size=20).fit(A, b > 0).decision_function(A)
    yield "components", components.fit(A).transform(A)


def _multiplied(name, matrix):
    rows, columns = matrix.shape
    yield name, matrix @ numbers(2, columns, 2)
    yield f"{name} transposed", matrix.T @ numbers(3, rows)
    yield f"{name} tiles", _tiles(matrix.tiles)


def _within(chip, A, tolerance):
    with hwlink.TiledMatrix(A, device=chip, seed=1, tolerance=tolerance) as matrix:
        yield from _multiplied("product", matrix)
        matrix.update(0.1 * numbers(4, A.shape[0]), 0.1 * numbers(5, A.shape[1]))
        yield from _multiplied("after an update", matrix)


def tile_tolerance(chip):
    yield from _within(chip, 1 + numbers(1, 16, 5), 0.08)


def tile_slices(chip):
    yield from _within(chip, numbers(1, 5, 4), 0.02)


def rough_tolerance(chip):
    yield from _within(chip, numbers(1, 6, 4), 0.2)


def searched_tiles(chip):
    with hwlink.TiledMatrix(numbers(1, 9, 7), device=chip) as matrix:
        yield from _multiplied("product", matrix)
        matrix.update(0.1 * numbers(4, 9), 0.1 * numbers(5, 7))
        yield from _multiplied("after an update", matrix)


def uneven_tiles(chip):
    A = numbers(1, 20, 12) * np.logspace(0, -3, 12) * np.logspace(2, 0, 20)[:, None]
    A[3, 4], A[:, 7] = 1e4, 0
    with hwlink.TiledMatrix(A, device=chip) as matrix:
        yield from _multiplied("product", matrix)
        yield "many vectors", matrix @ (numbers(4, 12, 40) * (np.arange(40) % 5))
        for step in range(4):
            matrix.update(numbers(5 + step, 20), 0.2 * numbers(9 + step, 12))
            chip.wait(0.03)
            yield f"after update {step}", matrix @ numbers(2, 12)
        chip.reset()  # the tiles are lost
        yield from _multiplied("after a reset", matrix)


def _banded(rows, columns):
    offsets = np.subtract.outer(np.arange(rows), np.arange(columns))
    return sparse.csr_array(numbers(1, rows, columns) * (np.abs(offsets) < 3))


def sparse_tiles(chip):
    with hwlink.TiledMatrix(_banded(30, 24), device=chip) as matrix:
        yield from _multiplied("product", matrix)
        matrix.update(0.3 * np.eye(30)[2], np.eye(24)[20])
        yield from _multiplied("after an update", matrix)


def patchy_tiles(chip):
    A = numbers(1, 28, 20)
    A[:, 3], A[:, 10:] = 0, 0
    with hwlink.TiledMatrix(A, device=chip) as matrix:
        x = numbers(2, 20, 3) * [1, 0, 1]
        yield "product", matrix @ x
        for name, wait_s in (("in one tile", 0), ("of a decayed tile", 1)):
            chip.wait(wait_s)
            matrix.update(np.eye(28)[1] - np.eye(28)[2], 0.2 * np.eye(20)[0])
            yield f"after an update {name}", matrix @ x
        yield "tiles", _tiles(matrix.tiles)


def own_tiles(chip):
    for name, tolerance in (("plain", None), ("tolerance", 0.1)):
        tiles = chip.tile(numbers(1, 7, 12), seed=2, tolerance=tolerance)
        yield name, tiles.multiply(numbers(2, 2, 12), False)
        yield f"{name} transposed", tiles.multiply(numbers(3, 1, 7), True)
        yield f"{name} tiles", _tiles(tiles.report)


def _decomposed(name, found):
    yield name, found.components
    yield f"{name} singular values", found.singular_values
    yield f"{name} tiles", _tiles(found.tiles)


def _of_rank_two(rows, columns):
    left, right = numbers(1, rows, 2), numbers(2, 2, columns)
    return 3 * np.outer(left[:, 0], right[0]) + np.outer(left[:, 1], right[1])


def pca_options(chip):
    A = _of_rank_two(16, 6) + 0.1 * numbers(3, 16, 6)
    yield from _decomposed("default", hwlink.pca(A, 2, device=chip))
    yield from _decomposed("no qr", hwlink.pca(A, 1, device=chip, size=2, qr=False))
    yield from _decomposed("no passes", hwlink.pca(A, 1, device=chip, size=2, passes=0, seed=1))
    A[:, 2] = 0.1 + (np.arange(16) % 2) * 2e-17  # varies by rounding alone
    yield from _decomposed("scaled", hwlink.pca(A, 1, device=chip, size=2, passes=1, scale=True))
    options = {"size": 2, "passes": 1}
    yield from _decomposed("sparse", hwlink.pca(_banded(20, 14), 1, device=chip, **options))
    with hwlink.TiledMatrix(A, device=chip) as matrix:
        yield from _decomposed("tiled", hwlink.pca(matrix, 1, **options))


def pca_tolerance(chip):
    A = _of_rank_two(12, 5) + 0.1 * numbers(3, 12, 5)
    yield from _decomposed("pca", hwlink.pca(A, 1, device=chip, size=2, passes=1, tolerance=0.06))


def pca_low_rank(chip):
    A = np.pad(_of_rank_two(12, 2), [(0, 0), (1, 3)])  # the array's noise adds no rank to these
    yield from _decomposed("pca", hwlink.pca(A, 2, device=chip, size=4, passes=2))


def background(chip):
    frames = np.rint(100 + 9 * _of_rank_two(6, 12) + numbers(3, 6, 12)).reshape(6, 3, 4)
    yield "foreground", hwlink.subtract_background(frames, 1, device=chip).foreground


def chain(unknowns, diagonal=2.2):
    """Return the matrix of a chain of springs, which is worse conditioned as `diagonal` nears 2."""
    return diagonal * np.eye(unknowns) - np.eye(unknowns, k=1) - np.eye(unknowns, k=-1)


def _solved(name, chip, A, **options):
    found = hwlink.solve(A, numbers(1, A.shape[0]), device=chip, rtol=1e-4, **options)
    yield name, found.x
    chosen = found.settings["block_size"] or 0, found.settings["product_tolerance"]
    yield f"{name} choices", [found.iterations, *chosen]
    yield f"{name} tiles", _tiles(found.tiles)


def solve(chip):
    yield from _solved("own blocks", chip, sparse.csr_array(chain(16, 3)))


def solve_options(chip):
    A = chain(8, 4) * np.logspace(0, 2, 8)
    yield from _solved("given M", chip, A, M=np.linalg.inv(A).round(4), seed=1)
    yield from _solved("tolerance", chip, A, block_size=4, product_tolerance=0.1)


def solve_hard(chip):
    A = chain(6, 1.8022)  # nearly singular, so that solve halves its blocks
    yield from _solved("smaller blocks", chip, A, max_iterations=3)


def calibration_and_check(chip):
    found = hwlink.calibration.calibrate(chip.backend, repeats=2, seed=3)
    for name, each in vars(found).items():
        if isinstance(each, hwlink.calibration.Measurement):
            yield name, [each.values, each.uncertainty, each.passed]
    yield from _checked(chip, found)


def _checked(chip, found):
    for each in hwlink.calibration.check(chip.backend, found, seed=2).findings:
        yield f"check of {each.name}", [each.change, each.limit]


def stored_check(chip, inputs):
    stored = map(hwlink.calibration.Calibration.load, sorted(inputs.glob("*.cal")))
    yield from _checked(chip, next(each for each in stored if each.chip_id == chip.info.chip_id))


def whole_selftest(chip):
    for each in hwlink.selftest.run_selftest(chip, seed=2).checks:
        if each.name != "wait":  # which looks at the host's clock, unless the chip is simulated
            yield each.name, [each.status == "pass", each.status == "skip"]


_SWEEP = """
format_version = 1
task = "lstsq"
seeds = 2
data = { rows = 60, columns = 6 }
settings = { arrays = [[70, 8]], default_array = 0 }
grid = { slots = [31] }
"""


def sweep(folder):
    """Run or resume a sweep in `folder`."""
    (spec := Path(folder, "sweep.toml")).write_text(_SWEEP)
    return hwlink.sweep.run_sweep(spec, Path(folder, "sweep.csv"), workers=1)


def resumed_sweep(_chip, inputs):
    # A sweep makes its own chips, in the edition that its journal names, and records nothing.
    with TemporaryDirectory() as folder:
        Path(folder, "sweep.csv.journal").write_bytes((inputs / "half-done.journal").read_bytes())
        found = sweep(folder)
    yield "points", [found.points, found.resumed, found.failed]
    for name in ("residual_ratio", "residual_rms", "centred_error_estimate"):
        yield name, found.summary[0]["mean"][name]


def writing(chip):
    rows, columns = chip.shape
    chip.write_matrix(0.2 * numbers(1, rows, columns), max_rounds=2)
    chip.update(0.3 * numbers(2, rows), 0.3 * numbers(3, columns))
    yield "matrix", chip.read_matrix()
    yield "product", chip.rmatvec(numbers(4, rows))


def small_jobs(chip):
    yield from writing(chip)
    yield from _fitted("fit", hwlink.lstsq(*_table(16, 2), device=chip, size=6))
    with hwlink.TiledMatrix(numbers(5, 6, 3), device=chip) as matrix:
        yield from _multiplied("tiled", matrix)


# A chip's name with "+" is that chip with the calibration that the recording release made.
CHIPS_OF = {
    bench: "healthy rough+ cramped old-board cell-rig",
    dependent: "healthy worn+ rough",
    independent: "healthy rough+ cramped old-board",
    top_ups: "healthy",
    searched_sketch: "weak strong soft noisy rough rough+ reram reram+ healthy-aged+ misread "
    "faint uneven fine scattered",
    searched_tolerance: "rough+ reram",
    long_sketch: "healthy",
    wide_sketch: "tall",
    shards: "healthy",
    resumed: "healthy",
    streamed_fits: "healthy worn+",
    wild_rows: "healthy",
    related_columns: "healthy",
    tall_fits: "tall",
    fit_tolerance: "healthy",
    estimators: "tall",
    tile_tolerance: "healthy healthy+ several",
    tile_slices: "healthy quiet",
    rough_tolerance: "rough+ worn",
    searched_tiles: "weak strong soft noisy rough rough+ reram reram+ healthy-aged+ old-board",
    uneven_tiles: "healthy rough+ several",
    sparse_tiles: "healthy several",
    own_tiles: "healthy",
    pca_options: "healthy",
    pca_tolerance: "healthy",
    pca_low_rank: "healthy",
    background: "healthy",
    patchy_tiles: "several",
    clip_retries: "bent+",
    tile_clip_retry: "bent+ clipping-worst",
    solve: "healthy rough+",
    solve_options: "healthy",
    solve_hard: "healthy",
    calibration_and_check: "tiny-rough tiny-reram tiny-ideal tiny-cramped fine",
    stored_check: "worn rough healthy-aged",
    whole_selftest: "rough reram old-board cell-rig",
    resumed_sweep: "healthy",
    small_jobs: "rough+ cell-rig",
    writing: "narrow+ reram+ line-rig paired-rig dry-rig",
}
NEED_INPUTS = (resumed, stored_check, resumed_sweep)
# These are also recorded in each earlier edition, whose own release did not offer the calls.
IN_EARLIER_EDITIONS = (
    *("bench-healthy", "bench-cell-rig", "dependent-healthy", "dependent-worn-calibrated"),
    *("independent-healthy", "top_ups-healthy", "streamed_fits-healthy", "wild_rows-healthy"),
    *("tile_tolerance-healthy", "tile_tolerance-several", "tile_slices-healthy"),
    *("sparse_tiles-healthy", "own_tiles-healthy", "pca_options-healthy", "pca_tolerance-healthy"),
    *("solve-healthy", "solve_options-healthy", "estimators-tall", "small_jobs-cell-rig"),
    *("writing-line-rig", "small_jobs-rough-calibrated", "stored_check-rough"),
    "calibration_and_check-fine",
    *("lstsq_one_pass_command-tall", "classify_one_pass_command-tall", "classify_command-tall"),
)
