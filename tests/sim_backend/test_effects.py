"""Each effect beyond the basic model does what the manual says, alone on an otherwise ideal chip.

Statistics are over 10,000 cells or outputs, so a spread is known to 0.7%; the tolerance is 3%.
"""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hwlink
from firmware_protocol.program import Product, Program, Reset, Update, Wait
from sim_backend import Emulator, load_profile
from sim_backend.board import serve
from tests.sim_backend.ideal_chip import chip, close_to, pulse, read

FINE_ADC = {"adc_bits": 16, "adc_range": 100}


def test_a_board_states_what_it_is_told_to_and_the_cells_stay_as_they_are():
    claims = {
        "steps_to_full_scale": 100,
        "step_shrink": 0,
        "leak_time_s": math.inf,
        "read_noise": 0.3,
        "adc_range": 7,
    }
    honest = Emulator("capacitor")
    other = Emulator(honest.profile.replace(**{f"stated_{k}": v for k, v in claims.items()}))
    assert {key: getattr(other.info, key) for key in claims} == claims
    np.testing.assert_array_equal(pulse(other, 40), pulse(honest, 40))
    np.testing.assert_array_equal(read(other), read(honest))


@pytest.mark.parametrize(("up", "down", "stated"), [(0.2, 0.6, 0.4), (-0.5, 0.1, 0)])
def test_each_direction_has_its_own_shrink_and_bound(up, down, stated):
    keys = {"upper_bound": 1.5, "lower_bound": -0.5, "reset_level": 0.25}
    emulator = chip(up_shrink=up, down_shrink=down, **keys)
    assert emulator.info.step_shrink == pytest.approx(stated)
    np.testing.assert_allclose(200 * pulse(emulator, 1), 1 - up * 0.25 / 1.5, rtol=0.005)
    np.testing.assert_allclose(200 * pulse(emulator, -1), -1 - down * 0.255 / 0.5, rtol=0.005)
    for pulses, end in ((63, 1.5), (-63, -0.5)):
        pulse(emulator, pulses, 30)
        np.testing.assert_allclose(emulator.true_weights(), end)


def test_a_key_for_both_directions_replaces_those_for_each():
    profile = load_profile("ecram").replace(step_shrink=0.2, down_shrink=0.3)
    assert profile.shrinks() == (0.2, 0.3)
    even = Emulator(load_profile("reram").replace(bound_spread=0))
    assert set(even.true_map("lower_bound").flat) == {-0.75}


def test_shrink_toward_the_mean_bound_ignores_a_cells_own():
    keys = {"step_shrink": 0.5, "bound_spread": 0.1, "reset_level": 0.5}
    assert pulse(chip(**keys), 10).std() > 1e-3
    np.testing.assert_allclose(pulse(chip(shrink_to_mean_bound=True, **keys), 10), 0.0375, 0.002)


def test_each_cell_has_its_own_shrink():
    emulator = chip(step_shrink=0.2, shrink_scatter=0.1, reset_level=0.5)
    shrinks = 2 * (1 - 20 * pulse(emulator, 10))
    assert (shrinks.mean(), shrinks.std()) == (close_to(0.2), close_to(0.1))
    np.testing.assert_allclose(shrinks, emulator.true_map("up_shrink"), atol=0.002)


def test_common_asymmetry():
    emulator = chip(common_asymmetry=0.2)
    np.testing.assert_allclose(pulse(emulator, 10), 0.06, rtol=1e-3)
    np.testing.assert_allclose(pulse(emulator, -10), -0.04, rtol=1e-3)


def test_log_normal_steps():
    logs = np.log(200 * pulse(chip(step_spread=0.7, log_normal_steps=True), 1))
    assert abs(logs.mean()) < 0.02
    assert logs.std() == close_to(0.7)


@pytest.mark.parametrize("multiplied", [False, True])
@pytest.mark.parametrize("shrink", [1, 0.5, -0.5])
def test_an_exact_burst_equals_its_single_pulses(shrink, multiplied):
    keys = {"steps_to_full_scale": 50, "step_shrink": shrink, "reset_level": -0.8}
    keys |= {"pulse_spread": 0.3, "multiplied_pulse_noise": multiplied}
    singly = pulse(chip(**keys), 1, 50)
    burst = pulse(chip(exact_bursts=True, **keys), 50)
    assert burst.mean() == close_to((1 / shrink + 0.8) * (1 - (1 - shrink / 50) ** 50), 0.003)
    assert burst.mean() == close_to(singly.mean(), 0.003)
    assert burst.std() == close_to(singly.std())
    assert pulse(chip(**keys), 50).mean() != close_to(singly.mean(), 0.1)


@pytest.mark.parametrize(("multiplied", "share"), [(False, 1), (True, 0.25)])
def test_only_multiplied_pulse_noise_shrinks_with_the_step(multiplied, share):
    keys = {"step_shrink": 1, "reset_level": 0.75, "multiplied_pulse_noise": multiplied}
    assert 200 * pulse(chip(pulse_spread=4, **keys), 1).std() == close_to(4 * share)


def test_write_noise_does_not_accumulate_and_changes_only_with_a_pulse():
    emulator = chip(write_noise=0.1, **FINE_ADC)
    first = pulse(emulator, 1)
    assert np.corrcoef(first.flat, pulse(emulator, 1).flat)[0, 1] == pytest.approx(-0.5, abs=0.03)
    pulse(emulator, 1, 98)
    before = emulator.true_weights()
    assert (before.mean(), before.std()) == (close_to(0.5), close_to(0.1))
    np.testing.assert_allclose(read(emulator, count=1)[0] / 327.67, before.sum(1), atol=0.01)
    emulator.execute([Update(0, np.array([[0, 63]], np.int8), np.array([[0, 0, 5]], np.int8))])
    assert np.argwhere(emulator.true_weights() != before).tolist() == [[1, 2]]


def test_a_stuck_cell_has_no_write_noise_and_is_not_disturbed():
    emulator = chip(stuck_fraction=1, write_noise=0.1, disturb_drift=0.1, leak_level=0.5)
    assert not pulse(emulator, 5).any()


@pytest.mark.parametrize("error", [0, 0.05])
def test_pairs_of_pulses_lead_to_the_symmetry_point(error):
    keys = {"steps_to_full_scale": 50, "step_shrink": 1, "common_asymmetry": 0.3}
    codes = np.full((400, 100), 63, np.int8)
    pairs = Update(0, codes, np.resize(np.array([1, -1], np.int8), (100, 400)).T)
    plain, zeroed = chip(**keys), chip(symmetry_point_error=error, **keys)
    assert np.abs(zeroed.true_weights()).max() < 1e-3
    for emulator in (plain, zeroed):
        emulator.execute([pairs])
    assert plain.true_weights().mean() == pytest.approx(0.3, abs=0.012)  # half a step
    assert zeroed.true_weights().mean() == pytest.approx(0, abs=0.012)
    assert zeroed.true_weights().std() == pytest.approx(error, abs=0.0015)


def test_a_reset_level_belongs_to_the_cell():
    emulator = chip(reset_level=0.1, reset_level_scatter=0.02)
    first = emulator.true_weights()
    assert (first.mean(), first.std()) == (close_to(0.1), close_to(0.02))
    pulse(emulator, 20)
    emulator.execute([Reset(0, tag=4)])
    np.testing.assert_array_equal(emulator.true_weights(), first)


def test_cells_leak_toward_their_level_and_never_past_a_bound():
    emulator = chip(leak_time_s=1.0, leak_level=-0.4, reset_level=0.6)
    emulator.execute([Wait(10**9)])
    np.testing.assert_allclose(emulator.true_weights(), -0.4 + math.exp(-1), atol=1e-3)
    narrow = chip(leak_time_s=0.01, leak_level=-0.4, lower_bound=-0.25)
    narrow.execute([Wait(10**9)])
    np.testing.assert_allclose(narrow.true_weights(), -0.25)


@pytest.mark.parametrize(("drift", "signed"), [(0.01, 0), (0, 0.01), (-0.02, 0.005)])
def test_half_selected_cells_move_on_idle_lines_too(drift, signed):
    emulator = chip((3, 3), disturb_drift=drift, disturb_signed=signed)
    emulator.execute([Update(0, np.array([[63]], np.int8), np.array([[-20, 7]], np.int8))])
    plus, minus = drift + signed, drift - signed
    idle_row = [20 * minus, 7 * plus, 0]
    expected = [[-20 + 43 * plus, 7 + 56 * plus, 63 * plus], idle_row, idle_row]
    np.testing.assert_allclose(200 * emulator.true_weights(), expected, rtol=2e-3)


@pytest.mark.parametrize("transposed", [False, True])
def test_adc_compression(transposed):
    keys = {"adc_compression": 0.5, "adc_compression_spread": 0.2, "reset_level": -0.75}
    emulator = chip(**keys, **FINE_ADC)
    each = emulator.true_map("column_compression" if transposed else "row_compression")
    assert (each.mean(), each.std()) == (close_to(0.5, 0.1), close_to(0.1, 0.25))
    for code in (63, -21):
        y = -75 * code / 63
        found = read(emulator, code, 1, transposed)[0] / 327.67
        np.testing.assert_allclose(found, y / (1 + each * abs(y) / 100), rtol=2e-4)


def offsets(emulator, *operations):
    return emulator.execute([*operations, Product(0, np.zeros((1, 1), np.int8), 8000)])


def test_offsets_drift_with_the_clock_and_keep_their_spread():
    emulator = chip((8000, 1), adc_drift_codes=50, adc_drift_time_s=2.0)
    first = offsets(emulator, Reset(0, tag=1))
    later = [offsets(emulator, Wait(round(s * 1e9))) for s in (0.002, 0.5, 0.5, 4)]
    assert [each.std() for each in (first, *later)] == [close_to(50)] * 5
    soon, quarter, half, long = (np.corrcoef(first, each)[0, 1] for each in later)
    assert soon > 0.999 > quarter > half > 0.4 > 0.04 > abs(long)


def test_only_a_tagged_reset_draws_the_drift_afresh():
    emulator = chip((8000, 1), adc_drift_codes=50)
    first = offsets(emulator, Reset(0, tag=1))
    assert np.corrcoef(first, offsets(emulator, Reset(0)))[0, 1] > 0.999
    assert abs(np.corrcoef(first, offsets(emulator, Reset(0, tag=2)))[0, 1]) < 0.04


@pytest.mark.parametrize("name", ["rough", "reram", "reram-array", "ecram"])
def test_a_tagged_reset_forgets_all_history(name):
    profile = load_profile(name).replace(arrays=[(20, 20)])
    u = np.random.default_rng(0).integers(-63, 64, (70, 20)).astype(np.int8)
    job = [Reset(0, tag=9), Update(0, u[:, :9], u), Wait(10**8), Product(0, u, 20)]
    fresh, used = Emulator(profile), Emulator(profile)
    used.execute([Update(0, u, u), Wait(123_456_789), Product(0, u, 20)])
    np.testing.assert_array_equal(used.execute(job), fresh.execute(job))


def solved_currents(siemens, volts, ohms):
    """Solve every node of a crossbar whose columns are driven, and whose rows are held at 0 V."""

    def line(cells):
        ends = np.r_[np.full(cells - 1, 2.0), 1]
        return sparse.diags([-np.ones(cells - 1), ends, -np.ones(cells - 1)], [-1, 0, 1]) / ohms

    rows, columns = siemens.shape
    cells = sparse.diags(siemens.ravel())
    driven = sparse.kron(line(rows), sparse.eye(columns)) + cells
    sensed = sparse.kron(sparse.eye(rows), line(columns)) + cells
    sources = np.zeros(2 * siemens.size)
    sources[:columns] = volts / ohms
    nodes = spsolve(sparse.bmat([[driven, -cells], [-cells, sensed]], "csc"), sources)
    return nodes[siemens.size :: columns] / ohms


def wired_products(weights, x, microsiemens, ohms):
    """Return the emulator's product, by both ways of reading, and the exact solver's."""
    keys = {"wire_ohms": ohms, "cell_microsiemens": microsiemens, **FINE_ADC}
    ours = [
        chip(w.shape, maps={"reset_level": w}, **keys).execute(
            [Product(0, x[None].astype(np.int8), len(weights), transposed=way)]
        )
        / 327.67
        for w, way in ((weights, False), (weights.T, True))
    ]
    plus, minus = (
        solved_currents(np.maximum(sign * weights, 0) * microsiemens * 1e-6, x / 63, ohms)
        for sign in (1, -1)
    )
    np.testing.assert_array_equal(*ours)
    return ours[0], (plus - minus) / (microsiemens * 1e-6)


@pytest.mark.parametrize(("microsiemens", "ohms", "loss"), [(5, 0.35, 0.0059), (100, 1, 0.25)])
def test_wires_lose_what_an_exact_solver_says(microsiemens, ohms, loss):
    # The two losses are those that the circuit simulator ngspice finds for such arrays.
    random = np.random.default_rng(0)
    weights, x = random.random((100, 100)), random.integers(0, 64, 100)
    ours, exact = wired_products(weights, x, microsiemens, ohms)
    ideal = weights @ x / 63
    assert np.mean(1 - exact / ideal) == close_to(loss)
    assert np.mean(1 - ours / ideal) == close_to(loss)
    assert np.abs(ours - exact).max() < 0.1 * np.mean(ideal - exact)


def test_wires_with_signed_weights_and_inputs():
    random = np.random.default_rng(1)
    weights, x = random.uniform(-1, 1, (40, 70)), random.integers(-63, 64, 70)
    ours, exact = wired_products(weights, x, 100, 1)
    assert np.linalg.norm(ours - exact) < 0.1 * np.linalg.norm(weights @ x / 63 - exact)


def test_the_link_takes_time_by_the_byte():
    emulator = chip(link_bytes_per_s=1000, program_gap_s=0.25, leak_time_s=1.0, reset_level=1)
    x = np.full((2, 10), 63, np.int8)
    codes = emulator.run(Program([Product(0, x, 100), Product(0, x, 100)]))
    before_s = 0.25 + (20 + 2 * 28) / 1000
    assert codes.mean() == close_to(127.5 * math.exp(-before_s), 0.01)
    assert emulator.clock_s == pytest.approx(before_s + 4 * 4485e-9 + 800 / 1000)


def test_a_virtual_board_has_the_same_link_times():
    profile = load_profile("rough").replace(arrays=[(9, 9)], link_bytes_per_s=1000)
    x = np.random.default_rng(0).integers(-63, 64, (30, 9)).astype(np.int8)
    programs = [Update(0, x, x), Update(0, x, x.copy())], [Product(0, x, 9), Product(0, x, 9)]
    direct = Emulator(profile)
    with serve(Emulator(profile)) as url, hwlink.connect(url) as served:
        for program in map(Program, programs * 2):
            np.testing.assert_array_equal(served.backend.run(program), direct.run(program))
