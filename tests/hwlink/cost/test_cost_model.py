import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import hwlink
from hwlink import InputError
from hwlink.cli import main
from hwlink.cost import primitives, streaming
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
    problem = streaming.Workload(rows=10**12, columns=4096, size=8192)
    per_row = streaming.hybrid(problem) * 1e-12
    assert ends(per_row) == pytest.approx((0.11, 0.14, 8 * 0.202, 8 * 0.52), rel=1e-4)
    assert streaming.unsketched(problem).time_us.low == pytest.approx(2 * 4096**2 * 1e5)


@pytest.mark.parametrize("block_rows", [512, 4096])
def test_the_model_of_draining_counts_what_a_sketch_spends(block_rows):
    rows = np.random.default_rng(0).choice([-1.0, 1.0], size=(8192, 128))
    url = "sim://?profile=roadmap&arrays=[[64,64]]"
    short, long = (
        hwlink.sketch(rows[:count], 128, device=url, drain_every=block_rows, details=True)
        for count in (4096, 8192)
    )
    spent = long.ledger - short.ledger  # one more sum, without the trial blocks
    sum_rows = long.plan.chunk_rows(128, 128)
    work = streaming.drained_work(streaming.Workload(4096, 128, 128, 64), block_rows, sum_rows)
    for key in ("updates", "products", "resets", "board_additions", "host_flops"):
        assert getattr(work, key) == pytest.approx(getattr(spent, key), rel=0.02), key


def test_draining_costs_two_updates_a_row_its_reads_and_one_decoding_a_sum():
    problem = streaming.Workload(rows=2**24, columns=4096, size=8192)
    probes = hadamard_order(2048)
    one_sum, two_sums = (streaming.hybrid_drained(problem, 2**14, n) for n in (2**24, 2**23))
    decoding_us = 2 * probes * 8192 * 4096 / 1e7
    assert two_sums.time_us.low - one_sum.time_us.low == pytest.approx(decoding_us, rel=0.05)

    host_us = streaming.drained_work(problem, 2**14, 2**24).host_flops / 1e7
    host_us += streaming.unsketched(streaming.Workload(8192, 4096, 0)).time_us.low
    operations = 2 * 2**24 + 2 * 2**10 * probes
    assert one_sum.time_us.low - host_us == pytest.approx(0.11 * operations, rel=1e-3)
    assert one_sum.energy_uj.high - 48 * host_us == pytest.approx(8 * 0.52 * operations, rel=1e-3)


def test_count_sketch_moves_two_rows_for_each_row_whatever_its_size():
    for size in (8192, 65536):
        short, long = (
            streaming.count_sketched(streaming.Workload(rows, 16384, size)) for rows in (0, 16384)
        )
        assert long.time_us.low - short.time_us.low == pytest.approx(2 * 250)
        assert short == streaming.unsketched(streaming.Workload(size, 16384, size))


@pytest.mark.long
def test_the_script_finds_which_assumptions_give_the_papers_claim(tmp_path):
    script("cost")["run"](tmp_path)
    assert (tmp_path / "sketch-cost.png").stat().st_size < 150_000
    with (tmp_path / "sketch-cost.csv").open() as file:
        rows = {(case, n): [*map(float, gains)] for case, n, *gains in list(csv.reader(file))[1:]}
    time_low, _, energy_low, energy_high = rows["no sketch; all 64 tiles powered", "4096"]
    assert 20 < time_low < 25 and energy_low < 10 < energy_high


def test_the_best_gain_is_the_fastest_whose_residual_is_within_the_bound(tmp_path):
    lines = ["table,method,block_rows,multiple,error,loose,close"]
    lines += ["wide,CountSketch,0,16,0,1.03,1.03", "wide,CountSketch,0,10,0,1.05,1.05"]
    lines += ["wide,CountSketch,0,8,0,1.07,1.07"]
    for method, close in (("uncalibrated", 1.1), ("calibrated", 1.05)):
        lines += [f"wide,{method},1024,16,0.2,1.04,{close}", f"wide,{method},4096,16,0.3,1.06,1.2"]
        lines += [f"wide,{method},16384,16,0.4,1.061,1.3"]
    (tmp_path / "residuals.csv").write_text("\n".join(lines))
    script("claim")["run"](tmp_path)
    with (tmp_path / "claim.csv").open() as file:
        best = {(row["method"], row["fit"]): row for row in csv.DictReader(file)}
    assert best["CountSketch", "close"]["size"] == "40960"
    assert best["calibrated, one sum", "loose"]["block"] == "4096"
    assert best["calibrated, one sum", "close"]["block"] == "1024"
    assert ("uncalibrated, one sum", "close") not in best
    today, one_sum = (best[f"calibrated, {sums}", "loose"] for sums in ("today's sums", "one sum"))
    assert float(today["time_gain_high"]) < 1 < float(one_sum["time_gain_low"])


def test_the_measured_residual_of_count_sketch_follows_the_theory():
    study = script("residuals")
    _, *residuals = study["measured"](study["count_sketch"], study["Shape"](16, 16, 4096), 10)
    # sqrt(1 + n / (l - n - 1)); the mean of 64 targets has a deviation of about 0.003.
    assert residuals == pytest.approx([np.sqrt(1 + 16 / 143)] * 2, abs=0.01)
