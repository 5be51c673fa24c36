"""Sketches on chips that are not what they state, and on faults that the emulator lacks."""

import warnings

import numpy as np
import pytest

import hwlink
from firmware_protocol import Program, Update
from hwlink import paper
from sim_backend import Emulator
from sim_backend.board import VirtualBoard, serve

SMALL = "arrays=[[48,48]]&default_array=0&threads=1"
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(400, 8))
X = np.arange(1.0, 8.0)
TRUE = hwlink.sketch(A, 48, device="digital://", details=True).centred
MISSTATED = [
    "steps_to_full_scale=100&stated_steps_to_full_scale=200",
    "steps_to_full_scale=400&stated_steps_to_full_scale=200",
    "adc_range=10&stated_adc_range=20",
    "adc_range=40&stated_adc_range=20",
    "step_shrink=1&exact_bursts=true&stated_step_shrink=0",
    "leak_time_s=0.002&stated_leak_time_s=1",
    "disturb_drift=0.01&disturb_signed=0.01",
    "reset_level=0.2&common_asymmetry=0.2",
    "adc_compression=0.5&adc_drift_codes=5&adc_drift_time_s=0.01",
    "profile=rough",
    "profile=ecram",
]


def error(found, true=TRUE):
    return np.linalg.norm(found.centred - true) / np.linalg.norm(true)


@pytest.mark.parametrize("chip", MISSTATED)
def test_an_uncalibrated_sketch_learns_the_chip(chip):
    found = hwlink.sketch(A, 48, device=f"sim://?{chip}&{SMALL}", details=True)
    assert error(found) < 0.15
    assert found.centred_error_estimate == pytest.approx(error(found), rel=0.3)  # 4 deviations
    assert np.sum(found.centred * TRUE) / np.sum(TRUE**2) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(
    "chip", ["steps_to_full_scale=250&stated_steps_to_full_scale=200", "stuck_fraction=0.2"]
)
@pytest.mark.filterwarnings("ignore::hwlink.HwlinkWarning")
def test_a_common_gain_does_not_bias_a_fit(chip, edition):
    a, device = A[:, :7], f"sim://?{chip}&edition={edition}&threads=1"
    fits = [hwlink.lstsq(a, a @ X, device=device, size=100, seed=seed).x for seed in range(3)]
    assert np.mean(fits, axis=0) @ X / (X @ X) == pytest.approx(1, abs=0.03)


def test_the_block_length_follows_the_chip():
    def length(profile):
        chip = hwlink.connect(f"sim://?profile={profile}&threads=1")
        return chip.plan_accumulation(76, 76, distribution="rademacher").block_rows

    assert length("reram") <= 4 < length("capacitor")


def test_noisy_cells_meet_a_tolerance_by_repeats():
    device = f"sim://?profile=reram&{SMALL}"
    found = hwlink.sketch(A[:60], 48, device=device, tolerance=0.15, details=True)
    assert error(found, hwlink.sketch(A[:60], 48, device="digital://", details=True).centred) < 0.15


@pytest.mark.parametrize("profile", ["capacitor", "rough", "worn"])
def test_the_probe_costs_under_a_tenth_of_the_papers_task(profile):
    chip = hwlink.connect(f"sim://?profile={profile}&threads=1")
    chip.plan_accumulation(76, 76, distribution="rademacher")
    probe = chip.ledger
    whole = hwlink.sketch(paper.cube_task().matrix, 76, device=chip, details=True).ledger
    for count in ("chip_time_ns", "payload_bytes", "host_flops"):
        assert getattr(probe, count) < 0.1 * getattr(whole - probe, count)


@pytest.mark.parametrize(
    "rows",
    [
        np.exp(2 * A),
        A + np.linspace(0, 300, len(A))[:, None],
        A * np.geomspace(1e-3, 1e3, len(A))[:, None],
        A * (RANDOM.random(A.shape) < 0.02),
    ],
    ids=["log-normal", "trending", "growing", "sparse"],
)
def test_uneven_rows_share_a_sum(rows):
    found, true = (
        hwlink.sketch(rows, 100, device=d, details=True) for d in ("sim://", "digital://")
    )
    errors = np.linalg.norm(found.centred - true.centred, axis=0) / np.linalg.norm(
        true.centred, axis=0
    )
    assert errors.max() < 0.07 and not found.ledger.clipped_codes


def test_old_boards_new_boards_and_users_backends_give_the_same_bits():
    expected = hwlink.sketch(A, 100, device="sim://")
    spent = []
    for protocol in (1, 2):
        with serve(VirtualBoard.boot(Emulator(), protocol=protocol), "127.0.0.1:0") as url:
            found = hwlink.sketch(A, 100, device=url, details=True)
        assert np.array_equal(found.matrix, expected)
        spent.append(found.ledger)
    assert spent[1].link_bytes < spent[0].link_bytes / 10
    assert spent[0].host_flops - spent[1].host_flops == spent[1].board_additions > 0
    assert np.array_equal(hwlink.sketch(A, 100, device=Faulty(lambda c, *_: c, "")), expected)


class Faulty:
    """A user's own Backend, which changes each product's codes and each update."""

    def __init__(self, on_codes, options=SMALL, on_update=lambda update, _: update):
        self.inner = hwlink.connect(f"sim://?{options}").backend
        self.info, self.close = self.inner.info, self.inner.close
        self.on_codes, self.on_update, self.reads = on_codes, on_update, 0
        self.random = np.random.default_rng(1)

    def run(self, program):
        assert program.protocol == 1
        changed = Program(
            self.on_update(op, self) if isinstance(op, Update) else op for op in program
        )
        reads = [np.empty(0)]
        for codes in changed.split(self.inner.run(changed)):
            self.reads += 1
            reads.append(np.ravel(self.on_codes(codes.astype(float), self)))
        return np.clip(np.rint(np.concatenate(reads)), -255, 255).astype(np.int16)


def dropping_short_pulses(update, _):
    v = np.where(np.abs(update.v) < 12, 0, update.v).astype(np.int8)
    return Update(update.array, update.u, v, first_train=update.first_train, invert=update.invert)


FAULTS = {
    "crosstalk between lines": {"on_codes": lambda c, _: c + 0.3 * np.roll(c, 1, axis=1)},
    "a slow amplifier": {"on_codes": lambda c, _: 0.7 * c + 0.3 * np.roll(c, 1, axis=0)},
    "a gain that fades after the probe": {"on_codes": lambda c, f: c * 0.93**f.reads},
    "glitches": {"on_codes": lambda c, f: c + 120 * (f.random.random(c.shape) < 0.01)},
    "missing codes": {"on_codes": lambda c, _: np.trunc(c / 16) * 16},
    "a rectifying ADC": {"on_codes": lambda c, _: np.where(c > 0, c, 0.3 * c)},
    "a flat ADC": {"on_codes": lambda c, _: 25 * np.tanh(c / 25)},
    "inverted lines": {"on_codes": lambda c, _: c * np.where(np.arange(c.shape[1]) % 7, 1, -1)},
    "an inverted ADC": {"on_codes": lambda c, _: -c},
    "death after the probe": {"on_codes": lambda c, f: c * (f.reads < 6)},
    "a dead zone": {"on_codes": lambda c, _: c, "on_update": dropping_short_pulses},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_unknown_fault_ends_in_an_honest_error_or_a_warning(fault):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = hwlink.sketch(A, 48, device=Faulty(**FAULTS[fault]), details=True)
        except hwlink.DeviceError:
            assert fault in ("an inverted ADC", "death after the probe")
            return
    assert caught or error(found) <= 1.5 * found.centred_error_estimate
