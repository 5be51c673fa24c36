"""The bench calls."""

import numpy as np
import pytest

import hwlink
from firmware_protocol.program import work_of
from hwlink.calibration import calibrate, fit_pulse_response
from sim_backend import Emulator, load_profile
from sim_backend.board import VirtualBoard, serve


class OldBoard:
    def __init__(self, emulator):
        self.info, self.run, self.close = emulator.info, emulator.run, emulator.close


def connected(profile="ideal", protocol=2, **changes):
    emulator = Emulator(load_profile(profile).replace(**{"arrays": [(12, 10)], **changes}))
    return hwlink.connect(emulator if protocol == 2 else OldBoard(emulator)), emulator


@pytest.mark.parametrize("protocol", [1, 2])
@pytest.mark.parametrize("count", [1, -1, 14, 16, -40, 63, 130, 0])
def test_the_named_cells_get_exactly_their_pulses(protocol, count):
    chip, emulator = connected(protocol=protocol)
    chip.pulse([1, np.int8(7)], slice(2, 5), count)
    chip.pulse(np.uint8(11), range(1), 3)
    expected = np.zeros((12, 10))
    expected[[1, 7], 2:5], expected[11, 0] = count, 3
    np.testing.assert_allclose(emulator.true_weights() * 200, expected, atol=0.05)


def test_a_new_board_fires_no_line_more_often_than_asked():
    chip, emulator = connected(disturb_drift=0.1)
    chip.pulse(0, 0, 70)
    np.testing.assert_allclose(emulator.true_weights()[:2, :2] * 200, [[70, 7], [7, 0]], atol=0.05)


def test_a_cell_is_read_without_its_neighbours_or_the_adcs_offset():
    chip, emulator = connected("capacitor", adc_offset_codes=10, leak_time_s=np.inf)
    chip.pulse(slice(None), slice(None), -100)
    chip.pulse(3, 4, 200)
    weight = emulator.true_weights()[3, 4]
    assert chip.read_cell(3, 4, repeats=200) == pytest.approx(weight, abs=0.03)
    assert chip.read_cell(3, 4, codes=True) == pytest.approx(weight * 255 / 20, abs=0.8)


def test_a_calibration_corrects_weights_and_not_codes():
    _, emulator = connected("capacitor", adc_gain_spread=0.2, leak_time_s=np.inf)
    row = int(np.abs(emulator.true_map("row_gain") - 1).argmax())
    chip = hwlink.connect(emulator, calibration=calibrate(emulator, repeats=2))
    chip.pulse(row, 0, 180)
    weight = emulator.true_weights()[row, 0]
    assert chip.read_cell(row, 0, repeats=400) == pytest.approx(weight, rel=0.1)
    assert chip.read_cell(row, 0, repeats=400, codes=True) != pytest.approx(weight * 12.75, rel=0.2)


def test_a_sweep_is_one_program_whose_curve_can_be_fitted():
    chip, emulator = connected("capacitor", arrays=[(100, 100)], step_spread=0, program_gap_s=10)
    curve = chip.sweep_cell(99, 99, points=40, cycles=2)
    assert chip.ledger.programs == 1 and chip.ledger.products == 161 * 32
    assert curve.pulses.tolist() == [0, *([15] * 40 + [-15] * 40) * 2]
    assert curve.readings[-1] == pytest.approx(emulator.true_weights()[99, 99], abs=0.07)
    fitted = fit_pulse_response(curve.pulses, curve.readings)
    assert fitted.steps_to_full_scale == pytest.approx(200, rel=0.2)
    assert repr(curve).startswith("<CellCurve of cell (99, 99): 161 readings from -")


def test_a_sweep_gives_every_pulse_even_on_a_small_board():
    chip, emulator = connected(result_codes=64, memory_bytes=1024, read_noise=0.05)
    curve = chip.sweep_cell(2, 1, -101, points=3, repeats=100)
    assert curve.pulses.tolist() == [0, -34, -34, -33, 34, 34, 33]
    np.testing.assert_allclose(curve.readings, np.cumsum(curve.pulses) / 200, atol=0.02)
    assert abs(emulator.true_weights()).max() < 1e-3


def test_a_sweep_that_an_old_board_must_cut_says_that_the_cell_leaks():
    chip, _ = connected("capacitor", protocol=1, arrays=[(100, 100)])
    with pytest.warns(hwlink.HwlinkWarning, match="leaks between them; use fewer points"):
        chip.sweep_cell(99, 99)


def test_old_and_new_boards_give_the_same_bits():
    def script(chip):
        with chip.batch():
            chip.reset()
            chip.pulse([0, 5], 2, 77)
            return [*chip.sweep_cell(5, 2, 50, points=4).readings, *chip.raw_product(np.ones(10))]

    expected = script(connected("capacitor")[0])
    for protocol in (1, 2):
        board = VirtualBoard.boot(connected("capacitor")[1], protocol)
        with serve(board) as url, hwlink.connect(url) as chip:
            assert script(chip) == expected


def test_a_raw_product_shows_what_matvec_hides():
    chip, _ = connected(adc_compression=1.0, adc_range=12)
    chip.pulse(slice(None), slice(None), 200)
    x = np.outer(np.ones(10), [1, 1 / 3])
    scaled, raw = chip.matvec(x)[0], chip.raw_product(x)[0]
    assert scaled[0] / scaled[1] == pytest.approx(3)
    assert raw == pytest.approx([y / (1 + y / 12) for y in (10, 10 / 3)], abs=0.05)
    codes = chip.raw_product([21] * 12, transposed=True, codes=True)
    assert codes.dtype.kind == "i" and codes.tolist() == [round(3 * 255 / 12)] * 10


def test_clipping_warns_and_is_not_retried():
    chip, _ = connected(adc_range=0.5)
    chip.pulse(0, 0, 200)
    with pytest.warns(hwlink.ClippingWarning, match="1 of 12 outputs"):
        assert chip.raw_product(np.ones(10))[0] == 0.5
    assert chip.raw_product([63] * 10, codes=True)[0] == 255
    assert chip.ledger.products == 2
    with pytest.warns(hwlink.ClippingWarning, match="32 of 32 reads"):
        chip.read_cell(0, 0)


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_cells_clipped_codes_count_once_on_either_board(protocol):
    chip, _ = connected(protocol=protocol, adc_range=0.5)
    chip.pulse(0, 0, 200)
    with pytest.warns(hwlink.ClippingWarning, match="32 of 32 reads"):
        chip.read_cell(0, 0)
    assert chip.ledger.clipped_codes == 32


def test_a_pattern_steps_where_trains_meet():
    chip, emulator = connected()
    chip.pulse_pattern({2: [1, 1, 0, -1], 0: [0, 1, 1, 1]}, [[1, 1, 1, 0], [0, 0, 1, 1]])
    steps = emulator.true_weights()[:3, :2] * 200
    np.testing.assert_allclose(steps, [[2, 2], [0, 0], [2, -1]], atol=0.05)


def test_an_old_board_refuses_a_pattern_at_once():
    chip, _ = connected(protocol=1)
    with chip.batch(), pytest.raises(hwlink.ProtocolError, match="protocol 2.*upgrade"):
        chip.pulse_pattern({0: [1]}, {0: [1]})


def test_the_calls_join_a_batch_and_count_in_the_ledger(mocker):
    chip, emulator = connected()
    execute = mocker.spy(emulator, "run")
    with chip.batch():
        chip.reset()
        chip.pulse(0, 0, 64)
        assert not execute.called
        chip.read_cell(0, 0, repeats=3)
    (call,) = execute.call_args_list
    assert sum(work_of(each).updates for each in call.args[0]) == chip.ledger.updates == 2
    assert (chip.ledger.programs, chip.ledger.resets, chip.ledger.products) == (1, 1, 6)


def test_the_digital_device_is_an_exact_chip():
    chip = hwlink.connect("digital://").region(3, 2)
    chip.pulse([0, 2], 1, 50)
    chip.pulse_pattern({1: [1, -1, -1]}, {0: [1, 1, 1]})
    assert chip.read_matrix().tolist() == [[0, 0.25], [-0.005, 0], [0, 0.25]]
    assert chip.read_cell(2, 1) == 0.25
    assert chip.raw_product([1, -1]) == pytest.approx([-0.25, -0.005, -0.25])
    assert chip.raw_product([63, 0, 0], transposed=True, codes=True) == pytest.approx([0, 3.1875])
    assert chip.sweep_cell(0, 1, 20, points=2).readings == pytest.approx(
        [0.25, 0.3, 0.35, 0.3, 0.25]
    )


@pytest.mark.parametrize("url", ["sim://?arrays=[[12,10]]", "digital://?rows=12&columns=10"])
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda chip: chip.pulse(12, 0), "row must be a whole number from 0 to 11"),
        (lambda chip: chip.pulse(0, -1), "column must be"),
        (lambda chip: chip.pulse(0, 0, 1.5), "count"),
        (lambda chip: chip.pulse([], 0), "no row"),
        (lambda chip: chip.pulse([1, 1], 0), "twice"),
        (lambda chip: chip.pulse(np.arange(12) > 3, 0), "row must be"),
        (lambda chip: chip.region(2, 2).read_cell(2, 0), "row must be"),
        (lambda chip: chip.sweep_cell(0, 0, 0), "at least one pulse"),
        (lambda chip: chip.raw_product(np.full(10, 1.01)), "inputs end at"),
        (lambda chip: chip.raw_product(np.full(10, 0.5), codes=True), "whole numbers"),
        (lambda chip: chip.raw_product(np.ones(12)), r"shape \(10,\)"),
        (lambda chip: chip.pulse_pattern({0: [1, 0]}, {0: [1]}), "same number of slots"),
        (lambda chip: chip.pulse_pattern({0: [2]}, {0: [1]}), "only 1, 0 and -1"),
        (lambda chip: chip.pulse_pattern({12: [1]}, {0: [1]}), "row must be"),
        (lambda chip: chip.pulse_pattern({}, {}), "missing"),
        (lambda chip: (chip.close(), chip.pulse(0, 0)), "closed"),
    ],
)
def test_a_mistake_is_named_and_nothing_runs(url, call, cause):
    chip = hwlink.connect(url)
    with pytest.raises(hwlink.InputError, match=cause):
        call(chip)
    assert chip.ledger.programs == 0
