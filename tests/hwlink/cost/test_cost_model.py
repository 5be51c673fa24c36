import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import hwlink
from hwlink import InputError
from hwlink.algorithms.sketching.settings import SketchSettings
from hwlink.algorithms.sketching.sketcher import FIRST_CHUNK_ROWS, drained
from hwlink.cli import main
from hwlink.cost import primitives, streaming
from hwlink.cost.streaming import BandedRun, Workload
from hwlink_base import hadamard
from hwlink_base.hadamard import hadamard_order

# Time (us) and energy (uJ), low and high, as the paper prints them.
PRINTED = {
    ("matrix_write", "analog"): (2048, 20480, 262144, 13107200),
    ("matrix_write", "digital"): (250, 250, 12000, 12000),
    ("product", "analog"): (0.135, 0.240, 12.928, 33.28),
    ("product", "digital"): (250.005, 250.02, 12000.064, 12000.64),
    ("update", "analog"): (0.11, 0.14, 12.928, 33.28),
    ("update", "digital"): (250.01, 250.04, 12000.128, 12001.28),
    ("vector_read", "analog"): (0.005, 0.020, 0.064, 0.64),  # its energy is misprinted by 10^6
    ("matrix_read", "analog"): (2293.76, 4259.84, 212860.928, 555745.28),
    ("matrix_read", "digital"): (250, 250, 12000, 12000),
}


def script(name):
    return runpy.run_path(str(Path(__file__).parents[3] / f"scripts/paper/{name}.py"))


def ends(cost):
    return cost.time_us.low, cost.time_us.high, cost.energy_uj.low, cost.energy_uj.high


def test_the_default_is_the_papers_table(capsys):
    assert main(["cost", "--json"]) == 0
    table = json.loads(capsys.readouterr().out)["primitives"]
    for (name, side), printed in PRINTED.items():
        assert tuple(v for span in table[name][side].values() for v in span.values()) == printed
    assert main(["cost"]) == 0
    assert "212,860.928 to 555,745.28" in capsys.readouterr().out


def test_another_layout_follows_the_formulas():
    table = primitives(4, 512)
    assert ends(table["matrix_write"].analog) == pytest.approx((512, 5120, 4096, 204800))
    assert ends(table["product"].analog) == pytest.approx((0.115, 0.16, 0.808, 2.08))
    assert table["matrix_read"].analog.time_us.low == pytest.approx(1024 * 0.12)
    assert table["matrix_write"].digital.time_us.low == pytest.approx(250 / 256)


def test_another_size_says_what_it_assumes(capsys):
    assert main(["cost", "--tiles", "3", "--size", "100"]) == 0
    assert "only for size 2048" in capsys.readouterr().out


@pytest.mark.parametrize("tiles", [0, -1, 1.5, 10**400])
def test_a_bad_tile_count_is_refused(tiles, capsys):
    with pytest.raises(InputError, match="tiles"):
        primitives(tiles)
    assert main(["cost", "--tiles", str(tiles)]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_long_stream_costs_one_update_a_row():
    problem = Workload(rows=10**12, columns=4096, size=8192)
    per_row = streaming.hybrid(problem) * 1e-12
    assert ends(per_row) == pytest.approx((0.11, 0.14, 8 * 0.202, 8 * 0.52), rel=1e-4)
    assert streaming.unsketched(problem).time_us.low == pytest.approx(2 * 4096**2 * 1e5)


@pytest.mark.parametrize(
    ("block_rows", "is_calibrated"), [(512, False), (4096, False), (1024, True)]
)
def test_the_model_counts_what_a_banded_sketch_spends(block_rows, is_calibrated, monkeypatch):
    monkeypatch.setattr(hadamard, "MIN_FAST_LINES", 64 if is_calibrated else 1024)
    # The first rows are held for a shorter sum, which a table of the claim's width does not have.
    first, more = FIRST_CHUNK_ROWS, 2 * 4096 + 3000
    rows = np.random.default_rng(0).choice([-1.0, 1.0], size=(first + more, 128))
    with script("residuals")["roadmap"](0, (64, 64), is_calibrated) as chip:
        short, long = (
            hwlink.sketch(part, 128, device=chip, band=64, drain_every=block_rows, details=True)
            for part in (rows[:first], rows)
        )
    spent = long.ledger - short.ledger  # without the trial blocks
    work = BandedRun(Workload(more, 128, 128, 64), block_rows, 4096, is_calibrated).work()
    for key in ("updates", "products", "resets", "board_additions", "host_flops"):
        assert getattr(work, key) == pytest.approx(getattr(spent, key), rel=0.002), key


def test_the_scripts_assume_the_sums_that_a_sketch_of_the_claims_size_has():
    run = script("claim")["Result"]("wide", "calibrated", 1024, 16, 0, {}).on_array
    settings = SketchSettings.checked(size=65536, seed=0, band=2048)
    with hwlink.connect("digital://") as chip:
        method = drained(chip, settings, chip.plan_accumulation(2048, 4096), 4096)
    assert method.next_rows(0) == method.next_rows(10**6) == 32 * run.sum_rows
    assert script("residuals")["SUM_ROWS"] == run.sum_rows


@pytest.mark.filterwarnings("ignore:this fit is poorly determined")
@pytest.mark.parametrize("size", [768, 2048])
def test_the_model_counts_what_lstsq_adds_to_its_sketch(size):
    rows = np.random.default_rng(0).normal(size=(4096, 128))
    rows[:, -1] += rows[:, 0]
    options = {"device": "sim://?profile=roadmap&arrays=[[64,64]]", "band": 64, "drain_every": 1024}
    fit = hwlink.lstsq(rows[:, :-1], rows[:, -1], size=size, decorrelate=False, **options)
    added = fit.ledger - hwlink.sketch(rows, size, details=True, **options).ledger
    modelled = streaming.fitting_flops(Workload(4096, 128, size, 64))
    assert modelled == pytest.approx(added.host_flops, rel=0.05)
    assert not added.updates and not added.products


def test_a_banded_fit_is_charged_for_its_tiles_its_table_its_host_and_its_solve():
    run = BandedRun(Workload(rows=2**24, columns=4096, size=8192), 1024, 4096, False)
    parts, alone = run.parts(), run.parts(side_by_side=False)["array"]
    operations = 2 * (2**24 + 2**14 * hadamard_order(2048)) / 4  # of each tile, in 4 bands
    assert ends(parts["array"]) == pytest.approx(
        np.array([0.11, 0.14, 8 * 0.202, 8 * 0.52]) * operations, rel=0.03
    )
    assert ends(alone) == pytest.approx(np.array([8, 8, 1, 1]) * ends(parts["array"]))
    assert parts["memory"].time_us.low == pytest.approx(256 * 250)
    assert parts["host"].time_us.low == pytest.approx(run.work().host_flops / 1e7)
    assert parts["solve"] == streaming.unsketched(Workload(8192, 4096, 0))
    assert ends(streaming.total(parts)) == pytest.approx(np.sum([*map(ends, parts.values())], 0))


def test_the_gpu_forms_one_band_for_each_row_whatever_the_size():
    for size in (8192, 65536):
        short, long = (streaming.banded_at_peak(Workload(n, 16384, size)) for n in (0, 16384))
        assert long.time_us.low - short.time_us.low == pytest.approx(250 + 2 * 2048 * 2**28 / 1e7)


def test_count_sketch_moves_two_rows_for_each_row_whatever_its_size():
    for size in (8192, 65536):
        short, long = (streaming.count_sketched(Workload(rows, 16384, size)) for rows in (0, 16384))
        assert long.time_us.low - short.time_us.low == pytest.approx(2 * 250)
        assert short == streaming.unsketched(Workload(size, 16384, size))


@pytest.mark.long
def test_the_script_finds_which_assumptions_give_the_papers_claim(tmp_path):
    script("cost")["run"](tmp_path)
    assert (tmp_path / "sketch-cost.png").stat().st_size < 150_000
    with (tmp_path / "sketch-cost.csv").open() as file:
        rows = {(case, n): [*map(float, gains)] for case, n, *gains in list(csv.reader(file))[1:]}
    time_low, _, energy_low, energy_high = rows["no sketch; all 64 tiles powered", "4096"]
    assert 20 < time_low < 25 and energy_low < 10 < energy_high


def test_the_best_gain_is_the_fastest_whose_residual_is_within_the_bound(tmp_path):
    lines = ["table,method,block_rows,multiple,error,loose,close,loose_lstsq,close_lstsq"]
    for multiple, residual in ((16, 1.03), (10, 1.05), (8, 1.07)):
        lines += [f"wide,CountSketch,0,{multiple},0" + 4 * f",{residual}"]
    for method, close in (("uncalibrated", 1.1), ("calibrated", 1.05)):
        lines += [f"wide,{method},512,16,0.2,1.04,{close},1.04,{close}"]
        lines += [f"wide,{method},1024,16,0.3,1.06,1.2,1.07,1.2"]
        lines += [f"wide,{method},4096,16,0.4,1.061,1.3,1.07,1.3"]
    (tmp_path / "residuals.csv").write_text("\n".join(lines))
    study = script("claim")
    study["run"](tmp_path)
    with (tmp_path / "claim.csv").open() as file:
        best = {(row["method"], row["route"], row["fit"]): row for row in csv.DictReader(file)}
    claimed, lstsq, one_tile = (route.name for route in study["ROUTES"])
    assert best["CountSketch", "GPU", "close"]["size"] == "40960"
    assert best["calibrated", claimed, "loose"]["block"] == "1024"
    assert best["calibrated", claimed, "close"]["block"] == "512"
    assert best["calibrated", lstsq, "loose"]["block"] == "512"
    assert ("uncalibrated", claimed, "close") not in best
    gains = [
        best["calibrated", route, "close"]["time_gain_low"] for route in (one_tile, lstsq, claimed)
    ]
    assert float(gains[0]) < float(gains[1]) < float(gains[2])


def test_the_measured_residual_of_count_sketch_follows_the_theory():
    study = script("residuals")
    _, *residuals = study["measured"](study["count_sketch"], study["Shape"](16, 16, 4096), 10)
    # sqrt(1 + n / (l - n - 1)); the mean of 64 targets has a deviation of about 0.003.
    assert residuals == pytest.approx([np.sqrt(1 + 16 / 143)] * 4, abs=0.01)
