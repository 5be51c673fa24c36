import csv
import json
import runpy
from pathlib import Path

import pytest

from hwlink import InputError
from hwlink.cli import main
from hwlink.cost import primitives, streaming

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
    problem = streaming.Problem(rows=10**12, columns=4096, size=8192)
    per_row = streaming.hybrid(problem) * 1e-12
    assert ends(per_row) == pytest.approx((0.11, 0.14, 8 * 0.202, 8 * 0.52), rel=1e-4)
    assert streaming.unsketched(problem).time_us.low == pytest.approx(2 * 4096**2 * 1e5)


def test_the_script_finds_which_assumptions_give_the_papers_claim(tmp_path):
    runpy.run_path(str(Path(__file__).parents[3] / "scripts/paper/cost.py"))["run"](tmp_path)
    assert (tmp_path / "sketch-cost.png").stat().st_size < 150_000
    with (tmp_path / "sketch-cost.csv").open() as file:
        rows = {(case, n): [*map(float, gains)] for case, n, *gains in list(csv.reader(file))[1:]}
    time_low, _, energy_low, energy_high = rows["no sketch; all 64 tiles powered", "4096"]
    assert 20 < time_low < 25 and energy_low < 10 < energy_high
    assert max(rows["no sketch; array drained every 96 rows", "4096"]) < 1
