"""A lab's rig as a Backend: what its methods are asked, and what becomes of their faults."""

import time

import numpy as np
import pytest

import hwlink
from firmware_protocol import Product, Program, Reset, Update, Wait, coincidences
from hwlink.rigs import PulseBudgetError, Scale
from scripts.benchmarks.rig import HIGH, LOW, STEPS, Cells

SCALE = Scale(LOW, HIGH, STEPS)
HALF = (HIGH - LOW) / 2


class ParallelCells(Cells):
    def pulse_lines(self, rows, columns, count):
        for row in rows:
            for column in columns:
                self.pulse(row, column, count)

    def product(self, x):
        return self.g @ x + [self.random.gauss(0, self.read_noise) for _ in self.g]

    def transposed_product(self, x):
        return x @ self.g + [self.random.gauss(0, self.read_noise) for _ in self.g.T]

    def reset_cells(self):
        self.g[self.step > 0] = 38e-6


class Exact(ParallelCells):
    """Equal steps with no noise, and only the optional methods that are named."""

    def __init__(self, *methods):
        super().__init__((4, 6), spread=0)
        self.up, self.down = np.zeros((2, 4, 6), int)
        for name in {"pulse_lines", "product", "transposed_product", "reset_cells"} - set(methods):
            setattr(self, name, None)

    def pulse(self, row, column, count):
        assert type(row) is type(column) is type(count) is int and count
        (self.up if count > 0 else self.down)[row, column] += abs(count)
        self.g[row, column] += count * self.step[row, column]


def codes(seed, *shape, top=31):
    return np.random.default_rng(seed).integers(-top, top + 1, shape).astype(np.int8)


@pytest.mark.parametrize("methods", [(), ("pulse_lines",)])
@pytest.mark.parametrize("differential", [False, True])
@pytest.mark.parametrize("coding", ["counted", "stochastic"])
def test_each_coincidence_is_one_pulse(methods, differential, coding):
    u, v = codes(0, 9, 3), codes(1, 9, 3)
    update = Update(0, u, v, slots=31, coding=coding, first_train=5, invert=True)
    rig = Exact(*methods)
    backend = hwlink.adapt(rig, scale=SCALE, differential=differential)
    backend.run(Program([update]))
    signed = coincidences(*update.trains()) * -np.sign(u)[:, :, None] * np.sign(v)[:, None, :]
    up, down = np.maximum(signed, 0).sum(axis=0), np.maximum(-signed, 0).sum(axis=0)
    cells = np.s_[:3, 0:6:2] if differential else np.s_[:3, :3]
    np.testing.assert_array_equal([rig.up[cells], rig.down[cells]], [up, down])
    if differential:
        np.testing.assert_array_equal([rig.up[:3, 1::2], rig.down[:3, 1::2]], [down, up])
    calls = backend.calls
    assert calls.total_pulses == (rig.up + rig.down).sum() == (up + down).sum() * (1 + differential)
    assert calls.most_pulses_on_a_cell == (up + down).max()
    assert (bool(calls.pulse_lines), bool(calls.pulse)) == (bool(methods), not methods)


@pytest.mark.parametrize("methods", [(), ("product",), ("product", "transposed_product")])
@pytest.mark.parametrize("differential", [False, True])
def test_products_are_of_the_weights_about_the_zero(methods, differential):
    rig = Exact(*methods)
    backend = hwlink.adapt(rig, scale=SCALE, differential=differential)
    levels = (rig.g - LOW) / HALF - 1
    weights = (levels[:, ::2] - levels[:, 1::2]) / 2 if differential else levels
    x, y = codes(0, 5, 2, top=63), codes(1, 5, 4, top=63)
    program = Program([Product(0, x, 4), Product(0, y, 3, transposed=True)])
    per_code = backend.info.adc_range / backend.info.max_adc_code
    forward, backward = (each * per_code for each in program.split(backend.run(program)))
    np.testing.assert_allclose(forward, x / 63 @ weights[:, :2].T, atol=per_code)
    np.testing.assert_allclose(backward, y / 63 @ weights[:, :3], atol=per_code)
    assert len(backend.composed) == 4 - len(methods)
    assert bool(backend.calls.read) == ("transposed product" in backend.composed)


def test_different_inputs_share_readings_and_repeats_get_their_own():
    backend = hwlink.adapt(Cells((4, 4), read_noise=1e-6), scale=SCALE)
    backend.run(Program([Product(0, [[63, 63, 63, 63], [63, -63, 63, -63]], 4)]))
    assert backend.calls.read == 16
    repeats = backend.run(Program([Product(0, [[63, 63, 63, 63]] * 200, 4)])).reshape(200, 4)
    noise = repeats.std(axis=0).mean() * backend.info.adc_range / backend.info.max_adc_code
    assert noise == pytest.approx(2 * 1e-6 / HALF, rel=0.1)  # 4 sigma


@pytest.mark.parametrize(
    ("cells", "steps", "zero", "shrink"),
    [
        ({}, 400, 40e-6, 0),
        ({"soft": True}, 400, 40e-6, 1),
        ({"soft": True, "down": 2}, 300, 30e-6, 1),  # where the two steps are equal
        ({"down": 3}, 200, 40e-6, 0),
        ({"read_noise": 1e-6}, 400, 40e-6, 0),
        ({"write_noise": 2e-6, "soft": True}, 400, 40e-6, 1),
        ({"stuck": [(0, 0), (1, 1)]}, 400, 40e-6, 0),
        ({"steps": 8}, 8, 40e-6, 0),
        ({"steps": 3000, "shape": (1, 3)}, 3000, 40e-6, 0),
    ],
)
def test_the_scale_is_measured(cells, steps, zero, shrink):
    scale = hwlink.adapt(Cells(**cells)).scale
    assert [scale.low, scale.high, scale.zero] == pytest.approx([LOW, HIGH, zero], abs=2e-6)
    assert scale.steps == pytest.approx(steps, rel=0.12)  # 3 sigma of the mean of eight cells
    assert scale.step_shrink == pytest.approx(shrink, abs=0.15)
    assert scale.read_noise == pytest.approx(cells.get("read_noise", 0), rel=0.3)
    assert eval(repr(scale)) == scale


def test_readings_may_fall_under_up_pulses_and_be_in_any_unit():
    class Inverted(Cells):
        def read(self, row, column):
            return 5e3 - 1e7 * super().read(row, column)

    rig = Inverted((3, 3))
    with hwlink.connect(hwlink.adapt(rig)) as chip:
        chip.write_matrix(0.5 * np.eye(3), tolerance=0.02)
    np.testing.assert_allclose((rig.g - LOW) / HALF - 1, 0.5 * np.eye(3), atol=0.06)


@pytest.mark.parametrize(
    ("pulse", "cause"),
    [
        (lambda rig, row, column, count: None, "do not move beyond their noise"),
        (lambda rig, row, column, count: np.add.at(rig.g, (row, column), count), "no bound"),
    ],
)
def test_cells_without_a_range_are_refused(pulse, cause):
    with pytest.raises(hwlink.DeviceError, match=f"{cause}.*Scale"):
        hwlink.adapt(type("Odd", (Cells,), {"pulse": pulse})(read_noise=1e-7))


def test_a_product_in_another_unit_is_refused():
    class InAmperes(ParallelCells):
        def transposed_product(self, x):
            return 0.1 * super().transposed_product(x)

    with pytest.raises(hwlink.DeviceError, match=r"transposed_product\(\).*one unit"):
        hwlink.adapt(InAmperes((3, 5)))


def test_a_rigs_own_reset_gives_the_zero_unless_it_erases():
    backend = hwlink.adapt(ParallelCells())
    assert (backend.scale.zero, backend.composed) == (38e-6, ())

    class Erasing(ParallelCells):
        def reset_cells(self):
            self.g[:] = LOW

    with pytest.warns(hwlink.HwlinkWarning, match="reset by pulses instead"):
        assert hwlink.adapt(Erasing()).composed == ("reset",)


@pytest.mark.parametrize("cells", [{}, {"soft": True}, {"spread": 0.6}, {"read_noise": 2e-7}])
def test_a_reset_by_pulses_reaches_the_zero_and_spares_a_stuck_cell(cells):
    rig = Cells(stuck=[(2, 3)], **cells)
    backend = hwlink.adapt(rig, scale=Scale(LOW, HIGH, STEPS, read_noise=rig.read_noise))
    backend.run(Program([Reset(0)]))
    left = (rig.g - 40e-6)[rig.step > 0] / HALF
    assert np.sqrt(np.mean(left**2)) < 0.01
    before = rig.pulses
    backend.run(Program([Reset(0)]))
    assert rig.pulses - before < 150  # one try at the stuck cell would take 200


def test_a_wait_takes_its_time():
    started = time.monotonic()
    hwlink.adapt(Cells(), scale=SCALE).run(Program([Wait(50_000_000)]))
    assert time.monotonic() - started >= 0.05


@pytest.mark.parametrize("kind", [Cells, ParallelCells])
@pytest.mark.parametrize("budget", [0, 5000, 65_000, 100_000])
def test_the_budget_is_never_passed(kind, budget):
    rig, rows = kind(), np.random.default_rng(0).normal(size=(400, 5))
    with pytest.raises(PulseBudgetError, match=f"budget of {budget:,} pulses"):
        hwlink.sketch(rows, 10, device=hwlink.adapt(rig, max_pulses=budget))
    assert rig.pulses <= budget


def test_a_program_that_would_pass_the_budget_does_not_start_and_the_budget_can_be_raised():
    rig, program = Cells(), Program([Reset(0), Update(0, [[63]] * 10, [[63]] * 10)])
    backend = hwlink.adapt(rig, scale=SCALE, max_pulses=629)
    with pytest.raises(hwlink.DeviceError, match="0 are spent, and the next step needs 630"):
        backend.run(program)
    assert rig.touches == 0
    backend.max_pulses = 1e5
    backend.run(program)
    assert backend.calls.total_pulses == rig.pulses > 630


@pytest.mark.parametrize(("kind", "method"), [(Cells, "pulse"), (ParallelCells, "pulse_lines")])
def test_a_dry_run_counts_a_job_and_touches_nothing(kind, method):
    rig, rows, counts = kind((6, 6)), np.random.default_rng(0).normal(size=(30, 3)), []
    for dry_run in (True, False):
        assert rig.touches == 0
        backend = hwlink.adapt(rig, dry_run=dry_run)
        hwlink.sketch(rows, 6, device=backend)
        assert backend.info.simulated == dry_run
        calls = backend.calls
        counts.append([calls.total_pulses, getattr(calls, method), calls.read + calls.product])
    assert counts[0] == pytest.approx(counts[1], rel=0.35)


@pytest.mark.parametrize("method", ["pulse", "read", "pulse_lines", "product", "reset_cells"])
def test_an_exception_in_the_labs_code_is_the_cause_and_only_reads_are_repeated(method, mocker):
    rig = Cells() if method in ("pulse", "read") else ParallelCells()
    rig.close = mocker.Mock()
    backend = hwlink.adapt(rig, scale=SCALE)
    broken = mocker.patch.object(rig, method, side_effect=TimeoutError("no\nreply"))
    for _ in range(2):
        with pytest.raises(
            hwlink.DeviceError, match=rf"{method}\(.*TimeoutError: no reply"
        ) as error:
            backend.run(Program([Reset(0), Update(0, [[63]], [[63]]), Product(0, [[63]], 1)]))
        assert error.value.__cause__ is broken.side_effect
    assert broken.call_count == (4 if method in ("read", "product") else 1)
    backend.close()
    backend.close()
    rig.close.assert_called_once()


@pytest.mark.parametrize("answer", [None, "OVLD", np.nan, 9.9e37, [1e-5, 2e-5]])
@pytest.mark.parametrize(("kind", "method"), [(Cells, "read"), (ParallelCells, "product")])
def test_an_answer_that_is_no_reading_is_refused(kind, method, answer):
    rig = kind()
    setattr(rig, method, lambda *_: answer)
    with pytest.raises(hwlink.DeviceError, match=rf"{method}\(.*\) returned .*finite number"):
        hwlink.adapt(rig, scale=SCALE).run(Program([Product(0, [[63]], 2)]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hwlink.adapt(Cells), "is a class"),
        (lambda: hwlink.connect(Cells()), r"hwlink.adapt\(rig\)"),
        (lambda: hwlink.adapt("COM7"), "str has no pulse or read"),
        (lambda: hwlink.adapt(Cells((3,))), r"must be \(rows, columns\)"),
        (lambda: hwlink.adapt(Cells((3, 0))), "number of columns"),
        (lambda: hwlink.adapt(Cells((3, 1)), differential=True), "two columns"),
        (lambda: hwlink.adapt(Cells(), scale=(LOW, HIGH)), "must be a hwlink.rigs.Scale"),
        (lambda: hwlink.adapt(Cells(), max_pulses=-1), "max_pulses"),
        (lambda: hwlink.adapt(Cells(), name="a\nb"), "printable"),
        (lambda: Scale(1, 1, 400), "two ends"),
        (lambda: Scale(0, 1, 400, zero=2), "zero must be"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(hwlink.InputError, match=cause):
        call()


def test_a_scale_in_another_unit_is_named_by_the_first_reset():
    backend = hwlink.adapt(Cells((3, 3)), scale=Scale(LOW * 1e6, HIGH * 1e6, STEPS))
    with pytest.warns(hwlink.HwlinkWarning, match=r"read about 7e-05, .* zero is 40; .* unit"):
        backend.run(Program([Reset(0)]))
